"""A problem as a sum of blocks ``h(r(x))``, each with a smooth ``h`` or one with a proximal map."""

from functools import cached_property

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import (
    ChainLinearization,
    Composite,
    Linearization,
    linearize,
)
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.loss import LeastSquares
from torchsparse.core.numerics.batch import (
    as_real,
    cast,
    dot,
    energy,
    from_real,
    per_item,
    ratio,
    total,
)
from torchsparse.core.penalty import Bounds, NoPenalty, Penalty, clip
from torchsparse.core.problem import Problem
from torchsparse.core.stack import Residual
from torchsparse.core.term import Term
from torchsparse.losses import Huber, Poisson
from torchsparse.operators import Gradient
from torchsparse.penalties import L0, L1, L2, TV, GroupL1

_IDENTITY = nn.Identity()


class Block:
    """One summand ``h(r(x))``. A *split* one gets its own variable ``z = r(x)`` and multiplier."""

    split = False
    linear = True
    convex = True
    #: Whether ``lagrangian`` is known, so that the block can take part in a duality gap.
    has_dual = True
    #: The operator, if ``r`` is plain differences of the unknown.
    gradient: Gradient | None = None
    #: Whether ``r`` is the unknown itself, up to a constant.
    identity = False
    #: Whether ``h`` counts the nonzeros of a transform.
    counts = False

    def linearize(self, x: Tensor) -> Linearization:
        """``r(x)`` and its derivatives."""
        raise NotImplementedError

    def value(self, r: Tensor) -> Tensor:
        """``h(r)``, ``(batch,)``."""
        return total(energy(r))

    def slope(self, r: Tensor) -> Tensor:
        """The gradient of a smooth ``h``."""
        return 2 * r

    def curvature(self, r: Tensor) -> Tensor:
        """That of a smooth ``h``; for a split one, the entries' shares of its parameter ``ρ``."""
        return r.real.new_full((1,) * r.ndim, 1.0 if self.split else 2.0)

    def prox(self, r: Tensor, step: Tensor) -> Tensor:
        """The proximal map of a split ``h``."""
        raise NotImplementedError

    def movable(self, r: Tensor) -> Tensor | None:
        """Where a multiplier may change either way, given a shrinkage; None for everywhere."""
        return None

    def load(self, r: Tensor, p: Tensor) -> Tensor:
        """The factor by which ``p`` must shrink for ``h*(p)`` to be finite, if that exceeds one."""
        return r.real.new_zeros(len(r))

    def lagrangian(self, r: Tensor, p: Tensor) -> Tensor:
        """``<p, r> - h*(p)``, which is at most ``h(r)``, for a ``p`` whose load is at most one."""
        return dot(p, r - p / 4)

    def pack(self, r: Tensor) -> Tensor:
        """``(batch, rows)`` reals, in the order that ``Gradient`` has in memory."""
        return as_real(r if self.gradient is None else r.movedim(-1, 1))

    def unpack(self, rows: Tensor, like: Tensor) -> Tensor:
        """Undo ``pack``."""
        if self.gradient is None:
            return from_real(rows, like)
        return from_real(rows, like.movedim(-1, 1)).movedim(1, -1)


class Fit(Block):
    """The data term. The Poisson and Huber losses, whose curvature jumps, are split."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem = problem.variant(terms=(), penalty=None)
        self.loss = problem.data_loss
        self.linear = problem.linear
        self.split = type(self.loss) in (Huber, Poisson)
        self.has_dual = self.split or type(self.loss) is LeastSquares
        self.identity = is_plain(problem.model, nn.Identity)

    def linearize(self, x: Tensor) -> Linearization:
        return self.problem.linearize(x)

    def value(self, r: Tensor) -> Tensor:
        return self.problem.cost(r)

    def slope(self, r: Tensor) -> Tensor:
        return self.problem.slope(r)

    def curvature(self, r: Tensor) -> Tensor:
        if not self.has_dual:
            return self.problem.curvature(r)
        weights, y = self.problem.data_weights, self.problem.target
        curvature = y.real.new_full((1,) * y.ndim, 2.0)
        if isinstance(self.loss, Poisson):
            # The loss bends by 2 / mean count, which the counts tell well only where they are high.
            counts = y + per_item(y.flatten(1).mean(1), y)
            curvature = 2 / counts.where(counts > 0, 1.0)
        return curvature if weights is None else curvature * weights

    def prox(self, r: Tensor, step: Tensor) -> Tensor:
        assert isinstance(self.loss, Huber | Poisson)
        weights = self.problem.data_weights
        return self.loss.prox(r, self.problem.target, step if weights is None else step * weights)

    def movable(self, r: Tensor) -> Tensor | None:
        return None if self.problem.data_weights is None else self.problem.data_weights > 0

    def _unweighted(self, p: Tensor) -> Tensor:
        weights = self.problem.data_weights
        return p if weights is None else p * ratio(torch.ones_like(weights), weights)

    def load(self, r: Tensor, p: Tensor) -> Tensor:
        if not isinstance(self.loss, Huber | Poisson):
            return super().load(r, p)
        return self.loss.slope_load(self._unweighted(p)).flatten(1).amax(1)

    def lagrangian(self, r: Tensor, p: Tensor) -> Tensor:
        slope, y = self._unweighted(p), self.problem.target
        if isinstance(self.loss, Poisson):
            return total(self.problem.weighted(slope * r - self.loss.conjugate(slope, y)))
        return dot(p, r - y - slope / 4)


class Smooth(Block):
    """A term that is a sum of squares."""

    def __init__(self, term: Term) -> None:
        self.term, self.linear = term, term.linear

    def linearize(self, x: Tensor) -> Linearization:
        return self.term.linearize(x)


class Penalized(Block):
    """A penalty of the unknown within its bounds, with the entries' ``scale`` as the metric."""

    split = True
    identity = True

    def __init__(self, penalty: Penalty, bounds: Bounds | None, scale: Tensor | None) -> None:
        self.penalty, self.bounds, self.scale = penalty, bounds, scale
        self.convex = penalty.convex
        self.has_dual = any(is_plain(penalty, kind) for kind in (L1, GroupL1, L2, NoPenalty))

    def linearize(self, x: Tensor) -> Linearization:
        return linearize(_IDENTITY, x)

    def value(self, r: Tensor) -> Tensor:
        return self.penalty(r)

    def curvature(self, r: Tensor) -> Tensor:
        return super().curvature(r) if self.scale is None else self.scale

    def prox(self, r: Tensor, step: Tensor) -> Tensor:
        return self.penalty.prox(r, step, self.bounds)

    def _weight(self, r: Tensor) -> Tensor:
        if isinstance(self.penalty, L1 | L2 | GroupL1):
            return cast(self.penalty.weight, r)
        return r.real.new_zeros(())

    def movable(self, r: Tensor) -> Tensor | None:
        movable = self._weight(r) > 0
        if self.bounds is None:
            return movable
        return movable | (self.bounds[0].isfinite() & self.bounds[1].isfinite())

    def _borne(self, r: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """The part of ``p`` that the bounds bear, and the bound that bears it."""
        assert self.bounds is not None
        (low, high), weight = self.bounds, self._weight(r)
        pull = p - r * ratio(weight, self.penalty.magnitude(r))
        borne = pull * torch.where(pull > 0, r >= high, r <= low)
        size = self.penalty.magnitude(p - borne)
        excess = (p - borne) * ratio((size - weight).relu(), size)
        borne = borne + excess * torch.where(excess > 0, high, low).isfinite()
        return borne, torch.where(borne > 0, high, low).where(borne != 0, 0.0)

    def load(self, r: Tensor, p: Tensor) -> Tensor:
        if isinstance(self.penalty, L2):
            return super().load(r, p)
        size = self.penalty.magnitude(p if self.bounds is None else p - self._borne(r, p)[0])
        return (size / self._weight(r)).nan_to_num(0.0).amax(tuple(range(1, r.ndim)))

    def lagrangian(self, r: Tensor, p: Tensor) -> Tensor:
        if isinstance(self.penalty, L2):
            best = clip((p / (2 * self._weight(r))).where(p != 0, 0.0), self.bounds)
            return dot(p, r - best) + self.penalty(best)
        inner = dot(self.pack(p), self.pack(r))
        return inner if self.bounds is None else inner - dot(*self._borne(r, p))


class PenalizedTerm(Penalized):
    """A term with a penalty."""

    identity = False

    def __init__(self, term: Term) -> None:
        self.linear, self.term = term.linear, analysis_form(term)
        assert self.term.penalty is not None
        super().__init__(self.term.penalty, None, None)
        self.counts = self.penalty.constraint or isinstance(self.penalty, L0)
        operator, plain = self.term.operator, term.covariance is None and term.observed is None
        if plain and is_plain(operator, Gradient):
            self.gradient = operator

    def linearize(self, x: Tensor) -> Linearization:
        return self.term.linearize(x)


def analysis_form(term: Term) -> Term:
    """The same term with a penalty whose proximal map is explicit: ``TV`` joins the operator."""
    tv = term.penalty
    if not isinstance(tv, TV):
        return term
    gradient = Gradient(axes=tv.axes)
    if term.y is None and term.covariance is None and is_plain(term.operator, nn.Identity):
        return Term(gradient, penalty=tv.norm)
    return Term(_Differenced(term, gradient), penalty=tv.norm)


class _Differenced(Composite):
    """The differences of a term's residual."""

    def __init__(self, term: Term, gradient: Gradient) -> None:
        self.stages = Residual(term), gradient

    def __call__(self, x: Tensor) -> Tensor:
        return self.stages[1](self.stages[0](x))

    def linearize(self, x: Tensor) -> Linearization:
        return ChainLinearization(self.stages, x)


class Splitting:
    """The blocks of a problem: the fit first, and the unknown's own penalty and bounds last."""

    def __init__(self, problem: Problem, scale: Tensor | None = None) -> None:
        self.problem = problem
        self.blocks: list[Block] = [Fit(problem), *map(Smooth, problem.smooth_terms)]
        self.blocks += map(PenalizedTerm, problem.penalized_terms)
        #: Whether the last block is the unknown's own. Its ``z`` is then the estimate.
        self.own = problem.bounds is not None or not isinstance(problem.regularizer, NoPenalty)
        if self.own:
            self.blocks.append(Penalized(problem.regularizer, problem.bounds, scale))
        #: The positions of the split blocks.
        self.split = [index for index, block in enumerate(self.blocks) if block.split]

    @cached_property
    def has_dual(self) -> bool:
        """Whether the problem is convex, with a known duality gap."""
        return all(block.linear and block.has_dual for block in self.blocks)

    def linearize(self, x: Tensor) -> list[Linearization]:
        """Each block's ``r(x)`` and its derivatives."""
        return [block.linearize(x) for block in self.blocks]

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
