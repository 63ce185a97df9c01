"""Decides how far to follow a direction, from the true objective."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose

# The rounding error of an objective, in units of eps times its terms' size.
_ROUNDING = 8
# Below this gain ratio a shorter step may well do better than the full one.
_BACKTRACK_BELOW = 0.5


class Verdict(NamedTuple):
    """The best trial point, or the present one if all are worse."""

    x: Tensor
    misfit: Tensor
    accepted: Tensor
    gain_ratio: Tensor  # of the first trial: actual over predicted decrease
    overflow: Tensor  # whether the first trial left the range of floating-point numbers


def not_finite(values: Tensor) -> Tensor:
    """``~values.isfinite()`` in two passes, where that makes five."""
    return (values - values).isnan()


def rounding_error(misfit: Tensor, scale: Tensor, penalty: Tensor | float = 0.0) -> Tensor:
    """The rounding error in an objective whose prediction has the squared size ``scale``."""
    size, eps = misfit.abs(), torch.finfo(misfit.dtype).eps
    terms = torch.addcmul(size + penalty, size.sqrt(), scale.sqrt())
    return (terms.detach() if terms.requires_grad else terms).mul(_ROUNDING * eps)


def backtrack(
    x: Tensor,
    misfit: Tensor,
    points: Sequence[Tensor],
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    predicted: Tensor,
    noise: Tensor,
) -> Verdict:
    """Take the first of ``points`` if it descends, or a later one if that does clearly better.

    A forward run costs far less than a new model, so all are tried within one iteration.
    ``evaluate`` gives a point's misfit and the decrease of the objective.
    """
    reached, gain = evaluate(points[0])
    overflow, to_beat, expected = not_finite(gain), gain + noise, predicted + noise
    accepted = to_beat >= 0.0
    gain_ratio = (to_beat / expected).where(expected > 0.0, 1.0).nan_to_num(-1.0).detach()
    x, misfit = choose(accepted, points[0], x), reached.where(accepted, misfit)
    best = accepted
    for count, point in enumerate(points[1:]):
        to_beat = (gain + noise).where(best, to_beat) if count else to_beat.where(best, noise)
        reached, gain = evaluate(point)
        best = (gain > to_beat) & (gain_ratio < _BACKTRACK_BELOW)
        x, misfit = choose(best, point, x), reached.where(best, misfit)
        accepted = accepted | best
    return Verdict(x, misfit, accepted, gain_ratio, overflow)
