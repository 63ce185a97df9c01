"""The backward pass of a solution: the adjoint equations of its optimality conditions."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.derivatives.linear_map import linear_map, refusing
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import choose, dot, ratio
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import trial_points

# Conjugate-gradient steps before the first look at the residual, which synchronises the device.
_FIRST_ROUND = 16


def attach(
    condition: Tensor, adjoint: Operator, tangent: Operator | None = None, name: str = "a solution"
) -> Tensor:
    """Zero, shaped as ``condition``, whose backward pass hands ``adjoint(seed)`` on to that.

    ``tangent`` is the transpose of ``adjoint``, for products with the Jacobian. A second derivative
    would lack the change of both, and is refused.
    """
    return _Attach.apply(condition, adjoint, tangent or adjoint, name)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, condition: Tensor, adjoint: Operator, tangent: Operator, name: str
    ) -> Any:
        ctx.maps, ctx.name = [partial(_in_full, solve) for solve in (adjoint, tangent)], name
        ctx.save_for_backward(condition)
        return torch.zeros_like(condition)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        found = linear_map(seed, *ctx.maps)
        if torch.is_grad_enabled():
            message = f"{ctx.name} has no second derivative; use learned.Unrolled for one"
            found = refusing(found, ctx.saved_tensors[0], message)
        return found, None, None, None


def _in_full(solve: Operator, seed: Tensor) -> Tensor:
    with full_precision(seed), trial_points():
        return solve(seed)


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
        # With more digits, each step of a training loop would print a warning of its own.
        decade = 10 ** error.max().log10().ceil()
        warnings.warn(
            f"{name}'s gradient is inexact for {short} of {len(b)} items (residual up to "
            f"{decade:.0e}). {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return best
