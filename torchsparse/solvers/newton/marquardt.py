"""The Levenberg-Marquardt step under a penalty or bounds, and within a support."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import energy, norm, per_item, ratio, total
from torchsparse.core.numerics.damping import Damping
from torchsparse.core.penalty import NoPenalty, clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import backtrack, rounding_error
from torchsparse.solvers.newton.subproblem import Surrogate, minimise_model
from torchsparse.solvers.state import CLASSICAL, Tuning, settle

DAMPING = Damping()
LEAST_DAMPING, MOST_DAMPING = DAMPING.least, DAMPING.most

# The shares of a step that are tried as well when the model is not exact.
_SHORTER = (0.5, 0.15)
# The share of the size of x that a subgradient is compared with. Under a light penalty, a violation
# far below that size can still change the support, and double precision can resolve it.
_SHARE, _STRICT_SHARE = 0.01, 1e-5
# A relative step below this many eps cannot move x.
_LEAST_STRIDE = 4


@dataclass(frozen=True)
class Advance:
    """The outcome of one damped step."""

    x: Tensor
    misfit: Tensor
    damping: Tensor
    error: Tensor  # the relative distance from stationarity; NaN if only overflow lies ahead
    stride: Tensor  # the relative length of the step that the model asked for
    flat: Tensor  # whether the gain was lost in rounding
    accepted: Tensor

    @property
    def stuck(self) -> Tensor:
        """Whether even a vanishing step was refused."""
        return self.damping >= MOST_DAMPING


def positive_metric(diagonal: Tensor) -> Tensor:
    """The column scales, with the item's largest standing in for those of zero columns."""
    largest = diagonal.amax(tuple(range(1, diagonal.ndim)), keepdim=True)
    return diagonal.where(diagonal > 0.0, largest.where(largest > 0.0, 1.0))


def stationarity(
    x: Tensor, gradient: Tensor, least: Tensor, metric: Tensor, share: float = _SHARE
) -> Tensor:
    """The least subgradient, relative to the gradient and a share of ``x``, in column units."""
    root = metric.sqrt()
    return ratio(norm(least / root), norm(gradient / root) + share * norm(root * x))


def tuned(problem: Problem, x: Tensor, target: Tensor, tuning: Tuning) -> Tensor:
    """The target of a step as an unrolled layer alters it."""
    if tuning is CLASSICAL:
        return target
    moved = target + (tuning.step - 1) * (target - x)
    return clip(moved if tuning.prox is None else tuning.prox(moved, moved), problem.bounds)


def marquardt_step(
    problem: Problem,
    model: Model,
    surrogate: Surrogate,
    damping: Tensor,
    diagonal: Tensor,
    *,
    metric: Tensor | None = None,
    passes: int = 1,
    within: Tensor | None = None,
    tuning: Tuning = CLASSICAL,
    rule: Damping = DAMPING,
) -> Advance:
    """Step towards the minimiser of the damped model, as far as the true objective agrees.

    The damping multiplies ``metric``, by default the diagonal, so columns may have any scale.
    """
    x, eps = model.x, torch.finfo(model.x.dtype).eps
    own = positive_metric(diagonal)
    shift = per_item(damping, x) * (own if metric is None else metric)
    target, predicted, failed = minimise_model(model, surrogate, diagonal, shift, passes, within)
    target = tuned(problem, x, target, tuning)
    cost, scale = surrogate.elementwise(x), total(own * energy(x))
    noise = rounding_error(model.misfit, scale, total(cost))

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        misfit = problem.cost(problem.predict(point))
        return misfit, model.misfit - misfit + total(cost - surrogate.elementwise(point))

    shorter = [] if problem.quadratic else [x + share * (target - x) for share in _SHORTER]
    found = backtrack(x, model.misfit, [target, *shorter], evaluate, predicted, noise)

    with torch.no_grad():
        gradient = model.gradient if within is None else model.gradient * within
        least, _ = surrogate.steepest(x, gradient)
        stride = ratio(norm(own.sqrt() * (target - x)), norm(own.sqrt() * target) + scale.sqrt())
        flat = ((predicted <= noise) | (stride <= _LEAST_STRIDE * eps)) & ~failed
        strict = x.real.dtype == torch.float64 and not isinstance(surrogate.penalty, NoPenalty)
        error = stationarity(x, gradient, least, own, _STRICT_SHARE if strict else _SHARE)
        # A model that offers no step at a point that is not stationary needs more damping too.
        damping = rule.update(damping, found.accepted & (stride > 0), found.gain_ratio)
        lost = found.overflow & ((damping >= rule.most) | flat) | ~norm(model.gradient).isfinite()
        error = settle(error, flat & (stride <= eps ** (1 / 3))).masked_fill(lost, torch.nan)
    return Advance(found.x, found.misfit, damping, error, stride, flat, found.accepted)
