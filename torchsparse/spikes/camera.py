"""A camera's noise, measured from the frames themselves."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d

_BIN = 30  # pixels at least behind each point of the variance curve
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


def measure_noise(frames: Tensor, sigma: float) -> NoiseCurve:
    """Fit the noise curve to the fine detail of ``(batch, rows, columns)`` frames.

    The optics pass almost nothing at the finest scale, so what varies there is noise, even where
    emitters are dense. NaN pixels are left out.
    """
    frames = frames.double()[:, None]
    size = min(7, *frames.shape[2:])
    taps = _blind_filter(size, sigma, frames)

    def filtered(taps: Tensor) -> Tensor:
        return conv2d(conv2d(frames, taps.view(1, 1, -1, 1)), taps.view(1, 1, 1, -1)).flatten()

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
        variance = values.clamp(max=cap if cap > 0 else None).mean()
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
    return NoiseCurve(float(means[0]), max(float(base), least), float(slope))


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
