"""One iteration of the alternating direction method of multipliers, and the choice of its steps."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.numerics.batch import choose, dot, energy, median, per_item, ratio, total
from torchsparse.core.problem import Problem
from torchsparse.solvers.convex.splitting.blocks import Block, Splitting
from torchsparse.solvers.convex.splitting.system import System, is_direct
from torchsparse.solvers.state import State, Tuning, starting

# Eckstein and Bertsekas's over-relaxation, which must stay below 2, and the damping that ends it.
_RELAXATION, _UNRELAXED = 1.7, 0.1
# The preconditioner takes named unknowns one by one, so they get this many times the steps.
_COUPLED = 4
# An entry whose curvature is this many times the median is taken to be in other units.
_OTHER_UNITS = 30.0
# A block may bend this much more than its model says before the step is rejected.
_SLACK = 0.5
_LEAST_DAMPING, _DAMPING_UP, _DAMPING_DOWN, _LARGEST_JUMP = 1e-3, 3.0, 0.5, 100.0


@dataclass(frozen=True, kw_only=True)
class SplitState(State):
    """The iterate. ``z`` and ``dual`` hold all the split blocks, as ``(batch, rows)`` reals."""

    count: int  # iterations so far, which all items share
    item: Tensor  # the place of each row in the whole batch
    offset: Tensor  # of the unconstrained iterate from x, which obeys the bounds and has zeros
    z: Tensor
    dual: Tensor
    rho: Tensor  # the augmented Lagrangian's parameter of each block, (batch, blocks)
    first_rho: Tensor
    scale: Tensor  # the data's curvature in the unknown, which gives the steps their units
    damping: Tensor
    inverse: Tensor  # the preconditioner
    # As they were at the last review:
    last_x: Tensor
    last_z: Tensor
    last_dual: Tensor
    # The best so far:
    bound: Tensor
    certificate: Tensor
    least_error: Tensor
    idle: Tensor  # reviews since the error last fell
    #: The blocks and their derivatives at some point, kept in case that is the next one.
    known: tuple[Splitting, list[Linearization]] | None = None

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), known=None)


def first_state(problem: Problem, x: Tensor, dual: Tensor | None = None) -> SplitState:
    """The state at ``x``, with the packed multipliers if those are known.

    Each ``ρ`` starts where its block bends as much as the data do, which no choice of units alters.
    """
    penalty = problem.regularizer
    x = penalty._feasible(x, problem.bounds)
    splitting = Splitting(problem)
    blocks, links = splitting.blocks, splitting.linearize(x)
    curvatures = [block.curvature(link.value) for block, link in zip(blocks, links, strict=True)]
    energies = System(splitting, links, curvatures).diagonals()
    if torch.is_grad_enabled() and not is_direct(x, links[0].value):
        # Autograd's products only estimate them, and a network must train on the steps it takes.
        with torch.no_grad():
            known = System(splitting, splitting.linearize(x), curvatures).diagonals()
        energies = [k + (own - own.detach()) for k, own in zip(known, energies, strict=True)]
    scale = _scale(problem, energies[0])
    weights = [own if scale.shape == own.shape else torch.ones_like(own) for own in energies]
    pairs = zip(weights, energies, strict=True)
    rho = torch.stack([ratio(total(w * scale), total(w * own), 1.0) for w, own in pairs], 1)
    if splitting.own:
        rho = torch.cat([rho[:, :-1], torch.ones_like(rho[:, :1])], 1)
    z = splitting.pack({i: links[i].value for i in splitting.split}, x)
    dual = torch.zeros_like(z) if dual is None else dual
    costs = [b.cost.value(link.value) for b, link in zip(blocks, links, strict=True)]
    # A constraint on a transform need not hold at the start.
    costs = [c.nan_to_num(0, 0) if b.counts else c for b, c in zip(blocks, costs, strict=True)]
    objective = torch.stack(costs).sum(0)
    zero = torch.zeros_like(objective)
    state = SplitState(
        **starting(x, objective),
        count=0,
        item=torch.arange(len(x), device=x.device),
        offset=torch.zeros_like(x),
        z=z,
        dual=dual,
        rho=rho,
        first_rho=rho,
        scale=scale,
        damping=zero,
        inverse=zero,
        last_x=x,
        last_z=z,
        last_dual=dual,
        bound=zero,
        certificate=torch.zeros_like(z),
        least_error=zero + torch.inf,
        idle=zero.long(),
    )
    return replace(state, inverse=system_at(Splitting(problem, scale), links, state).inverse())


def _scale(problem: Problem, energies: Tensor) -> Tensor:
    """The data's curvature, as one value for the entries that are in the same units."""
    mean = per_item(energies.flatten(1).mean(1), energies)
    mean = mean.where(mean > 0, 1.0)
    if problem.space is not None:
        energies = problem.space.mean(energies)
    elif not problem.regularizer.separable or (problem.penalized_terms and problem.linear):
        return mean
    elif problem.penalized_terms:  # a nonlinear model may hold a few parameters beside an image
        usual = per_item(median(energies.flatten(1), energies.flatten(1) > 0, 1), energies)
        energies = energies.where(energies > _OTHER_UNITS * usual, usual)
    return energies.where(energies > 0, mean)


def expansion(problem: Problem, state: SplitState) -> tuple[Splitting, list[Linearization]]:
    """The problem's blocks, and their derivatives at the estimate."""
    if state.known is None or state.known[0].problem is not problem or torch.is_grad_enabled():
        splitting = Splitting(problem, state.scale)
    else:
        splitting, links = state.known
        if links[0].x is state.x:
            return splitting, links
    return splitting, splitting.linearize(state.x)


def system_at(splitting: Splitting, links: list[Linearization], state: SplitState) -> System:
    """The Hessian of the augmented Lagrangian, in the Gauss-Newton approximation."""
    blocks, damped = splitting.blocks, _inexact(splitting)
    curvatures = []
    for index, (block, link) in enumerate(zip(blocks, links, strict=True)):
        curvature = block.curvature(link.value)
        if block.split:
            rho = state.rho[:, index]
            if damped and splitting.own and block is blocks[-1]:
                rho = rho + state.damping  # so that heavy damping holds the estimate still
            curvature = per_item(rho, link.value) * curvature
        curvatures.append(curvature)
    shift = per_item(state.damping, state.x) * state.scale if damped else None
    return System(splitting, links, curvatures, shift)


def _inexact(splitting: Splitting) -> list[int]:
    """The blocks whose share of the augmented Lagrangian is not quadratic."""
    blocks = enumerate(splitting.blocks)
    return [
        i for i, block in blocks if not (block.linear and (block.split or block.cost.quadratic))
    ]


def advance(problem: Problem, state: SplitState, tuning: Tuning, cg_iter: int) -> SplitState:
    """Update ``x`` by a Gauss-Newton step, each ``z`` by its proximal map, and the multipliers."""
    splitting, links = expansion(problem, state)
    blocks, x = splitting.blocks, state.x
    z, dual = splitting.unpack(state.z, links), splitting.unpack(state.dual, links)
    system = system_at(splitting, links, state)
    slopes = [
        dual[i].addcmul(system.curvatures[i], link.value - z[i])
        if i in z
        else b.cost.slope(link.value)
        for i, (b, link) in enumerate(zip(blocks, links, strict=True))
    ]
    if splitting.own:
        pushed = [s + push for s, push in zip(slopes, system.push(state.offset), strict=True)]
        gradient = system.pull(pushed)
        if system.shift is not None:
            gradient = gradient.addcmul(system.shift, state.offset)
    else:
        gradient = system.pull(slopes)
    if tuning.gradient is not None:
        gradient = tuning.gradient(problem, x, gradient)
    if system.direct and not _inexact(splitting) and x.dtype.to_real() == torch.float64:
        cg_iter = 1  # the preconditioner is the inverse
    elif problem.space is not None and not system.direct:
        cg_iter *= _COUPLED
    move = state.offset - tuning.step * system.solve(gradient, state.inverse, cg_iter)

    new_z, new_dual, estimate = {}, {}, x + move
    reach = (_RELAXATION - 1) * (1 - state.damping / _UNRELAXED).relu()
    for i in splitting.split:
        block, curvature = blocks[i], system.curvatures[i]
        step = 1 / curvature.where(curvature > 0, 1.0)
        r = links[i].value + links[i].jvp(move)
        if block.cost.convex:
            r = r.addcmul(per_item(reach, r) * _spread(tuning.momentum, block, r), r - z[i])
        target = r.addcmul(step, dual[i])
        new_z[i] = block.cost.prox(
            target, step * _spread(tuning.threshold, block, r) if i else step
        )
        if splitting.own and block is blocks[-1]:
            if tuning.prox is not None:
                new_z[i] = tuning.prox(target, new_z[i])
            estimate = new_z[i]
        new_dual[i] = curvature * (target - new_z[i])
    if tuning.prox is not None and not splitting.own:
        estimate = tuning.prox(estimate, estimate)

    overflows = None
    if torch.is_grad_enabled() and _inexact(splitting):
        # Such a step is rejected, but zero times infinity would still spoil the backward pass.
        overflows = _overflows(splitting, estimate)
        estimate = choose(overflows, x, estimate)
    following = splitting.linearize(estimate)
    values = [link.value for link in following]
    costs = [
        # A count of nonzeros sees every rounding error in r, so it is taken of z.
        block.cost.value(new_z[i] if block.counts else values[i])
        for i, block in enumerate(blocks)
    ]
    fields = {
        "x": estimate,
        "objective": torch.stack(costs).sum(0),
        "offset": x + move - estimate if splitting.own else state.offset,
        "z": splitting.pack(new_z, x),
        "dual": splitting.pack(new_dual, x),
    }
    if _inexact(splitting):
        move = estimate - x
        accepted, damping = _judge(splitting, system, state, slopes, move, values, overflows)
        accepted = accepted & fields["objective"].isfinite()
        fields = {name: choose(accepted, v, getattr(state, name)) for name, v in fields.items()}
        fields["damping"] = damping
    return replace(state, count=state.count + 1, known=(splitting, following), **fields)


@torch.no_grad()
def _overflows(splitting: Splitting, x: Tensor) -> Tensor:
    links = splitting.linearize(x)
    sizes = [total(energy(links[i].value)) for i in _inexact(splitting)]
    return ~torch.stack(sizes).sum(0).isfinite()


def _spread(factor: Tensor | float, block: Block, r: Tensor) -> Tensor | float:
    """A tuning factor, which broadcasts against the unknown, for a block's entries."""
    if not isinstance(factor, Tensor) or factor.ndim == 0 or block.identity:
        return factor
    if block.gradient is not None:
        return factor[..., None]
    each = factor.flatten(1).mean(1) if factor.ndim > 1 and len(factor) == len(r) else factor.mean()
    return per_item(each, r)


def _judge(
    splitting: Splitting,
    system: System,
    state: SplitState,
    slopes: list[Tensor],
    move: Tensor,
    values: list[Tensor],
    overflows: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Whether the damped model held over the move, and the next damping."""
    excess = noise = torch.zeros_like(state.damping)
    for i in _inexact(splitting):
        block, link, curvature = splitting.blocks[i], system.links[i], system.curvatures[i]
        image, change = link.jvp(move), values[i] - link.value
        modelled = (1 + _SLACK) * total(curvature * energy(image)) / 2
        if block.split or block.cost.quadratic:
            found = dot(slopes[i], change - image) + total(curvature * energy(change)) / 2
        else:
            before = block.cost.value(link.value)
            found = block.cost.value(values[i]) - before - dot(slopes[i], image)
            noise = noise + before.abs()
        excess = excess + found - modelled
        noise = noise + total(energy(slopes[i]) * energy(link.value)).detach().sqrt()
    if overflows is not None:
        excess = excess.masked_fill(overflows, torch.inf)
    noise = 4 * torch.finfo(noise.dtype).eps * noise.detach()
    length = total(state.scale * energy(move)) / 2
    accepted = excess <= state.damping * length + noise
    needed = ratio(excess.nan_to_num(0.0, 0.0, 0.0), length)
    raised = (_DAMPING_UP * state.damping).clamp(min=_LEAST_DAMPING)
    raised = needed.clamp(raised, _LARGEST_JUMP * raised)
    # Where rounding hides the excess, nothing says that less damping would be safe.
    seen = (excess.abs() > noise) | (state.damping * length > noise)
    lowered = (_DAMPING_DOWN * state.damping).maximum(needed).minimum(state.damping)
    damping = torch.where(accepted, lowered.where(seen, state.damping), raised)
    return accepted, damping.clamp(max=1 / torch.finfo(damping.dtype).eps ** 2)
