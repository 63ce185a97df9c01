"""The derivative of a solution under any penalty, from the fixed point of its proximal map.

A solution has ``x = T(x, θ) = prox(x - t ∇f(x))``. With ``P`` the Jacobian of the proximal map and
``H`` the Hessian of ``f``, that gives ``dx = (I - P (I - t H))⁻¹ ∂_θ T dθ``. Nothing is assumed
about where the penalty has its kinks, or which entries it couples.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import norm, per_item, standard_normal, total
from torchsparse.core.problem import Problem

# A difference can straddle a kink by chance, but hardly in each of three directions. A prox that
# hides its derivative from autograd is off by about the whole of it.
_DIRECTIONS, _MISMATCH = 3, 0.2


class Proximal:
    """A proximal map's ``value`` at the input ``z``, and its derivative there."""

    def __init__(self, prox: Operator, z: Tensor) -> None:
        self._prox, self._input, self.value = prox, z, prox(z)

    def project(self, v: Tensor) -> Tensor:
        """``P v``. The Jacobian of a proximal map is symmetric."""
        return _product(self.value, self._input, v)

    def is_differentiable(self) -> bool:
        """Whether autograd's derivative of the proximal map agrees with differences."""
        z, generator = self._input.detach(), torch.Generator().manual_seed(0)
        eps, size = torch.finfo(z.dtype).eps, norm(z).where(norm(z) > 0, 1.0)
        # Midway, in the logarithm, between rounding and the distance over which prox has kinks.
        length = (eps * size * norm(z - self.value.detach()).maximum(eps**0.5 * size)).sqrt()
        agreed = torch.zeros_like(size, dtype=torch.bool)
        for _ in range(_DIRECTIONS):
            v = standard_normal(z, generator)
            v = v * per_item(length / norm(v), v)
            with torch.no_grad():
                difference = (self._prox(z + v) - self._prox(z - v)) / 2
                error = norm(self.project(v) - difference)
            agreed |= error <= _MISMATCH * norm(difference) + eps * size
        return bool(agreed.all())


class FixedPoint(Proximal):
    """``T`` at the solution ``x``, with its graph.

    Args:
        problem: The problem that ``x`` solves.
        x: The solution, without a graph.
        diagonal: That of ``H``, which sets the step ``t``.
    """

    def __init__(self, problem: Problem, x: Tensor, diagonal: Tensor) -> None:
        # Any step serves a convex penalty. Others need one below 1 / ||H||, as 1 / trace(H) is.
        convex = problem.regularizer.convex
        step = per_item(1 / (diagonal.flatten(1).amax(1) if convex else total(diagonal)), x)
        self._x, self._step = x.detach().requires_grad_(), step
        cost = problem.cost(problem.predict(self._x)).sum()
        (self._gradient,) = torch.autograd.grad(cost, self._x, create_graph=True)
        super().__init__(
            lambda z: problem.regularizer.prox(z, step, problem.bounds), x - step * self._gradient
        )

    def _descend(self, v: Tensor) -> Tensor:
        """``(I - t H) v``."""
        return v - self._step * _product(self._gradient, self._x, v)

    def adjoint(self, invert: Callable[[Operator, Tensor, Tensor], Tensor], seed: Tensor) -> Tensor:
        """``u = (I - (I - t H) P)⁻¹ seed``, where ``invert`` solves a symmetric system.

        ``P u = P w`` for any solution of ``(P - P (I - t H) P) w = P seed``.
        """

        def system(w: Tensor) -> Tensor:
            return self.project(w - self._descend(self.project(w)))

        w = invert(system, self.project(seed), torch.ones_like(seed.real))
        return seed + self._descend(self.project(w))


def _product(output: Tensor, source: Tensor, v: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(v)
    return torch.autograd.grad(output, source, v, retain_graph=True, materialize_grads=True)[0]
