"""Geodesic acceleration, and the metric that goes with it, for nonlinear fits without a penalty."""

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import energy, per_item, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.quadratic import Model

# The share of the step over which the second derivative is differenced, as in Transtrum and Sethna
# (2012), and the most that the second-order part of a step may be beside the first-order part.
_PROBE, _MOST_ACCELERATION = 0.1, 0.4
# The share of the step that is left when the probe overflows.
_AFTER_OVERFLOW = 0.05
# Limits on the metric, in units of the diagonal. The lower one keeps an entry with a large offset,
# such as a date, damped; the upper one lets an entry that starts near zero get away.
_METRIC_RANGE = (1e-2, 1e8)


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


@torch.no_grad()
def acceleration(
    problem: Problem,
    model: Model,
    velocity: Tensor,
    image: Tensor,
    solve: Operator,
    metric: Tensor,
    clear: Tensor,
) -> tuple[Tensor, Tensor]:
    """The ``a`` of the path ``x + t v + t² a`` along a curved valley, and the ``t`` to trust it to.

    It solves ``(H + λ D) a = -Dhᵀ C h''(v, v) / 2``, given the ``image`` ``H v``. Where the
    predicted gain is not ``clear`` of rounding, the difference for ``h''`` spans the whole step.
    """
    x, whole = model.x, torch.ones_like(model.misfit)
    probe = per_item(torch.where(clear, _PROBE, whole), x)
    change = problem.predict(clip(x.addcmul(probe, velocity), problem.bounds)) - model.prediction
    second = solve(image.addcdiv(model.pull(change), probe, value=-1)) / probe
    bend = (total(metric * energy(second)) / total(metric * energy(velocity))).sqrt()
    usable = torch.where(clear, bend < torch.inf, bend <= _MOST_ACCELERATION)
    length = (whole / bend).mul_(_MOST_ACCELERATION).nan_to_num_(0.0).clamp_(_AFTER_OVERFLOW, 1.0)
    return second.where(per_item(usable, x), 0.0), length.where(clear, whole)
