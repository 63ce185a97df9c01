"""The weighted distance from the data, with any unknown background projected out."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.checks import as_data, check_batched
from torchsparse.core.numerics.batch import dot, ratio
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.expansion import Expansion, product

# A pattern is dropped if it keeps less than this share of its energy beside the earlier ones.
_DEPENDENT = {torch.float32: 1e-8, torch.float64: 1e-18}


@dataclass(frozen=True)
class Misfit:
    """``min_b ||y - Σ_i a_i φ(t_i) - b||²`` in a weighted norm, over backgrounds ``b``.

    Attributes:
        y: Flattened data, ``(batch, m)``, zero where missing.
        weights: ``(batch, m)``, zero where missing.
        basis: Backgrounds that are orthonormal for the weights, ``(batch, count, m)``.
    """

    operator: SpikeOperator
    y: Tensor
    weights: Tensor
    basis: Tensor | None

    @staticmethod
    def plain(operator: SpikeOperator, y: Tensor, weights: Tensor | None = None) -> "Misfit":
        """From data shaped as the operator's output, where NaN is missing; with no background."""
        y = y.flatten(1)
        seen = ~y.isnan()
        weights = seen.to(y.real.dtype) if weights is None else weights.flatten(1).where(seen, 0)
        return Misfit(operator, y.where(seen, 0), weights, None)

    @staticmethod
    def of(operator: SpikeOperator, y: Tensor, weights: Tensor | None = None) -> "Misfit":
        """The same, with the operator's background."""
        return Misfit.plain(operator, y, weights).with_patterns(operator.background(y.real))

    def with_patterns(self, patterns: Tensor | None) -> Self:
        """Allow further backgrounds, ``(count, m)`` or ``(batch, count, m)``."""
        if patterns is None:
            return self
        if patterns.is_complex() and not self.y.is_complex():
            raise ValueError("a complex background needs complex y; give a real basis")
        return replace(self, basis=_orthonormal(self.basis, patterns, self.weights))

    @property
    def each(self) -> "Misfit":
        """The misfit with one item for each snapshot."""
        return self

    def split(self, values: Tensor) -> Tensor:
        """Values shaped as ``y``, with one row for each snapshot."""
        return values

    def take(self, items: Tensor) -> Self:
        basis = None if self.basis is None else self.basis[items]
        return replace(self, y=self.y[items], weights=self.weights[items], basis=basis)

    def expand(self, positions: Tensor, order: int = 1) -> Expansion:
        return Expansion(self.operator, positions, self.y.shape[1], order)

    def background(self, difference: Tensor) -> Tensor:
        """The background that best explains a difference between data and spikes."""
        if self.basis is None:
            return torch.zeros_like(difference)
        amounts = product((self.weights * difference)[:, None], self.basis.mH)
        return product(amounts, self.basis)[:, 0]

    def project(self, difference: Tensor) -> Tensor:
        """A difference without its background."""
        return difference if self.basis is None else difference - self.background(difference)

    def residual(self, expansion: Expansion, amplitudes: Tensor) -> Tensor:
        return self.project(self.y - expansion.measure(amplitudes))

    def cost(self, residual: Tensor) -> Tensor:
        return dot(residual, self.weights * residual)

    def freedom(self) -> Tensor:
        """How many real numbers each item gives for the spikes to explain."""
        count = (self.weights > 0).sum(1)
        if self.basis is not None:
            count = count - (self.basis != 0).any(-1).flatten(1).sum(1)
        return (count.clamp(min=0) * (2 if self.y.is_complex() else 1)).to(self.weights.dtype)


def _orthonormal(basis: Tensor | None, patterns: Tensor, weights: Tensor) -> Tensor:
    """Extend a basis by Gram-Schmidt, with zero for what the observed measurements cannot tell."""
    patterns = ratio(patterns, patterns.abs().amax(-1, keepdim=True))
    if basis is None:
        basis = patterns.new_zeros(len(weights), 0, weights.shape[1])
    for pattern in patterns.unbind(-2):
        row = pattern.expand_as(weights)
        before = dot(row, weights * row)
        for _ in range(2):  # the second pass removes the rounding of the first
            row = row - product(product((weights * row)[:, None], basis.mH), basis)[:, 0]
        after = dot(row, weights * row)
        after = after.where(after > _DEPENDENT[weights.dtype] * before, torch.inf)
        basis = torch.cat([basis, (row * after.rsqrt()[:, None])[:, None]], 1)
    return basis


def check_data(operator: SpikeOperator, y: Any, shared: bool = False) -> Tensor:
    """Refuse data that the operator cannot have produced; make them complex if it is."""
    y = as_data("y", y)
    atom = operator.sample(y.real)
    if shared and y.shape[2:] != atom.shape:
        raise ValueError(
            f"with shared=True, y must have shape (batch, snapshots, "
            f"{', '.join(map(str, atom.shape))}), found {tuple(y.shape)}"
            + ("; add the batch axis with y[None]" if y.shape[1:] == atom.shape else "")
        )
    if not shared:
        check_batched("y", y, atom.shape)
    if y.numel() == 0:
        raise ValueError("y holds no item; give a batch of at least one")
    if operator.has_phases and operator.real_part == y.is_complex():
        kind = "complex" if y.is_complex() else "real"
        raise ValueError(f"y is {kind}; build the operator with real={not y.is_complex()}")
    return y if operator.real_part else y.to(torch.promote_types(y.dtype, atom.dtype))


def normalise(y: Tensor) -> tuple[Tensor, Tensor]:
    """Each item divided by its largest modulus, so that no square overflows, and the divisors."""
    largest = y.abs().nan_to_num().flatten(1).amax(1)
    scale = ratio(largest, largest.sign(), 1.0)
    return y / scale.reshape(-1, *[1] * (y.ndim - 1)), scale
