"""The loss of counted events."""

import torch
from torch import Tensor

from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import per_item

_FLOOR = 1e-3


class Poisson(Loss):
    """The deviance ``2 (h - y + y log(y / h))`` of counts ``y`` with mean ``h``.

    Below ``h = y / 1000``, and below zero where ``y = 0``, it continues as a steep parabola. It
    is thus convex and finite everywhere, and a solver can start from zero.

    Example:
        >>> Poisson()(torch.tensor([[2.0, 1.0]]), torch.tensor([[2.0, 0.0]]))
        tensor([[0., 2.]])
    """

    of_residual = False

    def check(self, y: Tensor) -> None:
        """Refuse data that are not counts."""
        if y.is_complex() or (y < 0).any():
            raise ValueError("y must be real and nonnegative for Poisson; subtract no background")

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        mean, divisor, curvature = self._pieces(prediction, y)
        below, excess = prediction - mean, mean - y
        deviance = excess - y * (excess / (y + (1 - y.sign()))).log1p()
        return 2 * deviance.addcmul(below, (1 - y / divisor).addcmul(curvature, below, value=0.25))

    def slope(self, prediction: Tensor, y: Tensor) -> Tensor:
        mean, divisor, curvature = self._pieces(prediction, y)
        return 2 * (1 - y / divisor) + curvature * (prediction - mean)

    def curvature(self, prediction: Tensor, y: Tensor) -> Tensor:
        mean, divisor, curvature = self._pieces(prediction, y)
        return torch.where(prediction < mean, curvature, 2 * y / divisor / divisor)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        _, _, curvature = self._pieces(y, y)
        floor = _FLOOR * y
        knee = self.slope(floor, y)
        logarithmic = y / (1 - u / 2).clamp(min=torch.finfo(u.dtype).tiny)
        point = torch.where(u < knee, floor + (u - knee) / curvature, logarithmic)
        return u * point - self(point, y)

    def prox(self, prediction: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """``argmin_z (z - prediction)² / (2 step) + loss(z, y)``, entry by entry."""
        _, _, curvature = self._pieces(y, y)
        floor = _FLOOR * y
        beyond = prediction - floor - step * self.slope(floor, y)
        # The positive root of z² - 2 half z = product, in a form that has no cancellation.
        half, product = prediction / 2 - step, 2 * step * y
        large = half.abs() + (half.square() + product).clamp(min=torch.finfo(y.dtype).tiny).sqrt()
        root = large.where(half > 0, product / large)
        return root.where(beyond > 0, floor + beyond / (1 + step * curvature))

    def slope_load(self, u: Tensor) -> Tensor:
        """Each slope as a share of the steepest of the loss; ``conjugate`` needs at most 1."""
        return u / 2

    def _stiffness(self, y: Tensor) -> Tensor:
        # The loss bends by 2 / mean count, which the counts tell well only where they are high.
        counts = y + per_item(y.flatten(1).mean(1), y)
        return 2 / counts.where(counts > 0, 1.0)

    @staticmethod
    def _pieces(prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean held above the floor, the same safe to divide by, and the curvature below it."""
        # Arithmetic on the mask of empty counts is several times faster than selecting by it.
        mean, empty = prediction.maximum(_FLOOR * y), 1 - y.sign()
        largest = per_item(y.flatten(1).amax(1), y)
        width = _FLOOR * largest.where(largest > 0, 1.0)
        return mean, mean + empty, 2 / (_FLOOR**2 * y).addcmul(empty, width)
