"""The constraint of nonnegative entries with a fixed sum."""

from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.cost import Prior
from torchsparse.core.numerics.batch import per_item, ratio, running_sum, total
from torchsparse.core.penalty import Bounds, Penalty

# A sum that single precision has rounded still counts once it is widened.
_ROUNDING = 32 * torch.finfo(torch.float32).eps


class Simplex(Penalty):
    """The constraint ``x ≥ 0`` and ``Σ x = total``, over all the entries of an item.

    It is zero where that holds to rounding, and infinite elsewhere. A blur kernel, a histogram and
    the shares of a mixture lie on a simplex.

    Example:
        >>> Simplex().prox(torch.tensor([[1.0, 0.5, -1.0]]))
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    separable = False
    convex = constraint = True

    def __init__(self, total: float = 1.0) -> None:
        super().__init__()
        self.total = check_number("total", total)

    def forward(self, x: Tensor) -> Tensor:
        off = (total(x) - self.total).abs() > _ROUNDING * self.total
        return x.new_zeros(len(x)).masked_fill(off | (total(x < 0) > 0), torch.inf)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        """``clip(x - step τ)``, with the ``τ`` at which the entries have the right sum."""
        if x.is_complex():
            raise TypeError("Simplex needs a real unknown, found a complex one")
        low, high = self._box(x, bounds)
        step = torch.as_tensor(step, dtype=x.dtype, device=x.device).expand(x.shape)
        with torch.no_grad():
            # The sum is piecewise linear in τ, with a corner where an entry meets either limit.
            corners = torch.cat([((x - end) / step).flatten(1) for end in (high, low)], 1)
            corners, order = corners.sort(1, descending=True)
            rates = running_sum(
                torch.cat([-step.flatten(1), step.flatten(1)], 1).gather(1, order), 1
            )
            sums = total(low)[:, None] - running_sum(rates[:, :-1] * corners.diff(), 1)
            last = (sums < self.total).sum(1, keepdim=True).clamp(max=sums.shape[1] - 1)
            inside = (corners.gather(1, last) + corners.gather(1, last + 1)) / 2
            nearby = x - step * per_item(inside, x)
            free = (nearby > low) & (nearby < high)
        z = x.where(free, nearby.clamp(low, high))
        for _ in range(2):  # the second pass removes the rounding of the first
            z = z - free * step * per_item(ratio(total(z) - self.total, total(free * step)), x)
        return z.clamp(low, high)

    def _box(self, x: Tensor, bounds: Bounds | None) -> Bounds:
        low, high = torch.zeros_like(x), torch.full_like(x, self.total)
        return (low, high) if bounds is None else (low.maximum(bounds[0]), high.minimum(bounds[1]))

    def _at_start(self, problem: Any, x: Tensor) -> Self:
        if problem.bounds is not None:
            low, high = self._box(x, problem.bounds)
            excess = (total(low) - self.total).maximum(self.total - total(high))
            if ((excess > _ROUNDING * self.total) | (total(low > high) > 0)).any():
                raise ValueError(
                    f"no nonnegative entries within the bounds sum to {self.total:g}; widen them"
                )
        return self

    def select(self, index: Tensor, ndim: int) -> Self:
        return self

    def _cost(self, penalty: Penalty, bounds: Bounds | None) -> Prior:
        return _SimplexCost(self, bounds)

    def extra_repr(self) -> str:
        return f"total={self.total:g}"


class _SimplexCost(Prior):
    """The set is bounded, so every multiplier gives a bound."""

    penalty: Simplex

    def __init__(self, penalty: Simplex, bounds: Bounds | None) -> None:
        super().__init__(penalty, bounds)
        self.has_dual = type(penalty) is Simplex

    def movable(self, r: Tensor) -> None:
        return None

    def load(self, r: Tensor, p: Tensor) -> Tensor:
        return r.new_zeros(len(r))

    def excess(self, r: Tensor, p: Tensor) -> Tensor:
        return torch.zeros_like(p)

    def lagrangian(self, r: Tensor, p: Tensor) -> Tensor:
        # The largest <p, z> on the set fills the entries in the order of p.
        low, high = self.penalty._box(r, self.bounds)
        order = p.flatten(1).argsort(dim=1, descending=True)
        room = (high - low).flatten(1).gather(1, order)
        left = (self.penalty.total - total(low))[:, None] - running_sum(room, 1) + room
        filled = torch.zeros_like(room).scatter(1, order, left.clamp(min=0).minimum(room))
        return total(p * (r - low - filled.view(r.shape)))
