"""The penalties of several parameter groups, as one penalty on their flattened parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.penalty import Bounds, NoPenalty, Penalty
from torchsparse.penalties import Sparsity
from torchsparse.solvers.gradient.reweighted import tangent


@dataclass(frozen=True)
class Block:
    """A stretch of the flat unknown, and the shape in which its penalty sees it."""

    penalty: Penalty
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return torch.Size(self.shape).numel()


def blocks_of(penalty: Penalty | None, parameters: Sequence[Tensor]) -> list[Block]:
    """``Sparsity`` counts over a whole group; other penalties see each parameter in its shape."""
    if isinstance(penalty, Sparsity):
        return [Block(penalty, (sum(p.numel() for p in parameters),))]
    return [Block(penalty or NoPenalty(), tuple(p.shape) or (1,)) for p in parameters]


class Blocks(Penalty):
    """The sum of the blocks' penalties."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        Penalty.__init__(self)
        self.blocks = blocks
        self.convex = all(block.penalty.convex for block in blocks)

    def _split(self, x: Tensor) -> list[Tensor]:
        parts = x.split([block.size for block in self.blocks], 1)
        return [
            part.reshape(1, *block.shape) for part, block in zip(parts, self.blocks, strict=True)
        ]

    def _map(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        rows = zip(self.blocks, *map(self._split, tensors), strict=True)
        return torch.cat([function(block.penalty, *parts).flatten(1) for block, *parts in rows], 1)

    def forward(self, x: Tensor) -> Tensor:
        return self._map(lambda penalty, part: penalty(part)[:, None], x).sum(1)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        steps = torch.as_tensor(step, dtype=x.real.dtype, device=x.device).expand(x.shape)
        return self._map(lambda penalty, part, step: penalty.prox(part, step), x, steps)

    def tangent(self, x: Tensor) -> "Blocks":
        """The blocks with each penalty replaced by its convex majoriser at ``x``."""
        pairs = zip(self.blocks, self._split(x), strict=True)
        return Blocks([Block(tangent(block.penalty, part), block.shape) for block, part in pairs])


class Budgets(Blocks, Sparsity):
    """Blocks that each have a ``Sparsity`` constraint or no penalty."""

    constraint = True

    def __init__(self, blocks: Sequence[Block]) -> None:
        super().__init__(blocks)
        self.k = sum(min(getattr(block.penalty, "k", block.size), block.size) for block in blocks)

    def largest(self, scores: Tensor, multiple: int = 1) -> Tensor:
        def within(penalty: Penalty, part: Tensor) -> Tensor:
            if isinstance(penalty, Sparsity):
                return penalty.largest(part, multiple)
            return torch.ones_like(part, dtype=torch.bool)

        return self._map(within, scores)


def joined(blocks: Sequence[Block]) -> Blocks:
    """One penalty for all the blocks."""
    counted = all(isinstance(block.penalty, Sparsity | NoPenalty) for block in blocks)
    return Budgets(blocks) if counted else Blocks(blocks)
