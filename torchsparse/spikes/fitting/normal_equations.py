"""Second-order refinement of a fixed number of spikes."""

import torch
from torch import Tensor

from torchsparse.core.checks import check_batched, check_count, check_memory
from torchsparse.core.linalg import conjugate_gradient, solve_positive
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import Misfit
from torchsparse.spikes.operators.base import Expansion, SpikeOperator
from torchsparse.spikes.spike_set import SpikeSet


class NormalEquations:
    """``JᵀJ δ = Jᵀ r`` at some spikes, scaled to a unit diagonal.

    The real unknowns of a spike are its amplitude (two if complex), then its coordinates. The
    column of each is a multiple of one column of the expansion.

    Attributes:
        gradient: The scaled ``Jᵀ r``, ``(batch, k, unknowns)``.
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
        self._misfit, self._expansion, self._cloud = misfit, expansion, spikes
        amplitudes = spikes.amplitudes[..., None]
        self._real = not amplitudes.is_complex()
        self._dimension = dimension = spikes.positions.shape[2]
        one = torch.ones_like(amplitudes)
        units = [one] if self._real else [one, 1j * one]
        factors = torch.cat([*units, amplitudes.expand(-1, -1, dimension)], 2)
        inner = self._spread(expansion.analyze(misfit.weights * residual, self._real))
        gradient = (factors.conj() * inner).real
        energies = expansion.energies(misfit.weights)
        diagonal = (factors.conj() * factors).real * self._spread(energies)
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
        image = self._misfit.weights * self._misfit.flatten(self._expansion.synthesize(terms))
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
        gram = self._expansion.gram(misfit.weights, self._real, misfit.basis)
        if not self._real:
            blocks = gram.reshape(batch, count, self._dimension + 1, count, self._dimension + 1)
            gram = self._spread(self._spread(blocks), 4).flatten(3).flatten(1, 2)
        matrix = (factors.conj()[..., None] * gram * factors[:, None]).real
        # The floor keeps the matrix definite despite rounding, even for coincident spikes.
        floor = 100 * torch.finfo(self.scale.dtype).eps
        matrix.diagonal(dim1=1, dim2=2).add_((damping + floor + 0 * self.scale).flatten(1))
        return matrix

    def covariance_root(self) -> Tensor:
        """``R``, ``(batch, k, unknowns, k unknowns)``, with ``R Rᵀ = (JᵀJ)⁻¹``; NaN if singular."""
        # A huge damping pins the empty slots.
        matrix = self.matrix(1e12 * ~self._cloud.active[..., None])
        factor, failed = torch.linalg.cholesky_ex(matrix)
        identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        scale = self.scale.masked_fill(failed[:, None, None] != 0, torch.nan)
        return inverse.mT.unflatten(1, scale.shape[1:]) * scale[..., None]

    def solve(self, damping: Tensor | float, iterations: int | None) -> SpikeSet:
        """The changes to the spikes, by Cholesky or by some conjugate-gradient ``iterations``."""
        if iterations is None:
            step = solve_positive(self.matrix(damping), self.gradient.flatten(1))
        else:
            step = conjugate_gradient(
                lambda v: self.apply(v) + damping * v, self.gradient, iterations=iterations
            )
        step = step.reshape_as(self.scale) * self.scale
        amplitudes = step[..., 0] if self._real else torch.complex(step[..., 0], step[..., 1])
        return SpikeSet(step[..., -self._dimension :], amplitudes)


def coordinate_variances(misfit: Misfit, spikes: SpikeSet) -> Tensor:
    """The diagonal of ``(JᵀWJ)⁻¹`` at the coordinates, ``(batch, k, d)``; infinite if empty."""
    system = NormalEquations(misfit, spikes, misfit.expand(spikes.positions), misfit.y)
    variances = system.covariance_root().square().sum(3).nan_to_num(torch.inf)
    return variances.where(system.scale > 0, torch.inf)[..., -spikes.positions.shape[2] :]


def refine_step(
    operator: SpikeOperator,
    y: Tensor,
    positions: Tensor,
    amplitudes: Tensor,
    damping: Tensor | float = 1e-3,
    *,
    weights: Tensor | None = None,
    iterations: int | None = None,
) -> tuple[Tensor, Tensor]:
    """One Levenberg-Marquardt step, ``θ + (JᵀWJ + λ diag JᵀWJ)⁻¹ JᵀW (y - Aφ(θ))``.

    This is the step that :func:`estimate` repeats. It is pure, batched, differentiable in every
    argument and in the operator's parameters, and never waits for the device, so it can be
    unrolled. It does not check that the misfit fell, and keeps no position inside a domain.

    Args:
        operator: ``A``. Its unknown background, if any, is projected out.
        y: The measurements, where NaN is missing.
        positions: ``(batch, k, d)``.
        amplitudes: ``(batch, k)``, real or complex.
        damping: ``λ``: a number, or a tensor that broadcasts to ``(batch, k, unknowns)``. The
            unknowns are the amplitude (two if complex), then the ``d`` coordinates.
        weights: The diagonal of ``W``, which broadcasts against ``y``.
        iterations: Solve by this many conjugate-gradient iterations, in place of Cholesky.

    Returns:
        The new positions and amplitudes.

    Example:
        >>> from torchsparse.spikes import Fourier
        >>> operator = Fourier.regular(5)
        >>> y = operator(torch.tensor([[[0.3]]]), torch.ones(1, 1))
        >>> positions, _ = refine_step(operator, y, torch.tensor([[[0.29]]]), torch.ones(1, 1))
        >>> positions.round(decimals=3)
        tensor([[[0.3000]]])
    """
    spikes = SpikeSet(*operator.check_spikes(positions, amplitudes))
    check_batched("y", y, operator.sample(spikes.positions).shape)
    if iterations is not None:
        check_count("iterations", iterations)
    misfit = Misfit.of(operator, y, None if weights is None else weights.expand_as(y))
    expansion = misfit.expand(spikes.positions)
    residual = misfit.residual(expansion, spikes.amplitudes)
    change = NormalEquations(misfit, spikes, expansion, residual).solve(damping, iterations)
    return spikes.positions + change.positions, spikes.amplitudes + change.amplitudes
