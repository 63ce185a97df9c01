"""The Gauss-Newton equations of a fixed number of spikes: steps, errors and significance."""

import torch
from torch import Tensor

from torchsparse.core.checks import check_memory
from torchsparse.core.numerics.batch import as_real, dot, energy, ratio
from torchsparse.core.numerics.linalg import cholesky, conjugate_gradient, solve_positive
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import Misfit
from torchsparse.spikes.operators.expansion import Expansion, product
from torchsparse.spikes.spike_set import SpikeSet

PINNED = 1e12  # a damping that holds an unknown fixed
# Added to the unit diagonal, in units of rounding: it keeps the matrix definite even for coincident
# spikes.
_RIDGE = 100


class NormalEquations:
    """``JᵀJ δ = Jᵀ r`` at some spikes, scaled to a unit diagonal.

    The real unknowns of a spike are its amplitude (two if complex), then its coordinates. The
    column of each is a multiple of one column of the expansion.

    Attributes:
        gradient: The scaled ``Jᵀ r``, ``(batch, k, unknowns)``.
        energies: The weighted squared norms of the expansion's columns.
        scale: What one scaled unit of each unknown is worth; zero for those held fixed.
    """

    def __init__(
        self,
        misfit: Misfit,
        spikes: SpikeSet,
        expansion: Expansion,
        residual: Tensor,
        domain: Domain | None = None,
    ) -> None:
        """With a ``domain``, empty slots and coordinates pressed against a wall are held fixed."""
        self._misfit, self._expansion, self._spikes = misfit, expansion, spikes
        amplitudes = spikes.amplitudes[..., None]
        self._real = not amplitudes.is_complex()
        self._dimension = dimension = spikes.positions.shape[2]
        one = torch.ones_like(amplitudes)
        units = [one] if self._real else [one, 1j * one]
        factors = torch.cat([*units, amplitudes.expand(-1, -1, dimension)], 2)
        inner = self._spread(expansion.analyze(misfit.weights * residual, self._real))
        gradient = (factors.conj() * inner).real
        self.energies = expansion.energies(misfit.weights)
        diagonal = (factors.conj() * factors).real * self._spread(self.energies)
        free = diagonal > torch.finfo(diagonal.dtype).tiny
        if domain is not None:
            free = free & spikes.active[..., None]
            free[..., -dimension:] &= ~domain.blocked(spikes.positions, gradient[..., -dimension:])
        self.scale = diagonal.where(free, torch.inf).rsqrt()
        self.gradient = gradient * self.scale
        self._factors = factors * self.scale

    def _spread(self, values: Tensor, dim: int = 2) -> Tensor:
        """From the columns of the expansion to the unknowns."""
        return values if self._real else torch.cat([values.narrow(dim, 0, 1), values], dim)

    def apply(self, step: Tensor) -> Tensor:
        """``JᵀJ step``, without forming a matrix."""
        terms = self._factors * step
        if not self._real:
            terms = torch.cat([terms[..., :2].sum(2, keepdim=True), terms[..., 2:]], 2)
        image = self._misfit.weights * self._misfit.project(self._expansion.synthesize(terms))
        return (
            self._factors.conj() * self._spread(self._expansion.analyze(image, self._real))
        ).real

    def matrix(self, damping: Tensor | float) -> Tensor:
        """``JᵀJ`` with ``damping`` added to its diagonal, ``(batch, k unknowns, k unknowns)``."""
        misfit, factors = self._misfit, self._factors.flatten(1)
        batch, count, _ = self._factors.shape
        check_memory(
            f"fitting {count:,} spikes jointly",
            4 * factors.element_size() * batch * factors.shape[1] ** 2,
            "give a larger separation, or split the data into smaller regions",
            factors.device,
        )
        if misfit.operator.real_part:
            rows = self.jacobian()
            if misfit.basis is not None:
                rows = (
                    rows - product(rows * misfit.weights[:, None], misfit.basis.mT) @ misfit.basis
                )
            matrix = (rows * misfit.weights[:, None]) @ rows.mT
        else:
            gram = self._expansion.gram(misfit.weights, self._real, misfit.basis)
            if not self._real:
                blocks = gram.reshape(batch, count, self._dimension + 1, count, self._dimension + 1)
                gram = self._spread(self._spread(blocks), 4).flatten(3).flatten(1, 2)
            matrix = (factors.conj()[..., None] * gram * factors[:, None]).real
        ridge = _RIDGE * torch.finfo(self.scale.dtype).eps
        matrix.diagonal(dim1=1, dim2=2).add_((damping + ridge + 0 * self.scale).flatten(1))
        return matrix

    def jacobian(self) -> Tensor:
        """The scaled ``Jᵀ``, ``(batch, k unknowns, m)``, before weights and background."""
        rows = (self._factors[..., None] * self._spread(self._expansion.columns())).flatten(1, 2)
        return rows.real if self._misfit.operator.real_part else rows

    def _step(self, damping: Tensor | float, iterations: int | None) -> Tensor:
        if iterations is None:
            step = solve_positive(self.matrix(damping), self.gradient.flatten(1))
            return step.reshape_as(self.scale)
        return conjugate_gradient(
            lambda v: self.apply(v) + damping * v, self.gradient, iterations=iterations
        )

    def solve(self, damping: Tensor | float, iterations: int | None) -> SpikeSet:
        """The changes to the spikes, by Cholesky or by some conjugate-gradient ``iterations``.

        An item whose matrix has no Cholesky factor gets NaN.
        """
        step = self._step(damping, iterations) * self.scale
        amplitudes = step[..., 0] if self._real else torch.complex(step[..., 0], step[..., 1])
        return SpikeSet(step[..., -self._dimension :], amplitudes)

    def decrement(self, damping: float, iterations: int | None) -> Tensor:
        """The fall in cost that the linearisation predicts for that step, ``(batch,)``."""
        return dot(self.gradient, self._step(damping, iterations))

    def _covariance_root(self) -> Tensor:
        """``R``, ``(batch, k, unknowns, k unknowns)``, with ``R Rᵀ = (JᵀJ)⁻¹``; NaN if singular."""
        matrix = self.matrix(PINNED * ~self._spikes.active[..., None])
        factor, failed = cholesky(matrix)
        identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        scale = self.scale.masked_fill(failed[:, None, None], torch.nan)
        return inverse.mT.unflatten(1, scale.shape[1:]) * scale[..., None]

    def variances(self, joint: bool = True) -> SpikeSet:
        """The diagonal of ``(JᵀJ)⁻¹`` or, unless ``joint``, the inverse of the diagonal.

        It is infinite for an unknown that has no effect, and NaN if the matrix is singular. A
        complex amplitude gets the sum over its two parts.
        """
        values = self._covariance_root().square().sum(3) if joint else self.scale.square()
        values = values.where(self.scale > 0, torch.inf)
        return SpikeSet(values[..., -self._dimension :], values[..., : -self._dimension].sum(2))

    def wald(self) -> Tensor:
        """Wald's statistic for a zero amplitude, ``(batch, k)``: the predicted rise in cost."""
        amplitudes = self._spikes.amplitudes
        radial = as_real(amplitudes.sgn()).unflatten(1, (amplitudes.shape[1], -1))
        root = self._covariance_root()[:, :, : radial.shape[2]]
        return ratio(energy(amplitudes), (radial[..., None] * root).sum(2).square().sum(2))


def coordinate_variances(misfit: Misfit, spikes: SpikeSet) -> Tensor:
    """The diagonal of ``(JᵀWJ)⁻¹`` at the coordinates, ``(batch, k, d)``; infinite if singular."""
    system = NormalEquations(misfit, spikes, misfit.expand(spikes.positions), misfit.y)
    return system.variances().positions.nan_to_num(torch.inf, torch.inf)
