"""Operators that observe part of a signal, or a coarser version of it."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_batched, check_broadcast, check_shape
from torchsparse.core.derivatives.linearization import DiagonalLinearization, Linearization
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast
from torchsparse.operators.linear import LinearMap, LinearOperator, SharedOperator


class Subsample(LinearOperator):
    """The entries of each flattened item at ``index``: ``(batch, ...)`` to ``(batch, k)``.

    Args:
        index: ``(k,)`` flat indices, or ``(batch, k)`` for other points in each item.
        shape: One input's shape. Only a direct call of ``adjoint`` needs it.

    Example:
        >>> Subsample([3, 0])(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
        tensor([[4., 1.]])
    """

    index: Tensor

    def __init__(
        self, index: Tensor | Sequence[int], shape: int | Sequence[int] | None = None
    ) -> None:
        super().__init__()
        index = index if isinstance(index, Tensor) else torch.from_numpy(np.array(index))
        if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
            raise TypeError(
                f"index must hold integers, found {index.dtype}; "
                "for a mask use mask.flatten().nonzero()[:, 0]"
            )
        if index.ndim not in (1, 2) or (index < 0).any():
            raise ValueError(
                "index must hold nonnegative flat indices in shape (k,) or (batch, k), "
                f"found shape {tuple(index.shape)} with {int((index < 0).sum())} negative"
            )
        self.register_buffer("index", index.long())
        self.input_shape = None if shape is None else check_shape("shape", shape)
        self._reach = self._needed_size()

    def _needed_size(self) -> int:
        return int(self.index.max()) + 1 if self.index.numel() else 0

    def _spread(self, like: Tensor, size: int) -> Tensor:
        """The indices for ``(batch, directions, ...)`` tensors of ``size`` entries each."""
        # Reading the index waits for the device, so only a refusal does. Torch checks bounds too.
        if self._reach > size and (reach := self._needed_size()) > size:
            raise ValueError(f"index reaches {reach - 1}, but an item has {size} entries")
        if self.index.ndim == 2 and len(self.index) not in (1, len(like)):
            raise ValueError(f"index has {len(self.index)} rows and the batch {len(like)} items")
        return self.index.to(like.device).unsqueeze(-2).expand(*like.shape[:2], -1)

    def _gather(self, x: Tensor) -> Tensor:
        flat = x.flatten(2)
        return flat.gather(2, self._spread(flat, flat.shape[2]))

    def _scatter(self, y: Tensor, shape: Sequence[int]) -> Tensor:
        size = math.prod(shape)
        flat = y.new_zeros(*y.shape[:2], size).scatter_add_(2, self._spread(y, size), y)
        return flat.unflatten(2, tuple(shape))

    def forward(self, x: Tensor) -> Tensor:
        check_batched("x", x)
        return self._gather(x[:, None])[:, 0]

    def adjoint(self, y: Tensor) -> Tensor:
        if self.input_shape is None:
            raise ValueError("adjoint needs the input's shape; give Subsample(index, shape=...)")
        check_batched("y", y, self.index.shape[-1:])
        return self._scatter(y[:, None], self.input_shape)[:, 0]

    def _adjoint_like(self, y: Tensor, x: Tensor) -> Tensor:
        return self._scatter(y[:, None], x.shape[1:])[:, 0]

    def linearize(self, x: Tensor) -> Linearization:
        return _SubsampleMap(self, x)

    def select(self, index: Tensor, batch: int) -> Self:
        if self.index.ndim == 1 or len(self.index) == 1:
            return self
        return variant(self, index=self.index[index.to(self.index.device)])


class _SubsampleMap(LinearMap):
    _operator: Subsample

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._operator._gather(v)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self._operator._scatter(w, self.x.shape[1:])


class Mask(LinearOperator):
    """``mask · x``, for booleans or gains that broadcast against ``x``. The shape is kept.

    Example:
        >>> Mask([True, False])(torch.tensor([[3.0, 4.0]]))
        tensor([[3., 0.]])
    """

    keeps_shape = True
    mask: Tensor

    def __init__(self, mask: Tensor | Sequence[float]) -> None:
        super().__init__()
        store(self, "mask", as_constant("mask", mask))

    def forward(self, x: Tensor) -> Tensor:
        check_broadcast("mask", self.mask, "x", x)
        return cast(self.mask, x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return cast(self.mask, y).conj() * y

    def linearize(self, x: Tensor) -> Linearization:
        if x.is_complex() or self.mask.is_complex():
            return super().linearize(x)
        return DiagonalLinearization(x, self(x), cast(self.mask, x).expand_as(x))

    def _is_shared(self, batch: int) -> bool:
        return self.mask.ndim < 2 or len(self.mask) != batch


class Downsample(SharedOperator):
    """The means of blocks, as a coarse sensor sees them.

    Args:
        factor: The block's size on every axis but the batch, or one size for each last axis.
        shape: One input's shape, to let ``Problem`` infer it.

    Example:
        >>> Downsample(2)(torch.tensor([[1.0, 3.0, 5.0, 9.0]]))
        tensor([[2., 7.]])
    """

    def __init__(self, factor: int | Sequence[int], shape: Sequence[int] | None = None) -> None:
        super().__init__()
        self.factor = check_shape("factor", factor)
        self._every_axis = not isinstance(factor, Sequence)
        self.input_shape = None if shape is None else check_shape("shape", shape)

    def _axes(self, x: Tensor) -> list[tuple[int, int]]:
        check_batched("x", x)
        factors = self.factor * (x.ndim - 1) if self._every_axis else self.factor
        if len(factors) >= x.ndim:
            raise ValueError(
                f"factor has {len(factors)} axes and an item {x.ndim - 1}; use x[None]"
            )
        return list(enumerate(factors, x.ndim - len(factors)))

    def forward(self, x: Tensor) -> Tensor:
        for axis, factor in self._axes(x):
            if x.shape[axis] % factor:
                raise ValueError(
                    f"factor {factor} does not divide the size {x.shape[axis]}; crop x"
                )
            x = x.unflatten(axis, (-1, factor)).mean(axis + 1)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for axis, factor in self._axes(y):
            y = (y / factor).repeat_interleave(factor, axis)
        return y
