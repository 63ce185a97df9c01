"""Plain denoising, whose dual is a smooth problem on which FISTA's iterations are far cheaper."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import ratio
from torchsparse.core.numerics.differences import differences
from torchsparse.core.problem import Problem
from torchsparse.penalties import TV
from torchsparse.solvers.state import State, starting

# Dual iterations in one step; measuring the gap costs about as much as two of them.
_PER_STEP = 8
#: After this many steps the flat regions must be wide, and ADMM's exact solves then do better.
MOST_STEPS = 64


@dataclass(frozen=True, kw_only=True)
class DenoisingState(State):
    """The last two dual points, shaped as the differences, and the bound from the newer."""

    count: int
    item: Tensor
    dual: Tensor
    previous: Tensor
    bound: Tensor


def suits(problem: Problem) -> bool:
    """Whether the problem is the proximal map of ``TV``, with or without bounds."""
    weights = problem.data_weights
    uniform = weights is None or (weights.numel() == 1 and bool(weights > 0))
    plain = is_plain(problem.penalty, TV) and not problem.terms
    return plain and uniform and problem.quadratic and is_plain(problem.model, nn.Identity)


def first_state(problem: Problem, x: Tensor) -> DenoisingState:
    """The state at a dual point of zero; ``x`` only opens the history."""
    assert isinstance(problem.penalty, TV)
    objective, dual = problem.objective(x), torch.zeros_like(differences(x, problem.penalty.axes))
    return DenoisingState(
        **starting(x, objective),
        count=0,
        item=torch.arange(len(x), device=x.device),
        dual=dual,
        previous=dual,
        bound=torch.zeros_like(objective),
    )


def step(problem: Problem, state: DenoisingState) -> DenoisingState:
    """A few dual iterations, and the duality gap."""
    tv, y, weights = problem.penalty, problem.target, problem.data_weights
    assert isinstance(tv, TV)
    length = y.real.new_full((), 0.5) if weights is None else 0.5 / weights.reshape(())
    done = state.count * _PER_STEP
    x, dual, previous = tv.ascend(
        y, length, problem.bounds, state.dual, state.previous, done, _PER_STEP
    )
    value, gap = tv.value_and_gap(x, dual)
    objective = problem.cost(x) + value
    return replace(
        state,
        x=x,
        objective=objective,
        error=ratio(gap, objective),
        count=state.count + 1,
        dual=dual,
        previous=previous,
        bound=objective - gap,
    )
