"""Lower bounds of convex problems, from Fenchel duality."""

import torch
from torch import Tensor

from torchsparse.core.batch import cast, dot, per_item, ratio, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.penalties import L1, L2, GroupL1


def dual_bound(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """A lower bound and its dual point, or None if the problem is not known to be convex.

    The dual point ``u`` is the slope of the data term at ``x``, shrunk until it is feasible. The
    bound is ``-loss*(u) - penalty*(-Aᵀu)``, with the box as a part of the penalty.
    """
    if not (problem.linear and problem.simple) or type(problem.penalty) not in (L1, L2, GroupL1):
        return None
    local = problem.linearize(x)
    slope = problem.data_loss.slope(local.value, problem.target)
    if problem.data_weights is not None:
        slope = slope.where(problem.data_weights > 0, 0.0)
    dual = problem.weighted(slope)
    shrink, penalty_part = _penalty_conjugate(problem, x, -local.vjp(dual))
    loss_part = problem.data_loss.conjugate(per_item(shrink, slope) * slope, problem.target)
    if loss_part is None:
        return None
    bound = -total(problem.weighted(loss_part)) - penalty_part
    # Every term of the objective is nonnegative, so zero is a bound as well.
    return bound.nan_to_num(0.0).relu(), per_item(shrink, dual) * dual


def _penalty_conjugate(problem: Problem, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """The largest ``s ≤ 1`` at which the conjugate is finite at ``s v``, and its value there."""
    penalty, bounds = problem.penalty, problem.bounds
    assert isinstance(penalty, L1 | L2 | GroupL1)
    weight = cast(penalty.weight, v)
    if isinstance(penalty, L2):
        best = clip(v / (2 * weight), bounds)
        return torch.ones_like(total(x.real)), dot(v, best) - penalty(best)
    if bounds is not None and isinstance(penalty, GroupL1):
        # Of the box, only the limits on signs are kept; a larger set can only lower the bound.
        v = v.masked_fill(torch.where(v > 0, bounds[1] <= 0, bounds[0] >= 0), 0)
        bounds = None
    size = penalty.magnitude(v)
    if bounds is None:
        shrink = ratio(weight, size, 1.0).flatten(1).amin(1).clamp(max=1)
        return shrink, torch.zeros_like(shrink)
    edge = torch.where(v > 0, bounds[1], bounds[0])
    shrink = ratio(weight, size * edge.isinf(), 1.0).flatten(1).amin(1).clamp(max=1)
    v, nearest = per_item(shrink, v) * v, clip(torch.zeros_like(v), bounds)
    values = [v * z - weight * z.abs() for z in (nearest, edge.where(edge.isfinite(), nearest))]
    return shrink, total(torch.maximum(*values))
