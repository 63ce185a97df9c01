"""A camera's noise and faulty pixels, found from the frames themselves."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, max_pool2d

_BIN = 30  # pixels at least behind each point of the variance curve
_CORRELATION = 10  # pixels over which the squared detail is alike
_MEDIAN_SQUARE = 0.45494  # of a standard normal variable


@dataclass(frozen=True)
class NoiseCurve:
    """A pixel's variance in counts²: ``base + slope · max(counts - level, 0)``.

    Shot noise makes the variance linear in the counts whatever the camera's offset and gain.
    """

    level: float
    base: float
    slope: float

    def __call__(self, counts: Tensor) -> Tensor:
        return self.base + self.slope * (counts - self.level).clamp(min=0)


def clean(frames: Tensor, sigma: float) -> tuple[Tensor, NoiseCurve]:
    """The frames with NaN at their faulty pixels, and the noise of the others."""
    frames = _mask_clipped(frames)
    # Hot pixels pass for a steep slope, so the first look for them assumes none.
    flat = replace(measure_noise(frames, sigma), slope=0.0)
    curve = measure_noise(_mask_hot(frames, sigma, flat), sigma)
    return _mask_hot(frames, sigma, curve), curve


def measure_noise(frames: Tensor, sigma: float) -> NoiseCurve:
    """Fit the noise curve to the fine detail of ``(batch, rows, columns)`` frames.

    The optics pass almost nothing at the finest scale, so what varies there is noise, even where
    emitters are dense. NaN pixels are left out.
    """
    frames = frames.double()[:, None]
    size = min(7, *frames.shape[2:])
    taps = _blind_filter(size, sigma, frames)

    def filtered(taps: Tensor) -> Tensor:
        image = frames
        for axis in (2, 3):  # conv2d would copy the frames once per tap
            shifts = image.unfold(axis, size, 1).unbind(-1)
            image = torch.zeros_like(shifts[0])
            for tap, shifted in zip(taps, shifts, strict=True):
                image.addcmul_(tap, shifted)
        return image.flatten()

    detail, level = filtered(taps).square(), filtered(taps.square())
    # Grouping pixels by their own noisy level would flatten the slope; a wide mean is steadier.
    key = avg_pool2d(frames, size, 1).flatten()
    seen = detail.isfinite()
    key, order = key[seen].sort()
    detail, level = detail[seen][order], level[seen][order]
    # Counts are whole numbers, or floats that resolve the brightest pixel to about 1e-7.
    finite = frames.nan_to_num()
    whole = bool((finite == finite.round()).all())
    least = max(1 / 12 if whole else 0.0, float(1e-6 * finite.abs().max()) ** 2, 1e-60)
    if len(key) == 0:
        return NoiseCurve(0.0, least, 0.0)
    points = []
    # Groups halve in size towards the bright end, which few pixels reach in a sparse frame.
    for values, levels in zip(_groups(detail), _groups(level), strict=True):
        cap = 25 * values.median() / _MEDIAN_SQUARE  # hot pixels are not noise
        variance = values.minimum(cap.where(cap > 0, torch.inf)).mean()
        points.append(torch.stack([levels.mean(), variance, values.new_tensor(len(values))]))
    means, variances, counts = torch.stack(points).unbind(1)
    variances = variances.clamp(min=least)
    excess, fitted = means - means[0], variances
    for _ in range(5):  # a variance's own error is proportional to it
        weights = counts / fitted.square()
        weights = weights / weights.sum()
        centred = excess - weights @ excess
        slope = ((weights * centred) @ variances / (weights @ centred.square())).nan_to_num(0, 0, 0)
        slope = slope.clamp(min=0)
        base = (weights @ (variances - slope * excess)).clamp(min=variances[0] / 2)
        fitted = base + slope * excess.clamp(min=0)
    # Few bright pixels leave the slope open, and too low a slope splits emitters. Within its
    # error, prefer that of a camera with no offset. Neighbouring details are not independent.
    error = (_CORRELATION * 2 / (counts * (centred / fitted).square()).sum()).sqrt()
    no_offset = base / means[0].maximum(base.sqrt())
    slope = slope.maximum(no_offset.minimum(slope + 2 * error))
    return NoiseCurve(float(means[0]), max(float(base), least), float(slope))


def local_mean(frames: Tensor, window: Tensor) -> Tensor:
    """The mean under a 3 × 3 ``window`` of the pixels that are in the frame and not NaN."""
    seen = (~frames.isnan()).to(frames.dtype)
    total, weight = (
        conv2d(image[:, None], window[None, None], padding=1)
        for image in (frames.nan_to_num(), seen)
    )
    return (total / weight)[:, 0]


def _mask_clipped(frames: Tensor) -> Tensor:
    """Put NaN at saturated pixels, and at the zeros that pad or replace part of a frame."""
    values, counts = frames[~frames.isnan()].unique(return_counts=True)
    if len(values) < 12:
        return frames
    # Saturation piles pixels up on the top value; padding lies far below every real pixel.
    saturated = counts[-1] > 3 + 2 * counts[-2]
    padded = (values[0] == 0) & (values[1] > 2 * (values[11] - values[1]))
    clipped = (saturated & (frames == values[-1])) | (padded & (frames == 0))
    return frames.masked_fill(clipped, torch.nan)


def _mask_hot(frames: Tensor, sigma: float, curve: NoiseCurve) -> Tensor:
    """Put NaN at pixels that stand further above their neighbours than any spot could."""
    around = local_mean(frames, frames.new_tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]]))
    darkest = -max_pool2d(-frames.nan_to_num(torch.inf)[:, None], 7, 1, 3)[:, 0]
    steepest = 2 * math.expm1(1 / (2 * sigma**2)) * (around - darkest)
    hot = frames - around > steepest + 5 * curve(frames).sqrt()
    return frames.masked_fill(hot, torch.nan)


def _blind_filter(size: int, sigma: float, like: Tensor) -> Tensor:
    """The unit filter that responds least to a spot of this width, wherever the spot lies."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    variance = sigma**2 + 1 / 12  # the pixel widens the spot
    overlap = (-((index[:, None] - index) ** 2) / (4 * variance)).exp()
    # The constant keeps the filter blind to a flat background.
    return torch.linalg.eigh(overlap + 1e3).eigenvectors[:, 0]


def _groups(values: Tensor) -> list[Tensor]:
    count = len(values)
    cuts = [count * share // 8 for share in (1, 2, 4)] if count >= 8 * _BIN else []
    rest = count // 4
    while rest >= _BIN:
        cuts.append(count - rest)
        rest //= 2
    return list(values.tensor_split(cuts))
