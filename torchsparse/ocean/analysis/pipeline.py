"""The steps of an analysis, from the prior to the error map."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.result import Status
from torchsparse.core.runtime.devices import float64_device
from torchsparse.core.runtime.precision import without_tf32
from torchsparse.core.trial import solving
from torchsparse.ocean import coverage
from torchsparse.ocean.analysis import calibration, screening, walls
from torchsparse.ocean.analysis.costs import MISFIT, CoefficientCost
from torchsparse.ocean.analysis.grid import Grid
from torchsparse.ocean.analysis.interpolation import Estimate, Interpolation
from torchsparse.ocean.analysis.motion import Motion, descend
from torchsparse.ocean.analysis.prior import Prior, fit_prior
from torchsparse.ocean.analysis.transport import Transport, unit_velocity
from torchsparse.ocean.analysis.validation import INFLATION, Validation

_FINAL_INFLATIONS = (INFLATION, INFLATION, INFLATION / 2, INFLATION / 6)
# Small scenes have few independent errors, and can afford to hide pixels several times.
_FOLD_VALUES, _MOST_FOLDS = 100_000, 3
# The pixels of those folds, unlike the first that are held out, helped to fit the prior. Errors in
# real gaps are larger by about this factor.
_MARGIN = 1.08
# Hidden pixels, the problem without them, its analysis without motion, and the images to score.
_Fold = tuple[np.ndarray, Interpolation, Estimate, Tensor]


@dataclass(frozen=True)
class Settings:
    """The arguments of ``assimilate`` by these names; ``report`` is told of each stage."""

    dynamics: bool
    dynamics_grid: int
    seed: int
    device: torch.device
    samples: int = 0
    keep_observed: bool = False
    report: Callable[[str], object] = str


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The completed images, and what was chosen on the way. Units are those of :func:`analyse`.

    Attributes:
        field: ``(time, y, x)``, as the next four are.
        error: Its standard error.
        width: The half-width of the interval that holds nine measurements in ten.
        noise: The standard error of a measurement.
        rejected: Where one was rejected.
        draws: Of the posterior's error, in its own deviations, ``(samples, time, y, x)``.
        unit_velocity: Along y and x, for a coupling of one.
        flow: That of :class:`Transport`; zero if the dynamics were not used.
        prior: The fitted statistics.
        cost: The prior on coefficients.
        model_error: The share of the change between images that is left to the corrections.
        held_out: ``(3, n)``: the pixels that validation hid, and their predictions without motion
            and with it; NaN if that was not tried.
        status: The first of the linear solves that did not converge, if there is one.
        descent_status: Of the last descent with motion, if there was one.
    """

    field: np.ndarray
    error: np.ndarray
    width: np.ndarray
    noise: np.ndarray
    rejected: np.ndarray
    draws: np.ndarray
    unit_velocity: np.ndarray
    flow: np.ndarray
    prior: Prior
    cost: CoefficientCost
    model_error: float
    held_out: np.ndarray
    status: Status
    descent_status: Status | None


@solving()
@without_tf32()
def analyse(
    values: np.ndarray,
    sea: np.ndarray,
    times: np.ndarray,
    grid: Grid,
    height: bool,
    settings: Settings,
) -> Analysis:
    """Complete a sequence of images.

    Args:
        values: ``(time, y, x)``, of zero mean and unit variance; NaN where not observed.
        sea: ``(y, x)``, true where a missing value is a cloud.
        times: Increasing, in units of the usual interval.
        grid: That the images are embedded in.
        height: Whether the field is a streamfunction, and not a buoyancy.
        settings: The user's choices.
    """
    device = float64_device(settings.device)
    seen, seed = np.isfinite(values), settings.seed
    arrays = values, times, coverage.hold_out(seen, sea, seed), coverage.cloud_nearby(seen, sea)
    y, clock, hidden, edge = (torch.as_tensor(a, device=device) for a in arrays)
    settings.report("fitting the prior")
    prior = fit_prior(y.masked_fill(hidden, math.nan), edge, clock, grid, seed)

    settings.report("checking the observations")
    noise = prior.noise + prior.edge_noise * grid.embed(edge, 0)
    whole = Interpolation(grid.embed(y), noise, prior.covariance)
    still = whole.gaussian(rough=True)
    rejected = screening.outliers(whole, still)
    whole = whole.without(rejected)
    still = whole.gaussian(still, rough=True)

    settings.report("analysing without motion")
    trial = Validation(whole, grid.embed(hidden, 0) & whole.seen, still)
    cost = CoefficientCost.exceeded_by(still.coefficients[whole.seen], trial.share)
    still = whole.robust(still, cost)
    tried = moved = None
    # Motion shows only between two images, and only if there is an error to lower.
    if settings.dynamics and trial.baseline > 0 and seen.any((1, 2)).sum() > 1:
        transport = Transport(grid, height, clock.float(), settings.dynamics_grid)
        tried, moved = _with_motion(whole, still, trial, transport, settings)
    sides = [] if moved else walls.sides(sea, grid.shape)
    field = moved.field if moved else _within_walls(whole, still, cost, sides)
    smooth = _cropped(field, sea)

    settings.report("estimating the errors")
    final = calibration.predictors(whole, still, smooth, sea, seed, sides)
    checked = tried if tried and moved else trial.still
    features, errors = np.empty((0, calibration.FEATURES)), np.empty(0)
    if trial.hidden.any():
        first = hidden.numpy(force=True), trial.kept, trial.still, checked.field
        features, errors = _held_out_errors(values, [first], sea, seed)
        # A further fit of the motion for each set of wider gaps would cost too much.
        if not moved and not calibration.spans(features, final.features[sea & ~seen]):
            wide = _held_out_errors(values, _wide_folds(whole, cost, seen, sea, seed), sea, seed)
            features, errors = np.r_[features, wide[0]], np.r_[errors, _MARGIN * wide[1]]
    error, width = calibration.calibrate(final, features, errors)
    draws = np.empty((settings.samples, *values.shape), np.float32)
    for draw, found in zip(draws, whole.errors(settings.samples, (seed, 1)), strict=True):
        draw[:] = found[:, : sea.shape[0], : sea.shape[1]] / np.sqrt(final.variance)

    # What neighbours confirm and the smooth analysis cannot follow is a small feature.
    misfit, limit = (whole.y - field).nan_to_num(), MISFIT.delta * noise.sqrt()
    # However rough its surroundings, a pixel is known as well as it was measured and followed.
    bound = _cropped((noise + misfit.clamp(-limit, limit) ** 2).where(whole.seen, math.inf), sea)
    error = np.minimum(error, np.sqrt(bound))
    width = np.minimum(width, calibration.GAUSSIAN_WIDTH * np.sqrt(bound + _cropped(noise, sea)))
    predictions = trial.y, trial.still.field, tried.field if tried else math.nan * field
    return Analysis(
        field=_cropped(field + misfit - misfit.clamp(-limit, limit), sea),
        error=error,
        width=width,
        noise=_cropped(noise.sqrt(), sea),
        rejected=_cropped(rejected, sea),
        draws=draws,
        unit_velocity=_cropped(unit_velocity(field, grid, height), sea),
        flow=moved.flow.double().numpy(force=True) if moved else np.zeros(3),
        prior=prior,
        cost=(moved and moved.cost) or cost,
        model_error=moved.model_error if moved else 1.0,
        held_out=torch.stack([one[trial.hidden] for one in predictions]).numpy(force=True),
        status=max(whole.statuses, key=lambda status: status is not Status.CONVERGED),
        descent_status=moved.status if moved else None,
    )


def _cropped(images: Tensor, sea: np.ndarray) -> np.ndarray:
    return images[..., : sea.shape[0], : sea.shape[1]].numpy(force=True)


def _within_walls(
    whole: Interpolation, still: Estimate, cost: CoefficientCost, sides: list[walls.Side]
) -> Tensor:
    """The images, in which each side of a wall comes from an analysis without the other."""
    field = still.field
    for side in sides:
        beyond = whole.seen & torch.as_tensor(side.beyond, device=field.device)
        if 0 < beyond.sum() < whole.seen.sum():
            own = whole.without(beyond)
            apart = own.robust(own.gaussian(still, rough=True), cost).field
            field = field.lerp(apart, field.new_tensor(side.weights))
    return field


def _with_motion(
    whole: Interpolation,
    still: Estimate,
    trial: Validation,
    transport: Transport,
    settings: Settings,
) -> tuple[Motion, Motion | None]:
    """The best that motion did without the held-out pixels and, if it is better, with them."""
    tried, promising = trial.first_order(transport)
    if not promising:
        return tried, None
    moved = tried = trial.fit_motion(transport, tried, settings.report)
    if not trial.is_better(tried.field):
        return tried, None
    for inflation in _FINAL_INFLATIONS:
        noise = whole.noise + (inflation * trial.error(tried.field)) ** 2
        moved = descend(whole.y, noise, still, transport, moved)
    return tried, moved


def _wide_folds(
    whole: Interpolation, cost: CoefficientCost, seen: np.ndarray, sea: np.ndarray, seed: int
) -> Iterator[_Fold]:
    rng = np.random.default_rng(seed)
    for _ in range(np.clip(_FOLD_VALUES // whole.y.numel(), 1, _MOST_FOLDS)):
        hidden = coverage.hold_out_like_gaps(seen, sea, rng)
        if hidden.any():
            padded = np.zeros(whole.y.shape, bool)
            padded[:, : sea.shape[0], : sea.shape[1]] = hidden
            kept = whole.without(torch.as_tensor(padded, device=whole.y.device))
            estimate = kept.robust(kept.gaussian(rough=True), cost)
            yield hidden, kept, estimate, estimate.field


def _held_out_errors(
    values: np.ndarray, folds: Iterable[_Fold], sea: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The predictors and errors of hidden pixels. Rejected ones count: they too are measured."""
    features, errors = [np.empty((0, calibration.FEATURES))], [np.empty(0)]
    for hidden, kept, estimate, field in folds:
        images = _cropped(field, sea)
        features.append(calibration.predictors(kept, estimate, images, sea, seed).features[hidden])
        errors.append((images - values)[hidden])
    return np.concatenate(features), np.concatenate(errors)
