"""The derivative of a solution under penalised terms, from its saddle point.

With the multiplier ``p`` of each split block ``h(r(x))`` and ``z = prox_{h/ρ}(r + p/ρ)``, a
solution is a stationary point of the augmented Lagrangian::

    ∇f(x) + Σ Drᵀ (p + ρ (r - z)) = 0,    r - z = 0

The Jacobian of these conditions in ``(x, p)`` is symmetric and indefinite. It is singular where
the multipliers are not unique, as on a flat part of an image, which leaves ``dx`` unique.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.cost import Prior
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import as_real, both_parts, dot, from_real, ratio
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.solvers.convex.splitting import admm
from torchsparse.solvers.convex.splitting.blocks import Splitting
from torchsparse.solvers.convex.splitting.primal_dual import SplitResult
from torchsparse.solvers.convex.splitting.system import System
from torchsparse.solvers.implicit.fixed_point import Proximal

# On a flat region ADMM may end with a multiplier on the edge of its ball, where prox has a kink.
# Shrinking the multipliers by this share puts them on the flat side.
_MARGIN = 1e-4
# Denoising adapts no ρ. ADMM's own ends at about this multiple of its first.
_BOOST = 10.0
# MINRES steps between looks at the residual, which synchronise the device.
_BETWEEN_LOOKS = 16


class SaddlePoint:
    """The ``conditions`` at a solution, with their graph. Vectors are ``(x, p)`` as real rows."""

    def __init__(self, problem: Problem, result: SplitResult) -> None:
        x = self._x = result.x
        with torch.no_grad():
            state = admm.first_state(problem, x)
            state = replace(state, rho=result.rho.where(result.rho > 0, _BOOST * state.rho))
            splitting, links = admm.expansion(problem, state)
            system = admm.system_at(splitting, links, state)
            self._inverse = system.preconditioner(system.inverse())
            blocks, dual = splitting.blocks, splitting.unpack(result.multipliers, links)
            if splitting.own:  # denoising keeps no multiplier for the bounds
                dual[len(blocks) - 1] = torch.zeros_like(x)
                pairs = enumerate(zip(blocks, links, strict=True))
                slopes = [
                    dual[i] if b.split else b.cost.slope(link.value) for i, (b, link) in pairs
                ]
                dual[len(blocks) - 1] = -system.pull(slopes)
            rho = {i: system.curvatures[i].where(system.curvatures[i] > 0, 1.0) for i in dual}
            self._rho = splitting.pack({i: both_parts(rho[i], p) for i, p in dual.items()}, x)
            #: The data's curvature in ``x``, and zero in ``p``.
            self.metric = pad(as_real(both_parts(state.scale, x)), (0, self._rho.shape[1]))
            point = torch.cat([as_real(x), (1 - _MARGIN) * splitting.pack(dual, x)], 1)

        self._point = point.requires_grad_()
        x, rows = self.split(self._point)
        splitting = Splitting(problem, state.scale)  # again, since the weights need their graph
        blocks, links = splitting.blocks, splitting.linearize(x)
        slopes, misses = [], {}
        dual = splitting.unpack(rows, links)
        #: Each penalty with its proximal map, where the conditions use it.
        self.maps: list[tuple[Penalty, Proximal]] = []
        for i, (block, link) in enumerate(zip(blocks, links, strict=True)):
            if not block.split:
                slopes.append(block.cost.slope(link.value))
                continue
            prox = Proximal(
                partial(block.cost.prox, step=1 / rho[i]), link.value + dual[i] / rho[i]
            )
            misses[i] = link.value - prox.value
            self.maps += [(block.cost.penalty, prox)] if isinstance(block.cost, Prior) else []
            slopes.append(dual[i] + rho[i] * misses[i])
        force = System(splitting, links, system.curvatures).pull(slopes)
        self.conditions = torch.cat([as_real(force), splitting.pack(misses, x)], 1)

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The part that is shaped as ``x``, and the multipliers' rows."""
        size = v.shape[1] - self._rho.shape[1]
        return from_real(v[:, :size], self._x), v[:, size:]

    def hessian(self, v: Tensor) -> Tensor:
        """The product with the Jacobian of the conditions."""
        return torch.autograd.grad(self.conditions, self._point, v, retain_graph=True)[0]

    def precondition(self, v: Tensor) -> Tensor:
        """ADMM's own steps: the inverse of its primal system, and ``ρ``."""
        primal, rows = self.split(v)
        return torch.cat([as_real(self._inverse(primal)), self._rho * rows], 1)


def minres(
    apply: Operator, b: Tensor, *, iterations: int, precondition: Operator, tol: float
) -> Tensor:
    """Paige and Saunders's MINRES for each row of ``b``; ``apply`` is symmetric.

    An item stops moving once its residual, in the preconditioner's norm, has fallen to ``tol``
    times its first value.
    """

    def normalised(v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z = precondition(v)
        length = dot(v, z).relu().sqrt()[:, None]
        inverse = ratio(torch.ones_like(length), length)
        return v * inverse, z * inverse, length

    v, z, residual = normalised(b)
    floor = tol * residual
    x = v_old = w = w_old = torch.zeros_like(b)
    beta = sin = sin_old = torch.zeros_like(residual)
    cos = cos_old = torch.ones_like(residual)
    for count in range(iterations):
        if count % _BETWEEN_LOOKS == 0 and not (residual.abs() > floor).any():
            break
        # Lanczos's recurrence gives a column (beta, alpha, following) of a tridiagonal matrix.
        image = apply(z)
        alpha = dot(image, z)[:, None]
        v_new, z_new, following = normalised(image - alpha * v - beta * v_old)
        # The last two rotations and a new one make it a column of a triangular factor.
        diagonal = cos * alpha - cos_old * sin * beta
        above, top = sin * alpha + cos_old * cos * beta, sin_old * beta
        pivot = torch.hypot(diagonal, following)
        inverse = ratio(torch.ones_like(pivot), pivot * (residual.abs() > floor))
        cos_old, sin_old, cos, sin = cos, sin, diagonal * inverse, following * inverse
        w_old, w = w, (z - above * w - top * w_old) * inverse
        x, residual = x.addcmul(cos * residual, w), -sin * residual
        v_old, v, z, beta = v, v_new, z_new, following
    return x
