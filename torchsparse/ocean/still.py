"""The analysis of a sea without currents, where the model is linear."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.batch import dot
from torchsparse.core.linalg import conjugate_gradient
from torchsparse.ocean.costs import MISFIT, CoefficientCost
from torchsparse.ocean.grid import Grid
from torchsparse.ocean.prior import Prior
from torchsparse.ocean.whitening import Whitening

_TOLERANCE = 2e-3  # root-mean-square whitened residual; the data themselves have about 1
_ROUNDS = (30, 30, 60, 120, 240)


@dataclass(frozen=True)
class StillAnalysis:
    """The spectra of the prior's three parts, and what the next solve starts from.

    Attributes:
        steady: ``m``, one spectrum.
        states: ``s_l``: the steady and the moving part together.
        passing: ``p_l``.
        coefficients: ``c_l``, the whitened first state and corrections, as images.
        multipliers: Of the observed pixels: each one's misfit over its variance.
        misfit: Of the observed pixels.
        converged: Whether the linear system was solved to its tolerance.
    """

    steady: Tensor
    states: Tensor
    passing: Tensor
    coefficients: Tensor
    multipliers: Tensor
    misfit: Tensor
    converged: bool


class StillSea:
    """Minimises the 4D-Var objective for ``f_l`` the identity, by reweighted least squares.

    Each pass solves ``(H B Hᵀ + R) μ = y`` in the space of the observed pixels, where
    :class:`Whitening` makes the number of conjugate-gradient steps nearly independent of the size
    of the gaps and of the grid. Smooth fields with little noise need double precision here.

    Args:
        y: ``(time, ny, nx)`` on the grid, NaN where not observed.
        noise: The variance of each pixel's error, shaped as ``y``.
        prior: The statistics of the field.
        times: Of the images.
        grid: Of the prior.
    """

    def __init__(self, y: Tensor, noise: Tensor, prior: Prior, times: Tensor, grid: Grid) -> None:
        seen = y.isfinite()
        self.prior, self.grid, self.shape = prior, grid, y.shape
        self.index = seen.flatten().nonzero()[:, 0]
        self.y, self.noise = y[seen][None], noise[seen][None]
        self.whitening = Whitening(seen.nonzero(), self.noise[0], prior, times, grid)
        self.memory, variance = prior.recursion(times.diff())
        self.filters = variance.sqrt()

    def _pull(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra of the multipliers, and those of the coefficients' gradient."""
        images = self.y.new_zeros(self.shape)
        images.view(-1).index_copy_(0, self.index, multipliers[0])
        pulled = self.grid.spectra(images)
        adjoint = pulled.clone()
        for level in reversed(range(len(self.memory))):
            adjoint[level].addcmul_(self.memory[level], adjoint[level + 1])
        return pulled, adjoint.mul_(self.filters)

    def _parts(self, multipliers: Tensor, variance: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """``B Hᵀ μ`` as steady part, states and passing parts."""
        pulled, moving = self._pull(multipliers)
        if variance is not None:
            moving = self.grid.spectra(self.grid.images(moving).mul_(variance))
        moving *= self.filters
        for level, memory in enumerate(self.memory):
            moving[level + 1].addcmul_(memory, moving[level])
        steady = self.prior.steady * pulled.sum(0)
        return steady, moving.add_(steady), pulled.mul_(self.prior.passing)

    def _observe(self, states: Tensor, passing: Tensor) -> Tensor:
        return self.grid.images(states + passing).flatten().index_select(0, self.index)[None]

    def _solve(self, start: Tensor, noise: Tensor, variance: Tensor | None) -> StillAnalysis:
        def apply(v: Tensor) -> Tensor:
            return self._observe(*self._parts(v, variance)[1:]).addcmul_(noise, v)

        multipliers = start
        for count in _ROUNDS:
            multipliers = conjugate_gradient(
                apply, self.y, multipliers, iterations=count, precondition=self.whitening
            )
            residual = self.y - apply(multipliers)
            energy = dot(residual, self.whitening(residual)).item()
            if converged := energy <= _TOLERANCE**2 * residual.numel():
                break
        steady, states, passing = self._parts(multipliers, variance)
        coefficients = self.grid.images(self._pull(multipliers)[1])
        if variance is not None:
            coefficients *= variance
        misfit = self.y - self._observe(states, passing)
        return StillAnalysis(steady, states, passing, coefficients, multipliers, misfit, converged)

    def gaussian(self) -> StillAnalysis:
        """The analysis with squares for all costs: optimal interpolation with the prior."""
        return self._solve(torch.zeros_like(self.y), self.noise, None)

    def reweighted(self, analysis: StillAnalysis, cost: CoefficientCost) -> StillAnalysis:
        """The minimiser of the quadratic that touches the objective from above at ``analysis``."""
        standardised = analysis.misfit / self.noise.sqrt()
        trust = MISFIT.curvature(standardised, torch.zeros_like(standardised)) / 2
        variance = cost.variance(analysis.coefficients)
        return self._solve(analysis.multipliers, self.noise / trust, variance)
