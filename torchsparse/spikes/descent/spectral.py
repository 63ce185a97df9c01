"""The back-projection of the measurements on a grid, and the paper's initialisation."""

import torch
from torch import Tensor

from torchsparse.core.checks import as_data, check_number
from torchsparse.core.numerics.batch import ratio
from torchsparse.core.runtime.precision import full_precision
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import Misfit, check_data
from torchsparse.spikes.operators.base import Box
from torchsparse.spikes.operators.expansion import BARELY_SEEN
from torchsparse.spikes.operators.foreign import AnyOperator, as_operator
from torchsparse.spikes.spike_set import SpikeSet


def back_project(
    operator: AnyOperator, y: Tensor, spacing: float, domain: Box | None = None
) -> tuple[Tensor, list[Tensor]]:
    """``z(s) = Σ_l d_l y_l exp(j <ω_l, s>)`` on a grid; a lone spike peaks at ``a``.

    The weights ``d`` give a Fejér kernel on the torus, and for Gaussian frequencies a Gaussian
    kernel on average. Other operators correlate the data with their atoms, at the lower bounds of
    any shape parameters.

    Args:
        operator: The measurements.
        y: ``(batch, *shape)``, where NaN is missing.
        spacing: The largest grid step, ``ε_g``.
        domain: One ``(low, high)`` per axis; the operator's own by default.

    Returns:
        ``z``, ``(batch, *grid)``, complex if ``y`` or the atoms are, and the grid's coordinates
        along each axis.

    Example:
        >>> from torchsparse.spikes import Fourier
        >>> operator = Fourier.regular(10)
        >>> y = operator(torch.tensor([[[0.3]]]), torch.ones(1, 1))
        >>> z, (axis,) = back_project(operator, y, spacing=0.1)
        >>> axis[z.real.argmax()]
        tensor(0.3000)
    """
    y = as_data("y", y)
    model = as_operator(operator, domain, y.real)
    y = check_data(model, y)
    bounds = model.domain if domain is None else domain
    box = Domain(bounds, model.dimension, model.period, y.real, model.shapes)
    axes = box.grid([check_number("spacing", spacing)] * model.dimension)
    with full_precision(y):
        misfit = Misfit.of(model, y)
        weights = misfit.weights * model.spectral_weights(misfit.weights)
        scan = model.scan([*axes, *box.low[model.dimension :, None]], y.real.dtype)
        energy = scan.energy(weights).flatten(1) / (2 if model.real_part else 1)
        floor = BARELY_SEEN * energy.amax(1, keepdim=True)
        real = not (y.is_complex() or model.real_part)
        inner = scan.correlate(weights * misfit.project(misfit.y), real).flatten(1)
    return ratio(inner, energy.maximum(floor)).unflatten(1, [len(axis) for axis in axes]), axes


def largest(z: Tensor, axes: list[Tensor], count: int) -> SpikeSet:
    """Equation (9): spikes at the ``count`` grid points where ``|z|`` is largest."""
    values = z.flatten(1)
    index = values.abs().topk(min(count, values.shape[1])).indices
    coordinates, stride = [], values.shape[1]
    for points in axes:
        stride //= len(points)
        coordinates.append(points[index // stride % len(points)])
    return SpikeSet(torch.stack(coordinates, 2), values.gather(1, index))
