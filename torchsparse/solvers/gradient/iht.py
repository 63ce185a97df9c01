"""Iterative hard thresholding, in the nonlinear and normalised forms of Blumensath."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.numerics.batch import choose, dot, energy, norm, per_item, ratio, total
from torchsparse.core.penalty import NO_PENALTY
from torchsparse.core.problem import Problem
from torchsparse.penalties import L0, Sparsity
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.consistency import require_match
from torchsparse.solvers.gradient.proximal import proximal_update
from torchsparse.solvers.greedy import pursuit
from torchsparse.solvers.newton.explicit import local_model
from torchsparse.solvers.newton.marquardt import MOST_DAMPING, positive_metric, stationarity
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import rounding_error
from torchsparse.solvers.newton.subproblem import Surrogate
from torchsparse.solvers.state import CLASSICAL, State, Tuning, settle, starting

# With a refit, the first step tried is this many times the normalised one.
_LONGEST_SHARE = 8.0
_REFIT_STEPS = 2


@dataclass(frozen=True, kw_only=True)
class ThresholdState(State):
    """The iterate, and the control of the step."""

    metric: Tensor  # the diagonal of the Gauss-Newton matrix
    # The step as a share of the normalised one, adapted as a trust region is. Stored optimiser
    # states use this name.
    trust: Tensor
    damping: Tensor  # of the refit


class IHT(Solver[ThresholdState]):
    """``x ← H(x - t ∇f(x))``, where ``H`` is the hard threshold of ``L0`` or ``Sparsity``.

    The step is normalised: each column is measured in its own scale, and ``t`` minimises the
    local model along the leading entries of the gradient. A step that would raise the objective
    is rejected and halved, so there are no cycles and the last iterate is the best.

    Args:
        refit: Follow each threshold with Gauss-Newton steps on the new support.
        step_size: A fixed ``t``, with no normalisation and no rejection.
        max_iter, tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> IHT()(ts.Problem(torch.nn.Identity(), y, ts.penalties.L0(1.0))).x
        tensor([[3., 0.]])
    """

    def __init__(
        self,
        *,
        refit: bool = True,
        step_size: float | None = None,
        max_iter: int = 1000,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter, tol=tol, progress=progress, callback=callback)
        self.refit = refit
        self.step_size = None if step_size is None else check_number("step_size", step_size)

    def check(self, problem: Problem) -> None:
        if not isinstance(problem.penalty, L0 | Sparsity):
            raise ValueError(
                f"IHT needs penalties.L0(weight) or Sparsity(k), found {problem.penalty!r}; "
                "for other penalties use torchsparse.solve"
            )
        require_match(self, problem, "prox")
        pursuit.require_zero_feasible(self, problem)

    def init(self, problem: Problem, x: Tensor) -> ThresholdState:
        x = problem.regularizer._feasible(x, problem.bounds)
        model = local_model(problem, x)
        if self.step_size is None:
            metric = positive_metric(model.diagonal())
        else:
            metric = torch.full_like(x.real, 1 / self.step_size)
        return ThresholdState(
            **starting(x, model.misfit + problem.regularizer(x)),
            metric=metric,
            trust=torch.full_like(model.misfit, self._longest_share(problem)),
            damping=pursuit.first_damping(problem, model.misfit),
        )

    def step(
        self, problem: Problem, state: ThresholdState, tuning: Tuning = CLASSICAL
    ) -> ThresholdState:
        penalty, eps = problem.regularizer, torch.finfo(state.x.dtype).eps
        model, metric, length = local_model(problem, state.x), state.metric, state.trust
        if self.step_size is None:
            if self.refit and not problem.quadratic:
                metric = positive_metric(model.diagonal())
            length = length * self._normalised(problem, model, metric)
        step = per_item(length, metric) / metric
        x = proximal_update(problem, state.x, model.gradient, step, tuning)
        support, damping = x != 0, state.damping
        same = total(support != (state.x != 0)) == 0
        if self.refit:
            width = penalty.k if isinstance(penalty, Sparsity) else None
            damping = damping.where(same, damping.minimum(pursuit.first_damping(problem, damping)))
            start = choose(same, state.x, x)
            fit = pursuit.refit(problem, start, support, width, damping, _REFIT_STEPS)
            x, misfit, damping = fit.x, fit.misfit, fit.damping
        else:
            misfit = problem.cost(problem.predict(x))

        objective, before = misfit + penalty(x), model.misfit + penalty(state.x)
        scale = total(metric * energy(state.x))
        noise = rounding_error(model.misfit, scale, (before - model.misfit).abs())
        # A new support must lower the objective, or two equally good ones would alternate.
        accepted = objective <= before + torch.where(same, noise, -noise)
        accepted = accepted | (self.step_size is not None)
        with torch.no_grad():
            gradient = model.gradient * (state.x != 0)
            least, _ = Surrogate(NO_PENALTY, problem.bounds).steepest(state.x, gradient)
            flat = (before - objective).abs() <= noise + (4 * eps) ** 2 * scale
            error = stationarity(model, least, metric)
            error = settle(error, flat & (self.refit or norm(x - state.x) <= eps**0.75 * norm(x)))
            error = error.where(same | flat, torch.inf)
            exhausted = state.trust < eps
            lost = ~norm(model.gradient).isfinite() | (exhausted & ~objective.isfinite())
        trust = torch.where(accepted, 2 * state.trust, state.trust / 2)
        if self._longest_share(problem) > 1:
            trust = torch.where(accepted, state.trust.where(same, torch.inf), trust)
        return replace(
            state,
            x=choose(accepted, x, state.x),
            objective=choose(accepted, objective, before),
            error=error.masked_fill(lost, torch.nan),
            stalled=exhausted | (damping >= MOST_DAMPING),
            metric=metric,
            trust=trust.clamp(max=self._longest_share(problem)),
            damping=damping,
        )

    def _longest_share(self, problem: Problem) -> float:
        """A refit repairs an overshoot, so long steps are tried first: they reach more supports."""
        searching = self.refit and self.step_size is None and isinstance(problem.penalty, Sparsity)
        return _LONGEST_SHARE if searching else 1.0

    def _normalised(self, problem: Problem, model: Model, metric: Tensor) -> Tensor | float:
        """The exact step along the gradient's entries in and near the support, in column units."""
        penalty, direction = problem.regularizer, model.gradient / metric
        if isinstance(penalty, Sparsity):
            leading = penalty.largest(metric * energy(direction))
        elif self.refit:
            return 1.0  # the gradient on a refitted support is only rounding noise
        else:
            leading = penalty.prox(direction, 1 / metric) != 0
        direction = direction * (leading | (model.x != 0))
        return ratio(dot(model.gradient, direction), model.curvature_along(direction), 1.0)
