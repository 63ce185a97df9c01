"""A loss that outliers pull on less."""

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.loss import LeastSquares


class Huber(LeastSquares):
    """``|r|²`` for a residual up to ``delta``, and ``delta (2 |r| - delta)`` beyond.

    Example:
        >>> Huber(1.0)(torch.tensor([[0.5, 3.0]]), torch.zeros(1, 2))
        tensor([[0.2500, 5.0000]])
    """

    def __init__(self, delta: float = 1.0) -> None:
        super().__init__()
        self.delta = check_number("delta", delta)

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        size = (prediction - y).abs()
        inner = size.clamp(max=self.delta)
        return inner * (2 * size - inner)

    def slope(self, prediction: Tensor, y: Tensor) -> Tensor:
        return self.curvature(prediction, y) * (prediction - y)

    def curvature(self, prediction: Tensor, y: Tensor) -> Tensor:
        return 2 * self.delta / torch.clamp((prediction - y).abs(), min=self.delta)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        # At its own slopes, |u| ≤ 2 delta, it is that of the square.
        return super().conjugate(u, y)

    def prox(self, prediction: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """``argmin_z |z - prediction|² / (2 step) + loss(z, y)``, entry by entry."""
        residual = prediction - y
        limit = self.delta * (1 + 2 * step)
        return prediction - residual * (2 * step * self.delta / residual.abs().maximum(limit))

    def slope_load(self, u: Tensor) -> Tensor:
        """Each slope as a share of the steepest of the loss; ``conjugate`` needs at most 1."""
        return u.abs() / (2 * self.delta)
