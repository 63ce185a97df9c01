"""Joins work that autograd cannot follow to its graph."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchsparse.core.errors import DerivativeError

Map = Callable[[Tensor], Tensor]


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, v: Tensor, apply: Map, transpose: Map) -> Tensor:
        ctx.maps = transpose, apply
        return apply(v)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None, None]:
        return _LinearMap.apply(seed, *ctx.maps), None, None


def linear_map(v: Tensor, apply: Map, transpose: Map) -> Tensor:
    """``apply(v)``, whose backward pass is ``transpose``, to any order."""
    return _LinearMap.apply(v, apply, transpose)


def refusing(value: Tensor, source: Tensor, message: str) -> Tensor:
    """``value``, which depends on ``source`` in a way that a backward pass must not pass over."""

    def refuse(seed: Tensor) -> NoReturn:
        raise DerivativeError(message)

    if not source.requires_grad:
        return value
    return value + linear_map(source.sum().real, torch.zeros_like, refuse).to(value)
