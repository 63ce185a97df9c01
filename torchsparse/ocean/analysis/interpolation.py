"""Optimal interpolation, reweighted for outliers and fronts: the analysis without motion."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsparse.core.problem import Problem
from torchsparse.core.result import Status
from torchsparse.core.term import Term
from torchsparse.covariances import SpaceTime
from torchsparse.ocean.analysis.costs import MISFIT, CoefficientCost
from torchsparse.operators import Subsample
from torchsparse.solvers import optimal_interpolation

#: Whitened residuals relative to the data: of an answer, and of a solve that only sets weights.
TIGHT, LOOSE = 2e-3, 1e-2
_MOST_STEPS = 500


@dataclass(frozen=True)
class Estimate:
    """The images ``field = B Gᵀ μ``, their multipliers ``Gᵀ μ``, and the ``B`` behind them."""

    field: Tensor
    multipliers: Tensor
    covariance: SpaceTime
    status: Status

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
    """

    def __init__(self, y: Tensor, noise: Tensor, covariance: SpaceTime) -> None:
        self.y, self.seen, self.noise, self.covariance = y, y.isfinite(), noise, covariance
        self.preconditioner = covariance.preconditioner(self.seen.nonzero(), noise[self.seen])

    def without(self, hidden: Tensor) -> "Interpolation":
        """The same with the pixels of a mask unobserved."""
        other = copy.copy(self)
        other.y, other.seen = self.y.masked_fill(hidden, torch.nan), self.seen & ~hidden
        other.preconditioner = self.preconditioner.restricted(~hidden[self.seen])
        return other

    def problem(self, y: Tensor, noise: Tensor, covariance: SpaceTime) -> Problem:
        """``||y - G x||²_R + ||x||²_B``, where ``G`` picks the observed pixels."""
        observe = Subsample(self.seen.flatten().nonzero()[:, 0], y.shape)
        background = Term(nn.Identity(), covariance=covariance)
        return Problem(
            observe, y[self.seen][None], weights=1 / noise[self.seen], terms=[background]
        )

    def solve(
        self, y: Tensor, noise: Tensor, covariance: SpaceTime, start: Estimate | None, tol: float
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
        assert result.dual is not None
        multipliers = torch.zeros_like(y).masked_scatter(self.seen, result.dual)
        return Estimate(result.x[0], multipliers, covariance, result.status[0])

    def gaussian(self, start: Estimate | None = None, tol: float = LOOSE) -> Estimate:
        """The analysis with squares for all costs."""
        return self.solve(self.y, self.noise, self.covariance, start, tol)

    def reweighted(self, last: Estimate, cost: CoefficientCost, tol: float = LOOSE) -> Estimate:
        """The minimiser of the quadratic that majorises the robust objective at ``last``."""
        misfit = ((last.field - self.y) / self.noise.sqrt()).nan_to_num()
        noise = 2 * self.noise / MISFIT.curvature(misfit, torch.zeros_like(misfit))
        covariance = self.covariance.reweighted(cost.variance(last.coefficients))
        return self.solve(self.y, noise, covariance, last, tol)
