"""How a nonlinear model enters the graph of an unrolled solver."""

import torch
from torch import Tensor

from torchsparse.core.derivatives.linear_map import linear_map
from torchsparse.core.derivatives.linearization import Linearization, linearize
from torchsparse.core.numerics.batch import choose
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem


def tracked(problem: Problem, x: Tensor, second_order: bool) -> Problem:
    """The same problem, for a solver whose steps from ``x`` are being recorded."""
    if not second_order and problem.predict(x.detach()).requires_grad:
        raise ValueError(
            "a trainable operator, dictionary, covariance or smooth term needs second_order=True"
        )
    kind = _OverflowSafe if second_order else _FirstOrder
    other = kind.__new__(kind)
    vars(other).update(vars(problem))
    return other


class _OverflowSafe(Problem):
    """Keeps the points at which the model overflows out of the graph.

    The solver rejects such a point, but zero times infinity in the backward pass would still put
    NaN into the gradient of every parameter that the items share.
    """

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            found = self.cost(self.predict(x))
        finite, zero = found.isfinite(), torch.zeros_like(x)
        misfit, gradient = super().value_and_gradient(choose(finite, x, clip(zero, self.bounds)))
        return choose(finite, misfit, found), choose(finite, gradient, zero)


class _FirstOrder(_OverflowSafe):
    """Lets the backward pass take each Jacobian as a constant."""

    def linearize(self, x: Tensor) -> Linearization:
        return _ConstantJacobian(self, x)


class _ConstantJacobian(Linearization):
    """The model's fastest derivatives, which carry no graph, joined to one as linear maps."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        with torch.no_grad():
            local = self._local = linearize(problem.model, x.detach(), problem.bounds)
        super().__init__(x, local.value + linear_map(x - x.detach(), self._image, local.vjp))

    def _image(self, v: Tensor) -> Tensor:
        # The forward pass has v = 0, and only a second derivative has another.
        return self._local.jvp(v) if hasattr(self, "value") else torch.zeros_like(self._local.value)

    def jvp(self, v: Tensor) -> Tensor:
        return linear_map(v, self._local.jvp, self._local.vjp)

    def vjp(self, w: Tensor) -> Tensor:
        return linear_map(w, self._local.vjp, self._local.jvp)

    @torch.no_grad()
    def matrix(self) -> Tensor:
        return self._local.matrix()

    @torch.no_grad()
    def columns(self, index: Tensor) -> Tensor:
        return self._local.columns(index)

    @torch.no_grad()
    def column_energy(self, weights: Tensor) -> Tensor | None:
        return self._local.column_energy(weights)
