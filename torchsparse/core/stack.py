"""The data and the terms of a problem as one model, so that a solver need not tell them apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Composite, Linearization, Operator, linearize
from torchsparse.core.numerics.batch import as_real, from_real
from torchsparse.core.term import Term


@dataclass(frozen=True, eq=False)
class Residual(Composite):
    """A term's whitened residual, as an operator."""

    term: Term

    def __call__(self, x: Tensor) -> Tensor:
        return self.term.residual(x)

    def linearize(self, x: Tensor) -> Linearization:
        """The residual and its derivatives."""
        return self.term.linearize(x)


class Stack(Composite):
    """Several operators on one unknown, with their outputs joined as ``(batch, rows)`` reals."""

    def __init__(self, blocks: Sequence[Operator], check_first: Operator) -> None:
        self.blocks = blocks
        self._check_first = check_first

    def __call__(self, x: Tensor) -> Tensor:
        first, *rest = (block(x) for block in self.blocks)
        return join([self._check_first(first), *rest])

    def linearize(self, x: Tensor) -> "StackLinearization":
        """The joined outputs and their derivatives."""
        blocks = [linearize(block, x) for block in self.blocks]
        self._check_first(blocks[0].value)
        return StackLinearization(x, blocks)


def join(parts: Sequence[Tensor]) -> Tensor:
    """``(batch, ...)`` tensors as one ``(batch, rows)`` real tensor."""
    return torch.cat([as_real(part if part.ndim > 1 else part[:, None]) for part in parts], 1)


class StackLinearization(Linearization):
    """The linearisations of the ``blocks``, one below the other."""

    def __init__(self, x: Tensor, blocks: Sequence[Linearization]) -> None:
        self.x, self.blocks = x, blocks
        self._rows = [b.value[0].numel() * (1 + b.value.is_complex()) for b in blocks]

    @cached_property
    def value(self) -> Tensor:  # type: ignore[override]
        return join([block.value for block in self.blocks])

    def split(self, rows: Tensor) -> list[Tensor]:
        """The last axis as one tensor for each block, shaped and typed as that block's output."""
        pairs = zip(rows.split(self._rows, -1), self.blocks, strict=True)
        return [
            from_real(part, block.value) if block.value.ndim > 1 else part[..., 0]
            for part, block in pairs
        ]

    def split_weights(self, weights: Tensor) -> list[Tensor]:
        """As :meth:`split`, for real weights that the two parts of a complex entry share."""
        return [part.real for part in self.split(weights)]

    def jvp(self, v: Tensor) -> Tensor:
        return join([block.jvp(v) for block in self.blocks])

    def vjp(self, w: Tensor) -> Tensor:
        first, *rest = (b.vjp(part) for b, part in zip(self.blocks, self.split(w), strict=True))
        return sum(rest, first)

    def jvp_many(self, v: Tensor) -> Tensor:
        return _join_many([block.jvp_many(v) for block in self.blocks])

    def vjp_many(self, w: Tensor) -> Tensor:
        pairs = zip(self.blocks, self.split(w), strict=True)
        first, *rest = (block.vjp_many(part) for block, part in pairs)
        return sum(rest, first)

    def columns(self, index: Tensor) -> Tensor:
        return _join_many([block.columns(index) for block in self.blocks])

    def matrix(self) -> Tensor:
        return torch.cat([block.matrix() for block in self.blocks], 1)

    def column_energy(self, weights: Tensor) -> Tensor | None:
        energies = torch.zeros_like(self.x.real)
        for block, part in zip(self.blocks, self.split_weights(weights), strict=True):
            if (own := block.column_energy(part)) is None:
                return None
            energies = energies + own
        return energies


def _join_many(images: Sequence[Tensor]) -> Tensor:
    return join([image.flatten(0, 1) for image in images]).unflatten(0, images[0].shape[:2])
