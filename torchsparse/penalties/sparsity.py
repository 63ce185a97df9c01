"""The constraint of at most k nonzeros."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.numerics.batch import total
from torchsparse.core.penalty import Bounds, Penalty, clip
from torchsparse.core.space import Parts, Space


class Sparsity(Penalty):
    """The constraint ``||x||₀ ≤ k``: zero where it holds, infinite elsewhere.

    Example:
        >>> Sparsity(1).prox(torch.tensor([[1.0, -3.0, 2.0]]))
        tensor([[ 0., -3.,  0.]])
    """

    separable = False
    constraint = _counts = True

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = check_count("k", k)

    def forward(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(len(x)).masked_fill(total(x != 0) > self.k, torch.inf)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        kept = clip(x, bounds)
        gain = (kept.conj() * (2 * x - kept)).real / step
        return kept.where(self.largest(gain), 0.0)

    def largest(self, scores: Tensor, multiple: int = 1) -> Tensor:
        """The mask of each item's ``multiple · k`` highest scores."""
        flat = scores.flatten(1)
        index = flat.topk(min(multiple * self.k, flat.shape[1]), sorted=False).indices
        return torch.zeros_like(flat, dtype=torch.bool).scatter_(1, index, True).view(scores.shape)

    def select(self, index: Tensor, ndim: int) -> Self:
        return self

    def _joined(self, space: Space, penalties: Mapping[str, Penalty], like: Tensor) -> Any:
        if all(isinstance(penalty, Sparsity) for penalty in penalties.values()):
            return Budgets(space, penalties)
        return None

    def extra_repr(self) -> str:
        return f"k={self.k}"


class Budgets(Parts, Sparsity):
    """Parts that each have a ``Sparsity`` constraint or no penalty."""

    def __init__(self, space: Space, penalties: Mapping[str, Penalty]) -> None:
        super().__init__(space, penalties)
        parts = zip(self.members, space.shapes, space.sizes, strict=True)
        self.k = sum(min(getattr(p, "k", n) * (1 + (s in space.paired)), n) for p, s, n in parts)

    def largest(self, scores: Tensor, multiple: int = 1) -> Tensor:
        def within(penalty: Penalty, part: Tensor) -> Tensor:
            if not isinstance(penalty, Sparsity):
                return torch.ones_like(part, dtype=torch.bool)
            return penalty.largest(part.real + part.imag if part.is_complex() else part, multiple)

        return self._entries(within, scores)
