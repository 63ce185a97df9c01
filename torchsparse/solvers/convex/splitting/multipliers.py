"""The method of multipliers, for a large nonlinear model with convex penalised terms.

Minimising the augmented Lagrangian over each ``z`` leaves Moreau's envelope of the term,
``min_z h(z) + <p, r - z> + ρ/2 ||r - z||²``, which is smooth in ``r``. L-BFGS descends on that at
one gradient an iteration, and every few iterations the multipliers move.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import Linearization, linearize
from torchsparse.core.numerics.batch import (
    choose,
    dot,
    norm,
    per_item,
    ratio,
    standard_normal,
    total,
)
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.convex.splitting.blocks import Block, Splitting
from torchsparse.solvers.convex.splitting.system import is_direct
from torchsparse.solvers.gradient.lbfgs import LBFGS, Evaluation, LBFGSState, evened
from torchsparse.solvers.gradient.orthant import Relaxed
from torchsparse.solvers.scaling import column_energy

# A term starts this many times as stiff as the data. Under a small ρ the model's symmetries, such
# as a global phase, turn the unknown against the multipliers.
_FIRST_STIFFNESS = 3.0
_BETWEEN_UPDATES = 10
# ρ grows if the gap exceeds the imbalance, or has not fallen below this share of the last one. It
# shrinks if the imbalance is so many times the gap.
_GROWTH, _PROGRESS, _LOPSIDED = 2.0, 0.8, 10.0
# The relative move over which a model is tested for curvature.
_NUDGE = 1e-2

_INNER = LBFGS()


@dataclass(frozen=True, kw_only=True)
class MultiplierState(LBFGSState):
    """That of L-BFGS, with the multipliers of the terms as ``(batch, rows)`` reals."""

    item: Tensor
    tol: float
    dual: Tensor
    slopes: Tensor  # of the envelopes at x, which are the next multipliers
    rho: Tensor  # (batch, terms)
    stiffness: Tensor  # the terms' share of the diagonal
    gap: Tensor  # by how much the slopes understate the terms
    last_gap: Tensor  # at the last update
    imbalance: Tensor  # the gain that their imbalance with the data's force stands for
    blocks: list[Block] | None  # of the terms, for these items

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), blocks=None)


def _terms(problem: Problem) -> list[Block]:
    splitting, first = Splitting(problem), 1 + len(problem.smooth_terms)
    return splitting.blocks[first : len(splitting.blocks) - splitting.own]


def suits(problem: Problem, x: Tensor) -> bool:
    """Whether the model is large and nonlinear, and every term finite and convex."""
    if structure.is_linear(problem.operator) or is_direct(x, problem.y):
        return False
    if _INNER._given(problem, x) is not None:  # ρ needs the data's curvature
        return False
    costs = [(term.cost.convex, term.penalty.constraint) for term in problem.penalized_terms]  # type: ignore[union-attr]
    taken = set(costs) == {(True, False)} and LBFGS.takes(problem, x.is_complex())
    return taken and _bends(problem, x)


def _bends(problem: Problem, x: Tensor) -> bool:
    """Whether the Jacobian changes near ``x``. ADMM is the better choice for a linear function."""
    nearby = clip(x + _NUDGE * (x.abs() + (x == 0)), problem.bounds)
    seed = standard_normal(problem.y, torch.Generator().manual_seed(0))
    first, second = (linearize(problem.operator, v, problem.bounds).vjp(seed) for v in (x, nearby))
    return not bool((norm(second - first) <= _NUDGE**2 * norm(first)).all())


class _Envelopes:
    """Their sum as a function of ``x``. It keeps the slopes and the gap of its last call."""

    def __init__(self, blocks: list[Block], dual: Tensor, rho: Tensor) -> None:
        self._blocks, self._dual, self._rho = blocks, dual, rho

    def __call__(self, x: Tensor) -> Evaluation:
        found, slopes, rest = [], [], self._dual
        for block, rho in zip(self._blocks, self._rho.unbind(1), strict=True):
            link = linearize(block.operator, x)
            rows = block.pack(r := link.value)
            dual, rest = rest[:, : rows.shape[1]], rest[:, rows.shape[1] :]
            target = block.unpack(rows.addcdiv(dual, rho[:, None]), r)
            z = block.cost.prox(target, per_item(1 / rho, r))
            miss = rows - block.pack(z)
            slopes.append(slope := dual.addcmul(rho[:, None], miss))
            inner, actual, work = block.cost.value(z), block.cost.value(r), dot(slope, miss)
            value = inner + (work + dot(dual, miss)) / 2
            found.append((value, link.vjp(block.unpack(slope, r)), actual, actual - inner - work))
        *sums, self.gap = (sum(parts[1:], parts[0]) for parts in zip(*found, strict=True))
        self.slopes = torch.cat(slopes, 1)
        return Evaluation(*sums)


def first_state(problem: Problem, x: Tensor, tol: float) -> MultiplierState:
    """The state at ``x``, with multipliers of zero."""
    inner, blocks = _INNER.first_state(problem, x, tol), _terms(problem)
    links = [linearize(block.operator, x) for block in blocks]
    energies = [_energy(link) for link in links]
    data = _FIRST_STIFFNESS * inner.metric
    rho = torch.stack([ratio(total(data * (own > 0)), total(own), 1.0) for own in energies], 1)
    pairs = zip(rho.unbind(1), energies, strict=True)
    rows = torch.cat([block.pack(link.value) for block, link in zip(blocks, links, strict=True)], 1)
    inner = replace(inner, objective=problem.objective(x))
    return MultiplierState(
        **vars(inner),
        item=torch.arange(len(x), device=x.device),
        tol=tol,
        dual=torch.zeros_like(rows),
        slopes=torch.zeros_like(rows),
        rho=rho,
        stiffness=torch.stack([per_item(r, x) * own for r, own in pairs]).sum(0),
        gap=inner.error,
        last_gap=inner.error,
        imbalance=inner.error,
        blocks=blocks,
    )


def _energy(link: Linearization) -> Tensor:
    return column_energy(link, torch.ones_like(link.value.real))


def step(problem: Problem, state: MultiplierState) -> MultiplierState:
    """One step of L-BFGS, after an update of the multipliers if that is due."""
    due = state.count % _BETWEEN_UPDATES == 0
    state = _updated(state) if due and state.count else state
    blocks = state.blocks or _terms(problem)
    envelopes = _Envelopes(blocks, state.dual, state.rho)
    if due:
        state = _INNER.refreshed(problem, state, envelopes)
        state = replace(state, slopes=envelopes.slopes, gap=envelopes.gap)
    state, moved = _INNER.advance(problem, state, extra=envelopes, stiffness=state.stiffness)
    gap = envelopes.gap.where(moved, state.gap)
    # The terms' stiffness hides a wide region that is at the wrong level, so it is left out here.
    pull = Relaxed(problem, state.metric, state.factor).face(state.x, state.gradient).pull
    imbalance = dot(pull, pull / state.metric.maximum(evened(problem, state.metric)))
    share = ratio(gap.maximum(imbalance), state.objective.abs())
    return replace(
        state,
        error=state.error.maximum(share),
        stalled=state.stalled & (gap <= imbalance.maximum(state.tol * state.objective.abs())),
        imbalance=imbalance,
        slopes=choose(moved, envelopes.slopes, state.slopes),
        gap=gap,
        blocks=blocks,
    )


def _updated(state: MultiplierState) -> MultiplierState:
    """An update disturbs the descent, so an item whose gap is small enough has none."""
    allowed = state.tol * state.objective.abs()
    wanted = state.gap > allowed / 4
    stiff = state.imbalance > allowed.maximum(_LOPSIDED * state.gap)
    soft = wanted & (state.gap > state.imbalance.minimum(_PROGRESS * state.last_gap))
    growth = torch.ones_like(allowed).masked_fill(soft, _GROWTH).masked_fill(stiff, 1 / _GROWTH)
    return replace(
        state,
        dual=choose(wanted, state.slopes, state.dual),
        rho=state.rho * growth[:, None],
        stiffness=state.stiffness * per_item(growth, state.x),
        last_gap=state.gap,
        least_gradient=state.least_gradient.masked_fill(wanted | stiff, torch.inf),
    )


def fit_slopes(splitting: Splitting, x: Tensor) -> Tensor:
    """The multipliers of the split blocks that come before the terms: their losses' slopes."""
    blocks = splitting.blocks[: 1 + len(splitting.problem.smooth_terms)]
    rows = [b.pack(b.cost.slope(linearize(b.operator, x).value)) for b in blocks if b.split]
    return torch.cat([x.real.new_empty(len(x), 0), *rows], 1)


def packed(splitting: Splitting, state: MultiplierState, fits: Tensor) -> Tensor:
    """The multipliers of all the split blocks. The unknown's own are left at zero."""
    own = [splitting.blocks[-1].pack(torch.zeros_like(state.x))] * splitting.own
    return torch.cat([fits[state.item], state.slopes, *own], 1)
