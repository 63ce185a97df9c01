"""A training loop's closure, dressed as a problem with a batch of one."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.batch import dot, norm, per_item, ratio
from torchsparse.core.linearization import Linearization
from torchsparse.core.loss import Loss
from torchsparse.core.problem import Problem
from torchsparse.core.replay import random_state, set_random_state
from torchsparse.solvers.newton.quadratic import BareLoss, Model

Closure = Callable[[], Tensor | float]

_CG_ITER = 12


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """All entries as one unknown, ``(1, n)``."""
    return torch.cat([tensor.detach().flatten() for tensor in tensors])[None]


def assign(parameters: Sequence[Tensor], x: Tensor) -> None:
    """Copy an unknown back into the parameters."""
    for parameter, part in zip(
        parameters, x[0].split([p.numel() for p in parameters]), strict=True
    ):
        parameter.copy_((part if parameter.is_complex() else part.real).view(parameter.shape))


def gradients(parameters: Sequence[Tensor]) -> Tensor:
    """The parameters' ``grad`` as one vector, with zero where there is none."""
    return flatten(
        [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
    )


class Identity(Loss):
    """The operator's output is the cost already."""

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        return prediction

    def slope(self, prediction: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(prediction)


class _Evaluation(Linearization):
    def __init__(self, x: Tensor, value: Tensor, gradient: Tensor) -> None:
        super().__init__(x, value)
        self.gradient = gradient

    def vjp(self, w: Tensor) -> Tensor:
        return w * self.gradient


class ClosureOperator(BareLoss):
    """The loss as a function of the flattened parameters, for the length of one step."""

    def __init__(self, parameters: Sequence[Tensor], closure: Closure) -> None:
        self._parameters = parameters
        self._closure = closure
        self._latest: _Evaluation | None = None
        self.first_loss: Tensor | float | None = None
        self._random = random_state(parameters[0].device)

    def __call__(self, x: Tensor) -> Tensor:
        return self.linearize(x).value

    def linearize(self, x: Tensor) -> _Evaluation:
        """Run the closure at ``x``."""
        if self._latest is not None and self._latest.x is x:
            return self._latest
        assign(self._parameters, x)
        for parameter in self._parameters:
            parameter.grad = None
        # Losses within a step are compared, so dropout must draw the same masks for each.
        set_random_state(x.device, self._random)
        with torch.enable_grad():
            loss = self._closure()
            if loss is None:
                raise TypeError("closure must return the loss, found None")
            if all(parameter.grad is None for parameter in self._parameters):
                if not (isinstance(loss, Tensor) and loss.grad_fn is not None):
                    raise ValueError("closure left no gradients; call loss.backward() in it")
                loss.backward()
        if self.first_loss is None:
            self.first_loss = loss
        value = torch.as_tensor(loss, dtype=x.real.dtype, device=x.device).detach().reshape(1, 1)
        self._latest = _Evaluation(x, value, gradients(self._parameters))
        return self._latest

    def local_model(self, problem: Problem, x: Tensor) -> Model:
        """A bare loss has no residuals to linearise, so its curvature comes from differences."""
        return _SecantModel(self, x)


class _SecantModel(Model):
    def __init__(self, operator: ClosureOperator, x: Tensor) -> None:
        self.x, self._operator, self._cg_iter = x, operator, _CG_ITER
        evaluation = operator.linearize(x)
        self.misfit, self.gradient = evaluation.value[0], evaluation.gradient

    @cached_property
    def _reach(self) -> Tensor:
        """A distance that is short for this loss and still far above rounding."""
        size = norm(self.x).where(norm(self.x) > 0, ratio(self.misfit.abs(), norm(self.gradient)))
        return torch.finfo(size.dtype).eps ** 0.5 * size.where(size > 0, 1.0)

    def apply(self, d: Tensor) -> Tensor:
        step = per_item(ratio(self._reach, norm(d), 1.0), d)
        return (self._operator.linearize(self.x + step * d).gradient - self.gradient) / step

    def _unshared(self, shift: Tensor, diagonal: Tensor) -> Tensor:
        return torch.ones_like(diagonal[:, :1])

    def bend(self, d: Tensor) -> Tensor:
        return dot(d, self.apply(d)).abs()

    def diagonal(self) -> Tensor:
        # One scale for all entries, from a direction with no relation to the data.
        generator = torch.Generator().manual_seed(0)
        signs = (2 * torch.randint(2, self.x.shape, generator=generator, device="cpu") - 1).to(
            self.x
        )
        return (self.bend(signs) / signs.numel()).expand(self.x.shape)
