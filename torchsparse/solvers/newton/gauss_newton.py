"""Levenberg-Marquardt with continuation on the penalty."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.batch import as_real, norm, per_item, ratio, total
from torchsparse.core.checks import check_count
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.penalties import L2
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.gradient.reweighted import require_majorizer
from torchsparse.solvers.newton.marquardt import marquardt_step, positive_metric
from torchsparse.solvers.newton.quadratic import ExplicitModel, Model, is_small
from torchsparse.solvers.newton.subproblem import Surrogate
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting

# The continuation starts at this share of the weight that would keep every entry at zero.
_FIRST_WEIGHT = 0.5
# Factors per iteration. The weight falls faster once the rounding is gone.
_WEIGHT_DECAY, _LATE_WEIGHT_DECAY, _SMOOTHING_DECAY = 0.5, 0.2, 0.5
_LAST_SMOOTHING = 5e-4
# With an explicit Jacobian, further linear solves cost little beside forming it.
_PASSES = 4


@dataclass(frozen=True, kw_only=True)
class NewtonState(State):
    """The iterate, the damping, and how far the continuation has come."""

    damping: Tensor
    metric: Tensor  # Moré's scaling: the largest diagonal of the model so far
    smoothing: Tensor
    least_smoothing: Tensor
    boost: Tensor
    stride: Tensor
    idle: Tensor  # steps that did not shorten, since the gain was lost in rounding


class GaussNewton(Solver[NewtonState]):
    """Minimise the linearised misfit plus the penalty, under Levenberg-Marquardt damping.

    Without a penalty this is nonlinear least squares. With a sparse one it starts from a heavier
    and rounded version, which avoids many local minima, and relaxes that to the penalty itself.
    It ends with Newton steps on the support, so zeros are exact. During the continuation the
    true objective may rise.

    Args:
        explicit: Form each Jacobian and solve in the smaller of data and unknown space, or use
            matrix-free conjugate gradients. By default the size of one item decides.
        cg_iter: Conjugate-gradient steps in each matrix-free iteration.
        continuation: By default on for items that start at zero, and off for the others, whose
            starting point it would lose.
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
        continuation: bool | None = None,
        max_iter: int = 300,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter, tol=tol, progress=progress, callback=callback)
        self.explicit = explicit
        self.cg_iter = check_count("cg_iter", cg_iter)
        self.continuation = continuation

    def check(self, problem: Problem) -> None:
        require_majorizer(self, problem)

    def _model(self, problem: Problem, x: Tensor) -> Model:
        explicit = self.explicit
        if explicit is None:
            explicit = is_small(as_real(problem.y).shape[1], as_real(x).shape[1])
        return ExplicitModel(problem, x) if explicit else Model(problem, x, self.cg_iter)

    def init(self, problem: Problem, x: Tensor) -> NewtonState:
        model, penalty = self._model(problem, x), problem.regularizer
        metric = positive_metric(model.diagonal())
        smoothing, boost = torch.zeros_like(metric), torch.ones_like(model.misfit)
        damping = torch.full_like(boost, 1e-6)
        if problem.penalty is None and not problem.quadratic:
            # A first step longer than x itself can carry a parameter to where it has no effect.
            damping = ratio(norm(model.gradient / metric.sqrt()), norm(metric.sqrt() * x))
            damping = damping.clamp(1e-3, 1e3)
        elif not (problem.penalty is None or isinstance(penalty, L2) or self.continuation is False):
            wanted = self.continuation or total(x != clip(0 * x, problem.bounds)) == 0
            # The rounding starts at the largest entry that a step on one column would give.
            pull = penalty.magnitude(model.gradient)
            root = (penalty.pool(metric) / penalty.pool(torch.ones_like(metric))).sqrt()
            reach = (pull / root + root * penalty.magnitude(x)).flatten(1).amax(1)
            smoothing = per_item(reach * wanted, x) / root
            highest = (
                ratio(pull, Surrogate(penalty, None, smoothing).slope(smoothing)).flatten(1).amax(1)
            )
            boost = (_FIRST_WEIGHT * highest * wanted).clamp(min=1)
        return NewtonState(
            **starting(x, model.misfit + penalty(x)),
            damping=damping,
            metric=metric,
            smoothing=smoothing,
            least_smoothing=_LAST_SMOOTHING * smoothing,
            boost=boost,
            stride=torch.full_like(boost, torch.inf),
            idle=torch.zeros_like(boost),
        )

    def step(self, problem: Problem, state: NewtonState, tuning: Tuning = CLASSICAL) -> NewtonState:
        model = self._model(problem, state.x)
        explicit = isinstance(model, ExplicitModel)
        diagonal = model.diagonal() if explicit else state.metric
        metric = state.metric.maximum(diagonal)
        boost = per_item(state.boost, state.x) * tuning.threshold
        advance = marquardt_step(
            problem,
            model,
            Surrogate(problem.regularizer, problem.bounds, state.smoothing, boost),
            state.damping,
            diagonal,
            metric=metric,
            passes=_PASSES if explicit and (problem.penalty or problem.bounds) else 1,
            tuning=tuning,
        )
        smoothing = state.smoothing * _SMOOTHING_DECAY
        smoothing = smoothing * (smoothing > state.least_smoothing)
        rounded = total(state.smoothing) > 0
        boost = torch.where(rounded, _WEIGHT_DECAY * state.boost, _LATE_WEIGHT_DECAY * state.boost)
        # With less rounding a concave penalty is steeper, which must not undo that decay.
        slopes = [
            Surrogate(problem.regularizer, None, s).slope(s) for s in (state.smoothing, smoothing)
        ]
        boost = boost * ratio(total(slopes[0]), total(slopes[1]), 1.0)
        exact = ~rounded & (state.boost == 1)
        idle = (state.idle + (advance.stride >= 0.9 * state.stride)) * (advance.flat & exact)
        # A small gradient alone can leave an ill-conditioned fit far from its solution.
        error = advance.error.maximum(100 * advance.stride * (idle < 2))
        return replace(
            state,
            x=advance.x,
            objective=advance.misfit + problem.regularizer(advance.x),
            error=error.where(exact | error.isnan(), torch.inf),
            stalled=(advance.stuck & exact) | (idle > 20),
            damping=advance.damping,
            metric=metric,
            smoothing=smoothing,
            boost=boost.clamp(min=1),
            stride=advance.stride,
            idle=idle,
        )
