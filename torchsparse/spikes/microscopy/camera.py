"""A camera's noise and faulty pixels, found from the frames themselves."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

_BIN = 30  # values at least behind each point of the variance curve
_CORRELATION = 10  # pixels over which the squared detail is alike
_MEDIAN_SQUARE = 0.45494  # of a standard normal variable
_OUTLIER = 25  # squared deviations beyond which detail is a faulty pixel and not noise
_CURVE_PIXELS = 2**20  # enough for the variance curve to a few percent
_MEDIAN_VARIANCE = 0.3  # of the median of four standard normal variables
_FAULTY_BY_CHANCE = 1e-4  # how often a sound pixel is called hot, or noisy
_FEWEST_FRAMES = 4  # in which a pixel must be free of spots to be judged
_OPEN_SLOPE, _GUESSED_SLOPE = (
    0.1,
    0.5,
)  # relative errors at which the slope is in doubt, and unknown


@dataclass(frozen=True)
class NoiseCurve:
    """A pixel's variance in counts²: ``base + slope · max(counts - level, 0)``.

    Shot noise makes the variance linear in the counts whatever the camera's offset and gain. The
    slope is the gain, or twice the gain behind an EMCCD's multiplying register. ``guessed`` says
    that the frames had too few bright pixels to measure it.
    """

    level: float
    base: float
    slope: float
    guessed: bool = False

    def __call__(self, counts: np.ndarray, floor: float = 0.0) -> np.ndarray:
        variance = counts * self.slope
        variance += self.base - self.slope * self.level
        # Against a number, `maximum` takes three times as long.
        return variance.clip(max(self.base, floor), math.inf, out=variance)


@dataclass(frozen=True, eq=False)
class Camera:
    """The noise of a camera, and the pixels that differ from the rest, as an sCMOS camera's do.

    Attributes:
        noise: The variance of a usual pixel, as a function of its counts.
        faulty: The flat indices of the hot and the noisy pixels, ``(k,)``.
        offsets: The counts that each of those adds, ``(k,)``.
        variances: The variance that each of those adds, ``(k,)``.
    """

    noise: NoiseCurve
    faulty: np.ndarray
    offsets: np.ndarray
    variances: np.ndarray

    def crop(self, shape: tuple[int, ...], box: tuple[slice, ...]) -> "Camera":
        """The camera behind the part ``box`` of frames of this ``shape``."""
        size = np.array([[part.stop - part.start] for part in box])
        pixels = np.array(np.unravel_index(self.faulty, shape)) - [[part.start] for part in box]
        inside = ((pixels >= 0) & (pixels < size)).all(0)
        faulty = pixels[0, inside] * size[1] + pixels[1, inside]
        return Camera(self.noise, faulty, self.offsets[inside], self.variances[inside])


def measure_camera(frames: np.ndarray, sigma: float, known: Camera | None = None) -> Camera:
    """The camera behind ``(frames, rows, columns)`` counts whose spots are about ``sigma`` wide.

    The faulty pixels of a ``known`` camera are kept.
    """
    count = min(len(frames), max(1, _CURVE_PIXELS // frames[0].size))
    # The brightest frames show the slope, and the darkest where the curve begins.
    order = np.argsort([np.nan_to_num(frame[::2, ::2]).mean() for frame in frames])
    few = frames[order[np.linspace(len(order) - 1, 0, count).round().astype(int)]]
    if known is not None:
        return replace(known, noise=_noise_without(known, few, sigma))
    camera = _find_faulty(frames, measure_noise(few, sigma), sigma)
    if len(camera.faulty) <= 3 * _FAULTY_BY_CHANCE * frames[0].size:
        return camera
    # The worst pixels raised the first curve, behind which milder ones went unseen.
    camera = _find_faulty(frames, _noise_without(camera, few, sigma), sigma)
    return replace(camera, noise=_noise_without(camera, few, sigma))


def _noise_without(camera: Camera, frames: np.ndarray, sigma: float) -> NoiseCurve:
    """The curve without the worst pixels. Each hides the area of a filter, so few are left out."""
    errors = camera.variances + camera.offsets**2
    worst = np.argsort(-errors)[: min(np.sum(errors > camera.noise.base), frames[0].size // 100)]
    frames = frames.copy()
    frames.reshape(len(frames), -1)[:, camera.faulty[worst]] = np.nan
    return measure_noise(frames, sigma)


def measure_noise(frames: np.ndarray, sigma: float) -> NoiseCurve:
    """Fit the noise curve to the fine detail of ``(frames, rows, columns)`` counts.

    The optics pass almost nothing at the finest scale, so what varies there is noise, even where
    emitters are dense. NaN pixels are left out.
    """
    frames = np.asarray(frames)
    finite = np.nan_to_num(frames[:, ::2])
    # Counts are whole numbers, or floats that resolve the brightest pixel to about 1e-7.
    rounding = 1 / 12 if (finite == finite.round()).all() else 0.0
    least = max(rounding, (1e-6 * float(np.abs(finite).max())) ** 2, 1e-60)
    stride = (
        1 + (frames.size > 2**16) + (frames.size > 2**18)
    )  # neighbouring details say much the same
    size = min(7, *frames.shape[1:])
    taps = _blind_filter(size, sigma)
    # Grouping pixels by their own noisy level would flatten the slope; a wide mean is steadier.
    detail, level, key = (
        _filtered(frames, filter_, stride) for filter_ in (taps, taps**2, np.ones(size) / size)
    )
    seen = np.flatnonzero(np.isfinite(detail))
    if len(seen) == 0:
        return NoiseCurve(0.0, least, 0.0)
    order = seen[np.argsort(key[seen])]
    means, variances, counts = _variance_points(level[order], detail[order] ** 2).T
    variances = np.maximum(variances, least)
    excess, fitted = means - means[0], variances
    slope, information = 0.0, 0.0
    for _ in range(5):  # a variance's own error is proportional to it
        weights = counts / fitted**2
        centred = excess - np.average(excess, weights=weights)
        if len(means) > 1:
            information = weights @ centred**2
            slope = max((weights * centred) @ variances / information, 0.0)
        base = max(np.average(variances - slope * excess, weights=weights), variances[0] / 2, least)
        fitted = base + slope * np.maximum(excess, 0)
    # Few bright pixels leave the slope open, and too low a slope makes false emitters. Within its
    # error, prefer that of a camera with no offset, or that which the noise's skew shows.
    error = math.sqrt(2 * max(_CORRELATION / stride**2, 1) / (information + 1e-300))
    guessed = bool(error > _GUESSED_SLOPE * slope)
    if error > _OPEN_SLOPE * slope:
        no_offset = base / max(means[0], math.sqrt(base))
        slope = max(slope, min(max(no_offset, _slope_from_skew(frames)), slope + 2 * error))
    return NoiseCurve(float(means[0]), float(base), float(slope), guessed)


def mask_clipped(frames: np.ndarray) -> tuple[np.ndarray, float]:
    """The frames with NaN for zeros that are padding, and the count at which pixels saturate."""
    top, bottom = np.fmax.reduce(frames, axis=None), np.fmin.reduce(frames, axis=None)
    piled = np.count_nonzero(frames == top)
    if piled <= 3 and bottom != 0:
        return frames, math.inf
    values, counts = np.unique(frames[~np.isnan(frames)], return_counts=True)
    if len(values) < 12:
        return frames, math.inf
    # Saturation piles pixels up on the top value; padding lies far below every real pixel.
    saturated = piled > 3 + 2 * counts[-2]
    padded = values[0] == 0 and values[1] > 2 * (values[11] - values[1])
    masked = np.where(frames == 0, np.nan, frames) if padded else frames
    return masked, float(top) if saturated else math.inf


def _variance_points(levels: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The mean level, variance and size of groups of pixels, given from dark to bright."""
    count = len(levels)
    cuts = [count * share // 8 for share in (1, 2, 4)] if count >= 8 * _BIN else []
    rest = count // 4
    while rest >= _BIN:  # groups halve towards the bright end, which few pixels reach
        cuts.append(count - rest)
        rest //= 2
    points: list[np.ndarray] = []
    groups = np.split(squares, cuts)
    typical = [np.median(values[:: 1 + len(values) // 2000]) / _MEDIAN_SQUARE for values in groups]
    brighter = [*typical[1:], typical[-1]]
    for level, values, own, above in zip(
        np.split(levels, cuts), groups, typical, brighter, strict=True
    ):
        # A group can straddle dark and lit frames; its lit pixels are no outliers.
        lit = level > level[: len(level) // 2 + 1].mean() + 3 * math.sqrt(own)
        caps = _OUTLIER * np.where(lit, max(own, above), own) if own else np.inf
        point = np.array([level.mean(), np.minimum(values, caps).mean(), len(values)])
        # Groups that only noise tells apart have one true level.
        if points and point[0] - points[-1][0] <= math.sqrt(min(point[1], points[-1][1])):
            last = points.pop()
            size = last[2] + point[2]
            point = np.append((last[2] * last[:2] + point[2] * point[:2]) / size, size)
        points.append(point)
    return np.array(points)


def _slope_from_skew(frames: np.ndarray) -> float:
    """Shot noise has a third cumulant of 1 (or on an EMCCD 1.5) slopes times its second."""
    from torchsparse.spikes.microscopy.kernels.filters import neighbour_median

    frames = frames[:: math.ceil(4 * frames.size / _CURVE_PIXELS)]
    excess = np.array([frame - neighbour_median(frame) for frame in frames], float)
    if len(excess) >= _FEWEST_FRAMES:
        excess -= excess.mean(0)  # hot pixels
    values = np.sort(excess[np.isfinite(excess)])
    values = values[: len(values) - 1 - len(values) // 10_000]  # cosmic rays
    if len(values) < _BIN or values.std() == 0:
        return 0.0
    values -= values.mean()
    return float((values**2 @ values) / (values @ values))


def _find_faulty(frames: np.ndarray, noise: NoiseCurve, sigma: float) -> Camera:
    """Compare each pixel with its neighbours, in the frames where no spot lies on them."""
    from torchsparse.spikes.microscopy.kernels.filters import erode, neighbour_median

    unit = math.sqrt(noise.base)
    scaled = NoiseCurve(0.0, 1.0, noise.slope / unit)
    count, weights, sums, squares, scores = np.zeros((5, *frames.shape[1:]), np.float32)
    for frame in frames if len(frames) >= _FEWEST_FRAMES else ():
        counts = ((frame - noise.level) / unit).astype(np.float32)
        missing = np.isnan(counts)
        counts[missing] = 0
        around = neighbour_median(counts)
        usual = scaled(around)
        lowest = erode(around, math.ceil(2 * sigma))
        quiet = ((around - lowest) ** 2 < 9 * usual) & ~missing
        excess = (counts - around) * quiet
        weight = quiet / ((1 + _MEDIAN_VARIANCE) * usual)
        count += quiet
        weights += weight
        sums += weight * excess
        squares += weight * excess**2
        # At the pixel's own level, so that an EMCCD's bright single photons pass as usual.
        scores += excess**2 / (np.maximum(scaled(counts), usual) + _MEDIAN_VARIANCE * usual)
    count, weights, sums, squares, scores = (
        image.ravel() for image in (count, weights, sums, squares, scores)
    )
    limits = chdtri(np.maximum(np.arange(len(frames) + 1), 1), _FAULTY_BY_CHANCE)
    shifted = sums**2 > limits[1] * np.maximum(weights * squares / np.maximum(count, 1), weights)
    noisy = scores > limits[count.astype(int)]
    faulty = np.flatnonzero((count >= _FEWEST_FRAMES) & (noisy | shifted))
    count, weights, sums, squares = count[faulty], weights[faulty], sums[faulty], squares[faulty]
    scatter = (squares - sums**2 / weights) / weights * count / (count - 1)
    offsets = sums / weights
    offsets *= offsets**2 > 4 * scatter / count
    # The offset's own error counts as noise.
    variances = np.maximum(scatter - count / weights, 0) + scatter / count
    return Camera(noise, faulty, unit * offsets.astype(float), noise.base * variances.astype(float))


def _filtered(frames: np.ndarray, taps: np.ndarray, stride: int) -> np.ndarray:
    """Every ``stride``-th value of the frames, filtered along both axes where the taps fit."""
    for axis in (1, 2):
        windows = np.lib.stride_tricks.sliding_window_view(frames, len(taps), axis)
        frames = np.einsum(
            "...k,k", windows[:, ::stride] if axis == 1 else windows[:, :, ::stride], taps
        )
    return frames.ravel()


def _blind_filter(size: int, sigma: float) -> np.ndarray:
    """The unit filter that responds least to a spot of this width, wherever the spot lies."""
    index = np.arange(size)
    variance = sigma**2 + 1 / 12  # the pixel widens the spot
    overlap = np.exp(-((index[:, None] - index) ** 2) / (4 * variance))
    # The constant keeps the filter blind to a flat background.
    return np.linalg.eigh(overlap + 1e3).eigenvectors[:, 0]
