"""Limited-memory BFGS."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import choose, dot, energy, per_item, ratio, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.newton.background import background_term
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import rounding_error
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting

# Armijo's share of the predicted decrease that a step must reach.
_SUFFICIENT = 1e-4
# The range by which a rejected step is shortened, and the growth of one that met no curvature.
_BACKTRACK, _GROWTH = (0.1, 0.5), 4.0
# Iterations in a row without a smaller gradient or a measurable gain, after which an item stalls.
_PATIENCE = 50
# The gradient cannot be resolved below this many eps of the size of x.
_FLOOR = 10.0

Pair = tuple[Tensor, Tensor, Tensor]  # a step, the change of the gradient, one over their product


@dataclass(frozen=True, kw_only=True)
class LBFGSState(State):
    """The gradient, the latest correction pairs, and the line search."""

    gradient: Tensor
    metric: Tensor  # the diagonal of the Gauss-Newton matrix at the start, or ones
    pairs: tuple[Pair, ...]
    scale: Tensor  # of the first approximation of the inverse Hessian
    length: Tensor
    least_gradient: Tensor
    idle: Tensor

    def select(self, index: Tensor) -> "LBFGSState":
        pairs = tuple((s[index], y[index], r[index]) for s, y, r in self.pairs)
        return replace(super().select(index), pairs=pairs)


class LBFGS(Solver[LBFGSState]):
    """Nocedal's quasi-Newton method, for large smooth problems whose gradient is the whole cost.

    An iteration takes one gradient. A step that fails Armijo's test is tried again, shorter, in the
    next one. It takes smooth terms, any loss, and ``L2`` or a smooth penalty. Within bounds, the
    step is that of the entries which no bound holds, projected onto the box (Bertsekas, 1982).

    Args:
        memory: The correction pairs that are kept.
        preconditioner: A symmetric positive definite function that approximates the inverse Hessian
            up to a factor. By default it is the covariance of a background term, or else the
            inverse diagonal of the Gauss-Newton matrix at the start.
        max_iter, tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torchsparse as ts
        >>> y = torch.tensor([[1.0, 2.0]]).exp()
        >>> LBFGS()(ts.Problem(torch.exp, y, shape=(2,))).x.round(decimals=3)
        tensor([[1., 2.]])
    """

    def __init__(
        self,
        *,
        memory: int = 10,
        preconditioner: Operator | None = None,
        max_iter: int = 5000,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter, tol=tol, progress=progress, callback=callback)
        if preconditioner is not None and not callable(preconditioner):
            raise TypeError(f"preconditioner must be callable or None, found {preconditioner!r}")
        self.memory = check_count("memory", memory)
        self.preconditioner = preconditioner

    def check(self, problem: Problem) -> None:
        if not problem.regularizer._is_ridge():
            raise ValueError(
                "LBFGS needs a smooth problem, with no penalty but L2 or one that is given by its "
                "value alone; use GaussNewton or FISTA"
            )

    def _given(self, problem: Problem, x: Tensor) -> Operator | None:
        """The preconditioner, unless it is the diagonal one."""
        term = background_term(problem)
        if self.preconditioner is not None or term is None:
            return self.preconditioner
        factor = term.factor(x)
        if factor is None or factor.scale is not None:
            return None
        return factor.multiply

    def init(self, problem: Problem, x: Tensor) -> LBFGSState:
        objective, gradient = _evaluate(problem, x)
        metric, precondition = torch.ones_like(x.real), self._given(problem, x)
        if precondition is None:
            ridge = problem.regularizer.majorizer(metric)
            metric = positive_metric(Model(problem, x).diagonal() + ridge)
        pull = _unheld(problem, x, gradient)[0]
        slope = dot(pull, pull / metric if precondition is None else precondition(pull))
        # No sum of squares falls by more than its value, which bounds the first step.
        scale = ratio(objective.abs(), slope, 1.0).clamp(max=1)
        return LBFGSState(
            **starting(x, objective),
            gradient=gradient,
            metric=metric,
            pairs=(),
            scale=scale.where(scale > 0, 1.0),
            length=torch.ones_like(objective),
            least_gradient=slope,
            idle=torch.zeros_like(objective),
        )

    def step(self, problem: Problem, state: LBFGSState, tuning: Tuning = CLASSICAL) -> LBFGSState:
        precondition = self._given(problem, state.x) or state.metric.reciprocal().mul
        direction = _two_loop(state, *_unheld(problem, state.x, state.gradient), precondition)
        decrement = dot(state.gradient, direction)
        step = -per_item(state.length, direction) * direction * tuning.step
        x = clip(state.x + step, problem.bounds)
        if problem.bounds is not None:
            step = step.where(x == state.x + step, x - state.x)
        objective, gradient = _evaluate(problem, x)
        start, end = dot(state.gradient, step), dot(gradient, step)
        curvature, change = end - start, gradient - state.gradient
        size = total(state.metric * energy(state.x))
        noise, gain = rounding_error(state.objective, size), state.objective - objective
        finite = (objective + end).isfinite()
        # Below the rounding of the objective its slopes still tell the decrease (Hager and Zhang).
        estimated = gain.where(gain.abs() > noise, -(start + end) / 2)
        accepted = finite & (estimated >= _SUFFICIENT * start.abs())
        useful = accepted & (curvature > 0)

        zero = torch.zeros_like(step)
        step, change = choose(useful, step, zero), choose(useful, change, zero)
        pair = step, change, ratio(useful.to(curvature), curvature.where(useful, 0.0))
        moved = change if problem.bounds is None else change * (step != 0)
        scale = ratio(curvature.where(useful, 0.0), dot(moved, precondition(moved)), state.scale)
        shorter = ratio(start.abs(), 2 * (start.abs() - gain)).nan_to_num(0.0).clamp(*_BACKTRACK)
        length = state.length * torch.where(accepted, _GROWTH, shorter)
        x = choose(accepted, x, state.x)
        gradient = choose(accepted, gradient, state.gradient)
        objective = objective.where(accepted, state.objective)

        with torch.no_grad():
            pull = _unheld(problem, x, gradient)[0]
            slope = dot(pull, precondition(pull))
            eps = torch.finfo(slope.dtype).eps
            # Both the gradient and the quasi-Newton step must be small, against the residual or,
            # where that vanishes, against its rounding error.
            floor = _FLOOR * eps / (self.tolerance(x.dtype) + eps)
            reference = objective.abs() + floor**2 * size
            error = ratio(decrement.abs().maximum(slope * scale.clamp(min=1)), reference).sqrt()
            progress = (slope < state.least_gradient) | (accepted & (gain > noise))
            idle = (state.idle + 1) * ~progress
            stuck = length < eps**2
            lost = ~finite & (stuck | (idle >= _PATIENCE)) | ~total(state.gradient).isfinite()
        return replace(
            state,
            x=x,
            objective=objective,
            error=error.masked_fill(lost, torch.nan),
            stalled=stuck | (idle >= _PATIENCE),
            gradient=gradient,
            pairs=(*state.pairs, pair)[-self.memory :],
            scale=scale,
            length=length.where(~useful, 1.0),
            least_gradient=slope.where(progress, state.least_gradient),
            idle=idle,
        )


def _evaluate(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    misfit, gradient = problem.value_and_gradient(x)
    if problem.penalty is None:
        return misfit, gradient
    return misfit + problem.penalty(x), gradient + problem.penalty.majorizer(x) * x.sgn()


def _unheld(problem: Problem, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
    """The gradient without the entries that it presses against a bound, and the rest's mask."""
    if problem.bounds is None:
        return gradient, None
    free = torch.where(gradient > 0, x > problem.bounds[0], x < problem.bounds[1])
    return gradient * free, free


def _two_loop(
    state: LBFGSState, gradient: Tensor, free: Tensor | None, precondition: Operator
) -> Tensor:
    """The approximate inverse Hessian of the entries ``free``, times the gradient."""
    direction, weights, pairs = gradient, [], state.pairs
    if free is not None:
        masked = [(step * free, change * free) for step, change, _ in pairs]
        pairs = tuple((s, y, ratio(torch.ones_like(state.scale), dot(s, y))) for s, y in masked)
    for step, change, inverse in reversed(pairs):
        weights.append(per_item(inverse * dot(step, direction), step))
        direction = direction.addcmul(weights[-1], change, value=-1)
    direction = precondition(direction) * per_item(state.scale, direction)
    direction = direction if free is None else direction * free
    for (step, change, inverse), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction.addcmul(
            weight - per_item(inverse * dot(change, direction), step), step
        )
    return direction
