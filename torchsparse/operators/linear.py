"""The base of linear operators."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchsparse.core.checks import check_batched
from torchsparse.core.derivatives.linearization import AutogradLinearization, Linearization
from torchsparse.core.runtime.devices import Portable


def _by_autograd(operator: nn.Module, x: Tensor) -> Linearization:
    return AutogradLinearization(operator, x)


class LinearOperator(Portable):
    """A linear map with ``forward`` and ``adjoint``, which solvers call in place of autograd.

    Subclass it for your own operator, set ``input_shape`` if it is known, and confirm the pair
    with :func:`torchsparse.check_adjoint`.
    """

    linear = True
    input_shape: tuple[int, ...] | None = None

    def __init_subclass__(cls) -> None:
        # A new forward under an inherited adjoint may be any map, so autograd must handle it.
        if "forward" in vars(cls) and "adjoint" not in vars(cls):
            cls.linear = False
            cls.linearize = _by_autograd  # type: ignore[method-assign, assignment]
        elif "forward" in vars(cls) and super(cls, cls).forward is not nn.Module.forward:
            # A new pair is linear, but the parent's shortcuts describe the parent's map.
            for name in ("linearize", "select", "_adjoint_like", "_is_shared"):
                if name not in vars(cls):
                    setattr(cls, name, getattr(LinearOperator, name))

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose, applied to ``(batch, ...)`` measurements."""
        raise NotImplementedError

    def linearize(self, x: Tensor) -> Linearization:
        """The map is its own derivative."""
        return LinearMap(self, x)

    def _adjoint_like(self, y: Tensor, x: Tensor) -> Tensor:
        """The adjoint, when an input ``x`` is at hand to tell its shape."""
        return self.adjoint(y)

    def _is_shared(self, batch: int) -> bool:
        """Whether every item is known to meet the same map, so that the batch size is free."""
        return False

    def select(self, index: Tensor, batch: int) -> Self:
        """The operator for the items ``index`` of a batch."""
        if not self._is_shared(batch):
            raise NotImplementedError
        return self


class SharedOperator(LinearOperator):
    """A linear operator with no constant per item."""

    def _is_shared(self, batch: int) -> bool:
        return True


class LinearMap(Linearization):
    """The linearisation of a :class:`LinearOperator`."""

    def __init__(self, operator: LinearOperator, x: Tensor) -> None:
        self.x = x
        self._operator = operator
        self._shared = operator._is_shared(len(x))

    @cached_property
    def value(self) -> Tensor:  # type: ignore[override]
        """Computed on request, since the derivatives do not need it."""
        return self._operator(self.x)

    def jvp(self, v: Tensor) -> Tensor:
        return self._operator(v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._as_input(self._operator._adjoint_like(w, self.x), w.shape[:1])

    def jvp_many(self, v: Tensor) -> Tensor:
        if not self._shared:
            return super().jvp_many(v)
        return self.jvp(v.flatten(0, 1)).unflatten(0, v.shape[:2])

    def vjp_many(self, w: Tensor) -> Tensor:
        if not self._shared:
            return super().vjp_many(w)
        return self.vjp(w.flatten(0, 1)).unflatten(0, w.shape[:2])

    def _as_input(self, pulled: Tensor, leading: torch.Size) -> Tensor:
        return (pulled if self.x.is_complex() else pulled.real).reshape(*leading, *self.x.shape[1:])


def as_items(name: str, x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """View ``x`` as ``(batch, *shape)``; an item may come in any shape of that size."""
    if x.ndim < 2 or math.prod(x.shape[1:]) != math.prod(shape):
        check_batched(name, x, shape)
    return x.reshape(len(x), *shape)


def on_host(x: Tensor, *constants: Tensor) -> np.ndarray | None:
    """``x`` as an array for SciPy, if it is on the CPU and nothing records what is done to it."""
    recorded = torch.is_grad_enabled() and any(t.requires_grad for t in (x, *constants))
    if recorded or not x.is_cpu or torch.jit.is_tracing() or torch.compiler.is_compiling():
        return None
    try:
        return x.numpy(force=True) if forward_ad.unpack_dual(x).tangent is None else None
    except RuntimeError:  # inside vmap, a tensor has no memory of its own
        return None


def on_parts(transform: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a real linear transform to a real or a complex tensor."""
    return torch.complex(transform(x.real), transform(x.imag)) if x.is_complex() else transform(x)
