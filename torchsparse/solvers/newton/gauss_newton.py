"""Levenberg-Marquardt: a direction, a step control and a linear solver."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import dot, energy, per_item, ratio, total
from torchsparse.core.numerics.damping import Damping
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.penalties import L2
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.gradient.reweighted import require_majorizer
from torchsparse.solvers.newton.confirmation import CHECK_STEPS, LONG_TOL
from torchsparse.solvers.newton.continuation import Continuation, Stage
from torchsparse.solvers.newton.geodesic import first_damping, geodesic_step, relative_metric
from torchsparse.solvers.newton.linear_solvers import (
    ConjugateGradient,
    Direct,
    LinearSolver,
    default_linear_solver,
)
from torchsparse.solvers.newton.marquardt import DAMPING, marquardt_step, positive_metric
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import not_finite, rounding_error
from torchsparse.solvers.newton.subproblem import Surrogate
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting
from torchsparse.solvers.verdict import DEFAULT_TOL

# With a direct solver, further passes over a penalised model cost little beside forming it.
_PASSES = 4
# The first damping of a linear or penalised problem, and that of a nonlinear fit as a share of
# the misfit: a longer first step can carry a parameter to where it has no effect.
_FIRST_DAMPING, _FIRST_SHARE = 1e-6, 0.1
# A smooth step adds the linear solver's own least damping, so its rule may go to nearly nothing.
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
# Above this damping a step of conjugate gradients says little about the undamped one.
_SLIGHT_DAMPING = 1e-6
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

    Without a penalty or bounds this is nonlinear least squares with geodesic acceleration. It has
    converged when the undamped step would change neither ``x`` nor the objective. A sparse penalty
    starts heavier and smoothed, which avoids many local minima, and the true objective may rise
    meanwhile. It ends with Newton steps on the support, so zeros are exact.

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
        if problem.penalty is None and not problem.quadratic:
            damping = first_damping(model.misfit, metric, x, _FIRST_SHARE).detach()
        elif _is_smooth(problem) and model.direct:
            damping = 0 * damping
        elif not (problem.penalty is None or isinstance(penalty, L2) or self.continuation is False):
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

    def _checking_model(self, problem: Problem, x: Tensor) -> Model | None:
        used = self._choose(problem, x)
        if not isinstance(used, ConjugateGradient):
            return None
        if used.space == "data":
            return super()._checking_model(problem, x)
        return variant(used, iterations=CHECK_STEPS, tol=LONG_TOL).model(problem, x)

    def step(self, problem: Problem, state: NewtonState, tuning: Tuning = CLASSICAL) -> NewtonState:
        model = self._scheduled(problem, state).model(problem, state.x)
        advance = self._smooth_step if _is_smooth(problem) else self._penalized_step
        return advance(problem, model, state, tuning)

    def _scheduled(self, problem: Problem, state: NewtonState) -> LinearSolver:
        """The linear solver of this iteration.

        Conjugate gradients that restart after a few steps crawl on an ill-conditioned problem,
        and the length that it needs is unknown. So each length gets the same share of the work:
        a solve twice as long comes half as often.
        """
        count, default = state.iteration, self.linear_solver is None and self.explicit is None
        short = default and isinstance(state.linear_solver, ConjugateGradient)
        if not short or count % _LONG_EVERY or not isinstance(problem.penalty, L2 | None):
            return state.linear_solver
        power_of_two = count & -count
        return ConjugateGradient(self.cg_iter * power_of_two, tol=LONG_TOL)

    def _smooth_step(
        self, problem: Problem, model: Model, state: NewtonState, tuning: Tuning
    ) -> NewtonState:
        # Taken before the diagonal, the gradient shares a backward pass with the Jacobian.
        x, gradient, rule = state.x, model.gradient, self.damping or _SMOOTH_DAMPING
        diagonal = metric = positive_metric(model.diagonal()) if model.direct else state.metric
        magnitude = x.detach().abs().maximum(state.magnitude.mul(_MAGNITUDE_MEMORY))
        if isinstance(state.linear_solver, Direct) and not problem.linear:
            metric = relative_metric(diagonal.detach(), magnitude)
        found = geodesic_step(problem, model, state.damping, diagonal, metric, rule, tuning)

        with torch.no_grad():
            # Damping shortens a step wherever x is, so the undamped one is what counts.
            if model.direct:
                step, gain = _undamped(model, gradient, None, diagonal)
            else:
                step = found.velocity
                gain = found.predicted.abs().masked_fill(state.damping > _SLIGHT_DAMPING, torch.inf)
            stride, misfit = total(diagonal * energy(step)).div_(found.size), model.misfit.abs()
            stride.sqrt_().nan_to_num_(0.0, torch.inf).masked_fill_(not_finite(gain), torch.inf)
            relative = (gain / misfit).where(misfit > 0.0, gain).nan_to_num_(torch.inf, torch.inf)
            error, root = stride.mul(_STEP_MARGIN), relative.sqrt_()
            if (looser := self.tolerance(x.dtype) / DEFAULT_TOL[x.dtype.to_real()]) > 1:
                # Any step is short beside a large offset, so a loose tol counts for the step only
                # where the gain is known to be small too.
                error = root.clamp(error, error * looser) if model.direct else error * looser
            error = error.minimum(root.mul(_GAIN_MARGIN))
            if not model.direct:
                error = _gradient_error(model, diagonal).maximum(error)
            flat = found.predicted <= found.noise
            idle = (state.idle + (stride >= state.stride.mul(_SHRINKAGE))).mul_(flat)
            stuck = found.damping >= rule.most
            if model.direct:
                allowed = found.noise.add(misfit, alpha=self.tolerance(x.dtype))
                error.masked_fill_(((idle >= _SETTLED) | stuck) & (gain <= allowed), 0.0)
            else:
                # Steps that the objective cannot resolve may still add up to much of it.
                rounding = (_GRADIENT_ROUNDING * torch.finfo(x.dtype).eps) ** 2 * found.size
                spent = gain <= rounding.add_(misfit, alpha=self.tolerance(x.dtype))
                error = _gradient_error(model, diagonal).where((idle >= _SETTLED) & spent, error)
            lost = found.overflow & (stuck | flat) | not_finite(total(gradient))
        return replace(
            state,
            iteration=state.iteration + 1,
            x=found.x,
            objective=found.misfit,
            error=error.masked_fill_(lost, torch.nan),
            stalled=stuck | (idle > _STALLED),
            damping=found.damping,
            magnitude=magnitude,
            stride=stride,
            idle=idle,
        )

    def _penalized_step(
        self, problem: Problem, model: Model, state: NewtonState, tuning: Tuning
    ) -> NewtonState:
        penalty, rule = problem.regularizer, self.damping or DAMPING
        diagonal = model.diagonal() if model.direct else state.metric
        metric = state.metric.maximum(diagonal)
        factor = per_item(state.factor, state.x) * tuning.threshold
        surrogate = Surrogate(penalty, problem.bounds, state.smoothing, factor)
        advance = marquardt_step(
            problem,
            model,
            surrogate,
            state.damping.clamp(min=rule.least),
            diagonal,
            metric=metric,
            passes=_PASSES if model.direct else 1,
            tuning=tuning,
            rule=rule,
        )
        stage = Stage(state.smoothing, state.least_smoothing, state.factor)
        exact = (total(stage.smoothing) == 0) & (stage.factor == 1)
        idle = (state.idle + (advance.stride >= _SHRINKAGE * state.stride)) * (advance.flat & exact)
        # A small gradient alone can leave an ill-conditioned fit far from its solution.
        error = advance.error.maximum(_STEP_MARGIN * advance.stride * (idle < _SETTLED))
        if model.direct and (problem.penalty is None or isinstance(penalty, L2)):
            exact = exact & self._at_bottom(model, surrogate, positive_metric(diagonal))
        return replace(
            state,
            **self._schedule.advance(penalty, stage)._asdict(),
            iteration=state.iteration + 1,
            x=advance.x,
            objective=advance.misfit + penalty(advance.x),
            error=error.where(exact | error.isnan(), torch.inf),
            stalled=(advance.damping >= rule.most) & (stage.factor == 1) | (idle > _STALLED),
            damping=advance.damping,
            metric=metric,
            stride=advance.stride,
            idle=idle,
        )

    @torch.no_grad()
    def _at_bottom(self, model: Model, surrogate: Surrogate, diagonal: Tensor) -> Tensor:
        """Whether an undamped step on the entries off the bounds has nothing left to gain."""
        x = model.x
        least, free = surrogate.steepest(x, model.gradient)
        _, gain = _undamped(model, least, free, diagonal, surrogate.slope(torch.ones_like(x.real)))
        objective = model.misfit.abs() + total(surrogate.elementwise(x))
        noise = rounding_error(objective, total(diagonal * energy(x)) + model.data_energy())
        return gain <= noise + self.tolerance(x.dtype) * objective


def _is_smooth(problem: Problem) -> bool:
    return problem.penalty is None and problem.bounds is None


def _undamped(
    model: Model,
    gradient: Tensor,
    free: Tensor | None,
    diagonal: Tensor,
    ridge: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton step, and the decrease that it predicts; NaN if the solve fails."""
    shift = diagonal.mul(model.least_damping)
    step = model.inverse(shift if ridge is None else shift + ridge, free, diagonal)(gradient)
    return step, dot(gradient, step).abs().mul(0.5)


def _gradient_error(model: Model, diagonal: Tensor) -> Tensor:
    """The gradient in column units, relative to the size of ``x`` and of the residual."""
    reference = 1e-4 * total(diagonal * energy(model.x)) + 2 * model.misfit.abs()
    return ratio(total(energy(model.gradient) / diagonal), reference).sqrt()
