"""A problem as a sum of blocks ``h(r(x))``, each with a smooth ``h`` or one with a proximal map."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from torchsparse.core.cost import Cost, Prior, cost_of
from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import (
    ChainLinearization,
    Composite,
    Linearization,
    Operator,
    linearize,
)
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import as_real, from_real
from torchsparse.core.objective import IDENTITY
from torchsparse.core.penalty import NoPenalty
from torchsparse.core.problem import Problem
from torchsparse.core.stack import Residual
from torchsparse.core.term import Term
from torchsparse.operators import Gradient
from torchsparse.penalties import TV


@dataclass(frozen=True, eq=False)
class Block:
    """One summand ``h(r(x))``. If ``h`` has a proximal map, the block is *split*.

    It then gets its own variable ``z = r(x)`` and a multiplier.
    """

    operator: Operator
    cost: Cost
    linear: bool
    #: The operator, if ``r`` is plain differences of the unknown.
    gradient: Gradient | None = None
    #: The metric of the unknown's own block.
    scale: Tensor | None = None

    @property
    def split(self) -> bool:
        """Whether it has its own variable."""
        return self.cost.has_prox

    @cached_property
    def identity(self) -> bool:
        """Whether ``r`` is the unknown itself."""
        return is_plain(self.operator, nn.Identity)

    @cached_property
    def counts(self) -> bool:
        """Whether ``h`` counts or constrains a transform, and so sees each rounding error in it."""
        if self.identity or not isinstance(self.cost, Prior):
            return False
        return self.cost.penalty._counts or self.cost.penalty.constraint

    def curvature(self, r: Tensor) -> Tensor:
        """That of a smooth ``h``; for a split one, the entries' shares of its parameter ``ρ``."""
        if self.scale is not None:
            return self.scale
        return (
            self.cost.stiffness(r) if self.split or self.cost.quadratic else self.cost.curvature(r)
        )

    def pack(self, r: Tensor) -> Tensor:
        """``(batch, rows)`` reals, in the order that ``Gradient`` has in memory."""
        return as_real(r if self.gradient is None else r.movedim(-1, 1))

    def unpack(self, rows: Tensor, like: Tensor) -> Tensor:
        """Undo ``pack``."""
        if self.gradient is None:
            return from_real(rows, like)
        return from_real(rows, like.movedim(-1, 1)).movedim(1, -1)


def _block(term: Term) -> Block:
    """A term's. The differences of ``TV`` join the operator, for an explicit proximal map."""
    operator: Operator = Residual(term)
    plain = term.covariance is None and term.observed is None
    if isinstance(tv := term.penalty, TV):
        gradient = Gradient(axes=tv.axes)
        if plain and term.y is None and is_plain(term.operator, nn.Identity):
            return Block(gradient, cost_of(tv.norm), True, gradient)
        return Block(_Differenced(operator, gradient), cost_of(tv.norm), term.linear)
    differences = plain and term.penalty is not None and is_plain(term.operator, Gradient)
    return Block(operator, term.cost, term.linear, term.operator if differences else None)  # type: ignore[arg-type]


class _Differenced(Composite):
    """The differences of a term's residual."""

    def __init__(self, *stages: Operator) -> None:
        self.stages = stages

    def linearize(self, x: Tensor) -> Linearization:
        return ChainLinearization(self.stages, x)


class Splitting:
    """The blocks of a problem: the fit first, and the unknown's own penalty and bounds last."""

    def __init__(self, problem: Problem, scale: Tensor | None = None) -> None:
        self.problem, self.prior = problem, cost_of(problem.regularizer, problem.bounds)
        #: The data's curvature in the unknown, if that differs among the entries.
        self.units = scale if scale is not None and scale[0].numel() > 1 else None
        linear = problem.linear or structure.is_linear(problem.operator)
        self.blocks = [Block(problem.data_model, problem.fit, linear)]
        self.blocks += map(_block, (*problem.smooth_terms, *problem.penalized_terms))
        #: Whether the last block is the unknown's own. Its ``z`` is then the estimate.
        self.own = problem.bounds is not None or not isinstance(problem.regularizer, NoPenalty)
        if self.own:
            self.blocks.append(Block(IDENTITY, self.prior, True, scale=scale))
        #: The positions of the split blocks.
        self.split = [index for index, block in enumerate(self.blocks) if block.split]

    @cached_property
    def has_dual(self) -> bool:
        """Whether the problem is convex, with a known duality gap."""
        return all(block.linear and block.cost.has_dual for block in self.blocks)

    def linearize(self, x: Tensor) -> list[Linearization]:
        """Each block's ``r(x)`` and its derivatives."""
        links = [linearize(block.operator, x, self.problem.bounds) for block in self.blocks]
        self.problem._checked(links[0].value)
        return links

    def pack(self, parts: dict[int, Tensor], x: Tensor) -> Tensor:
        """One tensor for each split block, as ``(batch, rows)`` reals."""
        rows = [self.blocks[index].pack(parts[index]) for index in self.split]
        return rows[0] if len(rows) == 1 else torch.cat([x.real.new_empty(len(x), 0), *rows], 1)

    def pack_first(self, part: Tensor, x: Tensor) -> Tensor:
        """``pack``, where there is one term, with zero for the unknown's own block."""
        return self.pack({self.split[-1]: torch.zeros_like(x), self.split[0]: part}, x)

    def unpack(self, rows: Tensor, links: list[Linearization]) -> dict[int, Tensor]:
        """Undo ``pack``."""
        likes = [links[index].value for index in self.split]
        parts = rows.split([r[0].numel() * (1 + r.is_complex()) for r in likes], 1) if likes else []
        return {
            index: self.blocks[index].unpack(part, like)
            for index, part, like in zip(self.split, parts, likes, strict=True)
        }
