"""Moves a dual point onto the optimality conditions of the entries that are free to move.

The slope of the cost at ``x`` gives a gap of the order of the error in ``x``, and none at all if
an entry has no penalty. The slope after a Newton step on the free entries has neither fault.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.cost import cost_of
from torchsparse.core.covariance import DiagonalFactor
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import (
    as_real,
    choose,
    energy,
    from_real,
    norm,
    per_item,
    ratio,
    total,
)
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.tree import shallow_copy
from torchsparse.core.stack import StackLinearization, join
from torchsparse.core.term import Term
from torchsparse.solvers.convex.duality import Bound, lower_bound, rounding_angle
from torchsparse.solvers.newton.background import background_term
from torchsparse.solvers.scaling import column_energy

# Limits of the direct method: free coordinates, and stored entries for one item and for all.
_MOST_FREE, _ITEM_ENTRIES, _BATCH_ENTRIES = 1024, 2**22, 2**25
# Each refinement gains the factor eps × condition number, which is at most 1e-3 after truncation.
_REFINEMENTS = 4
# Rounds of conjugate gradients, each with the fall of the residual that earns the next one.
_CG_ROUNDS = ((8, 0.0), (32, 30.0), (128, 1e3), (256, 0.0))


class Dual:
    """The dual of a problem without penalised terms, near ``x``. Its points are predictions."""

    def __init__(self, problem: Problem, x: Tensor, within: Tensor | None = None) -> None:
        self.problem, self.x, self.penalty = problem, x, problem.regularizer
        self.within: Tensor | bool = True if within is None else within
        self.local = problem.linearize(x)
        self.objective = problem.cost(self.local.value) + self.penalty(x)
        #: The natural dual point: the slope of the cost.
        self.slope, self.shares = (
            problem.slope(self.local.value),
            problem._summands(self.local.value),
        )
        self._prior = cost_of(self.penalty, problem.bounds)
        self.touching = shallow_copy(self._prior, reaches=False)
        self.weight, self.ridge = self._prior.factors(x)
        #: The entries at which ``Aᵀu`` must vanish, unless a bound holds them.
        self.unpenalised = ((self.weight == 0) & (self.ridge == 0) & self.within).expand(x.shape)

    @cached_property
    def subgradient(self) -> Tensor:
        """That of the penalty, taken as zero at a kink."""
        return self.x * (ratio(self.weight, self.penalty.magnitude(self.x)) + 2 * self.ridge)

    @cached_property
    def _row_weights(self) -> Tensor:
        return self.problem.stiffness(self.local.value)

    @cached_property
    def column_norms(self) -> Tensor:
        """Those of the model, under the typical curvature of the cost."""
        return column_energy(self.local, self._row_weights).sqrt()

    def descent(self, u: Tensor) -> Tensor:
        """``v = -Aᵀu``."""
        return -self.local.vjp(u) * self.within

    def rounding(self, u: Tensor) -> Tensor:
        """What rounding leaves in an entry of ``Aᵀu`` that should be zero."""
        size = total(ratio(energy(u), self._row_weights)).sqrt()
        return rounding_angle(u.dtype) * per_item(size, self.x) * self.column_norms

    def bound(self, u: Tensor, slack: Tensor | None = None) -> Bound:
        """The bound from ``u``, or the one that needs no dual point if that is higher."""
        pairs = zip(self.shares, self.problem._summands(u), strict=True)
        blocks = [(cost, r, p) for (cost, r), (_, p) in pairs]
        found = lower_bound(blocks, self._prior, self.x, self.descent(u), slack)
        return Bound(found.value.clamp(min=min(cost.least for cost, *_ in blocks)), found.point)


class Projection:
    """Solves ``Aᵀu + subgradient = 0`` on the entries ``free``, by the least change of ``u``.

    A group or a complex entry under a norm has one equation, along itself. An error across it
    changes the norm of its part of ``Aᵀu`` to second order only.
    """

    def __init__(self, dual: Dual, free: Tensor) -> None:
        self.dual, self.free = dual, free
        x = dual.x * free
        self._radial = free & (dual.weight > 0)
        self._unit = x * ratio(self._radial.to(x.real), dual.penalty.magnitude(x))
        self._curvature = dual.problem.rows(dual.local.value, lambda cost, r: cost.bends(r))
        self._width = int(total(free).max()) * (1 + x.is_complex())
        entries = self._width * (as_real(x).shape[1] + as_real(dual.slope).shape[1])
        #: Whether the equations are solved by a factorisation, and so to rounding.
        self.direct = (
            self._width <= _MOST_FREE
            and entries <= _ITEM_ENTRIES
            and len(x) * entries <= _BATCH_ENTRIES
        )

    def points(self, u: Tensor) -> Iterator[Tensor]:
        """Ever better dual points, for as long as the caller asks and the work pays."""
        if self._width == 0:
            yield u
        elif self.direct:
            yield self._by_factorisation(u)
        elif (term := background_term(self.dual.problem)) and not self._radial.any():
            yield from self._with_background(u, term)
        else:
            yield from self._by_conjugate_gradients(u)

    def _along(self, d: Tensor) -> Tensor:
        """The part of ``(..., batch, *shape)`` directions that the equations constrain."""
        products = (self._unit.conj() * d).real
        pooled = self.dual.penalty.pool(products.reshape(-1, *self.free.shape[1:]))
        return torch.where(self._radial, self._unit * pooled.view(products.shape), d * self.free)

    def _by_factorisation(self, u: Tensor) -> Tensor:
        dual, x = self.dual, self.dual.x
        free = self.free.flatten(1).repeat_interleave(1 + x.is_complex(), 1)
        index = free.to(torch.uint8).topk(self._width, sorted=False).indices
        units = x.real.new_zeros(*index.shape, free.shape[1]).scatter_(2, index[..., None], 1)
        directions = self._along(from_real(units, x).transpose(0, 1)).transpose(0, 1)
        root = self._curvature.sqrt()
        rows = _flat(dual.local.jvp_many(directions) * root[:, None])
        outputs, ridged = rows.shape[2], bool((dual.ridge > 0).any())
        if ridged:
            ridge = (2 * dual.ridge).sqrt().expand(x.shape).flatten(1)
            ridge = ridge.repeat_interleave(1 + x.is_complex(), 1).gather(1, index)
            rows = torch.cat([rows, (ridge * free.gather(1, index)).diag_embed()], 2)
        lengths = rows.norm(dim=2)
        scale = ratio(torch.ones_like(lengths), lengths)
        inverse = torch.linalg.pinv(rows * scale[..., None], atol=rounding_angle(x.dtype) / 2)
        directions, met = _flat(directions), torch.zeros_like(scale)
        for _ in range(_REFINEMENTS):
            error = directions @ as_real(dual.descent(u) - dual.subgradient)[..., None]
            change = (inverse @ (scale * (error[..., 0] - met))[..., None])[..., 0]
            u = u + root * from_real(change[:, :outputs], u)
            if ridged:
                met = met + ridge * change[:, outputs:]
        return u

    def _inverse_diagonal(self) -> Tensor:
        diagonal = self.dual.penalty.pool(self.dual.column_norms.square() + 2 * self.dual.ridge)
        return ratio(torch.ones_like(diagonal), diagonal)

    def _round(
        self, u: Tensor, target: Tensor, error: Tensor, count: int, precondition: Operator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The point, the value wanted of ``-Aᵀu`` and its error, after conjugate gradients."""
        dual, local = self.dual, self.dual.local

        def hessian(d: Tensor) -> Tensor:
            return self._along(local.vjp(self._curvature * local.jvp(d)) + 2 * dual.ridge * d)

        d = conjugate_gradient(hessian, error, iterations=count, precondition=precondition)
        u, target = u + self._curvature * local.jvp(d), target + 2 * dual.ridge * d
        return u, target, self._along(dual.descent(u) - target)

    def _with_background(self, u: Tensor, term: Term) -> Iterator[Tensor]:
        """The rows of ``||x - x_b||²_B`` can bear any error, so that every point is feasible."""
        dual, local, target = self.dual, self.dual.local, self.dual.subgradient
        assert isinstance(local, StackLinearization)
        factor = term.factor(dual.x) or DiagonalFactor(torch.ones_like(dual.x.real))
        block = 1 + dual.problem.smooth_terms.index(term)

        def covariance(v: Tensor) -> Tensor:
            return factor.multiply(v) * self.free

        precondition = covariance if factor.scale is None else self._inverse_diagonal().mul
        error = self._along(dual.descent(u) - target)
        for count, _ in _CG_ROUNDS:
            u, target, error = self._round(u, target, error, count, precondition)
            rows = local.split(u)
            rows[block] = rows[block] + factor.color_adjoint(error)
            yield join(rows)
        yield u  # infeasible, but the better estimate of the gap

    def _by_conjugate_gradients(self, u: Tensor) -> Iterator[Tensor]:
        scale, target = self._inverse_diagonal(), self.dual.subgradient
        error = self._along(self.dual.descent(u) - target)
        for count, wanted in _CG_ROUNDS:
            moved, aim, left = self._round(u, target, error, count, scale.mul)
            gain = ratio(norm(error * scale.sqrt()), norm(left * scale.sqrt()), torch.inf)
            # Equations that contradict each other send conjugate gradients far away.
            kept = gain >= 1
            u, target = choose(kept, moved, u), choose(kept, aim, target)
            error = choose(kept, left, error)
            yield u
            if not (gain >= wanted).any():
                return


def _flat(many: Tensor) -> Tensor:
    """``(batch, k, ...)`` as ``(batch, k, reals)``."""
    return as_real(many.flatten(0, 1)).unflatten(0, many.shape[:2])
