"""The backward pass of a solution: the adjoint equations of its optimality conditions."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import choose, dot, ratio
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import trial_points

# Conjugate-gradient steps before the first look at the residual, which synchronises the device.
_FIRST_ROUND = 16


def attach(condition: Tensor, adjoint: Operator) -> Tensor:
    """Zero, shaped as ``condition``, whose backward pass hands ``adjoint(seed)`` on to that."""
    return _Attach.apply(condition, adjoint)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, condition: Tensor, adjoint: Operator) -> Tensor:
        ctx.adjoint = adjoint
        return torch.zeros_like(condition)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None]:
        with full_precision(seed), trial_points():
            return ctx.adjoint(seed), None


def solve_adjoint(
    hessian: Operator,
    b: Tensor,
    precondition: Operator,
    *,
    max_iter: int,
    tol: float,
    name: str,
    remedy: str,
    method: Callable[..., Tensor] = conjugate_gradient,
    first_round: int = _FIRST_ROUND,
) -> Tensor:
    """Solve ``hessian(v) = b`` by a Krylov ``method``, in rounds of doubling length.

    ``tol`` bounds the relative residual in the preconditioner's norm. If an item stays above it,
    a warning says that the gradient of ``name`` is inexact, and gives the ``remedy``.
    """

    def size(v: Tensor) -> Tensor:
        return dot(v, precondition(v)).abs().sqrt()

    best, residual, first, spent = torch.zeros_like(b), b, size(b), 0
    # A preconditioner that failed gives NaN, which must not pass for a residual of zero.
    error = (first != 0).to(first.dtype)
    while spent < max_iter and (error > tol).any():
        count = min(spent + first_round, max_iter - spent)
        v = best + method(hessian, residual, iterations=count, precondition=precondition)
        left = b - hessian(v)
        reached = ratio(size(left), first, 1.0)
        better = (reached < error) & (error > tol)
        best, residual = choose(better, v, best), choose(better, left, residual)
        error, spent = choose(better, reached, error), spent + count
    if short := int((error > tol).sum()):
        warnings.warn(
            f"{name}'s gradient is inexact for {short} of {len(b)} items (residual "
            f"{error.max():.1e}). {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return best
