"""ADMM for samples of an orthogonal transform, as in MRI with one coil or inpainting by wavelets.

The Hessian ``H`` of the misfit is then ``c`` times a projection, so the update of ``x`` has the
form ``(I + γH)⁻¹ g = g / (1 + γc)`` for any gradient ``g``. In Douglas and Rachford's variables an
iteration takes one gradient, as FISTA's does, and its step ``γ`` may be far longer than ``1 / c``.
That pays while the free entries are nearly as many as the data. With few, the misfit is well
conditioned on them and FISTA is the faster, so an item then stalls for FISTA to finish it.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import dot, norm, per_item, ratio, standard_normal, total
from torchsparse.core.penalty import free_entries
from torchsparse.core.problem import Problem
from torchsparse.solvers.convex.splitting.review import is_due
from torchsparse.solvers.convex.splitting.system import is_direct
from torchsparse.solvers.gradient.proximal import SHARE_OF_X
from torchsparse.solvers.state import State, settle, starting

_RELAXATION = 1.6
# How far H may be from a projection, and the largest share of the unknowns that it may keep.
_SLACK, _MOST_KEPT = 1e-3, 0.9
# The most that the step grows at a review, and the free entries for each datum that count as few.
_GROWTH, _FEW = 10.0, 0.5


@dataclass(frozen=True, kw_only=True)
class TightState(State):
    """The argument of the next proximal map, and the gradient of the misfit there."""

    count: int
    target: Tensor
    target_gradient: Tensor
    step: Tensor
    curvature: Tensor
    rank: Tensor


def projection(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """Each item's ``c`` and rank, if the problem is large and convex and has such a Hessian."""
    convex = problem.regularizer.convex and problem.penalty is not None
    if not (convex and problem.quadratic and problem.simple) or is_direct(x, problem.y):
        return None
    probe = standard_normal(x[:1], torch.Generator().manual_seed(0)).expand_as(x).contiguous()
    local = problem.linearize(probe)
    once = local.vjp(2 * problem.weighted(problem._checked(local.value)))
    twice = local.vjp(2 * problem.weighted(local.jvp(once)))
    scale = ratio(dot(once, twice), dot(once, once))
    tight = norm(twice - per_item(scale, x) * once) < _SLACK * norm(twice)
    kept = ratio(dot(probe, once), scale * dot(probe, probe))
    return (scale, kept * x[0].numel()) if (tight & (kept < _MOST_KEPT)).all() else None


def first_state(problem: Problem, x: Tensor, scale: Tensor, rank: Tensor) -> TightState:
    """The state at ``x``, whose first target is the nearest point of best fit."""
    x = problem.regularizer._feasible(x, problem.bounds)
    misfit, gradient = problem.value_and_gradient(x)
    return TightState(
        **starting(x, misfit + problem.regularizer(x)),
        count=0,
        target=x - gradient / per_item(scale, x),
        target_gradient=torch.zeros_like(x),
        step=1 / scale,
        curvature=scale,
        rank=rank,
    )


def step(problem: Problem, state: TightState) -> TightState:
    """The proximal map of the penalty, and then that of the misfit."""
    length, c, count = state.step, state.curvature, state.count + 1
    x = problem.regularizer.prox(state.target, per_item(length, state.x), problem.bounds)
    misfit, gradient = problem.value_and_gradient(x)
    offset, turn = state.target - x, state.target_gradient - gradient

    # offset / γ is a subgradient of the penalty at x.
    residual, size = norm(offset.addcmul(per_item(length, x), gradient)) / length, c * norm(x)
    noise = torch.finfo(size.dtype).eps * size
    at_rounding = residual <= 4 * noise
    error = ratio(residual.maximum(noise / 4), norm(gradient) + SHARE_OF_X * size)

    stalled = at_rounding
    if is_due(count):
        free = total(free_entries(problem.regularizer, x, problem.bounds))
        stalled = stalled | (free < _FEW * state.rank)
        # The step that weighs the estimate and its multiplier alike depends on no units.
        balanced = ratio(total(x.abs()), total(offset.abs()), 1.0)
        factor = per_item(balanced.maximum(1 / (c * length)).clamp(max=_GROWTH), x)
        length, offset, turn = length * factor.flatten(), offset * factor, turn * factor
    fitted = (gradient - turn) * per_item(_RELAXATION / (1 + length * c), x)
    return replace(
        state,
        x=x,
        objective=misfit + problem.regularizer(x),
        error=settle(error, at_rounding),
        stalled=stalled,
        count=count,
        target=x.add(offset, alpha=1 - _RELAXATION).addcmul(per_item(-length, x), fitted),
        target_gradient=(fitted + turn).add(gradient, alpha=1 - _RELAXATION),
        step=length,
    )
