"""The duality gap of a point, with as much work on the dual side as it takes to close it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import total
from torchsparse.core.problem import Problem
from torchsparse.core.result import relative_gap
from torchsparse.solvers.convex.duality import KNOWN_LOSSES, Bound, Dual
from torchsparse.solvers.convex.projection import Projection

# How often entries that a projection pulls off their bound are added to its equations.
_RELEASES = 4


@dataclass(frozen=True)
class Certificate:
    """What duality says of a point. All but ``dual`` are ``(batch,)``.

    Attributes:
        objective: ``J(x)``.
        lower_bound: A value that the minimum cannot lie below.
        dual: The data's part of the dual point behind it, shaped as ``y``.
        gap: The relative gap; zero if the objective is within ``negligible`` of the bound.
        estimate: The gap, or where a large problem has no usable dual point, the share of the
            objective that conjugate gradients found to be avoidable. That share proves nothing
            when it is small.
    """

    objective: Tensor
    lower_bound: Tensor
    dual: Tensor
    gap: Tensor
    estimate: Tensor


def certify(
    problem: Problem, x: Tensor, tol: float, negligible: Tensor, within: Tensor | None = None
) -> Certificate:
    """Bound the problem of :class:`Dual` from below, until the gap is at most ``tol``."""
    search = _Search(Dual(problem, x, within), tol, negligible)
    dual = search.dual
    if search.open.any() and type(problem.data_loss) in KNOWN_LOSSES:
        inside = torch.ones_like(dual.unpenalised) if within is None else within
        if problem.bounds is not None:
            inside = inside & (x > problem.bounds[0]) & (x < problem.bounds[1])
        unpenalised = inside & dual.unpenalised
        penalised = inside & ~unpenalised & ((dual.penalty.magnitude(x) > 0) | (dual.ridge > 0))
        u, direct = dual.slope, False
        if penalised.any():
            projection = Projection(dual, penalised | unpenalised)
            u, direct = search.project(projection, u), projection.direct
        if dual.unpenalised.any() and search.open.any():
            search.balance(unpenalised | (penalised & direct), u)
    gap = search.gap(search.best)
    point = problem.split(search.best.point)[0]
    return Certificate(dual.objective, search.best.value, point, gap, gap.minimum(search.estimate))


class _Search:
    """The best bound so far. An item's is final once its gap is closed."""

    def __init__(self, dual: Dual, tol: float, negligible: Tensor) -> None:
        self.dual, self._tol, self._negligible = dual, tol, negligible
        self.best = dual.bound(dual.slope, dual.descent(dual.slope))
        self.estimate = torch.full_like(dual.objective, torch.inf)

    def gap(self, bound: Bound) -> Tensor:
        return relative_gap(self.dual.objective, bound.value, self._negligible)

    @property
    def open(self) -> Tensor:
        return self.gap(self.best) > self._tol

    def project(self, projection: Projection, start: Tensor) -> Tensor:
        """Try the projection's points, and return the last."""
        dual, u = self.dual, start
        for u in projection.points(start):
            self.best = self.best.raised(
                dual.bound(u, dual.descent(u), dual.rounding(u)), self.open
            )
            if not self.open.any():
                break
        return u

    def balance(self, free: Tensor, u: Tensor) -> None:
        """Make ``Aᵀu`` vanish at the unpenalised entries, or press them against their bounds."""
        dual = self.dual
        for _ in range(_RELEASES):
            projection = Projection(dual, free)
            u = self.project(projection, u)
            v, slack = dual.descent(u), dual.rounding(u)
            unmet = dual.unpenalised & ((v - dual.multipliers(v)).abs() > slack)
            if not projection.direct:
                hoped = self.gap(dual.bound(u, v, slack.masked_fill(unmet, torch.inf)))
                self.estimate = hoped.where(total(unmet) > 0, torch.inf)
            if not (projection.direct and (self.open & (total(unmet & ~free) > 0)).any()):
                return
            free = free | unmet
