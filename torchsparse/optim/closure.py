"""A training loop's closure, stated as a problem with a batch of one."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import dot, norm, per_item, ratio
from torchsparse.core.problem import Problem
from torchsparse.optim.runs import ClosureRuns
from torchsparse.solvers.newton.explicit import BareLoss
from torchsparse.solvers.newton.quadratic import Model

# Each iteration of a refit's conjugate gradients costs one run of the closure.
_CG_ITER = 12


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """All entries as one unknown, ``(1, n)``: on the first's device, in float32 at least."""
    flat = torch.cat([tensor.detach().flatten().to(tensors[0].device) for tensor in tensors])
    return flat[None].to(torch.promote_types(flat.dtype, torch.float32))


def assign(parameters: Sequence[Tensor], x: Tensor) -> None:
    """Copy an unknown back into the parameters."""
    for parameter, part in zip(
        parameters, x[0].split([p.numel() for p in parameters]), strict=True
    ):
        parameter.copy_((part if parameter.is_complex() else part.real).view(parameter.shape))


def gradients(parameters: Sequence[Tensor], x: Tensor, decay: Tensor | None) -> Tensor:
    """The parameters' ``grad`` as one vector, with zero where there is none, plus ``decay · x``."""
    parts = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
    return flatten(parts) if decay is None else flatten(parts) + decay * x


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


class ExtrapolatedGradient:
    """The gradient on the line from ``previous`` through ``x``, from its values at those two.

    That is exact for a quadratic loss, and lets an accelerated step do with one gradient.
    """

    def __init__(self, x: Tensor, gradient: Tensor, previous: Tensor, earlier: Tensor) -> None:
        self._x, self._gradient = x, gradient
        self._move, self._change = x - previous, gradient - earlier

    def __call__(self, x: Tensor) -> Tensor:
        return self.linearize(x).value

    def linearize(self, x: Tensor) -> _Evaluation:
        """The gradient at ``x``, with zero for the loss."""
        share = ratio(dot(x - self._x, self._move), dot(self._move, self._move)).clamp(0, 1)
        return _Evaluation(x, x.real.new_zeros(1, 1), self._gradient + share * self._change)


class OtherParametersError(Exception):
    """The closure gave gradients to other parameters than those that the step was set up for."""


class ClosureOperator(BareLoss):
    """The loss as a function of the flattened parameters, for the length of one step.

    Args:
        parameters: Those that make up the unknown.
        runs: The closure.
        x: The point of its latest run, if it has run.
        valued: Whether the method looks at the loss, and not only at its gradient.
        decay: Each entry's weight decay, if any has one.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        runs: ClosureRuns,
        x: Tensor | None,
        valued: bool,
        decay: Tensor | None,
    ) -> None:
        self._parameters, self._runs, self._valued, self._decay = parameters, runs, valued, decay
        self._latest = None if x is None else self._read(x)

    def __call__(self, x: Tensor) -> Tensor:
        return self.linearize(x).value

    def linearize(self, x: Tensor) -> _Evaluation:
        """Run the closure at ``x``."""
        if self._latest is None or self._latest.x is not x:
            assign(self._parameters, x)
            self._runs.run()
            reached = {p for p in self._runs.parameters if p.grad is not None}
            if self._latest is None and reached != set(self._parameters):
                raise OtherParametersError
            self._latest = self._read(x)
        return self._latest

    def _read(self, x: Tensor) -> _Evaluation:
        value = self._runs.shared_loss(x)[None] if self._valued else x.real.new_zeros(1, 1)
        if self._valued and self._decay is not None:
            value = value + dot(x, self._decay * x) / 2
        return _Evaluation(x, value, gradients(self._parameters, x, self._decay))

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

    def data_energy(self) -> Tensor:
        return torch.zeros_like(self.misfit)

    def _unshared(self, shift: Tensor, diagonal: Tensor) -> Tensor:
        return torch.ones_like(diagonal[:, :1])

    def curvature_along(self, d: Tensor) -> Tensor:
        return dot(d, self.apply(d)).abs()

    def diagonal(self) -> Tensor:
        # One scale for all entries, from a direction with no relation to the data.
        generator = torch.Generator().manual_seed(0)
        signs = (2 * torch.randint(2, self.x.shape, generator=generator, device="cpu") - 1).to(
            self.x
        )
        return (self.curvature_along(signs) / signs.numel()).expand(self.x.shape)
