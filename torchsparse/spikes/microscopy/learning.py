"""Learns the spot from the emitters of a few frames, by fitting them and updating it in turn."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtr, chdtri

from torchsparse.spikes.microscopy.camera import NoiseCurve
from torchsparse.spikes.microscopy.frame import Fits
from torchsparse.spikes.microscopy.kernels.filters import blur, dilate
from torchsparse.spikes.microscopy.spot import (
    KNOTS,
    KNOTS_PER_WIDTH,
    LARGEST_RADIUS,
    LEAST_MISMATCH,
    LEAST_SPREAD,
    MAD_TO_STD,
    RADII,
    Spot,
    whitening,
)

_UNRESOLVED = 2.5  # widths within which a pair can pass for one elongated spot
_ISOLATED = 5.0  # widths from the nearest neighbour
_SATELLITE = 0.1  # of a neighbour's flux
_BRIGHT = 30  # noise deviations at an emitter's peak, from which its halo may show
_LARGEST_CLUTTER = 2.0  # more is the background's curvature, which each fit takes up itself
_PATCHES = 150  # of isolated emitters at most, from which the profile is learned
_PRIOR_SPREAD = 0.07  # counts as one emitter's evidence on the spread
_MEDIAN_CHI2 = 0.95  # of a reduced χ² with the degrees of freedom of one spot
_PRIOR_CHANGE = 0.05  # of the peak: how far the profile is expected to be from the last one
_LEAST_CHANGE = 0.004  # of the peak; a smaller change of the profile is not made
# A misfit of this size, spread over the halo, then offers another emitter about half its price.
_MISMATCH_PER_MISFIT = 11.0
_LARGEST_MISMATCH = 0.5  # beyond which it would hide the emitter itself
# Standard errors of an emitter's log width: too large to use, and small enough to use always.
_VAGUE_SHAPE, _PRECISE_SHAPE = 0.17, 0.06
_STRAYS = 0.02  # the share of emitters trimmed as outliers even where nothing is crowded
_TRIMMING_STEPS, _REWEIGHTING_STEPS = 5, 2  # of the robust estimate
_ACCEPTED = 0.995  # the share of a Gaussian that reweighting takes back
_FEWEST_FITS = 10  # whose χ² may correct the noise curve
_CHI2_BAND = 0.92, 1.1  # a median χ² within this agrees with the curve
_LOW_RESIDUAL = 0.85  # a mean squared residual below this shows that the base is too high
_LEAST_FACTOR = 0.05  # by which one correction may lower the base or the slope
_SPOT_FALLOFF = np.exp(-np.linspace(0.2, 2.9, 8))  # a spot's pixels, as shares of its peak
_PROFILE_FALSE_ALARM = 1e-5  # the chance that noise alone changes the profile in one harmonic
_SAMPLED_WIDTH = 1.4  # pixels; a wider spot is sampled with a stride
_FAINT = 0.2  # of the upper quartile of the fluxes
# The rings of the profile's basis, in widths: round ones are finer than those with harmonics.
_ROUND_RADII, _ROUND_WIDTH = np.arange(0.3, 5.3, 0.7), 0.5
_HARMONIC_RADII, _HARMONIC_WIDTH = (1.0, 2.2, 3.4), 0.7


class Shapes(NamedTuple):
    """The distribution of the emitters' shapes."""

    mean: np.ndarray
    spread: np.ndarray
    size_error: float  # the standard error of the mean log width
    typical: np.ndarray  # which emitters it rests on


def measure_crowding(fits: list[Fits], width: float) -> float:
    """The share of emitters with an unresolved neighbour, from the count of resolved ones."""
    inner, outer = 4 * width, 8 * width
    pairs = emitters = 0
    for fit in fits:
        # What a poor spot leaves of a bright emitter's rings is no crowd.
        points, fluxes = fit.parameters[:, :2], fit.parameters[:, 2]
        near = KDTree(points).query_pairs(outer, output_type="ndarray")
        near = np.concatenate([near, near[:, ::-1]])
        satellites = near[_SATELLITE * fluxes[near[:, 0]] > fluxes[near[:, 1]], 1]
        near = near[~np.isin(near, satellites).any(1)]
        pairs += int(np.sum(np.linalg.norm(np.diff(points[near], axis=1), axis=2) > inner))
        emitters += len(points) - len(np.unique(satellites))
    density = pairs / max(emitters, 1) / (outer**2 - inner**2)
    return 1 - math.exp(-density * (_UNRESOLVED * width) ** 2)


def measure_shapes(fits: list[Fits], crowding: float) -> Shapes | None:
    """The mean and covariance of the shapes, less their errors, or None with too few emitters.

    Unresolved pairs look elongated. So the share of outliers that the crowding predicts is left
    out, as in the minimum covariance determinant (Rousseeuw and Van Driessen, 1999).
    """
    shapes = np.concatenate([fit.shapes for fit in fits])
    errors = np.concatenate([fit.shape_covariances for fit in fits])
    noise = errors.trace(0, 1, 2) / 3
    usable = np.flatnonzero(noise < _VAGUE_SHAPE**2)
    if len(usable) < 3:
        return None
    usable = usable[noise[usable] <= max(_PRECISE_SHAPE**2, 2 * np.quantile(noise[usable], 0.25))]
    shapes, errors, noise = shapes[usable], errors[usable], noise[usable]
    share = 1 - min(crowding + _STRAYS, 0.5)
    mean = np.median(shapes, 0)
    spread = np.diag((MAD_TO_STD * np.median(np.abs(shapes - mean), 0)) ** 2)
    for step in range(_TRIMMING_STEPS + _REWEIGHTING_STEPS):
        offsets = shapes - mean
        distances = (offsets * np.linalg.solve(spread + errors, offsets[:, :, None])[..., 0]).sum(1)
        if step < _TRIMMING_STEPS:
            kept = distances <= np.quantile(distances, share, method="higher")
            inside = max(share, kept.mean() - 1e-3)  # below one, where the quantile is finite
        else:  # take back all that the robust estimate accepts
            inside = _ACCEPTED
            kept |= distances < chdtri(3, 1 - inside)
        weights = kept / (noise + spread.trace() / 3)
        mean = weights @ shapes / weights.sum()
        size_error = math.sqrt(0.7 / weights.sum())
        weights = weights**2 / (weights @ weights)
        count, offsets = 1 / (weights @ weights), shapes - mean
        # Trimming a Gaussian shrinks its covariance by a known factor.
        consistency = inside / chdtr(5, chdtri(3, 1 - inside)) * count / max(count - 1, 1)
        error = np.tensordot(weights, errors, 1)
        values, vectors = np.linalg.eigh(consistency * (weights * offsets.T) @ offsets - error)
        values = np.maximum(values - error.trace() / 3 * math.sqrt(2 / count), 0)
        values = np.maximum(values + _PRIOR_SPREAD**2 / (1 + count), LEAST_SPREAD**2)
        spread = vectors * values @ vectors.T
    typical = np.zeros(sum(len(fit.shapes) for fit in fits), bool)
    typical[usable[kept]] = True
    return Shapes(mean, spread, size_error, typical)


def measure_clutter(fits: list[Fits], width: float) -> float:
    """The residual's variance at the scale of a spot, over that of its noise; at least one.

    Haze from other planes has bumps that white noise would not. They are measured by the troughs
    between them, since the peaks may be faint emitters, and away from bright emitters' halos.
    """
    narrow, wide = 1.5 * width, 4 * width
    responses = []
    for fit in fits:
        white = fit.residual / np.sqrt(fit.variance)
        noise = np.sqrt(np.median(fit.variance[::4, ::4]))
        bright = fit.parameters[fit.parameters[:, 2] > _BRIGHT * noise * 2 * math.pi * width**2]
        near = np.zeros(white.shape, np.float32)
        near[tuple(np.minimum(bright[:, :2].astype(int), np.array(white.shape) - 1).T)] = 1
        far = dilate(near, math.ceil(8 * width))[::2, ::2] == 0
        responses.append((blur(white, narrow) - blur(white, wide))[::2, ::2][far])
    values = np.concatenate(responses)
    if len(values) < 400 * width**2:
        return 1.0
    trough, middle = np.quantile(values, [0.159, 0.5])  # one standard deviation apart
    expected = (1 / narrow**2 - 4 / (narrow**2 + wide**2) + 1 / wide**2) / (4 * math.pi)
    error = 6 * narrow / math.sqrt(len(values))
    return min(max(float(middle - trough) ** 2 / expected - 2 * error, 1.0), _LARGEST_CLUTTER)


def refine_noise(noise: NoiseCurve, fits: list[Fits]) -> NoiseCurve:
    """Correct a curve that the fits' χ² contradicts.

    Narrow spots leak into the detail from which it was measured, and with few bright pixels its
    slope is a cautious guess. A high χ² may be the spot's fault, so only a guess is raised.
    """
    chi2 = np.concatenate([fit.chi2 for fit in fits])
    ratio = np.median(chi2) / _MEDIAN_CHI2 * (1 + 0.6 / math.sqrt(len(chi2)))  # at its highest
    raised = noise.guessed and np.median(chi2) > _CHI2_BAND[1]
    if len(chi2) < _FEWEST_FITS or (ratio > _CHI2_BAND[0] and not raised):
        return noise
    squares = [np.minimum(f.residual**2 / f.variance, 16)[np.isfinite(f.variance)] for f in fits]
    base = float(np.concatenate(squares).mean())
    base = max(base, _LEAST_FACTOR) if base < _LOW_RESIDUAL else 1.0
    # The share of the variance that is due to the slope, over the pixels behind a usual χ².
    peaks = [f.parameters[:, 2] * np.exp(-f.parameters[:, 3:5].sum(1)) / (2 * np.pi) for f in fits]
    counts = np.median(np.concatenate(peaks)) * _SPOT_FALLOFF
    counts += max(np.median(np.concatenate([fit.backgrounds for fit in fits])), 0)
    share = np.mean(1 - 1 / (1 + noise.slope / math.sqrt(noise.base) * counts))
    slope = np.clip(
        (ratio - (1 - share) * base) / max(share, 1e-3),
        max(min(ratio / 2, 1), _LEAST_FACTOR),
        3 if raised else 1,
    )
    return NoiseCurve(noise.level, noise.base * base, noise.slope * float(slope))


def refine_profile(
    spot: Spot, fits: list[Fits], typical: np.ndarray, crowding: float, fixed: bool
) -> tuple[np.ndarray | None, float]:
    """One Gauss-Newton step on the profile, or None if none is called for; and the mismatch.

    The step is a regression of the isolated emitters' residuals on smooth rings and their first
    angular harmonics, with each emitter's own parameters and background projected out.
    """
    patches = _patches(spot, fits, typical)
    if patches is None:
        return None, LEAST_MISMATCH if sum(typical) > 30 else spot.mismatch / 2
    residual, weight, nodes, peaks, emitters = patches
    basis, families = _basis()
    down, across = np.gradient(spot.profile)
    y, x = KNOTS
    nuisances = [spot.profile, down, across, y * down, x * across, x * down + y * across]
    tables = np.column_stack([*(n.ravel() for n in nuisances), np.ones(len(basis)), basis])
    columns = tables.astype(np.float32)[nodes] * weight[:, :, None]
    columns = np.concatenate([columns, (residual * weight)[:, :, None]], 2)
    gram = (columns.mT @ columns).astype(float)
    own = len(nuisances) + 1
    absorbed = np.linalg.pinv(gram[:, :own, :own], 1e-7, hermitian=True) @ gram[:, :own, own:]
    gram = gram[:, own:, own:] - gram[:, own:, :own] @ absorbed
    normal = np.tensordot(peaks**2, gram[:, :-1, :-1], 1)
    gradient = peaks @ gram[:, :-1, -1]
    normal += np.eye(len(normal)) / (_PRIOR_CHANGE * spot.profile.max()) ** 2

    def regress(chosen: np.ndarray) -> np.ndarray:
        step = np.zeros(len(gradient))
        step[chosen] = np.linalg.solve(normal[np.ix_(chosen, chosen)], gradient[chosen])
        return step

    chosen = np.zeros(len(gradient), bool)
    for family in () if fixed else np.unique(families):
        step = regress(families == family)
        significant = step @ gradient > chdtri(np.sum(families == family), _PROFILE_FALSE_ALARM)
        if significant and np.abs(basis @ step).max() > _LEAST_CHANGE * spot.profile.max():
            chosen |= families == family
    step = regress(chosen)
    combination = np.column_stack([-peaks[:, None] * step, np.ones(len(peaks))])[:, :, None]
    combination = np.concatenate([-absorbed @ combination, combination], 1).astype(np.float32)
    left = (columns @ combination)[:, :, 0] / np.where(weight > 0, weight, np.inf)
    # What all the emitters' shapes would absorb belongs to the profile, or its width would swing.
    stretch = np.tensordot((absorbed[:, 3:6, :-1] @ step).mean(0), np.array(nuisances[3:]), 1)
    profile = spot.profile + (basis @ step).reshape(RADII.shape) - stretch
    mismatch = _mismatch(left, weight, emitters, _stride(spot), crowding)
    return profile if chosen.any() else None, mismatch


def _stride(spot: Spot) -> int:
    """Wide spots are sampled at about the density of narrow ones."""
    return max(1, round(math.exp(spot.shape[:2].min()) / _SAMPLED_WIDTH))


def _patches(spot: Spot, fits: list[Fits], typical: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Residuals, weights and the profile's nearest knots around the isolated emitters.

    Also what multiplies the profile in each, and their parameters.
    """
    width, stride = spot.scale, _stride(spot)
    half = math.ceil((LARGEST_RADIUS + 0.5) * math.exp(spot.shape[:2].max()) / stride)
    offsets = stride * np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)
    gaps = [KDTree(f.parameters[:, :2]).query(f.parameters[:, :2], [2])[0][:, 0] for f in fits]
    fluxes = np.concatenate([fit.parameters[:, 2] for fit in fits])
    chosen = typical & (np.concatenate(gaps) > _ISOLATED * width)
    if chosen.sum() < 3:
        return None
    # Faint emitters say little, but taking only the brightest would miss the defocused ones.
    chosen &= fluxes > _FAINT * np.quantile(fluxes[chosen], 0.75)
    chosen[np.random.default_rng(0).permutation(np.flatnonzero(chosen))[_PATCHES:]] = False
    ends = np.cumsum([len(fit.parameters) for fit in fits])[:-1]

    def cut() -> Iterator[tuple[np.ndarray, ...]]:
        for fit, wanted in zip(fits, np.split(chosen, ends), strict=True):
            emitters, size = fit.parameters[wanted], np.array(fit.residual.shape)[:, None]
            pixels = emitters[:, :2, None].astype(int) + offsets
            inside = ((pixels >= 0) & (pixels < size)).all(1)
            rows, columns = pixels.clip(0, size - 1).transpose(1, 0, 2)
            matrices = whitening(emitters[:, 3:])
            points = matrices @ (pixels + 0.5 - emitters[:, :2, None])
            knots = np.rint(points * KNOTS_PER_WIDTH + len(RADII) // 2).clip(0, len(RADII) - 1)
            nodes = (knots[:, 0] * len(RADII) + knots[:, 1]).astype(int)
            weight = inside / np.sqrt(fit.variance[rows, columns])
            peaks = emitters[:, 2] * np.linalg.det(matrices)
            yield fit.residual[rows, columns], weight, nodes, peaks, emitters

    return tuple(map(np.concatenate, zip(*cut(), strict=True)))


@cache
def _basis() -> tuple[np.ndarray, np.ndarray]:
    """Smooth changes of the profile, ``(knots, functions)``, and the angular order of each."""
    angles = np.arctan2(*KNOTS)

    def ring(radius: float, width: float, parity: int) -> np.ndarray:
        inner, outer = (np.exp(-0.5 * ((RADII + s * radius) / width) ** 2) for s in (1, -1))
        return outer + (-1) ** parity * inner

    functions = [(ring(radius, _ROUND_WIDTH, 0), 0) for radius in _ROUND_RADII]
    for order in (1, 2, 3, 4):
        for radius in _HARMONIC_RADII:
            fade = np.minimum(RADII / radius, 1) ** (order - 1)
            profile = ring(radius, _HARMONIC_WIDTH, order) * fade
            functions += [(profile * wave(order * angles), order) for wave in (np.cos, np.sin)]
    taper = np.clip(LARGEST_RADIUS - RADII, 0, 1)
    images, orders = zip(*functions, strict=True)
    return (np.array(images) * taper).reshape(len(images), -1).T, np.array(orders)


def _mismatch(
    residual: np.ndarray, weight: np.ndarray, emitters: np.ndarray, stride: int, crowding: float
) -> float:
    """The model error under which only unresolved pairs leave enough to add an emitter.

    Defocus and astigmatism leave a residual that is smooth and symmetric about the emitter. Noise
    is not smooth, and faint neighbours and a textured background are as much odd as even.
    """
    side = math.isqrt(residual.shape[1])
    images = residual.reshape(-1, side, side).astype(float)
    shifts = np.rint((2 * (emitters[:, :2] % 1) - 1) / stride).astype(int)
    rows, columns = ((side - 1 + shifts[:, n, None] - np.arange(side)) % side for n in (0, 1))
    mirrored = images[np.arange(len(images))[:, None, None], rows[:, :, None], columns[:, None]]

    def smooth_energy(parts: np.ndarray) -> np.ndarray:
        down = (parts[:, 1:] * parts[:, :-1]).sum((1, 2))
        return down + (parts[..., 1:] * parts[..., :-1]).sum((1, 2))

    even, odd = smooth_energy((images + mirrored) / 2), smooth_energy((images - mirrored) / 2)
    error = np.sqrt(np.sum(np.where(weight > 0, weight, np.inf).astype(float) ** -4, 1))
    # The background's texture does not grow with the flux, so others show how strong it is.
    texture = 3 * np.maximum(odd, np.median(odd)).clip(0)
    energies = (even - texture - 3 * error) * (stride / emitters[:, 2]) ** 2
    energy = max(np.quantile(energies, max(1 - _STRAYS - crowding, 0.5)), 0)
    return min(max(_MISMATCH_PER_MISFIT * math.sqrt(energy), LEAST_MISMATCH), _LARGEST_MISMATCH)
