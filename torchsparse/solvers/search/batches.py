"""Several points for each item of a problem, or points for only some items, in one batch."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import Composite, Linearization, linearize
from torchsparse.core.modules import select_items
from torchsparse.core.numerics.batch import norm, standard_normal
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.tree import tensors_of

#: ``(problem, its items' indices)`` to starts ``(count, items, *shape)``; NaN stands for none.
Proposal = Callable[[Problem, Tensor], Tensor]

# The entries of points, data and copied constants, or of the caller's matrices, in one batch.
_ENTRIES = 2**21
# The probe of an operator lies this far from a known point, and its outputs must agree so well.
_NUDGE, _AGREEMENT = 1e-2, 1e-5


@dataclass(frozen=True, eq=False)
class _Shared(Composite):
    """An operator that was found to hold no constant for each item."""

    operator: Any

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def linearize(self, x: Tensor) -> Linearization:
        return linearize(self.operator, x)

    @property
    def linear(self) -> bool:
        return structure.is_linear(self.operator)

    def select(self, index: Tensor, batch: int) -> Self:
        return self


def divisible(problem: Problem, x: Tensor) -> Problem:
    """The problem, with ``select`` for each operator that proves to be the same for all items.

    A plain function does not say so. It is tried on a longer batch in another order.
    """
    index = torch.arange(len(x), -1, -1, device=x.device) % len(x)
    noise = standard_normal(x, torch.Generator().manual_seed(0))
    probe = clip(x + _NUDGE * noise * x.abs().where(x != 0, 1.0), problem.bounds)

    def marked(operator: Any) -> Any:
        with suppress(NotImplementedError):
            select_items(operator, index[:1], len(x))
            return operator
        with suppress(RuntimeError, ValueError, IndexError, AssertionError):
            expected, found = operator(probe)[index], operator(probe[index])
            same = found.shape == expected.shape
            if same and (norm(found - expected) < _AGREEMENT * norm(expected)).all():
                return _Shared(operator)
        return operator

    terms = tuple(term.variant(operator=marked(term.operator)) for term in problem.terms)
    return problem.variant(operator=marked(problem.operator), terms=terms)


def batches(
    problem: Problem, x: Tensor, wanted: Tensor, entries: int = 0
) -> Iterator[tuple[Problem, Tensor, Tensor]]:
    """Cover the ``(copies, batch)`` mask by problems, with the copy and the item of each row.

    The caller needs room for so many ``entries`` in each row. A problem that cannot select items
    comes whole, once for each copy, so it has rows that were not wanted.
    """
    pairs = wanted.nonzero()
    try:
        one = problem.select(pairs.new_zeros(1), x)
    except NotImplementedError:
        items = torch.arange(len(x), device=x.device)
        for copy in pairs[:, 0].unique():
            yield problem, copy.expand(len(x)), items
        return
    shared = set(map(id, tensors_of(problem)))
    entries += x[0].numel() + sum(t.numel() for t in tensors_of(one) if id(t) not in shared)
    for block in pairs.split(max(1, _ENTRIES // entries)) if len(pairs) else ():
        yield problem.select(block[:, 1], x), block[:, 0], block[:, 1]


def proposed(
    proposal: Proposal, problem: Problem, x: Tensor, wanted: Tensor, entries: int
) -> Tensor:
    """The starts ``(count, batch, *shape)`` for the items ``wanted``, and NaN for the others."""
    parts = [(i, proposal(part, i)) for part, _, i in batches(problem, x, wanted[None], entries)]
    starts = x.new_full((max((len(s) for _, s in parts), default=0), *x.shape), torch.nan)
    for items, found in parts:
        starts[: len(found), items] = found
    starts[:, ~wanted] = torch.nan
    return starts


def at_each(
    function: Callable[[Problem, Tensor], Tensor], problem: Problem, points: Tensor
) -> Tensor:
    """``function(problem, point)`` for ``(copies, batch, *shape)`` points."""
    every = points.new_ones(points.shape[:2], dtype=torch.bool)
    parts = batches(problem, points[0], every)
    values = [function(part, points[copies, items]) for part, copies, items in parts]
    return torch.cat(values).unflatten(0, every.shape)
