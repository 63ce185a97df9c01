"""The penalties of several parameter groups, as one penalty on their flattened parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.penalty import NO_PENALTY, NoPenalty, Penalty
from torchsparse.core.space import Parts, Space
from torchsparse.penalties import Sparsity
from torchsparse.penalties.sparsity import Budgets

#: A penalty, and the shape in which it sees its stretch of the flat unknown.
Block = tuple[Penalty, Sequence[int]]


def blocks_of(penalty: Penalty | None, parameters: Sequence[Tensor]) -> list[Block]:
    """``Sparsity`` counts over a whole group; other penalties see each parameter in its shape."""
    if isinstance(penalty, Sparsity):
        return [(penalty, [sum(p.numel() for p in parameters)])]
    return [(penalty or NO_PENALTY, p.shape) for p in parameters]


def joined(blocks: Sequence[Block]) -> Parts:
    """One penalty for all the blocks."""
    space = Space({str(n): torch.empty(1, *b[1], device="meta") for n, b in enumerate(blocks)})
    penalties = {str(n): penalty for n, (penalty, _) in enumerate(blocks)}
    counted = all(isinstance(penalty, Sparsity | NoPenalty) for penalty in penalties.values())
    return (Budgets if counted else Parts)(space, penalties)
