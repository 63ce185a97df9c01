"""The duality gap of a point, with as much work on the dual side as it takes to close it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import total
from torchsparse.core.penalty import free_entries
from torchsparse.core.problem import Problem
from torchsparse.core.result import relative_gap
from torchsparse.solvers.convex.duality import Bound
from torchsparse.solvers.convex.projection import Dual, Projection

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
    """Bound a problem that ``has_dual`` from below, until the gap is at most ``tol``.

    With a mask ``within``, that is the fit of those entries alone.
    """
    dual = Dual(problem, x, within)
    best, estimate = dual.bound(dual.slope), torch.full_like(dual.objective, torch.inf)

    def gap(bound: Bound) -> Tensor:
        return relative_gap(dual.objective, bound.value, negligible)

    def project(projection: Projection, start: Tensor) -> Tensor:
        """Try the projection's points, and return the last."""
        nonlocal best
        u = start
        for u in projection.points(start):
            best = best.raised(dual.bound(u, dual.rounding(u)), gap(best) > tol)
            if not (gap(best) > tol).any():
                break
        return u

    if (gap(best) > tol).any() and all(cost.has_dual for cost, _ in dual.shares):
        inside = free_entries(dual.penalty, x, problem.bounds) & dual.within
        penalised, u, direct = inside & ~dual.unpenalised, dual.slope, False
        if penalised.any():
            projection = Projection(dual, inside)
            u, direct = project(projection, u), projection.direct
        # Aᵀu must vanish at the unpenalised entries, or press them against their bounds.
        free = inside if direct else inside & dual.unpenalised
        for _ in range(_RELEASES * bool(dual.unpenalised.any() and (gap(best) > tol).any())):
            projection = Projection(dual, free)
            u = project(projection, u)
            slack = dual.rounding(u)
            unmet = dual.unpenalised & (dual.touching.excess(x, dual.descent(u)).abs() > slack)
            if not projection.direct:
                hoped = gap(dual.bound(u, slack.masked_fill(unmet, torch.inf)))
                estimate = hoped.where(total(unmet) > 0, torch.inf)
            if not (projection.direct and ((gap(best) > tol) & (total(unmet & ~free) > 0)).any()):
                break
            free = free | unmet
    found = gap(best)
    return Certificate(dual.objective, best.value, best.point[0], found, found.minimum(estimate))
