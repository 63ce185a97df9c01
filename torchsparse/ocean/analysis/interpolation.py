"""Optimal interpolation, reweighted for outliers and fronts: the analysis without motion."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.problem import Problem
from torchsparse.core.result import Status
from torchsparse.core.runtime.notices import collected
from torchsparse.core.term import Term
from torchsparse.covariances import SpaceTime
from torchsparse.ocean.analysis.costs import MISFIT, CoefficientCost
from torchsparse.operators import Subsample
from torchsparse.solvers import ConjugateGradient, optimal_interpolation
from torchsparse.solvers.uncertainty import posterior

# Tolerances on the whitened residual. The multipliers, which set weights, are good once it is small
# beside the data. The field needs its norm over all pixels, however many, to be small, since
# the last of it gathers in the few largest scales, whose error is then up to this share of their
# deviation in the prior.
_RELATIVE, _NORM_FOR_FIELD, _NORM_FOR_DRAWS = 1e-2, 0.02, 0.5
# Near data a draw is smaller than the noise, and about a twentieth of its norm is left in it. So
# the norm is also at most this many deviations of the noise.
_NORM_PER_NOISE = 5.0
_FEWEST = 2500  # pixels; smaller problems keep the relative tolerance of this many
# A smooth field with little noise and a strong trend can need very many steps. Single precision
# gives way to double sooner.
_MOST_STEPS = {torch.float64: 2000, torch.float32: 500}
_FEW = 0.02  # a preconditioner that loses more of its pixels is made anew
_NEIGHBOURS = 3.7  # the factor of a rule for the preconditioner that balances measured costs
_BATCH_VALUES = 200_000  # small problems are drawn from several at a time


@dataclass(frozen=True)
class Estimate:
    """The images ``field = B Gᵀ μ``, their multipliers ``Gᵀ μ``, and the ``R`` and ``B`` used."""

    field: Tensor
    multipliers: Tensor
    noise: Tensor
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

    def _tolerance(self, norm: float) -> float:
        return norm / math.sqrt(max(self.seen.sum().item(), _FEWEST))

    def solve(
        self,
        y: Tensor,
        noise: Tensor,
        covariance: SpaceTime,
        start: Estimate | None = None,
        rough: bool = False,
    ) -> Estimate:
        """The minimiser of :meth:`problem`. A ``rough`` one has good multipliers only."""
        result = optimal_interpolation(
            self.problem(y, noise, covariance),
            dual=None if start is None else start.multipliers[self.seen][None],
            preconditioner=self.preconditioner,
            max_iter=_MOST_STEPS[y.dtype],
            tol=_RELATIVE if rough else self._tolerance(_NORM_FOR_FIELD),
            warn=False,
        )
        self.statuses.append(result.status[0])
        assert result.dual is not None
        multipliers = torch.zeros_like(y).masked_scatter(self.seen, result.dual)
        return Estimate(result.x[0], multipliers, noise, covariance)

    def gaussian(self, start: Estimate | None = None, rough: bool = False) -> Estimate:
        """The analysis with squares for all costs."""
        return self.solve(self.y, self.noise, self.covariance, start, rough)

    def reweighted(self, last: Estimate, cost: CoefficientCost, rough: bool = False) -> Estimate:
        """The minimiser of the quadratic that majorises the robust objective at ``last``."""
        misfit = last.noise * last.multipliers / self.noise.sqrt()
        noise = 2 * self.noise / MISFIT.curvature(misfit, torch.zeros_like(misfit))
        covariance = self.covariance.reweighted(cost.variance(last.coefficients))
        return self.solve(self.y, noise, covariance, last, rough)

    def robust(self, last: Estimate, cost: CoefficientCost) -> Estimate:
        """Three reweightings, after which the held-out error hardly changes."""
        for rough in (True, True, False):
            last = self.reweighted(last, cost, rough)
        return last

    def errors(self, count: int, seed: tuple[int, int]) -> Iterator[np.ndarray]:
        """Draws of the Gaussian analysis' error, in single precision where that is enough."""
        batch, dtype = max(1, min(count, _BATCH_VALUES // self.y.numel())), torch.float32
        seen, noise = self.seen.numpy(force=True), self.noise[self.seen].mean().item()
        tol = self._tolerance(min(_NORM_FOR_DRAWS, _NORM_PER_NOISE * math.sqrt(noise)))
        for done in range(0, count, batch):
            own = int(np.random.default_rng([*seed, done]).integers(2**31))
            draws = self._draw(batch, own, dtype, tol)
            # An observed pixel is known at least as well as it was measured; the rest is rounding.
            if dtype == torch.float32 and not np.mean(draws[:, seen] ** 2) <= noise:
                draws = self._draw(batch, own, dtype := torch.float64, tol)
            self.statuses.append(Status.MAX_ITER if np.isnan(draws).any() else Status.CONVERGED)
            yield from draws[: count - done]

    def _draw(self, batch: int, seed: int, dtype: torch.dtype, tol: float) -> np.ndarray:
        problem = self.problem(self.y.to(dtype), self.noise.to(dtype), self.covariance)
        problem = problem.replace(y=problem.y.expand(batch, -1))
        solver = ConjugateGradient(
            _MOST_STEPS[dtype], space="data", preconditioner=self.preconditioner, tol=tol
        )
        around_zero = posterior(problem, problem.start(None), linear_solver=solver)
        with collected():  # a failed draw is NaN, which `errors` reports as a status
            return around_zero.sample(1, seed)[0].float().numpy(force=True)
