"""Limited-memory BFGS."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import as_real, choose, dot, energy, per_item, ratio, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.consistency import matches
from torchsparse.solvers.gradient import counts
from torchsparse.solvers.gradient.orthant import Face, Relaxed
from torchsparse.solvers.gradient.secants import inverse_product, normalised, reduced_step
from torchsparse.solvers.newton.background import background_term
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import not_finite, rounding_error
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting

# Armijo's share of the predicted decrease that a step must reach.
_SUFFICIENT = 1e-4
# The range by which a rejected step is shortened, and the growth of one that met no curvature.
_BACKTRACK, _GROWTH = (0.1, 0.5), 4.0
# Iterations in a row without a smaller gradient or a measurable gain, after which an item stalls.
_PATIENCE = 50
# The gradient cannot be resolved below this many eps of the size of x.
_FLOOR = 10.0
# The diagonal is measured again after so many iterations, and whenever their number has doubled.
_FIRST_RENEWAL = counts.STAGE * counts.STAGES


class Evaluation(NamedTuple):
    """A smooth function at a point, with the value of the function that it stands in for."""

    misfit: Tensor
    gradient: Tensor
    actual: Tensor


#: A further smooth summand of the objective.
Extra = Callable[[Tensor], Evaluation]


@dataclass(frozen=True, kw_only=True)
class LBFGSState(State):
    """The smooth part and its gradient, the latest correction pairs, and the line search."""

    count: int = 0
    misfit: Tensor
    gradient: Tensor
    actual: Tensor
    background: Tensor | None = None  # while a fit to counts is opening
    metric: Tensor  # the diagonal of the Gauss-Newton matrix, or ones
    steps: Tensor
    changes: Tensor
    scale: Tensor  # of the first approximation of the inverse Hessian
    length: Tensor
    factor: Tensor  # of a sparse penalty, which the continuation lowers to one
    least_gradient: Tensor
    idle: Tensor


S = TypeVar("S", bound=LBFGSState)


class LBFGS(Solver[LBFGSState]):
    """Nocedal's quasi-Newton method, for large problems whose gradient is the whole cost.

    An iteration takes one gradient. A step that fails Armijo's test is tried again, shorter, in the
    next one. It takes smooth terms, any loss, bounds, and ``L2`` or a smooth penalty. On a real
    unknown it also takes ``L1``, ``LogSum`` and other separable penalties with a majoriser. A step
    then stays within one orthant, so zeros are exact. From a start at zero such a penalty begins
    heavier, and a nonlinear fit to ``Poisson`` counts from a distant start begins with a
    background. Both avoid local minima, and the true objective may rise meanwhile.

    Args:
        memory: The correction pairs that are kept.
        preconditioner: A symmetric positive definite function that approximates the inverse Hessian
            up to a factor. By default it is the covariance of a background term, or else the
            inverse diagonal of the Gauss-Newton matrix, which is renewed now and then.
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

    @staticmethod
    def takes(problem: Problem, complex_unknown: bool) -> bool:
        """Whether the problem's own penalty is smooth within each orthant."""
        penalty = problem.regularizer
        sparse = penalty.separable and penalty.has_majorizer and not complex_unknown
        return penalty._is_ridge() or (sparse and matches(problem, "majorizer"))

    def check(self, problem: Problem) -> None:
        self._require(problem, complex_unknown=False)  # the start tells the rest

    def _require(self, problem: Problem, complex_unknown: bool) -> None:
        if not self.takes(problem, complex_unknown):
            raise ValueError(
                "LBFGS needs a smooth penalty, or a real unknown and a separable penalty with a "
                f"majoriser, found {type(problem.penalty).__name__}; use GaussNewton or FISTA"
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
        self._require(problem, x.is_complex())
        penalty, given, model = problem.regularizer, self._given(problem, x), Model(problem, x)
        misfit, gradient = model.misfit, model.gradient
        metric = _metric(problem, x, model) if given is None else torch.ones_like(x.real)
        objective, one = misfit + penalty(x), torch.ones_like(misfit)
        pull = Relaxed(problem, metric, one).face(x, gradient).pull
        slope = dot(pull, pull / metric if given is None else given(pull))
        # No sum of squares falls by more than its value, which bounds the first step.
        scale = ratio(objective.abs(), slope, 1.0).clamp(max=1)
        void = torch.zeros_like(as_real(x))[:, None]
        return LBFGSState(
            **starting(x, objective),
            misfit=misfit,
            gradient=gradient,
            actual=misfit,
            metric=metric,
            steps=void,
            changes=void,
            scale=scale.where(scale > 0, 1.0),
            length=one,
            factor=one,
            least_gradient=slope,
            idle=torch.zeros_like(objective),
        )

    def first_state(self, problem: Problem, x: Tensor, tol: float) -> LBFGSState:
        state = self.init(problem, x)
        penalty = Relaxed(problem, state.metric, state.factor)
        background = counts.first_background(problem, state.misfit.minimum(state.least_gradient))
        factor = penalty.first_factor(x, penalty.face(x, state.gradient))
        return replace(state, factor=factor, background=background)

    def step(self, problem: Problem, state: LBFGSState, tuning: Tuning = CLASSICAL) -> LBFGSState:
        return self.advance(problem, state, tuning)[0]

    @staticmethod
    def refreshed(problem: Problem, state: S, extra: Extra | None) -> S:
        """The state after a change of the smooth function. The pairs stay."""
        return replace(state, **_evaluate(problem, state.x, state.background, extra)._asdict())

    def advance(
        self,
        problem: Problem,
        state: S,
        tuning: Tuning = CLASSICAL,
        *,
        extra: Extra | None = None,
        stiffness: Tensor | None = None,
    ) -> tuple[S, Tensor]:
        """A step, and which items moved. ``stiffness`` is the diagonal curvature of ``extra``."""
        stage, since = divmod(state.count, counts.STAGE)
        if state.background is not None and since == 0:
            background = counts.lowered(state.background, stage) if stage else state.background
            state = self.refreshed(problem, replace(state, background=background), extra)
        given, (rounds, rest) = self._given(problem, state.x), divmod(state.count, _FIRST_RENEWAL)
        if given is None and not (problem.quadratic or rest) and rounds.bit_count() == 1:
            metric = _metric(problem, state.x)
            change = (metric / state.metric).log().flatten(1).mean(1).exp()
            state = replace(state, metric=metric, scale=state.scale * change)
        metric, relaxed = state.metric, state.factor > 1
        if state.background is not None:
            # Entries that the data hardly see would take long steps, and absorb the early misfit.
            metric = metric.where(per_item(state.background == 0, metric), evened(problem, metric))
            relaxed = relaxed | (state.background > 0)
        metric = metric if stiffness is None else metric + stiffness
        penalty = Relaxed(problem, metric, state.factor)
        precondition = given or metric.reciprocal().mul
        face = penalty.face(state.x, state.gradient)
        direction = _direction(state, face, precondition, metric if given is None else None)
        step = per_item(state.length, direction) * tuning.step * direction
        x = clip(ahead := state.x + step, face.limits)
        if face.limits is not None:
            step = step.where(x == ahead, x - state.x)
        misfit, gradient, actual = _evaluate(problem, x, state.background, extra)
        change = gradient - state.gradient + penalty.turn(face, state.x, x)
        start, curvature = dot(face.pull, step), dot(change, step)
        size = total(metric * energy(state.x))
        noise = rounding_error(state.objective, size)
        gain = state.misfit - misfit + penalty.decrease(state.x, x)
        broken = not_finite(gain + curvature)
        # Below the rounding of the objective its slopes still tell the decrease (Hager and Zhang).
        estimated = gain.where(gain.abs() > noise, -start - curvature / 2)
        accepted = ~broken & (estimated >= _SUFFICIENT * start.abs())
        useful = accepted & (curvature > 0)

        zero = torch.zeros_like(step)
        step, change = choose(useful, step, zero), choose(useful, change, zero)
        pair = normalised(as_real(step)[:, None], as_real(change)[:, None])
        steps, changes = (
            torch.cat([old[:, max(0, old.shape[1] + 1 - self.memory) :], new], 1)
            for old, new in zip((state.steps, state.changes), pair, strict=True)
        )
        moved = change if face.limits is None else change * (step != 0)
        scale = ratio(curvature.where(useful, 0.0), dot(moved, precondition(moved)), state.scale)
        shorter = ratio(start.abs(), 2 * (start.abs() - gain)).nan_to_num(0.0).clamp(*_BACKTRACK)
        length = state.length * torch.where(accepted, _GROWTH, shorter)
        x, gradient = choose(accepted, x, state.x), choose(accepted, gradient, state.gradient)
        actual = actual.where(accepted, state.actual)
        objective = actual if problem.penalty is None else actual + problem.regularizer(x)

        with torch.no_grad():
            reached = penalty.face(x, gradient)
            slope = dot(reached.pull, precondition(reached.pull))
            eps = torch.finfo(slope.dtype).eps
            # Both the gradient and the quasi-Newton step must be small, against the residual or,
            # where that vanishes, against its rounding error.
            floor = _FLOOR * eps / (self.tolerance(x.dtype) + eps)
            reference = objective.abs() + floor**2 * size
            decrement = dot(face.pull, direction).abs().maximum(slope * scale.clamp(min=1))
            error = ratio(decrement, reference).sqrt().masked_fill(relaxed, torch.inf)
            progress = (slope < state.least_gradient) | (accepted & (gain > noise)) | relaxed
            idle = (state.idle + 1) * ~progress
            stalled = (length < eps**2) | (idle >= _PATIENCE)
            lost = broken & stalled | not_finite(total(as_real(state.gradient)))
        following = replace(
            state,
            x=x,
            objective=objective,
            error=error.masked_fill(lost, torch.nan),
            stalled=stalled,
            count=state.count + 1,
            misfit=misfit.where(accepted, state.misfit),
            gradient=gradient,
            actual=actual,
            steps=steps,
            changes=changes,
            scale=scale,
            length=length.where(~(useful | accepted & (start == 0)), 1.0),
            factor=penalty.next_factor(reached),
            least_gradient=slope.where(progress, state.least_gradient),
            idle=idle,
        )
        return following, accepted


def evened(problem: Problem, metric: Tensor) -> Tensor:
    """The mean of the metric over each unknown, which broadcasts against it."""
    if problem.space is not None:
        return problem.space.mean(metric)
    return per_item(metric.flatten(1).mean(1), metric)


def _metric(problem: Problem, x: Tensor, model: Model | None = None) -> Tensor:
    """The diagonal of the Gauss-Newton matrix, for which the problem's ``model`` may be at hand."""
    if (usual := counts.typical(problem)) is not problem or model is None:
        model = Model(usual, x)
    diagonal, penalty = model.diagonal(), problem.regularizer
    ridge = penalty.majorizer(torch.ones_like(diagonal)) if penalty._is_ridge() else 0.0
    return positive_metric(diagonal + ridge)


def _evaluate(
    problem: Problem, x: Tensor, background: Tensor | None, extra: Extra | None
) -> Evaluation:
    local = problem.linearize(x)
    stage = problem if background is None else counts.with_background(problem, background)
    misfit, gradient = stage.cost(local.value), local.vjp(stage.slope(local.value))
    own = Evaluation(misfit, gradient, misfit if stage is problem else problem.cost(local.value))
    return own if extra is None else Evaluation(*map(torch.add, own, extra(x)))


def _direction(
    state: LBFGSState, face: Face, precondition: Operator, metric: Tensor | None
) -> Tensor:
    """The step of the free entries. ``metric`` is given if it is what preconditions."""
    S, Y, scale = state.steps, state.changes, per_item(state.scale, state.x)
    if (free := face.free) is None:
        return inverse_product(S, Y, lambda v: scale * precondition(v), -face.pull)
    if metric is None:
        S, Y = normalised(S * free.flatten(1)[:, None], Y * free.flatten(1)[:, None])
        return inverse_product(S, Y, lambda v: scale * precondition(v) * free, -face.pull)
    # An entry that the diagonal step takes to a limit goes there, and the others allow for that.
    first = scale / metric
    plain = -first * face.pull
    reached = clip(ahead := state.x + plain, face.limits)
    plain = plain.where(inside := reached == ahead, reached - state.x)
    step = reduced_step(S, Y, first, plain, free & inside)
    return choose(dot(face.pull, step) < 0, step, plain)
