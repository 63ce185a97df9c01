"""The proximal gradient step, with the step-size control that ISTA and FISTA share."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.numerics.batch import choose, dot, norm, per_item, ratio
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.consistency import require_match
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.scaling import column_energy
from torchsparse.solvers.state import CLASSICAL, State, Tuning, settle, starting

# The most that an accepted step grows, and the range of factors that shortens a rejected one.
_GROWTH, _BACKTRACK = 1.15, (0.05, 0.7)
# Aim a little below the longest step that the measured curvature allows, to avoid rejections.
_MARGIN = 0.8
#: Without a penalty the gradient vanishes, so the error is also relative to this share of x.
SHARE_OF_X = 0.01
_SHORTEST_STEP = 1e-35  # just above underflow in single precision
# Squared column norms that differ by more than this are taken to be in different units. Below it
# one step for all is kept, which is the better choice for parts of an orthogonal transform.
_UNIT_SPREAD = 1e4


@dataclass(frozen=True, kw_only=True)
class ProximalState(State):
    """The iterate, the one before it, and the step size."""

    misfit: Tensor
    gradient: Tensor
    previous: Tensor
    previous_gradient: Tensor
    momentum: Tensor  # Beck and Teboulle's t
    step: Tensor
    longest: Tensor  # the longest step accepted so far, or zero


@dataclass(frozen=True, kw_only=True)
class ScaledState(ProximalState):
    """The state of a descent in which entry ``j`` takes the step ``step / scale_j²``."""

    scale: Tensor


def proximal_update(
    problem: Problem, x: Tensor, gradient: Tensor, step: Tensor, tuning: Tuning = CLASSICAL
) -> Tensor:
    """``prox(x - step · gradient)``, for a ``step`` that broadcasts against ``x``."""
    if tuning is CLASSICAL:
        descended = torch.addcmul(x, step, gradient, value=-1)
        return problem.regularizer.prox(descended, step, problem.bounds)
    if tuning.gradient is not None:
        gradient = tuning.gradient(problem, x, gradient)
    step = step * tuning.step
    descended = torch.addcmul(x, step, gradient, value=-1)
    shrunk = problem.regularizer.prox(descended, step * tuning.threshold, problem.bounds)
    return shrunk if tuning.prox is None else tuning.prox(descended, shrunk)


def at_rest(
    problem: Problem, x: Tensor, misfit: Tensor, gradient: Tensor, step: Tensor
) -> ProximalState:
    """The state at ``x`` with no momentum."""
    return ProximalState(
        **starting(x, misfit + problem.regularizer(x)),
        misfit=misfit,
        gradient=gradient,
        previous=x,
        previous_gradient=gradient,
        momentum=torch.ones_like(misfit),
        step=step,
        longest=torch.zeros_like(misfit),
    )


def feasible(problem: Problem, x: Tensor) -> Tensor:
    """``x``, projected if the penalty is a constraint."""
    return problem.regularizer._feasible(x, problem.bounds)


class ProximalGradient(Solver[ProximalState]):
    """Proximal gradient descent with a step size that each item adapts to its own curvature.

    A step that proves too long is rejected and counts as an iteration, so that no inner loop has
    to wait for the device. If the norms of the model's columns differ more than a hundredfold, a
    solve to a tolerance measures each entry in its column's units.
    """

    _accelerated = False

    def __init__(
        self,
        *,
        step_size: float | None = None,
        max_iter: int = 10_000,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter, tol=tol, progress=progress, callback=callback)
        self.step_size = None if step_size is None else check_number("step_size", step_size)

    def check(self, problem: Problem) -> None:
        require_match(self, problem, "prox")

    def first_state(self, problem: Problem, x: Tensor, tol: float) -> ProximalState:
        state = self.init(problem, x)
        adapts = tol > 0 and self.step_size is None
        return self._scaled(problem, state, column_scale(problem, state.x) if adapts else None)

    def _scaled(self, problem: Problem, state: Any, scale: Tensor | None) -> ProximalState:
        if scale is None or self.step_size is not None:
            return state
        step = _first_step(problem, state.x, state.misfit, state.gradient, scale)
        return ScaledState(**vars(state) | {"step": step, "scale": scale})

    def init(self, problem: Problem, x: Tensor) -> ProximalState:
        x = feasible(problem, x)
        misfit, gradient = problem.value_and_gradient(x)
        if self.step_size is None:
            step = _first_step(problem, x, misfit, gradient)
        else:
            step = torch.full_like(misfit, self.step_size)
        state = at_rest(problem, x, misfit, gradient, step)
        if problem.space is None:
            return state
        parts = problem.space.mean(_column_energies(problem, x))
        return self._scaled(problem, state, positive_metric(parts).sqrt())

    def step(
        self, problem: Problem, state: ProximalState, tuning: Tuning = CLASSICAL
    ) -> ProximalState:
        momentum, anchor, anchor_misfit, anchor_gradient = self._anchor(problem, state, tuning)
        step = state.step
        scale = state.scale if isinstance(state, ScaledState) else None
        steps = per_item(step, anchor) if scale is None else per_item(step, anchor) / scale**2
        x = proximal_update(problem, anchor, anchor_gradient, steps, tuning)
        misfit, gradient = problem.value_and_gradient(x)
        move, change = x - anchor, gradient - anchor_gradient
        weighed = move if scale is None else move * scale
        distance, size = norm(weighed), norm(x if scale is None else x * scale)
        eps = torch.finfo(step.dtype).eps
        tiny = distance <= 2 * eps * size
        load = ratio(dot(change, move), distance**2) * step  # step × curvature along the move
        finite = (misfit + dot(change, change)).isfinite()

        accepted = torch.ones_like(finite)
        next_step = step
        if self.step_size is None:
            accepted = load <= 1
            if not problem.quadratic:
                ceiling = anchor_misfit + dot(anchor_gradient, move) + distance**2 / (2 * step)
                noise = 16 * eps * (misfit.abs() + (misfit.abs() / step).sqrt() * size)
                accepted = accepted & (misfit <= ceiling + noise)
            accepted = (accepted | tiny) & finite
            aim = _MARGIN / load.where(finite, torch.inf).clamp(min=_MARGIN / _GROWTH)
            next_step = step * aim.where(accepted, aim.clamp(*_BACKTRACK)).where(~tiny, 1.0)
        longest = state.longest.maximum(step * accepted)

        with torch.no_grad():
            # This vector lies in the subdifferential of J at x.
            residual = _dual_norm(torch.addcmul(change, move, -1 / steps), scale)
            residual = residual.maximum(eps * size / step / 4)
            reference = _dual_norm(gradient, scale) + SHARE_OF_X * ratio(size, longest)
            error = settle(ratio(residual, reference), tiny)
            exhausted = (distance <= 64 * eps * size) | (step < eps**2 * longest)
            exhausted = exhausted | (step < _SHORTEST_STEP)
            lost = ~finite & exhausted | ~norm(state.gradient).isfinite()
            error = error.where(accepted, torch.inf).masked_fill(lost, torch.nan)
        if self._accelerated:
            # Restart when the step turns against the momentum (O'Donoghue and Candès).
            turn = dot(move if scale is None else weighed * scale, x - state.x)
            momentum = momentum.where(turn >= 0, 1.0)
            momentum = momentum.where(accepted, state.momentum.where(finite, 1.0))
        x, misfit = choose(accepted, x, state.x), choose(accepted, misfit, state.misfit)
        return replace(
            state,
            x=x,
            objective=misfit + problem.regularizer(x),
            error=error,
            stalled=tiny,
            misfit=misfit,
            gradient=choose(accepted, gradient, state.gradient),
            previous=choose(accepted, state.x, state.previous),
            previous_gradient=choose(accepted, state.gradient, state.previous_gradient),
            momentum=momentum,
            step=next_step,
            longest=longest,
        )

    def _anchor(
        self, problem: Problem, state: ProximalState, tuning: Tuning
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The next momentum, and the point to step from with its misfit and gradient."""
        if not self._accelerated:
            return state.momentum, state.x, state.misfit, state.gradient
        momentum = (1 + (1 + 4 * state.momentum**2).sqrt()) / 2
        reach = per_item((state.momentum - 1) / momentum, state.x) * tuning.momentum
        back = -reach.to(state.x.dtype)
        anchor = state.x.lerp(state.previous, back)
        if problem.quadratic and reach[0].numel() == 1:
            # The gradient is affine, and the step control then has no use for the misfit.
            return (
                momentum,
                anchor,
                state.misfit,
                state.gradient.lerp(state.previous_gradient, back),
            )
        anchor = clip(anchor, problem.bounds)  # the model may be undefined outside
        return momentum, anchor, *problem.value_and_gradient(anchor)


def _dual_norm(gradient: Tensor, scale: Tensor | None) -> Tensor:
    return norm(gradient if scale is None else gradient / scale)


@torch.no_grad()
def _column_energies(problem: Problem, x: Tensor) -> Tensor:
    local = problem.linearize(x)
    return column_energy(local, problem.stiffness(local.value))


def column_scale(problem: Problem, x: Tensor) -> Tensor | None:
    """Each column's norm over the largest, for items whose units differ; None if none does."""
    penalty = problem.regularizer
    # The proximal map must allow a step for each entry, and keep its fixed points under it.
    if not (penalty.has_majorizer and (penalty.separable or penalty._is_norm())):
        return None
    energies = penalty.pool(_column_energies(problem, x))
    share = ratio(energies, per_item(energies.flatten(1).amax(1), x))
    # A column that is zero but for rounding would take steps on noise.
    seen = share > torch.finfo(torch.float64).eps ** 1.5
    share = share.where(seen, 1.0)
    mixed = share.flatten(1).amin(1) < 1 / _UNIT_SPREAD
    return share.sqrt().where(per_item(mixed, x), 1.0) if mixed.any() else None


def _first_step(
    problem: Problem, x: Tensor, misfit: Tensor, gradient: Tensor, scale: Tensor | float = 1.0
) -> Tensor:
    """One over the curvature along the gradient, measured over a distance that fits the data."""
    direction = gradient / scale**2
    reach = ratio(misfit.abs(), dot(gradient, direction))
    reach = reach.where(reach > 0, 1.0)
    move = clip(x - per_item(reach / 4, x) * direction, problem.bounds) - x
    trial, turned = problem.value_and_gradient(x + move)
    curvature = dot(turned - gradient, move).where(trial.isfinite(), 0.0).nan_to_num(0.0, 0.0, 0.0)
    return ratio(_MARGIN * dot(move * scale, move * scale), curvature.abs(), reach)
