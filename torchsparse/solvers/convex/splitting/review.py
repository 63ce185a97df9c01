"""What is done every few iterations: measure the error, and adapt the steps."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, dot, energy, norm, ratio, standard_normal, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.constants import constants
from torchsparse.solvers.convex.splitting.admm import SplitState, expansion, system_at
from torchsparse.solvers.convex.splitting.blocks import Splitting
from torchsparse.solvers.convex.splitting.gap import best_bound
from torchsparse.solvers.convex.splitting.system import System

# Each ρ moves by at most about this factor at a review, and stays within the other of its start.
_LARGEST_CHANGE, _RANGE = 10.0, 1e5
# The gap waits for the multipliers, which settle faster under a ρ a little below the balance.
_BIAS = 0.6
# A nonlinear model is expanded at the estimate. Under less than this share of the data's curvature,
# the iterate strays so far from that point that the objective oscillates.
_LEAST_OWN = 0.2
# An error has fallen if it is below this share of the least so far.
_PROGRESS = 0.95
_ROUNDING_UNITS = 8
# Reviews without a fall after which an item has stalled: if x is at rest, and in a long run.
_PATIENCE_AT_REST, _PATIENCE, _LONG_RUN = 4, 16, 1000


def is_due(count: int) -> bool:
    """After 1, 2, 4 and 8 iterations, then each 8, and ever more rarely: eight times an octave."""
    interval = min(count, 8) if count < 128 else 1 << (count.bit_length() - 4)
    return count % interval == 0 and count not in (3, 5, 6, 7)


def adapted(problem: Problem, state: SplitState) -> SplitState:
    """Move each ``ρ`` halfway to the geometric mean of ``|Δp|₂ / |Δz|₂`` and ``|p|₁ / |z|₁``.

    The first is PDLP's rule, which alone runs away, since a large ``ρ`` itself slows ``z`` down.
    The second weighs the two parts of the gap alike. Neither depends on units.
    """
    splitting, links = expansion(problem, state)
    z, dual = splitting.unpack(state.z, links), splitting.unpack(state.dual, links)
    moves = splitting.unpack(state.z - state.last_z, links)
    turns = splitting.unpack(state.dual - state.last_dual, links)
    rho = list(state.rho.unbind(1))
    for i in splitting.split:
        block = splitting.blocks[i]
        root = block.curvature(links[i].value)
        root = root.where(root > 0, 1.0).sqrt() * (root > 0)
        inverse = ratio(torch.ones_like(root), root)
        centred = z[i] - problem.target if i == 0 else z[i]
        changes = _imbalance(norm(inverse * turns[i]), rho[i] * norm(root * moves[i]))
        sizes = _imbalance(total(inverse * dual[i].abs()), rho[i] * total(root * centred.abs()))
        factor = (changes * sizes) ** 0.25
        if not block.cost.convex:
            factor = factor.clamp(min=1)
        rho[i] = rho[i] * factor
    if splitting.own and not splitting.blocks[0].linear:
        rho[-1] = rho[-1].clamp(min=_LEAST_OWN)
    state = replace(
        state,
        rho=torch.stack(rho, 1).clamp(state.first_rho / _RANGE, state.first_rho * _RANGE),
        last_x=state.x,
        last_z=state.z,
        last_dual=state.dual,
    )
    return replace(state, inverse=system_at(splitting, links, state).inverse())


def _imbalance(dual: Tensor, primal: Tensor) -> Tensor:
    """Their ratio, kept within the largest change; one if both vanish."""
    least = (dual + primal) / _LARGEST_CHANGE**2
    return ratio(_BIAS * dual + least, primal + least, 1.0)


@torch.no_grad()
def measured(problem: Problem, state: SplitState) -> SplitState:
    """The state with its error: the relative duality gap, or else the first-order conditions."""
    (splitting, links), x, objective = expansion(problem, state), state.x, state.objective
    system, dual = system_at(splitting, links, state), splitting.unpack(state.dual, links)
    slopes = [
        dual[i] if block.split else block.cost.slope(links[i].value)
        for i, block in enumerate(splitting.blocks)
    ]
    error = _first_order(system, state, slopes, splitting.unpack(state.z, links))
    # Without penalised terms, `Solver.run` finds and checks the gap, as for every solver.
    if splitting.has_dual and problem.penalized_terms:
        found = best_bound(splitting, system, state.inverse, slopes)
        bound, certificate = found.value, splitting.pack(dict(enumerate(found.point)), x)
        state = replace(
            state,
            bound=bound.maximum(state.bound),
            certificate=choose(bound > state.bound, certificate, state.certificate),
        )
        gap = ratio(objective - state.bound, objective).relu()
        error = gap.where(bound.isfinite(), gap.minimum(error))
    return with_error(state, error.masked_fill(fits_to_rounding(problem, x, objective), 0))


def fits_to_rounding(problem: Problem, x: Tensor, objective: Tensor) -> Tensor:
    """Whether the rounding of ``x`` alone would double the objective, and the misfit too.

    No relative measure closes on such a minimum of zero. A heavy penalty on differences can double
    the objective by itself, at any point.
    """
    if any(block.counts for block in Splitting(problem).blocks):
        return objective == 0
    noise = _fixed_noise(x.shape[1:], x.dtype.to_real(), x.device)
    nearby = clip(x + _ROUNDING_UNITS * torch.finfo(x.dtype).eps * noise * x, problem.bounds)
    shaken = problem.objective(nearby)
    fitted = 2 * problem.misfit(x) <= problem.misfit(nearby)
    return fitted & (objective >= 0) & (2 * objective <= shaken) & shaken.isfinite()


@constants
def _fixed_noise(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    like = torch.empty(1, *shape, dtype=dtype, device=device)
    return standard_normal(like, torch.Generator().manual_seed(0))


def with_error(state: SplitState, error: Tensor) -> SplitState:
    """Note a new error, and whether it has ceased to fall."""
    fell = error < _PROGRESS * state.least_error
    idle = (state.idle + 1).masked_fill(fell, 0)
    eps = torch.finfo(error.dtype).eps
    at_rest = norm(state.x - state.last_x) <= 2 * _ROUNDING_UNITS * eps * norm(state.x)
    stalled = at_rest & (idle >= _PATIENCE_AT_REST)
    if state.count >= _LONG_RUN:
        stalled = stalled | (idle >= _PATIENCE)
    least = error.where(fell, state.least_error)
    return replace(state, error=error, stalled=stalled, least_error=least, idle=idle)


def _first_order(
    system: System, state: SplitState, slopes: list[Tensor], z: dict[int, Tensor]
) -> Tensor:
    """The larger of two relative residuals: of ``Σ Drᵀ p = 0``, and of ``r(x) = z``."""
    size, root = state.objective.abs(), state.scale.sqrt()
    forces = [link.vjp(p) / root for link, p in zip(system.links, slopes, strict=True)]
    # Where no penalty pushes back, the gradient is compared with the size of the residual.
    reference = sum(map(norm, forces), 0.01 * size.sqrt())
    error = ratio(norm(sum(forces[1:], forces[0])), reference)
    for i, own in z.items():
        block, r = system.blocks[i], system.links[i].value
        if block.cost.convex:  # how much too low a value the multiplier stands for
            miss = ratio(
                block.cost.value(r) - block.cost.value(own) - dot(slopes[i], r - own), size
            )
        else:
            metric = system.curvatures[i]
            held = total(metric * energy(own)).where(own.flatten(1).any(1), size)
            miss = ratio(total(metric * energy(r - own)), held).sqrt()
        error = error.maximum(miss)
    return error
