"""Finite differences."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.checks import check_batched, check_shape
from torchsparse.core.linearization import Linearization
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
        self.axes = None if axes is None else tuple(axes if isinstance(axes, Sequence) else [axes])
        if self.axes is not None and not (self.axes and all(type(a) is int for a in self.axes)):
            raise TypeError(f"axes must be one or more whole numbers, found {axes!r}")

    def dims(self, ndim: int) -> list[int]:
        """The axes that are differenced in a batch with ``ndim`` axes."""
        if self.axes is None:
            return list(range(1, ndim))
        dims = [1 + axis % (ndim - 1) for axis in self.axes if 1 - ndim <= axis < ndim - 1]
        if len(set(dims)) < len(self.axes):
            raise ValueError(
                f"axes must name distinct axes of one item, which has {ndim - 1}, found {self.axes}"
            )
        return dims

    def forward(self, x: Tensor) -> Tensor:
        check_batched("x", x, self.input_shape)
        dims = self.dims(x.ndim)
        # Each direction is contiguous in memory, which sums over the last axis need to be fast.
        out = x.new_empty(len(x), len(dims), *x.shape[1:])
        for index, dim in enumerate(dims):
            count = x.shape[dim] - 1
            plane = out.select(1, index)
            plane.narrow(dim, 0, count).copy_(x.narrow(dim, 1, count)).sub_(x.narrow(dim, 0, count))
            out.select(1, index).narrow(dim, count, 1).zero_()
        return out.movedim(1, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 3 or y.shape[-1] != len(dims := self.dims(y.ndim - 1)):
            raise ValueError(f"y must have shape (batch, *shape, axes), found {tuple(y.shape)}")
        out = y.new_zeros(y.shape[:-1])
        for plane, dim in zip(y.unbind(-1), dims, strict=True):
            count = y.shape[dim] - 1
            out.narrow(dim, 1, count).add_(plane.narrow(dim, 0, count))
            out.narrow(dim, 0, count).sub_(plane.narrow(dim, 0, count))
        return out

    def linearize(self, x: Tensor) -> Linearization:
        return _GradientMap(self, x)


class _GradientMap(LinearMap):
    _operator: Gradient

    def column_energy(self, weights: Tensor) -> Tensor:
        out = torch.zeros_like(self.x.real)
        for plane, dim in zip(weights.unbind(-1), self._operator.dims(out.ndim), strict=True):
            count = out.shape[dim] - 1
            for start in (0, 1):
                out.narrow(dim, start, count).add_(plane.narrow(dim, 0, count))
        return out
