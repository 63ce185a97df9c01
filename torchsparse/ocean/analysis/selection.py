"""Choose the weights and the flow on held-out clouds, then analyse all the observations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.linalg import solve_positive
from torchsparse.core.result import Status
from torchsparse.core.trial import trial_points
from torchsparse.ocean import coverage
from torchsparse.ocean.analysis.costs import CoefficientCost
from torchsparse.ocean.analysis.grid import Grid
from torchsparse.ocean.analysis.interpolation import LOOSE, TIGHT, Estimate, Interpolation
from torchsparse.ocean.analysis.motion import Motion, descend
from torchsparse.ocean.analysis.prior import Prior, fit_prior
from torchsparse.ocean.analysis.transport import Transport

_SPARSE_SHARES = (0.002, 0.02, 0.1)
_MODEL_ERRORS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_DESCENTS = 10
_BRISK = 0.93  # a descent that gains this much is repeated at the same model error
_WORTHWHILE = 0.98  # a change counts if it leaves at most this share of the held-out error
# Observation-error inflation, in held-out errors. Fitting the pixels far more closely than gaps
# can be predicted only slows the descent, so that is left to the last ones.
_INFLATION = 0.6
_FINAL_INFLATIONS = (0.6, 0.6, 0.3, 0.1)
_SCATTER = 3.0  # in squared held-out errors of the analysis without motion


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


@dataclass(frozen=True)
class Analysis:
    """The completed images, and what was chosen on the way. Units are those of :func:`analyse`.

    Attributes:
        field: The images, on the grid.
        flow: That of :class:`Transport`; zero if the dynamics were not used.
        prior: The fitted statistics.
        cost: The prior on coefficients.
        model_error: The share of the change between images that is left to the corrections.
        held_out: The number of pixels that validation hid.
        error_still: The root-mean-square error on them without dynamics.
        error_moving: The same with dynamics; NaN if those were not tried.
        status: How the solve for the images ended.
    """

    field: Tensor
    flow: Tensor
    prior: Prior
    cost: CoefficientCost
    model_error: float
    held_out: int
    error_still: float
    error_moving: float
    status: Status


class _Validation:
    """The problem with some pixels held out, and its best analysis without motion."""

    def __init__(self, whole: Interpolation, hidden: Tensor) -> None:
        self.y, self.hidden, self.kept = whole.y, hidden, whole.without(hidden)
        last = self.kept.gaussian()
        coefficients, self.error_still = last.coefficients[self.kept.seen], math.nan
        for share in _SPARSE_SHARES:
            last = _robust(self.kept, last, CoefficientCost.exceeded_by(coefficients, share), LOOSE)
            if share > _SPARSE_SHARES[0] and not self.error(last.field) < self.error_still:
                break
            self.still, self.share, self.error_still = last, share, self.error(last.field)

    def error(self, field: Tensor) -> float:
        """The root-mean-square error on the held-out pixels; NaN if there are none."""
        return (field - self.y)[self.hidden].square().mean().sqrt().item()

    def motion(
        self, transport: Transport, start: Motion, report: Callable[[str], object]
    ) -> Motion:
        """Trust the flow more and more while the held-out error falls."""
        tried, level, before = [start], 0, self.error_still
        while len(tried) <= _DESCENTS:
            report(f"analysing with motion, model error {_MODEL_ERRORS[level]:g}")
            noise = self.kept.noise + (_INFLATION * before) ** 2
            start = replace(tried[-1], model_error=_MODEL_ERRORS[level])
            tried.append(descend(self.kept.y, noise, self.still, self.share, transport, start))
            error = self.error(tried[-1].field)
            # The first descents may lose a little while they find the coupling.
            if len(tried) > 3 and not error < _WORTHWHILE * before:
                break
            if level < 2 or not error < _BRISK * before:
                level = min(level + 1, len(_MODEL_ERRORS) - 1)
            before = error
        return min(tried[1:], key=lambda one: self.error(one.field))


def _robust(problem: Interpolation, last: Estimate, cost: CoefficientCost, tol: float) -> Estimate:
    for accuracy in (LOOSE, LOOSE, tol):
        last = problem.reweighted(last, cost, accuracy)
    return last


def _first_flow(still: Estimate, transport: Transport) -> Tensor:
    """A regression of the corrections on the flow: at rest the coupling has no gradient."""
    memory, variance = still.covariance.recursion()
    changes = transport.changes(transport.grid.spectra(still.field.float()))
    effects = transport.grid.images(memory * variance[1:].rsqrt() * changes).flatten(1)
    normal = effects @ effects.T + torch.eye(3, dtype=effects.dtype, device=effects.device)
    return solve_positive(normal[None], (effects @ still.coefficients[1:].flatten())[None])[0]


@torch.inference_mode(False)
@torch.no_grad()
@trial_points()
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
    y, clock = (
        torch.as_tensor(v, dtype=torch.float64, device=settings.device) for v in (values, times)
    )
    seen = np.isfinite(values)
    hidden = torch.as_tensor(coverage.hold_out(seen, sea, settings.seed), device=y.device)
    edge = torch.as_tensor(coverage.cloud_nearby(seen, sea), device=y.device)
    settings.report("fitting the prior")
    prior = fit_prior(y.masked_fill(hidden, math.nan), edge, clock, grid, settings.seed)

    settings.report("analysing without motion")
    noise = prior.noise + prior.edge_noise * grid.embed(edge, 0)
    whole = Interpolation(grid.embed(y), noise, prior.covariance)
    trial = _Validation(whole, grid.embed(hidden, 0))
    still = whole.gaussian()
    cost = CoefficientCost.exceeded_by(still.coefficients[whole.seen], trial.share)
    still = _robust(whole, still, cost, TIGHT)
    errors = int(hidden.sum()), trial.error_still, math.nan
    result = Analysis(still.field, y.new_zeros(3), prior, cost, 1.0, *errors, still.status)
    # Motion shows only between two images, and only if there is an error to lower.
    if not (settings.dynamics and trial.error_still > 0 and seen.any((1, 2)).sum() > 1):
        return result

    transport = Transport(grid, height, clock.float(), settings.dynamics_grid)
    flow = _first_flow(trial.still, transport).float()
    rest = Motion(trial.still.field, flow, 1.0, _SCATTER * trial.error_still**2, cost)
    best = trial.motion(transport, rest, settings.report)
    result = replace(result, error_moving=trial.error(best.field))
    if not result.error_moving < _WORTHWHILE * trial.error_still:
        return result
    for inflation in _FINAL_INFLATIONS:
        inflated = noise + (inflation * result.error_moving) ** 2
        best = descend(whole.y, inflated, still, trial.share, transport, best)
    status = best.status if best.status is Status.DIVERGED else still.status
    changes = {"field": best.field, "flow": best.flow.double(), "cost": best.cost}
    return replace(result, **changes, model_error=best.model_error, status=status)
