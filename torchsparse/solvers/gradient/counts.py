"""The opening of a nonlinear fit to photon counts.

The logarithm in Poisson's deviance is a barrier round each dark datum, and leaves a local minimum
wherever the phase of such a datum starts wrong. A background that is added to both the counts and
the prediction lowers the barriers. It falls in a few stages, and is then dropped.
"""

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import per_item, ratio
from torchsparse.core.problem import Problem
from torchsparse.losses import Poisson

#: The iterations of one stage, and the stages.
STAGE, STAGES = 20, 3
# A start that leaves less deviance than this to gain for each datum is taken to be near already.
_NEAR = 2.0


def _suits(problem: Problem) -> bool:
    return not problem.linear and is_plain(problem.data_loss, Poisson)


def typical(problem: Problem) -> Problem:
    """The problem for a preconditioner, without the barriers' spikes of curvature."""
    if not _suits(problem):
        return problem
    return with_background(problem, problem.target.flatten(1).mean(1).clamp(max=1))


def first_background(problem: Problem, gain: Tensor) -> Tensor | None:
    """Each item's, given the deviance that it may lose; None if no item needs one."""
    if not _suits(problem):
        return None
    counts = problem.target.flatten(1)
    level = (gain / counts.shape[1]).minimum(counts.mean(1))
    return level.where(far, 0.0) if (far := level > _NEAR).any() else None


def lowered(background: Tensor, stage: int) -> Tensor | None:
    """The background of a later stage. It falls geometrically, to one count in the last."""
    left = STAGES - 1 - stage
    return None if left < 0 else background ** (left / (left + 1)) * background.sign()


def with_background(problem: Problem, background: Tensor) -> Problem:
    """The problem of one stage."""
    return problem.variant(data_loss=_Shifted(problem.data_loss, per_item(background, problem.y)))


class _Shifted(Loss):
    def __init__(self, loss: Loss, shift: Tensor) -> None:
        super().__init__()
        self.loss, self.shift = loss, shift

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        return self.loss(prediction + self.shift, y + self.shift)

    def curvature(self, prediction: Tensor, y: Tensor) -> Tensor:
        return ratio(torch.full_like(y, 2.0), prediction.maximum(y) + self.shift)

    def slope(self, prediction: Tensor, y: Tensor) -> Tensor:
        return self.loss.slope(prediction + self.shift, y + self.shift)
