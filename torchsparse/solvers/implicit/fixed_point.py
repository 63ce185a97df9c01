"""The derivative of a solution under any penalty, from the fixed point of its proximal map.

A solution has ``x = T(x, θ) = prox(x - t ∇f(x))``. With ``P`` the Jacobian of the proximal map and
``H`` the Hessian of ``f``, that gives ``dx = (I - P (I - t H))⁻¹ ∂_θ T dθ``. Nothing is assumed
about where the penalty has its kinks, or which entries it couples.
"""

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.derivatives.replay import product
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
        return product(self.value, self._input, v)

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
    """``T`` at the solution ``x``, with its graph. The ``diagonal`` of ``H`` sets the step ``t``.

    With ``D = 1/t - H``, the derivative and its transpose both solve the symmetric ``system``
    ``P / t - P D P``.
    """

    def __init__(self, problem: Problem, x: Tensor, diagonal: Tensor) -> None:
        # Any step serves a convex penalty. Others need one below 1 / ||H||, as 1 / trace(H) is.
        self.metric = per_item(total(diagonal), x)
        if problem.regularizer.convex:
            largest = per_item(diagonal.flatten(1).amax(1), x)
            self.metric = largest if problem.space is None else problem.space.mean(diagonal)
        self._x, step = x.detach().requires_grad_(), 1 / self.metric
        cost = problem.cost(problem.predict(self._x)).sum()
        (self._gradient,) = torch.autograd.grad(cost, self._x, create_graph=True)
        super().__init__(
            lambda z: problem.regularizer.prox(z, step, problem.bounds), x - step * self._gradient
        )

    def _descend(self, v: Tensor) -> Tensor:
        """``D v``."""
        return self.metric * v - product(self._gradient, self._x, v)

    def system(self, w: Tensor) -> Tensor:
        """``(P / t - P D P) w``."""
        return self.project(self.metric * w - self._descend(self.project(w)))

    def maps(self, solve: Operator) -> tuple[Operator, Operator]:
        """The transpose of ``(I - P t D)⁻¹``, and that itself, from the inverse of ``system``."""
        return (
            lambda seed: seed + self._descend(self.project(solve(self.project(seed)))),
            lambda v: v + self.project(solve(self.project(self._descend(v)))),
        )
