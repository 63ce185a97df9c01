"""Error maps: the posterior's variance, corrected by the errors at held-out pixels.

The prior is the same everywhere and Gaussian, and the sea is neither. So the logarithm of the
error is regressed on that of the posterior's deviation and of the field's local amplitude, and the
width of an interval is a quantile of the errors that remain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from torchsparse.ocean.analysis.interpolation import Estimate, Interpolation
from torchsparse.ocean.analysis.walls import Side

_DRAWS = 8  # from the posterior, for one map of its variance
_COVERAGE = 0.9
GAUSSIAN_WIDTH = 1.645  # of that interval on either side, in standard deviations
_GROSS = 0.002  # this share of the errors may be faults of the sensor, and is clipped
_CLASSES = 4  # of the posterior's deviation, each with its own quantile
_PATCH = 100  # held-out pixels that count as one independent error
# What is assumed of the regression without data, and the independent errors that this is worth.
_PRIOR = np.array([0.0, 1.0, 0.3, 0.3, 0.0, 0.0])
_PRIOR_WEIGHT = np.array([0.5, 8.0, 2.0, 2.0, 2.0, 2.0])
FEATURES = len(_PRIOR)
_CALM = 0.01  # of the usual energy: no place counts as calmer, which bounds the logarithm
_NEARLY_ALL = 0.99  # of the held-out pixels; the few beyond cannot calibrate anything


@dataclass(frozen=True)
class Predictors:
    """What tells the error of one analysis, at each pixel.

    Attributes:
        variance: That of the posterior, ``(time, ny, nx)``.
        noise: The mean variance of a pixel's error.
        features: ``(time, ny, nx, 6)``: one, and the logarithms of the deviation of a measurement
            and of four local amplitudes.
    """

    variance: np.ndarray
    noise: float
    features: np.ndarray


def _smoothed(values: np.ndarray, weights: np.ndarray, *widths: float) -> np.ndarray:
    """Weighted local means. Where a width finds little weight, the next wider one stands in."""
    mean = (values * weights).sum() / weights.sum()
    for width in sorted(widths, reverse=True):
        # Two passes of a box cost the same at any width.
        size = (1, *[2 * round(width) + 1] * 2)
        total, mass = (
            ndimage.uniform_filter(ndimage.uniform_filter(a, size), size).clip(0)
            for a in (values * weights, weights)
        )
        few = 1 / size[1] ** 2
        mean = (total + few * mean) / (mass + few)
    return mean


def _remoteness(seen: np.ndarray) -> np.ndarray:
    """A class for each pixel, by its distance from data in its own image and in those adjacent."""
    far = float(sum(seen.shape[1:]))
    distance = np.stack([ndimage.distance_transform_edt(~s) if s.any() else s + far for s in seen])
    padded = np.pad(distance, ((1, 1), (0, 0), (0, 0)), constant_values=far)
    own = np.rint(3 * np.log2(1 + distance)).astype(int)
    others = np.rint(np.log2(1 + np.minimum(padded[2:], padded[:-2]))).astype(int)
    return own * (round(np.log2(1 + far)) + 1) + others


def _posterior_variance(
    problem: Interpolation, seen: np.ndarray, sea: np.ndarray, seed: int, sides: Sequence[Side]
) -> tuple[np.ndarray, np.ndarray]:
    """From a few draws, averaged over neighbours and over pixels as far from the data.

    The second result is the variance once data beyond a wall no longer count as near.
    """
    crop = (..., slice(seen.shape[1]), slice(seen.shape[2]))
    raw = np.mean([draw[crop] ** 2 for draw in problem.errors(_DRAWS, (seed, 0))], 0)
    kind = _remoteness(seen)
    # Land is never seen, so its variance is far above that of sea pixels as far from data.
    counts = np.bincount(kind[:, sea].ravel())
    known = np.flatnonzero(counts)
    means = np.bincount(kind[:, sea].ravel(), raw[:, sea].ravel())[known] / counts[known]
    usual = np.interp(kind, known, means).astype(np.float32)
    variance = usual * np.sqrt(_smoothed(raw / usual, np.ones_like(usual) * sea, 2))
    walled = variance.copy()
    for side in sides:
        apart = np.interp(_remoteness(seen & ~side.beyond[crop]), known, means)
        walled += side.weights[crop] * (apart - usual).clip(0)
    return variance, walled


def predictors(
    problem: Interpolation,
    still: Estimate,
    field: np.ndarray,
    sea: np.ndarray,
    seed: int,
    sides: Sequence[Side] = (),
) -> Predictors:
    """For an analysis ``field`` of the problem, without the grid's margin."""
    crop = (..., slice(field.shape[1]), slice(field.shape[2]))
    seen, field = problem.seen[crop].numpy(force=True), field.astype(np.float32)
    variance, walled = _posterior_variance(problem, seen, sea, seed, sides)
    noise = problem.noise[problem.seen].mean()
    weights = seen.astype(np.float32)
    counts = weights.sum(0, keepdims=True)

    def lasting(energy: np.ndarray) -> np.ndarray:
        return _smoothed((energy * weights).sum(0, keepdims=True) / counts.clip(1), counts, 1, 6)

    energy = still.coefficients[crop].float().square().numpy(force=True)
    slope = np.add(*(np.diff(field, axis=a, append=field.take([-1], a)) ** 2 for a in (1, 2)))
    anomaly = field - field.mean(0)
    anomaly -= (anomaly * weights).sum((1, 2), keepdims=True) / weights.sum(
        (1, 2), keepdims=True
    ).clip(1)
    amplitudes = [
        lasting(energy),
        _smoothed(energy, weights, 3, 12),
        _smoothed(slope, np.ones_like(weights) * sea, 2),
        lasting(anomaly**2),
    ]
    features = np.ones((*seen.shape, FEATURES), np.float32)
    features[..., 1] = np.log(walled + noise.item()) / 2
    for column, amplitude in enumerate(amplitudes, 2):
        usual = np.broadcast_to(amplitude, seen.shape)[seen].mean()
        features[..., column] = np.log(amplitude / (usual or 1.0) + _CALM) / 2
    return Predictors(variance, noise.item(), features)


def spans(held_out: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether held-out pixels are as uncertain as nine tenths of the gaps, from their features."""
    return bool((gaps[:, 1] > np.quantile(held_out[:, 1], _NEARLY_ALL)).sum() <= len(gaps) / 10)


def calibrate(
    final: Predictors, features: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The field's standard error, and the half-width of a 90% interval for a measurement.

    Args:
        final: Of the analysis with all pixels.
        features: Of held-out pixels, each in the analysis that lacked it, ``(n, 6)``.
        errors: At those pixels, ``(n,)``. With none, the posterior is taken at its word.
    """
    share = np.sqrt(final.variance / (final.variance + final.noise))
    if np.count_nonzero(errors) < _CLASSES:
        deviation = np.exp(final.features[..., 1])
        return share * deviation, GAUSSIAN_WIDTH * deviation
    sizes = abs(errors).clip(max=np.quantile(abs(errors), 1 - _GROSS))
    centre = np.r_[0, features[:, 1:].mean(0)]
    design, prior = features - centre, _PRIOR.copy()
    prior[0] = np.log(np.mean(sizes / np.exp(design @ prior)))

    def cost(beta: np.ndarray) -> tuple[float, np.ndarray]:
        """A Laplace likelihood, which heavy tails do not sway, and the prior."""
        level, pull = design @ beta, _PRIOR_WEIGHT * _PATCH * (beta - prior)
        scaled = sizes * np.exp(-level)
        value = (level + scaled).sum() + pull @ (beta - prior) / 2
        return value / len(sizes), ((1 - scaled) @ design + pull) / len(sizes)

    beta = minimize(cost, prior, jac=True, method="L-BFGS-B").x
    scaled = sizes / np.exp(design @ beta)
    scale = np.exp(final.features @ beta.astype(np.float32) - centre @ beta)
    # Tails differ near data and far from it. A class has few independent errors, so its quantile
    # goes only halfway from the common one.
    classes = np.array_split(np.argsort(features[:, 1]), _CLASSES)
    own = [np.quantile(scaled[members], _COVERAGE) for members in classes]
    width = np.interp(final.features[..., 1], [np.median(features[c, 1]) for c in classes], own)
    width = (width + np.quantile(scaled, _COVERAGE)) / 2
    return share * scale * np.sqrt(np.mean(scaled**2)), scale * width
