"""Lower bounds of convex problems, from Fenchel duality.

With an affine model ``p(x)``, a convex cost ``f`` and a penalty ``g`` that includes the bounds,
every ``u`` gives ``min J ≥ <u, p(x)> - f*(u) + <v, x> - g*(v)``, where ``v = -Aᵀu``.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.loss import LeastSquares, Loss
from torchsparse.core.numerics.batch import cast, choose, dot, energy, per_item, ratio, total
from torchsparse.core.penalty import NoPenalty, clip
from torchsparse.core.problem import Problem
from torchsparse.losses import Huber, Poisson
from torchsparse.penalties import L1, L2, GroupL1
from torchsparse.solvers.scaling import column_energy

#: The losses that are nonnegative and whose range of slopes is known here.
KNOWN_LOSSES = (LeastSquares, Huber, Poisson)
_POISSON_STEEPEST = 2.0


def has_convex_fit(problem: Problem) -> bool:
    """Whether everything but the penalty is convex, with a known conjugate."""
    conjugate = type(problem.data_loss).conjugate is not Loss.conjugate
    return problem.linear and conjugate and not problem.penalized_terms


def has_dual(problem: Problem) -> bool:
    """Whether :class:`Dual` bounds the problem."""
    kinds = (L1, NoPenalty, L2, GroupL1)
    return has_convex_fit(problem) and any(is_plain(problem.regularizer, kind) for kind in kinds)


def rounding_angle(dtype: torch.dtype) -> float:
    """The cosine below which two computed vectors count as orthogonal: 3e-13 in float64."""
    return torch.finfo(dtype).eps ** 0.8


@dataclass(frozen=True)
class Bound:
    """A ``(batch,)`` lower bound, and the dual point that gives it, shaped as a prediction."""

    value: Tensor
    point: Tensor

    def raised(self, other: "Bound", where: Tensor | bool = True) -> "Bound":
        """The higher of two bounds, for each item."""
        better = (other.value > self.value) & where
        return Bound(other.value.where(better, self.value), choose(better, other.point, self.point))


class Dual:
    """The dual of a convex problem, near a point ``x``.

    With a mask ``within``, it is the dual of the fit of those entries alone.
    """

    def __init__(self, problem: Problem, x: Tensor, within: Tensor | None = None) -> None:
        self.problem, self.x, self.within = problem, x, within
        self.penalty = penalty = problem.regularizer
        self.local = problem.linearize(x)
        self.objective = problem.cost(self.local.value) + penalty(x)
        #: The natural dual point: the slope of the cost.
        self.slope = problem.slope(self.local.value)
        zero = x.real.new_zeros(())
        weight = cast(penalty.weight, x) if isinstance(penalty, L1 | L2 | GroupL1) else zero
        #: The factors of ``|x|`` and of ``|x|²``.
        self.weight, self.ridge = (zero, weight) if isinstance(penalty, L2) else (weight, zero)

    @cached_property
    def unpenalised(self) -> Tensor:
        """The entries at which ``Aᵀu`` must vanish, unless a bound holds them."""
        mask = ((self.weight == 0) & (self.ridge == 0)).expand(self.x.shape)
        return mask if self.within is None else mask & self.within

    @cached_property
    def subgradient(self) -> Tensor:
        """That of the penalty, taken as zero at a kink."""
        return self.x * (ratio(self.weight, self.penalty.magnitude(self.x)) + 2 * self.ridge)

    @cached_property
    def row_weights(self) -> Tensor:
        """The curvature that the cost would have with a squared loss."""
        return self.problem.variant(data_loss=LeastSquares()).curvature(self.local.value)

    @cached_property
    def column_norms(self) -> Tensor:
        """Those of the model, under ``row_weights``."""
        return column_energy(self.local, self.row_weights).sqrt()

    def descent(self, u: Tensor) -> Tensor:
        """``v = -Aᵀu``."""
        v = -self.local.vjp(u)
        return v if self.within is None else v * self.within

    def rounding(self, u: Tensor) -> Tensor:
        """What rounding leaves in an entry of ``Aᵀu`` that should be zero."""
        size = total(ratio(energy(u), self.row_weights)).sqrt()
        return rounding_angle(u.dtype) * per_item(size, self.x) * self.column_norms

    def multipliers(self, v: Tensor) -> Tensor:
        """The part of ``v`` that is borne by the bounds which ``x`` touches."""
        if self.problem.bounds is None:
            return torch.zeros_like(v)
        (low, high), pull = self.problem.bounds, v - self.subgradient
        return pull * torch.where(pull > 0, self.x >= high, self.x <= low)

    def bound(self, u: Tensor, v: Tensor, slack: Tensor | None = None) -> Bound:
        """The bound from ``u`` and its ``v``, after shrinking both until they are feasible.

        An entry of ``v`` that exceeds its limit by at most ``slack`` is taken to meet it.
        """
        ridged = self.ridge > 0
        smooth, v = v * ridged, v * ~ridged
        borne = self.multipliers(v) * ~ridged
        if slack is not None:
            excess = self._excess(v - borne)
            v = v - excess * (excess.abs() <= slack)
        found = self._shrunk(u, smooth, v, borne)
        if self.problem.bounds is None:
            return found
        # A bound that x does not touch can bear the excess too, at the price of its distance.
        excess = self._excess(v - borne)
        borne = borne + excess * self._edge(excess).isfinite()
        return found.raised(self._shrunk(u, smooth, v, borne))

    def _excess(self, v: Tensor) -> Tensor:
        size = self.penalty.magnitude(v)
        return v * ratio((size - self.weight).relu(), size)

    def _edge(self, direction: Tensor) -> Tensor:
        assert self.problem.bounds is not None
        return torch.where(direction > 0, self.problem.bounds[1], self.problem.bounds[0])

    def _shrunk(self, u: Tensor, smooth: Tensor, v: Tensor, borne: Tensor) -> Bound:
        problem, bounds = self.problem, self.problem.bounds
        size = self.penalty.magnitude(v - borne)
        shrink = ratio(self.weight, size, 1.0).flatten(1).amin(1).clamp(max=1)
        shrink = shrink.minimum(self._room_in_loss(u))
        u = per_item(shrink, u) * u
        value = self._fit_part(u) + shrink * dot(v + smooth, self.x)
        if bounds is not None:
            value = value - shrink * dot(borne, self._edge(borne).where(borne != 0, 0.0))
        if isinstance(self.penalty, L2):
            smooth = per_item(shrink, v) * smooth
            best = clip(smooth * ratio(torch.ones_like(self.ridge), 2 * self.ridge), bounds)
            value = value - dot(smooth, best) + self.penalty(best)
        least = 0.0 if type(problem.data_loss) in KNOWN_LOSSES else -torch.inf
        return Bound(value.nan_to_num(least, least, least).clamp(min=least), u)

    def _data_slope(self, u: Tensor) -> Tensor:
        """The data's part of ``u`` without the weights: a slope of the loss."""
        data, weights = self.problem.split(u)[0], self.problem.data_weights
        return data if weights is None else data * ratio(torch.ones_like(weights), weights)

    def _room_in_loss(self, u: Tensor) -> Tensor:
        """The largest factor, up to one, that leaves ``u`` among the slopes of the loss."""
        loss = self.problem.data_loss
        if type(loss) is Huber:
            steepest, found = 2 * loss.delta, self._data_slope(u).abs()
        elif type(loss) is Poisson:
            steepest, found = _POISSON_STEEPEST, self._data_slope(u)
        else:
            return torch.ones_like(self.objective)
        return steepest / found.flatten(1).amax(1).clamp(min=steepest)

    def _fit_part(self, u: Tensor) -> Tensor:
        """``<u, p(x)> - f*(u)``."""
        problem, slope = self.problem, self._data_slope(u)
        data, rest = problem.split(self.local.value)
        conjugate = problem.data_loss.conjugate(slope, problem.target)
        if conjugate is None:
            return torch.full_like(self.objective, -torch.inf)
        value = total(problem.weighted((slope.conj() * data).real - conjugate))
        own = problem.split(u)[1]
        return value if rest is None or own is None else value + dot(own, rest - own / 4)
