"""The weighted distance from the data, with any unknown background projected out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.batch import dot, ratio
from torchsparse.core.checks import check_batched, check_tensor
from torchsparse.spikes.operators.base import Expansion, SpikeOperator, product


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

    @classmethod
    def of(cls, operator: SpikeOperator, y: Tensor, weights: Tensor | None = None) -> "Misfit":
        """From data shaped as the operator's output, where NaN is missing."""
        y = y.flatten(1)
        seen = ~y.isnan()
        weights = seen.to(y.real.dtype) if weights is None else weights.flatten(1).where(seen, 0)
        patterns = operator.background(weights)
        basis = None if patterns is None else _orthonormal(patterns, weights)
        return cls(operator, y.where(seen, 0), weights, basis)

    def take(self, items: Tensor) -> "Misfit":
        basis = None if self.basis is None else self.basis[items]
        return replace(self, y=self.y[items], weights=self.weights[items], basis=basis)

    def expand(self, positions: Tensor, order: int = 1) -> Expansion:
        return Expansion(self.operator, positions, self.y.shape[1], order)

    def background(self, difference: Tensor) -> Tensor:
        """The background that best explains a difference between data and spikes."""
        if self.basis is None:
            return torch.zeros_like(difference)
        amounts = product((self.weights * difference)[:, None], self.basis.mT)
        return product(amounts, self.basis)[:, 0]

    def flatten(self, difference: Tensor) -> Tensor:
        """A difference without its background."""
        return difference if self.basis is None else difference - self.background(difference)

    def residual(self, expansion: Expansion, amplitudes: Tensor) -> Tensor:
        return self.flatten(self.y - expansion.measure(amplitudes))

    def cost(self, residual: Tensor) -> Tensor:
        return dot(residual, self.weights * residual)

    def freedom(self) -> Tensor:
        """How many real numbers each item gives for the spikes to explain."""
        count = (self.weights > 0).sum(1) - (0 if self.basis is None else self.basis.shape[1])
        return (count.clamp(min=0) * (2 if self.y.is_complex() else 1)).to(self.weights.dtype)


def _orthonormal(patterns: Tensor, weights: Tensor) -> Tensor:
    """Gram-Schmidt, dropping what the observed measurements cannot tell from earlier patterns."""
    rows: list[Tensor] = []
    for pattern in patterns:
        row = pattern.expand_as(weights)
        before = dot(row, weights * row)
        for other in rows * 2:
            row = row - dot(other, weights * row)[:, None] * other
        after = dot(row, weights * row)
        rows.append(row * torch.where(after > 1e-8 * before, after, torch.inf).rsqrt()[:, None])
    return torch.stack(rows, 1)


def check_data(operator: SpikeOperator, y: Tensor) -> Tensor:
    """Refuse data that the operator cannot have produced; make them complex if it is."""
    atom = operator.sample(check_tensor("y", y, allow_nan=True).real)
    check_batched("y", y, atom.shape)
    if len(y) == 0:
        raise ValueError("y holds no item; give a batch of at least one")
    return y.to(torch.promote_types(y.dtype, atom.dtype))


def normalise(y: Tensor) -> tuple[Tensor, Tensor]:
    """Each item divided by its largest modulus, so that no square overflows, and the divisors."""
    largest = y.abs().nan_to_num().flatten(1).amax(1)
    scale = ratio(largest, largest.sign(), 1.0)
    return y / scale.reshape(-1, *[1] * (y.ndim - 1)), scale
