"""The base of penalties of the form ``Σ weight · profile(|x|)``."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Bounds, Penalty, clip
from torchsparse.core.space import Space


def _modulus(x: Tensor) -> Tensor:
    """``|x|``. That of a complex number has a slope at zero in torch, but takes thrice the time."""
    if not x.is_complex() or torch.is_grad_enabled():
        return x.abs()
    squares = torch.view_as_real(x.resolve_conj()).square()
    return torch.add(*squares.unbind(-1)).sqrt_()


class Weighted(Penalty):
    """``Σ weight · profile(|x|)``, with a profile that grows from zero."""

    weight: Tensor

    def __init__(self, weight: Tensor | float) -> None:
        super().__init__()
        self._store("weight", weight, allow_zero=True)

    def _store(self, name: str, value: Tensor | float, allow_zero: bool = False) -> None:
        tensor = as_constant(name, value)
        usual = type(value) is float and value > 0  # which needs no call into torch
        if not usual and (tensor.is_complex() or (tensor < 0 if allow_zero else tensor <= 0).any()):
            wanted = "zero or positive" if allow_zero else "positive"
            raise ValueError(f"{name} must be real and {wanted}, found {value}")
        store(self, name, tensor)

    def _profile(self, size: Tensor) -> Tensor:
        raise NotImplementedError

    def _shrink(self, size: Tensor, threshold: Tensor) -> Tensor:
        """The largest local minimiser of ``(z - size)² / 2 + threshold · profile(z)``, z ≥ 0."""
        raise NotImplementedError

    def elementwise(self, x: Tensor) -> Tensor:
        return cast(self.weight, x) * self._profile(_modulus(x))

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        threshold = step * cast(self.weight, x)
        size = _modulus(x)
        shrunk = self._shrink(size, threshold)
        if x.is_complex() and not torch.is_grad_enabled():
            far = x * (shrunk / size.clamp(min=torch.finfo(size.dtype).tiny))
        else:
            far = clip(x.sgn() * shrunk, bounds)
        if self.convex:
            return far
        # The only other local minimiser is zero, or the bound that is nearest to zero.
        near = clip(torch.zeros_like(x), bounds)
        costs = [(z - x).abs() ** 2 / 2 + threshold * self._profile(z.abs()) for z in (far, near)]
        return torch.where(costs[0] >= costs[1], near, far)

    def with_weight(self, weight: Tensor | float) -> Self:
        """The same penalty with another weight; a tensor is taken unchecked, with its graph."""
        checked = weight if isinstance(weight, Tensor) else Weighted(weight).weight
        return variant(self, weight=checked)

    def select(self, index: Tensor, ndim: int) -> Self:
        return self._select_tensors(index, ndim)

    def _joined(self, space: Space, penalties: Mapping[str, Any], like: Tensor) -> Penalty | None:
        """One penalty of this kind for the flat unknown, if all the parts' are of it."""
        known = type(self).__module__.startswith("torchsparse.")  # its constants are all tensors
        alike = all(is_plain(p, type(self)) and (known or p is self) for p in penalties.values())
        if space.paired or not (alike and self.separable):
            return None
        fillings = {name: float(name != "weight") for name in self.state_dict()}
        return variant(
            self, **{n: spread_constant(n, f, space, penalties, like) for n, f in fillings.items()}
        )

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={value.item():g}" if value.numel() == 1 else f"{name}=<{tuple(value.shape)}>"
            for name, value in self.state_dict().items()
        )


def spread_constant(
    name: str, filling: float, space: Space, penalties: Mapping[str, Any], like: Tensor
) -> Tensor:
    """A constant of each part's penalty, for the flat unknown; ``filling`` where there is none."""
    other = like.real.new_full((), filling)
    values = {n: getattr(penalties[n], name) if n in penalties else other for n in space.shapes}
    return space.spread(values, like)
