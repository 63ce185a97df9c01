"""Trainable factors that start at one and cannot leave their range."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsparse.core.numerics.batch import cast


def zeros(*shape: int) -> nn.Parameter:
    """A parameter that starts at zero."""
    return nn.Parameter(torch.zeros(shape, device="cpu"))


class Factors(nn.Module):
    """One factor per layer, between ``1 / limit`` and ``limit``.

    The logarithm of a factor is ``L tanh((shared + own) / L)`` with ``L = log(limit)``. The part
    that all layers share lets training find their common level as fast as their differences.

    Args:
        depth: The number of layers.
        limit: The largest factor.
        tied: Keep only the shared part.
        shape: The shape of one layer's factor.
    """

    def __init__(
        self, depth: int, limit: float, *, tied: bool = False, shape: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.depth, self.limit = depth, limit
        self.shared = zeros(*shape)
        self.own = None if tied else zeros(depth, *shape)

    def forward(self, like: Tensor | None = None) -> Tensor:
        """The factors, ``(depth, *shape)``, at the precision and on the device of ``like``."""
        raw = self.shared if self.own is None else self.shared + self.own
        raw = raw if like is None else cast(raw, like)
        reach = math.log(self.limit)
        return (reach * (raw / reach).tanh()).exp().expand(self.depth, *self.shared.shape)

    def extra_repr(self) -> str:
        return f"limit={self.limit:g}, shape={tuple(self.shared.shape)}, tied={self.own is None}"
