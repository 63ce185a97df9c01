"""Optimal interpolation, reweighted for outliers and fronts: the analysis without motion."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.problem import Problem
from torchsparse.core.result import Status
from torchsparse.core.term import Term
from torchsparse.covariances import SpaceTime
from torchsparse.ocean.analysis.costs import MISFIT, CoefficientCost
from torchsparse.operators import Subsample
from torchsparse.solvers import ConjugateGradient, optimal_interpolation
from torchsparse.solvers.uncertainty import posterior

#: Whitened residuals relative to the data: of an answer, and of a solve that only sets weights.
TIGHT, LOOSE = 2e-3, 1e-2
_MOST_STEPS = 500
_FEW = 0.02  # a preconditioner that loses more of its pixels is made anew
_NEIGHBOURS = 3.7  # the factor of a rule for the preconditioner that balances measured costs
_BATCH_VALUES = 200_000  # small problems are drawn from several at a time


@dataclass(frozen=True)
class Estimate:
    """The images ``field = B Gᵀ μ``, their multipliers ``Gᵀ μ``, and the ``B`` behind them."""

    field: Tensor
    multipliers: Tensor
    covariance: SpaceTime

    @property
    def coefficients(self) -> Tensor:
        """``c_l``: the whitened first state and corrections."""
        return self.covariance.innovations(self.multipliers)


class Interpolation:
    """The problem of filling ``y``, which is ``(time, ny, nx)`` with NaN where not observed.

    Args:
        y: In double precision, which smooth fields with little noise need.
        noise: The variance of each pixel's error, shaped as ``y``.
        covariance: ``B``, that of the field.

    Attributes:
        statuses: Of every solve so far, also of the problems that :meth:`without` gave.
    """

    def __init__(self, y: Tensor, noise: Tensor, covariance: SpaceTime) -> None:
        self.y, self.seen, self.noise, self.covariance = y, y.isfinite(), noise, covariance
        points, variances = self.seen.nonzero(), noise[self.seen]
        # Neighbours cost their square for each pixel, and save products on the whole grid. Less
        # noise means more of those.
        balance = (y.numel() / len(points)) ** (1 / 3) * variances.min().item() ** (-1 / 6)
        neighbours = int(np.clip(_NEIGHBOURS * balance, 20, 60))
        self.preconditioner = covariance.preconditioner(points, variances, neighbours)
        self.statuses: list[Status] = []

    def without(self, hidden: Tensor) -> "Interpolation":
        """The same with the pixels of a mask unobserved."""
        y, lost = self.y.masked_fill(hidden, torch.nan), hidden[self.seen]
        if lost.sum() > _FEW * len(lost):
            other = Interpolation(y, self.noise, self.covariance)
        else:
            other = copy.copy(self)
            other.y, other.seen = y, y.isfinite()
            other.preconditioner = self.preconditioner.restricted(~lost)
        other.statuses = self.statuses
        return other

    def problem(self, y: Tensor, noise: Tensor, covariance: SpaceTime) -> Problem:
        """``||y - G x||²_R + ||x||²_B``, where ``G`` picks the observed pixels."""
        observe = Subsample(self.seen.flatten().nonzero()[:, 0], y.shape)
        background = Term(nn.Identity(), covariance=covariance)
        return Problem(
            observe, y[self.seen][None], weights=1 / noise[self.seen], terms=[background]
        )

    def solve(
        self,
        y: Tensor,
        noise: Tensor,
        covariance: SpaceTime,
        start: Estimate | None = None,
        tol: float = LOOSE,
    ) -> Estimate:
        """The minimiser of :meth:`problem`."""
        result = optimal_interpolation(
            self.problem(y, noise, covariance),
            dual=None if start is None else start.multipliers[self.seen][None],
            preconditioner=self.preconditioner,
            max_iter=_MOST_STEPS,
            tol=tol,
            warn=False,
        )
        self.statuses.append(result.status[0])
        assert result.dual is not None
        multipliers = torch.zeros_like(y).masked_scatter(self.seen, result.dual)
        return Estimate(result.x[0], multipliers, covariance)

    def gaussian(self, start: Estimate | None = None, tol: float = LOOSE) -> Estimate:
        """The analysis with squares for all costs."""
        return self.solve(self.y, self.noise, self.covariance, start, tol)

    def reweighted(self, last: Estimate, cost: CoefficientCost, tol: float = LOOSE) -> Estimate:
        """The minimiser of the quadratic that majorises the robust objective at ``last``."""
        misfit = ((last.field - self.y) / self.noise.sqrt()).nan_to_num()
        noise = 2 * self.noise / MISFIT.curvature(misfit, torch.zeros_like(misfit))
        covariance = self.covariance.reweighted(cost.variance(last.coefficients))
        return self.solve(self.y, noise, covariance, last, tol)

    def robust(self, last: Estimate, cost: CoefficientCost, tol: float) -> Estimate:
        """Three reweightings, after which the held-out error no longer changes."""
        for accuracy in (LOOSE, LOOSE, tol):
            last = self.reweighted(last, cost, accuracy)
        return last

    def errors(self, count: int, seed: tuple[int, int]) -> Iterator[np.ndarray]:
        """Draws of the Gaussian analysis' error, one at a time, in single precision."""
        batch = max(1, min(count, _BATCH_VALUES // self.y.numel()))
        problem = self.problem(self.y.float(), self.noise.float(), self.covariance)
        problem = problem.replace(y=problem.y.expand(batch, -1))
        # What the solve leaves undone must be small beside the error at an observed pixel.
        tol = min(self.noise.min().sqrt().item() / 2, LOOSE)
        solver = ConjugateGradient(
            _MOST_STEPS, space="data", preconditioner=self.preconditioner, tol=tol
        )
        around_zero = posterior(problem, problem.start(None), linear_solver=solver)
        for done in range(0, count, batch):
            draws = around_zero.sample(1, int(np.random.default_rng([*seed, done]).integers(2**31)))
            yield from draws[0, : count - done].numpy(force=True)
