"""The Levenberg-Marquardt step of a smooth problem, with geodesic acceleration."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import dot, energy, per_item, ratio, total
from torchsparse.core.numerics.damping import Damping
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.marquardt import tuned
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import backtrack, rounding_error
from torchsparse.solvers.newton.subproblem import finite_step
from torchsparse.solvers.state import Tuning

# The share of the step over which the second derivative is differenced, as in Transtrum and Sethna
# (2012), and the most that the second-order part of a step may be beside the first-order part.
_PROBE, _MOST_ACCELERATION = 0.1, 0.4
# The share of the step that is tried as well, and the share left when the probe overflows.
_SHORTER, _AFTER_OVERFLOW = 0.3, 0.05
# Unless the predicted gain is this far above rounding, the difference spans the whole step.
_CLEAR_GAIN = 100.0
# Limits on the metric, in units of the diagonal. The lower one keeps an entry with a large offset,
# such as a date, damped; the upper one lets an entry that starts near zero get away.
_METRIC_RANGE = (1e-2, 1e8)


class SmoothAdvance(NamedTuple):
    """The outcome of one damped step."""

    x: Tensor
    misfit: Tensor
    damping: Tensor
    predicted: Tensor  # the decrease that the damped model promised; NaN if its solve failed
    noise: Tensor  # the rounding error of the misfit
    size: Tensor  # the squared length of the point that it left, in units of the diagonal
    velocity: Tensor  # the damped Gauss-Newton step
    overflow: Tensor


def relative_metric(diagonal: Tensor, magnitude: Tensor) -> Tensor:
    """A metric that damps each entry in proportion to ``1 / magnitude²``, at the diagonal's level.

    Like Marquardt's scaling by the diagonal it does not depend on units. It does not let an entry
    of little present effect leap to where it has none, and it follows valleys in which the
    diagonal changes by orders of magnitude.
    """
    effect, axes = diagonal * energy(magnitude), tuple(range(1, diagonal.ndim))
    known = effect > 0.0
    logs = effect.where(known, 1.0).log()
    typical = logs.sum(axes, True) / known.sum(axes, True, dtype=logs.dtype)
    return diagonal * (typical - logs).exp().clamp(*_METRIC_RANGE).where(known, 1.0)


def geodesic_step(
    problem: Problem,
    model: Model,
    damping: Tensor,
    diagonal: Tensor,
    metric: Tensor,
    rule: Damping,
    tuning: Tuning,
) -> SmoothAdvance:
    """Follow ``x + t v + t² a``, where ``(H + λ D) v = -g``.

    The second-order part solves ``(H + λ D) a = -Dhᵀ C h''(v, v) / 2``, and bends the step along a
    curved valley. It needs a second solve, so only direct models take it.
    """
    x, downhill = model.x, -model.gradient
    if model.direct:
        shift = torch.add(per_item(damping, x) * metric, diagonal, alpha=model.least_damping)
        solve = model.inverse(shift, None, diagonal)
        velocity, failed = finite_step(solve(downhill))
        image = downhill.addcmul(shift, velocity, value=-1)  # H v, from the system just solved
        curvature = dot(velocity, image)
    else:
        velocity, failed = finite_step(model.newton_step(damping, metric))
        curvature = model.curvature_along(velocity)
    descent, size = dot(downhill, velocity), total(diagonal * energy(x))
    predicted = descent.sub(curvature, alpha=0.5)
    noise = rounding_error(model.misfit, size + model.data_energy())

    length, acceleration = torch.ones_like(descent), None
    if model.direct and not problem.linear:
        with torch.no_grad():
            clear = predicted > noise.mul(_CLEAR_GAIN)
            probe = per_item(torch.where(clear, _PROBE, length), x)
            change = problem.predict(x.addcmul(probe, velocity)) - model.prediction
            second = solve(image.addcdiv(model.pull(change), probe, value=-1)) / probe
            bend = (total(metric * energy(second)) / total(metric * energy(velocity))).sqrt()
            usable = torch.where(clear, bend < torch.inf, bend <= _MOST_ACCELERATION)
            acceleration = second.where(per_item(usable, x), 0.0)
            allowed = (length / bend).mul_(_MOST_ACCELERATION).nan_to_num_(0.0)
            length = allowed.clamp_(_AFTER_OVERFLOW, 1.0).where(clear, length)

    def along(t: Tensor) -> Tensor:
        direction = velocity if acceleration is None else velocity.addcmul(t, acceleration)
        return tuned(problem, x, torch.addcmul(x, t, direction), tuning)

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        misfit = problem.cost(problem.predict(point))
        return misfit, model.misfit - misfit

    share = per_item(length, x)
    points = [along(share)] if problem.quadratic else [along(share), along(share.mul(_SHORTER))]
    expected = length * descent.addcmul(length, curvature, value=-0.5)
    found = backtrack(x, model.misfit, points, evaluate, expected, noise)
    # A step that had to be cut counts as no better than fair, and one cut hard as poor.
    gain_ratio = found.gain_ratio.where(length == 1.0, found.gain_ratio.clamp(max=rule.good))
    gain_ratio.masked_fill_(length < _SHORTER, 0.0)
    damping = rule.update(damping, found.accepted & ~failed, gain_ratio)
    predicted = torch.where(failed, torch.nan, predicted)
    return SmoothAdvance(
        found.x, found.misfit, damping, predicted, noise, size, velocity, found.overflow
    )


def first_damping(misfit: Tensor, metric: Tensor, x: Tensor, share: float) -> Tensor:
    """The damping at which moving ``x`` by its own size costs ``share`` of the misfit."""
    return share * ratio(misfit.abs(), total(metric * energy(x)) / 2 + misfit.abs(), 1.0)
