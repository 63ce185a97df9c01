"""Levenberg-Marquardt: a direction, a step control and a linear solver."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import dot, energy, per_item, ratio, total
from torchsparse.core.numerics.damping import Damping
from torchsparse.core.penalty import NO_PENALTY, clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.gradient.reweighted import require_majorizer
from torchsparse.solvers.newton.confirmation import CHECK_STEPS, LONG_TOL
from torchsparse.solvers.newton.continuation import Continuation, Stage
from torchsparse.solvers.newton.geodesic import relative_metric
from torchsparse.solvers.newton.linear_solvers import (
    ConjugateGradient,
    Direct,
    LinearSolver,
    default_linear_solver,
)
from torchsparse.solvers.newton.marquardt import DAMPING, Advance, marquardt_step, positive_metric
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.subproblem import Surrogate
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting
from torchsparse.solvers.verdict import DEFAULT_TOL

# With a direct solver, further passes over a penalised model cost little beside forming it.
_PASSES = 4
# The first damping of a linear or penalised problem, and that of a nonlinear fit as a share of
# the misfit: a longer first step can carry a parameter to where it has no effect.
_FIRST_DAMPING, _FIRST_SHARE = 1e-6, 0.1
# Without a penalty a step adds the linear solver's least damping, so its own may go to nothing.
_SMOOTH_DAMPING = Damping(restart=1e-8, least=1e-24)
# The size of an entry fades by this factor an iteration, so that it can pass through zero.
_MAGNITUDE_MEMORY = 0.7
# Convergence is linear where residuals are large, so the last step understates what remains.
_STEP_MARGIN, _GAIN_MARGIN = 100.0, 30.0
# Steps are lost in rounding once they shrink by less than this. After a few the answer is judged,
# and after many more the item has stalled.
_SHRINKAGE, _SETTLED, _STALLED = 0.9, 2.0, 20.0
# A predicted gain is rounding if an error of so many eps in x explains it.
_GRADIENT_ROUNDING = 2.0
# One solve by the default conjugate gradients in so many is a long one.
_LONG_EVERY = 8


@dataclass(frozen=True, kw_only=True)
class NewtonState(State):
    """The iterate, the damping, and how far the continuation has come."""

    linear_solver: LinearSolver
    iteration: int = 1  # the number of the next one
    damping: Tensor
    metric: Tensor  # the diagonal of the model; under a penalty, Moré's largest so far
    magnitude: Tensor  # the recent size of each entry
    smoothing: Tensor
    least_smoothing: Tensor
    factor: Tensor
    stride: Tensor  # the relative length of the last step
    idle: Tensor  # steps that did not shorten, since the gain was lost in rounding


class GaussNewton(Solver[NewtonState]):
    """Minimise the linearised objective under Levenberg-Marquardt damping.

    With the gradient ``g`` and the Gauss-Newton matrix ``H = Dhᵀ C Dh`` of the smooth part, the
    direction minimises ``<g, d> + <d, (H + λ D) d> / 2 + penalty(x + d)`` within the bounds. The
    step control compares the true decrease with the predicted one, to accept the step and set
    ``λ``. ``D`` is a diagonal metric, so the units of the unknowns do not matter.

    Without a penalty this is nonlinear least squares with geodesic acceleration. A sparse penalty
    starts heavier and smoothed, which avoids many local minima, and the true objective may rise
    meanwhile. It ends with Newton steps on the support, so zeros are exact.

    An item has converged when the undamped step would lower the objective by less than
    ``(tol / 30)²`` of it, or would change ``x`` by less than a hundredth of ``tol`` or of its
    default. Once the steps are lost in rounding and have ceased to shrink, a gain below ``tol`` of
    the objective is enough. Conjugate gradients and kinks leave the undamped step unknown; there
    the damped one stands in, and the relative subgradient must be at most ``tol`` as well.

    Args:
        linear_solver: ``Direct``, ``ConjugateGradient`` or ``BlockTridiagonal``. By default the
            size of one item decides between the first two; a large 4D-Var window takes the third.
        explicit: Short for ``Direct()`` if true, and for ``ConjugateGradient(cg_iter)`` if false.
        cg_iter: The steps of the default conjugate gradients. Without a sparse penalty,
            every eighth iteration may take more.
        continuation: A ``Continuation``, or whether to use the default one. By default it is on for
            items that start at zero, and off for the others, whose starting point it would lose.
        damping: The rule for ``λ``, a ``Damping``.
        max_iter, tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torchsparse as ts
        >>> y = torch.tensor([[1.0, 2.0]]).exp()
        >>> GaussNewton()(ts.Problem(torch.exp, y, shape=(2,))).x.round(decimals=3)
        tensor([[1., 2.]])
    """

    def __init__(
        self,
        *,
        explicit: bool | None = None,
        cg_iter: int = 20,
        continuation: bool | Continuation | None = None,
        max_iter: int = 300,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
        linear_solver: LinearSolver | None = None,
        damping: Damping | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter, tol=tol, progress=progress, callback=callback)
        if linear_solver is not None and not isinstance(linear_solver, LinearSolver):
            raise TypeError(
                "linear_solver must be solvers.Direct(), ConjugateGradient() or "
                f"BlockTridiagonal(), found {linear_solver!r}"
            )
        if linear_solver is not None and explicit is not None:
            raise ValueError("explicit names a linear solver too; give only one of the two")
        self.explicit = explicit
        self.cg_iter = check_count("cg_iter", cg_iter)
        self.continuation = continuation
        self.linear_solver = linear_solver
        self.damping = damping

    def __setstate__(self, state: dict[str, object]) -> None:
        if "damping" not in state:  # pickled by release 0.1
            state = {**state, "linear_solver": None, "damping": None}
        super().__setstate__(state)

    def check(self, problem: Problem) -> None:
        require_majorizer(self, problem)

    def _choose(self, problem: Problem, x: Tensor) -> LinearSolver:
        if self.linear_solver is not None:
            return self.linear_solver
        if self.explicit is None:
            return default_linear_solver(problem, x, ConjugateGradient(self.cg_iter))
        return Direct() if self.explicit else ConjugateGradient(self.cg_iter)

    @property
    def _schedule(self) -> Continuation:
        return self.continuation if isinstance(self.continuation, Continuation) else Continuation()

    def init(self, problem: Problem, x: Tensor) -> NewtonState:
        linear_solver, penalty = self._choose(problem, x), problem.regularizer
        model = linear_solver.model(problem, x)
        linear_solver.verify(model)
        metric = positive_metric(model.diagonal())
        stage = Stage(0 * metric, 0 * metric, torch.ones_like(model.misfit))
        damping = torch.full_like(model.misfit, _FIRST_DAMPING)
        if penalty is NO_PENALTY and not problem.quadratic:
            # Moving x by its own size then costs that share of the misfit.
            size = total(metric * energy(x)) / 2 + model.misfit.abs()
            damping = _FIRST_SHARE * ratio(model.misfit.abs(), size, 1.0).detach()
        elif penalty is NO_PENALTY and problem.bounds is None and model.direct:
            damping = 0 * damping
        elif not (penalty._is_ridge() or self.continuation is False):
            wanted = (total(x != clip(0 * x, problem.bounds)) == 0) | bool(self.continuation)
            stage = self._schedule.start(penalty, x, model.gradient, metric, wanted)
        return NewtonState(
            **starting(x, model.misfit + penalty(x)),
            **stage._asdict(),
            linear_solver=linear_solver,
            damping=damping,
            metric=metric,
            magnitude=x.detach().abs(),
            stride=torch.full_like(damping, torch.inf),
            idle=torch.zeros_like(damping),
        )

    def _checking_model(self, problem: Problem, x: Tensor, widened: bool) -> Model | None:
        used = self._choose(problem, x)
        if not isinstance(used, ConjugateGradient):
            return used.model(problem, x) if widened else None
        if used.space == "data":
            return super()._checking_model(problem, x, widened)
        return variant(used, iterations=CHECK_STEPS, tol=LONG_TOL).model(problem, x)

    def step(self, problem: Problem, state: NewtonState, tuning: Tuning = CLASSICAL) -> NewtonState:
        model = self._scheduled(problem, state).model(problem, state.x)
        penalty = problem.regularizer
        # Taken before the diagonal, the gradient shares a backward pass with the Jacobian.
        x, _ = state.x, model.gradient
        changes: dict[str, Any] = {}
        diagonal = model.diagonal() if model.direct else state.metric
        units = positive_metric(diagonal)
        curved = penalty is NO_PENALTY and model.direct and not (problem.linear or model.hessians)
        if penalty is NO_PENALTY:
            rule, surrogate = self.damping or _SMOOTH_DAMPING, Surrogate(penalty, problem.bounds)
            metric = None
            if isinstance(state.linear_solver, Direct) and curved:
                changes["magnitude"] = x.detach().abs().maximum(state.magnitude * _MAGNITUDE_MEMORY)
                metric = relative_metric(units.detach(), changes["magnitude"])
        else:
            rule, factor = self.damping or DAMPING, per_item(state.factor, x) * tuning.threshold
            surrogate = Surrogate(penalty, problem.bounds, state.smoothing, factor)
            stage = Stage(state.smoothing, state.least_smoothing, state.factor)
            changes = self._schedule.advance(penalty, stage)._asdict()
            metric = changes["metric"] = state.metric.maximum(diagonal)
        advance = marquardt_step(
            problem,
            model,
            surrogate,
            state.damping if penalty is NO_PENALTY else state.damping.clamp(min=rule.least),
            diagonal,
            metric=metric,
            units=units,
            passes=_PASSES if model.direct else 1,
            tuning=tuning,
            rule=rule,
            geodesic=curved,
        )
        stuck = advance.damping >= rule.most
        error, stride, idle = self._progress(model, surrogate, units, state, advance, stuck)
        objective = advance.misfit
        if penalty is not NO_PENALTY:
            final = (total(state.smoothing) == 0) & (state.factor == 1)  # the continuation is over
            error, idle, stuck = error.where(final, torch.inf), idle * final, stuck & final
            objective = objective + penalty(advance.x)
        return replace(
            state,
            **changes,
            iteration=state.iteration + 1,
            x=advance.x,
            objective=objective,
            error=error.masked_fill_(advance.lost, torch.nan),
            stalled=stuck | (idle > _STALLED),
            damping=advance.damping,
            stride=stride,
            idle=idle,
        )

    @torch.no_grad()
    def _progress(
        self,
        model: Model,
        surrogate: Surrogate,
        units: Tensor,
        state: NewtonState,
        advance: Advance,
        stuck: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The stopping rule: the error, the relative length of the step, and the idle steps."""
        if exact := model.direct and surrogate.penalty._is_ridge():
            stride, gain = _undamped(model, surrogate, units, advance.size)
        else:
            stride, gain = advance.stride, advance.predicted.abs()
        tol, real = self.tolerance(stride.dtype), stride.dtype
        objective, gain = state.objective.abs(), gain.nan_to_num(torch.inf, torch.inf)
        # Any step is short beside a large offset, so a loose tol does not count for its length.
        length = stride.masked_fill(gain.isinf(), torch.inf) * max(1.0, tol / DEFAULT_TOL[real])
        share = (gain / objective).where(objective > 0.0, gain)
        error = length.mul_(_STEP_MARGIN).minimum(share.sqrt_().mul_(_GAIN_MARGIN))
        idle = (state.idle + (stride >= state.stride.mul(_SHRINKAGE))).mul_(advance.flat)
        rounding = advance.scale.mul((_GRADIENT_ROUNDING * torch.finfo(real).eps) ** 2)
        error.masked_fill_(
            ((idle >= _SETTLED) | stuck) & (gain <= rounding.add_(objective, alpha=tol)), 0.0
        )
        if not exact:
            error = error.maximum(advance.error.nan_to_num(torch.inf, torch.inf))
        return error, stride, idle

    def _scheduled(self, problem: Problem, state: NewtonState) -> LinearSolver:
        """The linear solver of this iteration.

        Conjugate gradients that restart after a few steps crawl on an ill-conditioned problem,
        and the length that it needs is unknown. So each length gets the same share of the work:
        a solve twice as long comes half as often.
        """
        count, default = state.iteration, self.linear_solver is None and self.explicit is None
        short = default and isinstance(state.linear_solver, ConjugateGradient)
        if not short or count % _LONG_EVERY or not problem.regularizer._is_ridge():
            return state.linear_solver
        power_of_two = count & -count
        return ConjugateGradient(self.cg_iter * power_of_two, tol=LONG_TOL)


def _undamped(
    model: Model, surrogate: Surrogate, diagonal: Tensor, size: Tensor
) -> tuple[Tensor, Tensor]:
    """The relative length of the Gauss-Newton step off the bounds, and the gain it predicts."""
    gradient, free, shift = model.gradient, None, diagonal.mul(model.least_damping)
    if surrogate.penalty is not NO_PENALTY or surrogate.bounds is not None:
        gradient, free = surrogate.steepest(model.x, gradient)
        shift = shift + surrogate.penalty.majorizer(torch.ones_like(diagonal))
    step = model.inverse(shift, free, diagonal)(gradient)
    stride = total(diagonal * energy(step)).div_(size).sqrt_().nan_to_num_(0.0, torch.inf)
    return stride, dot(gradient, step).abs().mul(0.5)
