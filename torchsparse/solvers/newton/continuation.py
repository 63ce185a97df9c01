"""Continuation: from a heavy, smoothed penalty to the one that was asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.numerics.batch import per_item, ratio, total
from torchsparse.core.penalty import Penalty
from torchsparse.solvers.newton.subproblem import Surrogate


class Stage(NamedTuple):
    """How far the continuation has come. With no smoothing and a factor of one it is over."""

    smoothing: Tensor  # of each entry's magnitude
    least_smoothing: Tensor
    factor: Tensor  # of each item's weight


@dataclass(frozen=True)
class Continuation:
    """The schedule on which ``GaussNewton`` relaxes a sparse penalty, one stage an iteration.

    The defaults were chosen on the SQG experiment, with other seeds than those reported.

    Attributes:
        first_weight: The first weight, as a share of the one that keeps every entry at zero.
        weight_decay: The factor of the weight at each stage while the penalty is smoothed.
        late_weight_decay: The same afterwards.
        smoothing_decay: The factor of the smoothing at each stage.
        last_smoothing: The share of the first smoothing at which it is dropped.

    Example:
        >>> Continuation(weight_decay=0.7).weight_decay
        0.7
    """

    first_weight: float = 0.5
    weight_decay: float = 0.5
    late_weight_decay: float = 0.2
    smoothing_decay: float = 0.5
    last_smoothing: float = 5e-4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if check_number(name, value) >= 1:
                raise ValueError(f"{name} must be below 1, found {value}")

    def start(
        self, penalty: Penalty, x: Tensor, gradient: Tensor, diagonal: Tensor, wanted: Tensor
    ) -> Stage:
        """The first stage for the items ``wanted``, and the last for the others."""
        # The smoothing starts at the largest entry that a step on one column would give.
        pull = penalty.magnitude(gradient)
        root = (penalty.pool(diagonal) / penalty.pool(torch.ones_like(diagonal))).sqrt()
        reach = (pull / root + root * penalty.magnitude(x)).flatten(1).amax(1)
        smoothing = per_item(reach * wanted, x) / root
        highest = ratio(pull, _slope(penalty, smoothing)).flatten(1).amax(1)
        factor = (self.first_weight * highest * wanted).clamp(min=1)
        return Stage(smoothing, self.last_smoothing * smoothing, factor)

    def advance(self, penalty: Penalty, stage: Stage) -> Stage:
        """The next stage."""
        smoothing = stage.smoothing * self.smoothing_decay
        smoothing = smoothing * (smoothing > stage.least_smoothing)
        factor = (self.weight_decay * stage.factor).where(
            total(stage.smoothing) > 0, self.late_weight_decay * stage.factor
        )
        # With less smoothing a concave penalty is steeper, which must not undo that decay.
        before, after = (total(_slope(penalty, s)) for s in (stage.smoothing, smoothing))
        factor = (factor * ratio(before, after, 1.0)).clamp(min=1)
        return Stage(smoothing, stage.least_smoothing, factor)


def _slope(penalty: Penalty, smoothing: Tensor) -> Tensor:
    return Surrogate(penalty, None, smoothing).slope(smoothing)
