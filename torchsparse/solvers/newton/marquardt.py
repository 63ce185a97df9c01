"""The one Levenberg-Marquardt step: with or without a penalty or bounds, and within a support."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import dot, energy, norm, per_item, ratio, total
from torchsparse.core.numerics.damping import Damping
from torchsparse.core.penalty import NO_PENALTY, clip, free_entries
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.geodesic import acceleration
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import backtrack, not_finite, rounding_error
from torchsparse.solvers.newton.subproblem import Surrogate, finite_step, minimise_model
from torchsparse.solvers.state import CLASSICAL, Tuning, settle

DAMPING = Damping()
LEAST_DAMPING, MOST_DAMPING = DAMPING.least, DAMPING.most

# The shares of a step that are tried as well when the model is not exact: with a penalty or a
# support, which make the best one less certain, and without.
_SHORTER = {True: (0.5, 0.15), False: (0.3,)}
# A predicted gain is clear of rounding if it is this many times as large.
_CLEAR_GAIN = 100.0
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
    accepted: Tensor
    predicted: Tensor  # the decrease that the damped model promised; NaN if its solve failed
    size: Tensor  # the squared length of the point that it left, in units of the diagonal
    scale: Tensor  # the same with the prediction's, which sets the level of rounding
    stride: Tensor  # the relative length of the step that the model asked for
    flat: Tensor  # whether the gain was lost in rounding
    lost: Tensor  # whether only overflow lies ahead
    _stationarity: Callable[[], Tensor]

    @cached_property
    def error(self) -> Tensor:
        """The relative subgradient at the point that it left; NaN where it is ``lost``."""
        short = self.stride <= torch.finfo(self.stride.dtype).eps ** (1 / 3)
        return settle(self._stationarity(), self.flat & short).masked_fill(self.lost, torch.nan)

    @property
    def stuck(self) -> Tensor:
        """Whether even a vanishing step was refused."""
        return self.damping >= MOST_DAMPING


def positive_metric(diagonal: Tensor) -> Tensor:
    """The column scales, with the item's largest standing in for those of zero columns."""
    largest = diagonal.amax(tuple(range(1, diagonal.ndim)), keepdim=True)
    return diagonal.where(diagonal > 0.0, largest.where(largest > 0.0, 1.0))


@torch.no_grad()
def stationarity(model: Model, least: Tensor, metric: Tensor, share: float = _SHARE) -> Tensor:
    """The least subgradient, over the gradient, the residual and ``x``, in column units."""
    root = metric.sqrt()
    sizes = norm(root * model.x).hypot((2 * model.misfit.abs()).sqrt() / _SHARE)
    return ratio(norm(least / root), norm(model.gradient / root) + share * sizes)


def marquardt_step(
    problem: Problem,
    model: Model,
    surrogate: Surrogate,
    damping: Tensor,
    diagonal: Tensor,
    *,
    metric: Tensor | None = None,
    units: Tensor | None = None,
    passes: int = 1,
    within: Tensor | None = None,
    tuning: Tuning = CLASSICAL,
    rule: Damping = DAMPING,
    geodesic: bool = False,
) -> Advance:
    """Step towards the minimiser of the damped model, as far as the true objective agrees.

    The damping multiplies ``metric``, by default the diagonal, so columns may have any scale. With
    ``geodesic``, which needs a direct model and no penalty, the step bends along the valley.
    ``units`` is ``positive_metric(diagonal)``, for a caller that has it already.
    """
    x, bounds = model.x, surrogate.bounds
    own = positive_metric(diagonal) if units is None else units
    metric, penalized = own if metric is None else metric, surrogate.penalty is not NO_PENALTY
    shift, solve, image = per_item(damping, x) * metric, None, None
    if model.direct and within is None and not penalized:
        shift = shift.add(own, alpha=model.least_damping)
    if penalized or bounds is not None:
        target, predicted, failed = minimise_model(
            model, surrogate, diagonal, shift, passes, within
        )
        step = target - x
    else:
        downhill = -model.gradient
        if model.direct:
            step, failed = finite_step((solve := model.inverse(shift, within, diagonal))(downhill))
            image = downhill.addcmul(shift, step, value=-1)  # H step, from the system just solved
        else:
            step, failed = finite_step(model.newton_step(damping, metric, within))
        curvature = model.curvature_along(step) if image is None else dot(step, image)
        target, predicted = x + step, dot(downhill, step).sub(curvature, alpha=0.5)
    size, cost = total(own * energy(x)), surrogate.elementwise(x) if penalized else None
    scale = size + model.data_energy()
    noise = rounding_error(model.misfit, scale, 0.0 if cost is None else total(cost))

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        misfit = problem.cost(problem.predict(point))
        gain = model.misfit - misfit
        return misfit, gain if cost is None else gain + total(cost - surrogate.elementwise(point))

    kinked = penalized or within is not None
    shorter, expected = () if problem.quadratic else _SHORTER[kinked], predicted
    if geodesic:
        solve = solve or model.inverse(shift, free_entries(NO_PENALTY, target, bounds), diagonal)
        clear = predicted > noise.mul(_CLEAR_GAIN)
        image = model.apply(step) if image is None else image
        bend, length = acceleration(problem, model, step, image, solve, metric, clear)
        expected = length * (length * predicted).addcmul(length - 1, dot(model.gradient, step))
        whole = per_item(length, x)
        lengths = [whole, *(whole.mul(share) for share in shorter)]
        points = [x.addcmul(t, step.addcmul(t, bend)) for t in lengths]
        if bounds is not None:  # x + step may miss by rounding the bound that the target is on
            points[0] = points[0].where((whole < 1) | (bend != 0), target)
    else:
        points = [target, *(x + share * step for share in shorter)]
    points = [clip(_tuned(x, point, tuning), bounds) for point in points]
    found = backtrack(x, model.misfit, points, evaluate, expected, noise)

    with torch.no_grad():
        gain_ratio = found.gain_ratio
        if geodesic:  # a step that had to be cut is no better than fair, and one cut hard is poor
            gain_ratio = gain_ratio.where(length == 1.0, gain_ratio.clamp(max=rule.good))
            gain_ratio.masked_fill_(length < shorter[0], 0.0)
        stride = total(own * energy(step)).div_(size).sqrt_().nan_to_num_(0.0, torch.inf)
        flat = (
            (predicted <= noise) | (stride <= _LEAST_STRIDE * torch.finfo(x.dtype).eps)
        ) & ~failed
        # A model that offers no step at a point that is not stationary needs more damping too.
        damping = rule.update(damping, found.accepted & (stride > 0), gain_ratio)
        lost = found.overflow & ((damping >= rule.most) | flat) | not_finite(total(model.gradient))
        predicted = predicted.masked_fill(failed, torch.nan)

    @torch.no_grad()
    def subgradient() -> Tensor:
        least, _ = surrogate.steepest(
            x, model.gradient if within is None else model.gradient * within
        )
        strict = penalized and x.real.dtype == torch.float64
        return stationarity(model, least, own, _STRICT_SHARE if strict else _SHARE)

    return Advance(
        found.x,
        found.misfit,
        damping,
        found.accepted,
        predicted,
        size,
        scale,
        stride,
        flat,
        lost,
        subgradient,
    )


def _tuned(x: Tensor, target: Tensor, tuning: Tuning) -> Tensor:
    """The target of a step as an unrolled layer alters it."""
    if tuning is CLASSICAL:
        return target
    moved = target + (tuning.step - 1) * (target - x)
    return moved if tuning.prox is None else tuning.prox(moved, moved)
