"""Nonlinearities that act on each entry alone."""

from typing import Self

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant
from torchsparse.core.derivatives.linearization import (
    AutogradLinearization,
    DiagonalLinearization,
    Linearization,
)
from torchsparse.core.modules import store
from torchsparse.core.numerics.batch import cast
from torchsparse.core.runtime.devices import Portable


class _Pointwise(Portable):
    keeps_shape = True

    def _derivative(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def linearize(self, x: Tensor) -> Linearization:
        """The derivative is diagonal for real input."""
        if x.is_complex():
            return AutogradLinearization(self, x)
        return DiagonalLinearization(x, self(x), self._derivative(x))

    def select(self, index: Tensor, batch: int) -> Self:
        """The operator for the items ``index`` of a batch."""
        return self


class Saturation(_Pointwise):
    """``x / (chi + |x|)``: a sensor that is linear well below ``chi`` and levels off at ±1.

    Example:
        >>> Saturation(1.0)(torch.tensor([[1.0, -3.0]]))
        tensor([[ 0.5000, -0.7500]])
    """

    chi: Tensor

    def __init__(self, chi: Tensor | float) -> None:
        super().__init__()
        value = as_constant("chi", chi)
        if value.numel() != 1 or value.is_complex() or value <= 0:
            raise ValueError(f"chi must be one positive number, found {chi}")
        store(self, "chi", value)

    def forward(self, x: Tensor) -> Tensor:
        return x / (cast(self.chi, x) + torch.abs(x))

    def _derivative(self, x: Tensor) -> Tensor:
        chi = cast(self.chi, x)
        return chi / (chi + x.abs()).square()


class Modulus(_Pointwise):
    """``|x|``: the magnitude that phase retrieval observes.

    Example:
        >>> Modulus()(torch.tensor([[3 + 4j]]))
        tensor([[5.]])
    """

    def forward(self, x: Tensor) -> Tensor:
        return x.abs()

    def _derivative(self, x: Tensor) -> Tensor:
        return x.sign()


class SquaredModulus(_Pointwise):
    """``|x|²``: the intensity that phase retrieval observes.

    Example:
        >>> SquaredModulus()(torch.tensor([[3 + 4j]]))
        tensor([[25.]])
    """

    def forward(self, x: Tensor) -> Tensor:
        return x.real.square() + x.imag.square() if x.is_complex() else x.square()

    def _derivative(self, x: Tensor) -> Tensor:
        return 2 * x
