"""The derivative of a denoiser's fixed point ``x = T(x, θ) = D(x - ∇f(x) / ρ, σ)``.

It is ``dx = (I - ∂T/∂x)⁻¹ ∂T/∂θ dθ``. A network's Jacobian is not symmetric, as a true proximal
map's is, so the system needs a method for general matrices.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsparse.core.derivatives.linear_map import refusing
from torchsparse.core.derivatives.linearization import AutogradLinearization, Operator
from torchsparse.core.numerics.batch import dot, norm, per_item, ratio
from torchsparse.core.problem import Problem
from torchsparse.penalties.denoiser import Denoiser
from torchsparse.solvers.adjoint import attach, solve_adjoint
from torchsparse.solvers.plug_and_play import schedule

_TOL = 1e-3  # the fixed point itself is no more accurate


def at_equilibrium(problem: Problem, x: Tensor, max_iter: int, tol: float | None) -> Tensor:
    """``PlugAndPlay``'s answer ``x`` to the posed problem, with its derivative."""
    prior = problem.penalty
    assert isinstance(prior, Denoiser)
    sigma, rho = (per_item(values, x) for values in schedule(prior, x))

    def descended(z: Tensor) -> Tensor:
        return z - problem.value_and_gradient(z)[1] / rho

    def denoised(z: Tensor) -> Tensor:
        return prior.prox(z, sigma.square() / (2 * prior.weight), problem.bounds)

    if not (value := denoised(point := descended(x))).requires_grad:
        message = "Implicit needs a denoiser that autograd can follow"
        return refusing(x, point, message) if point.requires_grad else x
    with torch.no_grad():
        local = AutogradLinearization(lambda z: z - denoised(descended(z)), x)

    def inverse(system: Operator) -> Callable[[Tensor], Tensor]:
        remedy = "Raise max_iter, or use Unrolled."
        return partial(
            solve_adjoint,
            system,
            precondition=lambda v: v,
            max_iter=max_iter,
            tol=tol or _TOL,
            name="Implicit",
            remedy=remedy,
            method=_conjugate_residual,
        )

    return x + attach(value, inverse(local.vjp), inverse(local.jvp), "Implicit")


def _conjugate_residual(
    system: Operator, b: Tensor, iterations: int, precondition: Operator
) -> Tensor:
    """The generalised conjugate residual method, whose iterates are those of GMRES."""
    x, residual = torch.zeros_like(b), b
    kept: list[tuple[Tensor, Tensor]] = []
    for _ in range(iterations):
        image = system(direction := precondition(residual))
        for earlier, its_image in kept:
            share = per_item(dot(its_image, image), b)
            direction, image = direction - share * earlier, image - share * its_image
        scale = per_item(ratio(torch.ones_like(size := norm(image)), size), b)
        kept.append((scale * direction, scale * image))
        length = per_item(dot(kept[-1][1], residual), b)
        x, residual = x + length * kept[-1][0], residual - length * kept[-1][1]
    return x
