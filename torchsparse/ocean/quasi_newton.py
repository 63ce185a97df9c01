"""Limited-memory BFGS for a smooth objective that is scaled to a curvature near one."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.batch import choose, dot, norm, per_item, ratio
from torchsparse.core.problem import Problem
from torchsparse.solvers.base import Solver
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting

_PAIRS = 6


@dataclass(frozen=True, kw_only=True)
class QuasiNewtonState(State):
    """The gradient, and the latest ``(step, change of gradient, 1 / their product)``."""

    gradient: Tensor
    first_norm: Tensor
    scale: Tensor
    length: Tensor
    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...]

    def select(self, index: Tensor) -> "QuasiNewtonState":
        pairs = tuple((s[index], y[index], r[index]) for s, y, r in self.pairs)
        return replace(super().select(index), pairs=pairs)


class QuasiNewton(Solver[QuasiNewtonState]):
    """One gradient an iteration. A step that fails is tried again, shorter, in the next one."""

    def check(self, problem: Problem) -> None:
        if problem.penalty is not None or problem.bounds is not None:
            raise ValueError("QuasiNewton takes no penalty or bounds; use GaussNewton")

    def init(self, problem: Problem, x: Tensor) -> QuasiNewtonState:
        objective, gradient = problem.value_and_gradient(x)
        one = torch.ones_like(objective)
        return QuasiNewtonState(
            **starting(x, objective),
            gradient=gradient,
            first_norm=norm(gradient),
            scale=0.1 * one,
            length=one,
            pairs=(),
        )

    def step(
        self, problem: Problem, state: QuasiNewtonState, tuning: Tuning = CLASSICAL
    ) -> QuasiNewtonState:
        direction, weights = state.gradient, []
        for step, change, inverse in reversed(state.pairs):
            weights.append(per_item(inverse * dot(step, direction), step))
            direction = direction.addcmul(weights[-1], change, value=-1)
        direction = direction * per_item(state.scale, direction)
        for (step, change, inverse), weight in zip(state.pairs, reversed(weights), strict=True):
            weight = weight - per_item(inverse * dot(change, direction), step)
            direction = direction.addcmul(weight, step)

        step = -per_item(state.length, direction) * direction
        objective, gradient = problem.value_and_gradient(state.x + step)
        better = (objective <= state.objective) & norm(gradient).isfinite()
        gradient = choose(better, gradient, state.gradient)
        change = gradient - state.gradient
        curvature = dot(step, change)
        pair = step, change, ratio(torch.ones_like(curvature), curvature)
        length = torch.where(better, 1.0, state.length / 4)
        return replace(
            state,
            x=choose(better, state.x + step, state.x),
            objective=objective.where(better, state.objective),
            error=ratio(norm(gradient), state.first_norm),
            stalled=length < 1e-4,
            gradient=gradient,
            scale=ratio(curvature, dot(change, change) * (curvature > 0), state.scale),
            length=length,
            pairs=(*state.pairs[1 - _PAIRS :], pair),
        )
