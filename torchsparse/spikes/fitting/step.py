"""One differentiable Levenberg-Marquardt step, for unrolling."""

from torch import Tensor

from torchsparse.core.checks import check_batched, check_count
from torchsparse.core.runtime.precision import full_precision
from torchsparse.spikes.fitting.misfit import Misfit
from torchsparse.spikes.fitting.normal_equations import NormalEquations
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.foreign import as_operator
from torchsparse.spikes.spike_set import SpikeSet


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
        positions: ``(batch, k, d)``, followed by any shape parameters.
        amplitudes: ``(batch, k)``, real or complex.
        damping: ``λ``: a number, or a tensor that broadcasts to ``(batch, k, unknowns)``. The
            unknowns are the amplitude (two if complex), then the ``d`` coordinates.
        weights: The diagonal of ``W``, which broadcasts against ``y``.
        iterations: Solve by this many conjugate-gradient iterations, in place of Cholesky.

    Returns:
        The new positions and amplitudes; NaN for an item whose equations have no Cholesky factor.

    Example:
        >>> import torch
        >>> from torchsparse.spikes import Fourier
        >>> operator = Fourier.regular(5)
        >>> y = operator(torch.tensor([[[0.3]]]), torch.ones(1, 1))
        >>> positions, _ = refine_step(operator, y, torch.tensor([[[0.29]]]), torch.ones(1, 1))
        >>> positions.round(decimals=3)
        tensor([[[0.3000]]])
    """
    spikes = SpikeSet(*operator.check_spikes(positions, amplitudes))
    operator = as_operator(operator, None, spikes.positions)
    check_batched("y", y, operator.sample(spikes.positions).shape)
    if iterations is not None:
        check_count("iterations", iterations)
    with full_precision(y):
        misfit = Misfit.of(operator, y, None if weights is None else weights.expand_as(y))
        expansion = misfit.expand(spikes.positions)
        residual = misfit.residual(expansion, spikes.amplitudes)
        change = NormalEquations(misfit, spikes, expansion, residual).solve(damping, iterations)
    return spikes.positions + change.positions, spikes.amplitudes + change.amplitudes
