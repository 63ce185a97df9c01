"""Data terms beyond least squares, for ``Problem(..., loss=...)``."""

from torchsparse.core.loss import Loss
from torchsparse.losses.huber import Huber
from torchsparse.losses.likelihood import Likelihood
from torchsparse.losses.poisson import Poisson

__all__ = ["Huber", "Likelihood", "Loss", "Poisson"]
