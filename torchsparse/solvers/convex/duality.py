"""The one duality gap, in block form.

For ``J = Σ h(r(x)) + g(x)``, with each ``r`` affine and ``g`` the penalty within its bounds, any
multipliers ``p`` give ``min J ≥ Σ <p, r(x)> - h*(p) + <v, x> - g*(v)``, where ``v = -Σ Drᵀ p``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.cost import Cost, Prior, cost_of
from torchsparse.core.numerics.batch import choose, per_item
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.tree import shallow_copy


def has_convex_fit(problem: Problem) -> bool:
    """Whether everything but the penalty is convex, with a known conjugate."""
    if not problem.linear or problem.penalized_terms:
        return False
    return problem.fit.convex and all(term.cost.convex for term in problem.terms)


def has_dual(problem: Problem) -> bool:
    """Whether the slopes of its smooth part give a bound."""
    return has_convex_fit(problem) and cost_of(problem.regularizer).has_dual


def rounding_angle(dtype: torch.dtype) -> float:
    """The cosine below which two computed vectors count as orthogonal: 3e-13 in float64."""
    return torch.finfo(dtype).eps ** 0.8


@dataclass(frozen=True)
class Bound:
    """A ``(batch,)`` lower bound, and the multipliers that give it."""

    value: Tensor
    point: Sequence[Tensor]

    def raised(self, other: "Bound", where: Tensor | bool = True) -> "Bound":
        """The higher of two bounds, for each item."""
        better = (other.value > self.value) & where
        pairs = zip(other.point, self.point, strict=True)
        return Bound(other.value.where(better, self.value), [choose(better, *p) for p in pairs])


def lower_bound(
    blocks: Sequence[tuple[Cost, Tensor, Tensor]],
    prior: Prior,
    x: Tensor,
    v: Tensor,
    slack: Tensor | None = None,
) -> Bound:
    """The bound from each block's ``(h, r, p)``, once all are shrunk until ``h*`` is finite.

    An entry of ``v`` that exceeds its limit by at most ``slack`` is taken to meet it. The bound is
    ``-inf`` where no shrinkage is enough.
    """
    near = shallow_copy(prior, reaches=False)
    if slack is not None:
        excess = near.excess(x, v)
        v = v - excess * (excess.abs() <= slack)
    loads, found = [cost.load(r, p) for cost, r, p in blocks], []
    for own in (near, prior)[: 1 + (prior.bounds is not None)]:
        load = torch.stack([*loads, own.load(x, v)]).amax(0).clamp(min=1)
        shrunk = [(cost, r, p / per_item(load, p)) for cost, r, p in (*blocks, (own, x, v))]
        value = torch.stack([cost.lagrangian(r, p) for cost, r, p in shrunk]).sum(0)
        value = value.where(value.isfinite() & load.isfinite(), -torch.inf)
        found.append(Bound(value, [p for *_, p in shrunk]))
    return found[0] if len(found) == 1 else found[0].raised(found[1])
