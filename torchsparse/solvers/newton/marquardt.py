"""The Levenberg-Marquardt step, for GaussNewton and for refits on a support."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.batch import choose, energy, norm, per_item, ratio, total
from torchsparse.core.penalty import NoPenalty, clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.subproblem import Surrogate, minimise_model
from torchsparse.solvers.state import CLASSICAL, Tuning, settle

LEAST_DAMPING = 1e-11
MOST_DAMPING = 1e12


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
    largest = per_item(diagonal.flatten(1).amax(1), diagonal)
    return diagonal.where(diagonal > 0, largest.where(largest > 0, 1.0))


def stationarity(
    x: Tensor, gradient: Tensor, least: Tensor, metric: Tensor, share: float = 0.01
) -> Tensor:
    """The least subgradient, relative to the gradient and a share of ``x``, in column units."""
    root = metric.sqrt()
    return ratio(norm(least / root), norm(gradient / root) + share * norm(root * x))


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
) -> Advance:
    """Step towards the minimiser of the damped model, as far as the true objective agrees.

    The damping multiplies ``metric``, by default the diagonal, so columns may have any scale.
    """
    x, eps = model.x, torch.finfo(model.x.dtype).eps
    own = positive_metric(diagonal)
    metric = own if metric is None else metric
    stiffness = per_item(damping, x) * metric
    target, predicted = minimise_model(model, surrogate, diagonal, stiffness, passes, within)
    if tuning is not CLASSICAL:
        moved = target + (tuning.step - 1) * (target - x)
        target = clip(moved if tuning.prox is None else tuning.prox(moved, moved), problem.bounds)

    cost = surrogate.elementwise(x)
    scale = total(own * energy(x))
    size = model.misfit.abs()
    noise = 8 * eps * (size + total(cost) + (size * scale).sqrt()).detach()

    def attempt(point: Tensor) -> tuple[Tensor, Tensor]:
        misfit = problem.cost(problem.predict(point))
        return misfit, model.misfit - misfit + total(cost - surrogate.elementwise(point))

    misfit, gain = attempt(target)
    accepted, overflow = gain >= -noise, ~gain.isfinite()
    agreement = ratio(gain + noise, predicted + noise, 1.0).nan_to_num(-1.0).detach()
    best, misfit = choose(accepted, target, x), choose(accepted, misfit, model.misfit)
    if not problem.quadratic:
        # A forward run costs far less than a new model, so try shorter steps before giving up.
        gain = gain.where(accepted, 0.0)
        for fraction in (0.5, 0.15):
            point = x + fraction * (target - x)
            shorter_misfit, shorter_gain = attempt(point)
            better = (shorter_gain > gain + noise) & (agreement < 0.5)
            best, misfit = choose(better, point, best), choose(better, shorter_misfit, misfit)
            gain, accepted = choose(better, shorter_gain, gain), accepted | better

    with torch.no_grad():
        gradient = model.gradient if within is None else model.gradient * within
        least, _ = surrogate.steepest(x, gradient)
        stride = ratio(norm(own.sqrt() * (target - x)), norm(own.sqrt() * target) + scale.sqrt())
        flat = (predicted <= noise) | (stride <= 4 * eps)
        # Under a light penalty, a violation far below the scale of x can still change the support.
        strict = eps < 1e-10 and not isinstance(surrogate.penalty, NoPenalty)
        error = stationarity(x, gradient, least, own, 1e-5 if strict else 0.01)
        # A model that offers no step at a point that is not stationary needs more damping too.
        poor = (agreement < 0.25) | (stride == 0)
        factor = torch.where(poor, 4.0, torch.where(agreement > 0.7, 0.1, 1.0).to(damping))
        raised = (10 * damping).clamp(min=1e-4)
        damping = (damping * factor).where(accepted & (stride > 0), raised)
        damping = damping.clamp(LEAST_DAMPING, MOST_DAMPING)
        lost = overflow & ((damping >= MOST_DAMPING) | flat) | ~norm(model.gradient).isfinite()
        error = settle(error, flat & (stride <= eps ** (1 / 3))).masked_fill(lost, torch.nan)
    return Advance(best, misfit, damping, error, stride, flat, accepted)
