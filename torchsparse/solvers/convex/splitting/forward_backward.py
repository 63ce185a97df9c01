"""FISTA with an inexact proximal map of TV, which opens a large linear reconstruction.

An iteration applies the model and its adjoint once, where ADMM's applies them three times, and it
fits the data far sooner. The errors of the map keep it from closing a gap, which is left to ADMM.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.differences import differences
from torchsparse.core.penalty import Bounds, Penalty
from torchsparse.core.problem import Problem
from torchsparse.penalties import TV
from torchsparse.solvers.convex.splitting.system import is_direct
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.gradient.proximal import ProximalState

# Dual iterations in one proximal map, each from where the last map ended.
_PER_STEP = 8
#: ADMM takes over after this many steps.
MOST_STEPS = 48

_OUTER = FISTA()


@dataclass(frozen=True, kw_only=True)
class ForwardState(ProximalState):
    """That of FISTA, with the dual point of the last map, shaped as the differences."""

    count: int
    item: Tensor
    dual: Tensor


class _Resumed(Penalty):
    """``TV``, whose ``prox`` goes on from ``dual`` and leaves its own dual point there."""

    def __init__(self, tv: TV, dual: Tensor) -> None:
        super().__init__()
        self.tv, self.dual = tv, dual

    def forward(self, x: Tensor) -> Tensor:
        return self.tv(x)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        assert isinstance(step, Tensor)
        z, self.dual, _ = self.tv.ascend(x, step, bounds, self.dual, self.dual, 0, _PER_STEP)
        return z


def suits(problem: Problem, x: Tensor) -> bool:
    """Whether the problem is large linear least squares with ``TV`` and no other term."""
    plain = is_plain(problem.penalty, TV) and not problem.terms
    return plain and problem.quadratic and not is_direct(x, problem.y)


def first_state(problem: Problem, x: Tensor) -> ForwardState:
    """The state at ``x``, with a dual point of zero."""
    assert isinstance(problem.penalty, TV)
    dual = torch.zeros_like(differences(x, problem.penalty.axes))
    state = _OUTER.init(problem.variant(penalty=_Resumed(problem.penalty, dual)), x)
    item = torch.arange(len(x), device=x.device)
    return ForwardState(**vars(state), count=0, item=item, dual=dual)


def step(problem: Problem, state: ForwardState) -> ForwardState:
    """One step. The momentum would add up the map's errors, so a rise restarts it."""
    assert isinstance(problem.penalty, TV)
    penalty = _Resumed(problem.penalty, state.dual)
    after = _OUTER.step(problem.variant(penalty=penalty), state)
    assert isinstance(after, ForwardState)
    return replace(
        after,
        error=after.error.clamp(min=torch.inf),  # NaN stays
        stalled=state.stalled,
        momentum=after.momentum.masked_fill(after.objective > state.objective, 1.0),
        count=state.count + 1,
        dual=penalty.dual,
    )
