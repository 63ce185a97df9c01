"""Choose the weights and the flow on held-out clouds, then analyse all the observations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.trial import trial_points
from torchsparse.ocean import coverage
from torchsparse.ocean.costs import CoefficientCost
from torchsparse.ocean.grid import Grid
from torchsparse.ocean.moving import MovingAnalysis, WeakConstraint
from torchsparse.ocean.prior import Prior, fit_prior
from torchsparse.ocean.still import StillAnalysis, StillSea
from torchsparse.ocean.transport import Transport

_SPARSE_SHARES = (0.002, 0.02, 0.1)
_REWEIGHTINGS = 3
_MODEL_ERRORS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_ITERATIONS = 40  # in each descent
_DESCENTS = 10
_BRISK = 0.93  # a descent that gains this much is repeated at the same model error
_WORTHWHILE = 0.98  # a change counts if it leaves at most this share of the held-out error
# Noise added to the pixels, in held-out errors. Fitting them far more closely than gaps can be
# predicted only slows the descent, so that is left to the last ones.
_SLACK = 0.6
_FINAL_SLACKS = (_SLACK, _SLACK, _SLACK / 2, _SLACK / 6)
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
        spectra: Of the images, on the grid.
        flow: That of :class:`Transport`; zero if the dynamics were not used.
        prior: The fitted statistics.
        cost: The prior on coefficients.
        model_error: The share of the change between images that is left to the corrections.
        held_out: The number of pixels that validation hid.
        error_still: The root-mean-square error on them without dynamics.
        error_moving: The same with dynamics; NaN if those were not tried.
    """

    spectra: Tensor
    flow: Tensor
    prior: Prior
    cost: CoefficientCost
    model_error: float
    held_out: int
    error_still: float
    error_moving: float
    converged: bool


@dataclass(frozen=True)
class _Still:
    analysis: StillAnalysis
    cost: CoefficientCost
    share: float
    error: float


@dataclass(frozen=True)
class _Moving:
    analysis: MovingAnalysis
    model_error: float
    scatter: float
    error: float


class _Study:
    """What the steps of one analysis share."""

    def __init__(
        self,
        y: Tensor,
        sea: np.ndarray,
        times: Tensor,
        grid: Grid,
        seed: int,
        report: Callable[[str], object],
    ) -> None:
        seen = y.isfinite().numpy(force=True)
        hidden = torch.as_tensor(coverage.hold_out(seen, sea, seed), device=y.device)
        edge = torch.as_tensor(coverage.cloud_nearby(seen, sea), device=y.device)
        kept = y.masked_fill(hidden, math.nan)
        self.times, self.grid, self.report = times, grid, report
        self.all, self.kept, self.hidden = grid.embed(y), grid.embed(kept), grid.embed(hidden, 0)
        report("fitting the prior")
        self.prior = fit_prior(kept, edge, times, grid, seed)
        self.noise = self.prior.noise + self.prior.edge_noise * grid.embed(edge, 0)

    def error(self, spectra: Tensor) -> float:
        """The root-mean-square error on the held-out pixels; NaN if there are none."""
        return (self.grid.images(spectra) - self.all)[self.hidden].square().mean().sqrt().item()

    def still(self, y: Tensor, shares: tuple[float, ...]) -> _Still:
        """The analysis without motion, for ever more sparse coefficients while that helps."""
        sea = StillSea(y, self.noise, self.prior, self.times, self.grid)
        analysis = sea.gaussian()
        gaussian, best = analysis.coefficients[y.isfinite()], None
        for share in shares:
            self.report("analysing without motion")
            cost = CoefficientCost.passing(gaussian, share)
            for _ in range(_REWEIGHTINGS):
                analysis = sea.reweighted(analysis, cost)
            error = self.error(analysis.states + analysis.passing)
            if best is not None and not error < best.error:
                break
            best = _Still(analysis, cost, share, error)
        assert best is not None
        return best

    def descend(
        self, y: Tensor, still: _Still, transport: Transport, start: _Moving, slack: float
    ) -> _Moving:
        """One descent on the weak-constraint objective, in single precision."""
        self.report(f"analysing with motion, model error {start.model_error:g}")
        model = WeakConstraint(
            y.float(),
            self.noise + (slack * start.error) ** 2,
            self.prior,
            still.analysis,
            self.times.diff(),
            transport,
            start.analysis,
            start.model_error,
            start.scatter,
        )
        analysis = model.solve(still.share, _ITERATIONS)
        return replace(start, analysis=analysis, error=self.error(analysis.spectra))

    def moving(self, still: _Still, transport: Transport) -> _Moving:
        """Trust the flow more and more, from rest, while the held-out error falls."""
        spectra = (still.analysis.states + still.analysis.passing).to(torch.complex64)
        rest = MovingAnalysis(spectra, spectra.real.new_zeros(3))
        last = _Moving(rest, 1.0, _SCATTER * still.error**2, still.error)
        tried: list[_Moving] = []
        level = 0
        while len(tried) < _DESCENTS:
            start = replace(last, model_error=_MODEL_ERRORS[level])
            last = self.descend(self.kept, still, transport, start, _SLACK)
            tried.append(last)
            # The first descents may lose a little while they find the coupling.
            if len(tried) > 2 and not last.error < _WORTHWHILE * start.error:
                break
            if level < 2 or not last.error < _BRISK * start.error:
                level = min(level + 1, len(_MODEL_ERRORS) - 1)
        return min(tried, key=lambda one: one.error)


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
    study = _Study(y, sea, clock, grid, settings.seed, settings.report)
    trial = study.still(study.kept, _SPARSE_SHARES)
    final = study.still(study.all, (trial.share,))
    result = Analysis(
        spectra=final.analysis.states + final.analysis.passing,
        flow=y.new_zeros(3),
        prior=study.prior,
        cost=final.cost,
        model_error=1.0,
        held_out=int(study.hidden.sum()),
        error_still=trial.error,
        error_moving=math.nan,
        converged=final.analysis.converged,
    )
    # Motion shows only between two images, and only if there is an error to lower.
    if not (settings.dynamics and trial.error > 0 and np.isfinite(values).any((1, 2)).sum() > 1):
        return result

    transport = Transport(grid, height, y.float(), settings.dynamics_grid)
    best = study.moving(trial, transport)
    result = replace(result, error_moving=best.error)
    if not best.error < _WORTHWHILE * trial.error:
        return result
    moved = best
    for slack in _FINAL_SLACKS:
        moved = study.descend(study.all, final, transport, replace(moved, error=best.error), slack)
    assert moved.analysis.cost is not None
    return replace(
        result,
        spectra=moved.analysis.spectra.to(result.spectra),
        flow=moved.analysis.flow.double(),
        cost=moved.analysis.cost,
        model_error=best.model_error,
    )
