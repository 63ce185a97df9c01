"""Finite differences."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.checks import check_batched, check_shape
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.numerics.differences import (
    batch_dims,
    check_axes,
    differences,
    differences_adjoint,
)
from torchsparse.operators.linear import LinearMap, SharedOperator


class Gradient(SharedOperator):
    """Forward differences: ``(batch, *shape)`` to ``(batch, *shape, axes)``.

    ``out[..., i, ..., a] = x[..., i + 1, ...] - x[..., i, ...]`` along axis ``a``, and zero at that
    axis's last sample. ``adjoint`` is minus the divergence. The differences at one point lie along
    the last axis, so ``GroupL1`` of them is the isotropic total variation.

    Args:
        shape: One input's shape, to let ``Problem`` infer it.
        axes: The axes of one item to difference; by default all.

    Example:
        >>> Gradient()(torch.tensor([[1.0, 3.0, 7.0]]))[..., 0]
        tensor([[2., 4., 0.]])
    """

    def __init__(
        self, shape: int | Sequence[int] | None = None, *, axes: int | Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.input_shape = None if shape is None else check_shape("shape", shape)
        self.axes = check_axes(axes)

    def forward(self, x: Tensor) -> Tensor:
        check_batched("x", x, self.input_shape)
        return differences(x, self.axes)

    def adjoint(self, y: Tensor) -> Tensor:
        return differences_adjoint(y, self.axes)

    def linearize(self, x: Tensor) -> Linearization:
        return _GradientMap(self, x)


class _GradientMap(LinearMap):
    _operator: Gradient

    def column_energy(self, weights: Tensor) -> Tensor:
        out = torch.zeros_like(self.x.real)
        dims = batch_dims(self._operator.axes, out.ndim)
        for plane, dim in zip(weights.unbind(-1), dims, strict=True):
            count = out.shape[dim] - 1
            for start in (0, 1):
                out.narrow(dim, start, count).add_(plane.narrow(dim, 0, count))
        return out
