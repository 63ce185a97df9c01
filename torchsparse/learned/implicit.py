"""Gradients of a solution from its optimality conditions."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchsparse.core.batch import choose, norm, ratio
from torchsparse.core.checks import check_count, check_number
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.linalg import conjugate_gradient
from torchsparse.core.linearization import Operator
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.trial import trial_points
from torchsparse.solvers import Solver
from torchsparse.solvers.automatic import solve
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.newton.quadratic import Model

_FIRST_ROUND = 16


class Implicit(nn.Module):
    """A solver whose ``result.x`` carries the gradient of the solution, not of the iterations.

    On the entries ``F`` that are neither at a kink of the penalty nor at a bound, a solution has
    ``∇_F J(x, θ) = 0``, so ``dx_F/dθ = -H_FF⁻¹ ∂_θ ∇_F J`` with the exact Hessian ``H``. The
    backward pass solves that system by conjugate gradients, and keeps the graph of one gradient
    of ``J`` however many iterations the solver took. ``θ`` is whatever requires a gradient in the
    data, operator, penalty, loss, weights or bounds, be it a leaf or another network's output.

    Args:
        solver: Any solver; by default the choice of :func:`torchsparse.solve`.
        max_iter: The most conjugate-gradient steps.
        tol: Their relative residual. By default 1e-9 in double precision and 1e-4 in single.
        damping: Added to the Hessian, in units of its diagonal, where solutions are not unique.

    Example:
        >>> import torchsparse as ts
        >>> weight = torch.tensor(1.0, requires_grad=True)
        >>> problem = ts.Problem(nn.Identity(), torch.tensor([[3.0, 0.2]]), ts.penalties.L1(weight))
        >>> Implicit()(problem).x.sum().backward()
        >>> weight.grad
        tensor(-0.5000)
    """

    def __init__(
        self,
        solver: Solver | None = None,
        *,
        max_iter: int = 2000,
        tol: float | None = None,
        damping: float = 0.0,
    ) -> None:
        super().__init__()
        if solver is not None and not isinstance(solver, nn.Module):
            raise TypeError(f"solver must be an instance such as solvers.FISTA(), found {solver!r}")
        self.solver = solver
        self.max_iter = check_count("max_iter", max_iter)
        self.tol = None if tol is None else check_number("tol", tol)
        self.damping = check_number("damping", damping, allow_zero=True)

    def forward(self, problem: Problem, x0: Tensor | None = None) -> Result:
        result = self.classical(problem, x0)
        if not torch.is_grad_enabled():
            return result
        with trial_points():
            x, free = _pinned(problem, result.x)
            if not problem.objective(x).requires_grad:
                return result
            with torch.no_grad():
                metric = positive_metric(Model(problem, result.x).diagonal())
            shift = torch.zeros_like(x, requires_grad=True)
            x = x + _Attach.apply(_gradient(problem, x + shift), shift, free, metric, self)
            return replace(result, x=x, objective=problem.objective(x))

    @torch.no_grad()
    def classical(self, problem: Problem, x0: Tensor | None = None) -> Result:
        """The solution, without a graph."""
        return (self.solver or solve)(problem, x0)

    def _invert(self, hessian: Operator, b: Tensor, metric: Tensor) -> Tensor:
        """Solve by rounds of doubling length, which look at the residual a few times only."""
        tol = self.tol or (1e-9 if b.dtype.to_real() == torch.float64 else 1e-4)
        root, spent = metric.sqrt(), 0

        def system(v: Tensor) -> Tensor:
            return hessian(v) + self.damping * metric * v

        best, residual = torch.zeros_like(b), b
        error = ratio(norm(b), norm(b))
        while spent < self.max_iter and (error > tol).any():
            count = min(spent + _FIRST_ROUND, self.max_iter - spent)
            v = best + conjugate_gradient(
                system, residual, iterations=count, precondition=metric.reciprocal().mul
            )
            left = b - system(v)
            reached = ratio(norm(left / root), norm(b / root))
            better = (reached < error) & (error > tol)
            best, residual = choose(better, v, best), choose(better, left, residual)
            error, spent = choose(better, reached, error), spent + count
        if short := int((error > tol).sum()):
            warnings.warn(
                f"Implicit's gradient is inexact for {short} of {len(b)} items (residual "
                f"{error.max():.1e}). If the solution is not unique, give damping; otherwise "
                "raise max_iter or use float64.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return best


def _pinned(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """``x`` with the entries at a bound tied to that bound, and which entries are free."""
    penalty = problem.regularizer
    free = penalty.magnitude(x) > 0
    if penalty.has_majorizer:
        free = free | (penalty.majorizer(x) == 0)
    pinned = x
    for bound in problem.bounds or ():
        touching = x == bound
        free, pinned = free & ~touching, torch.where(touching, bound, pinned)
    return pinned, free


def _gradient(problem: Problem, x: Tensor) -> Tensor:
    """``∇J(x)`` with its graph. It means nothing at a kink."""
    # At exactly zero, autograd finds no curvature in |x|² and no finite one in a group's norm.
    nudge = torch.finfo(x.dtype).tiny ** 0.25 * (x == 0).to(x.real.dtype)
    objective = problem.misfit(x) + problem.regularizer(x + nudge)
    return torch.autograd.grad(objective.sum(), x, create_graph=True)[0]


class _Attach(torch.autograd.Function):
    """Zero, with the derivative ``-H_FF⁻¹`` in the objective's gradient."""

    @staticmethod
    def forward(
        ctx: Any, gradient: Tensor, shift: Tensor, free: Tensor, metric: Tensor, owner: Implicit
    ) -> Tensor:
        ctx.save_for_backward(gradient, shift, free, metric)
        ctx.owner = owner
        return torch.zeros_like(gradient)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        gradient, shift, free, metric = ctx.saved_tensors

        def hessian(v: Tensor) -> Tensor:
            return torch.autograd.grad(gradient, shift, v, retain_graph=True)[0].where(free, 0)

        return -ctx.owner._invert(hessian, seed.where(free, 0), metric), None, None, None, None
