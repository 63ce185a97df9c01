"""The data term, entry by entry, with the derivatives that solvers need."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import AutogradLinearization, Operator
from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.numerics.batch import energy


def gradient(function: Operator, x: Tensor) -> Tensor:
    """That of the sum of the outputs. It carries a graph if gradients are enabled."""
    local = AutogradLinearization(function, x)
    return local.vjp(torch.ones_like(local.value))


class Loss(nn.Module):
    """A cost for each entry of ``(prediction, y)``.

    A subclass defines ``forward``; the derivatives then come from autograd.
    """

    #: Whether the cost depends on ``prediction - y`` alone, so that this may be whitened.
    of_residual = True
    _skips_nan = False  # whether it takes NaN for a missing y, and must see no stand-in
    _selectable = (
        True  # whether it holds nothing for each item, so that it serves a part of a batch
    )

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def check(self, y: Tensor) -> None:
        """Refuse data that the loss is not defined for."""

    def slope(self, prediction: Tensor, y: Tensor) -> Tensor:
        """The derivative in ``prediction``."""
        return gradient(lambda p: self(p, y), prediction)

    def curvature(self, prediction: Tensor, y: Tensor) -> Tensor:
        """A real, nonnegative stand-in for the second derivative, for Gauss-Newton steps."""
        return self._curvatures(prediction, y)[1]

    def _curvatures(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The second derivative, and its stand-in."""
        second = gradient(lambda p: self.slope(p, y).real + 0 * p.real, prediction).real
        # Where the loss is straight or concave, use the parabola that is centred on y.
        distance = (prediction - y).abs()
        secant = self.slope(prediction, y).abs() / distance.where(distance > 0, 1.0)
        return second, second.where(second > 0, secant)

    def _stiffness(self, y: Tensor) -> Tensor:
        """A typical curvature near ``y``, which broadcasts against it."""
        return y.real.new_full((1,) * y.ndim, 2.0)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor | None:
        """``sup_p <u, p> - loss(p, y)`` at a slope ``u``, or None if the loss is not convex."""
        return None


class LeastSquares(Loss):
    """``|prediction - y|²``, the default."""

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        return energy(prediction - y)

    def slope(self, prediction: Tensor, y: Tensor) -> Tensor:
        return 2 * (prediction - y)

    def curvature(self, prediction: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(prediction.real, 2.0)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return (u.conj() * (y + u / 4)).real


class FunctionLoss(Loss):
    """A user's function of ``(prediction, y)``."""

    _selectable = False

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function
        self.of_residual = getattr(function, "of_residual", True)
        self._skips_nan = getattr(function, "_skips_nan", False)

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        cost = self.function(prediction, y)
        if cost.shape != y.shape:
            raise ValueError(
                f"loss must return one cost for each entry of y, shape {tuple(y.shape)}, found "
                f"{tuple(cost.shape)}; leave out the sum or mean (reduction='none' in torch.nn)"
            )
        return cost


class Bare(Loss):
    """The operator's output is the cost already."""

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        return prediction

    def slope(self, prediction: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(prediction)

    def curvature(self, prediction: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(prediction)


LEAST_SQUARES, BARE = LeastSquares(), Bare()


def as_loss(loss: Callable[[Tensor, Tensor], Tensor] | None) -> Loss:
    """The loss with derivatives that belong to what it computes."""
    if loss is None:
        return LEAST_SQUARES
    if not callable(loss):
        raise TypeError(f"loss must be callable, found {loss!r}; see torchsparse.losses")
    if isinstance(loss, Loss) and all(
        getattr(type(loss), name) is getattr(Loss, name) or offers(loss, name)
        for name in ("slope", "curvature", "conjugate")
    ):
        return loss
    return FunctionLoss(loss)
