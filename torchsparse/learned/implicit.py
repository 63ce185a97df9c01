"""Gradients of a solution from its optimality conditions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.assimilation.penalized import OnJumps
from torchsparse.core.checks import check_count, check_number
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import norm, ratio
from torchsparse.core.penalty import NoPenalty, Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import trial_points
from torchsparse.learned.eager import eager
from torchsparse.learned.fixed_point import FixedPoint
from torchsparse.learned.saddle_point import SaddlePoint, minres
from torchsparse.penalties import L0, L1, L2, GemanMcClure, GroupL1, LogSum, Sparsity
from torchsparse.solvers import PrimalDual, Solver
from torchsparse.solvers.adjoint import attach, solve_adjoint
from torchsparse.solvers.automatic import solve
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.convex.splitting.blocks import Penalized, Splitting
from torchsparse.solvers.convex.splitting.primal_dual import SplitResult
from torchsparse.solvers.convex.splitting.system import is_direct
from torchsparse.solvers.newton.linear_solvers import (
    ConjugateGradient,
    default_linear_solver,
)
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.newton.quadratic import Model

# Relative residuals that conjugate gradients reach on a Hessian with a condition number of 1,000.
_TOL = {torch.float32: 1e-4, torch.float64: 1e-9}
# Under penalised terms: the gap that tells the flat regions well enough for gradients within 1%,
# and the residual beyond which they gain nothing.
_GAP, _SADDLE_TOL = 1e-6, 1e-4
# The penalties whose only kinks are where ``magnitude`` is zero.
_SMOOTH_ON_SUPPORT = (NoPenalty, L0, L1, L2, LogSum, GemanMcClure, GroupL1, Sparsity)
# The share of the misfit's gradient that a solver may leave unbalanced; a kink leaves far more.
_STATIONARY = 1e-2
_REMEDY = "If the solution is not unique, give damping; otherwise raise max_iter or use float64."


class Implicit(nn.Module):
    """A solver whose ``result.x`` carries the gradient of the solution, not of the iterations.

    On the entries ``F`` that are neither at a kink of the penalty nor at a bound, a solution has
    ``∇_F J(x, θ) = 0``, so ``dx_F/dθ = -H_FF⁻¹ ∂_θ ∇_F J`` with the exact Hessian ``H``. The
    backward pass solves that system by conjugate gradients, and keeps the graph of one gradient
    of ``J`` however many iterations the solver took. ``θ`` is whatever requires a gradient in the
    data, operator, penalty, loss, weights, bounds, covariance or terms, be it a leaf or another
    network's output.

    With ``TV`` or a term that has a penalty, the conditions are those of ``PrimalDual``'s saddle
    point in ``x`` and the multipliers, and MINRES solves the system.

    A penalty of your own may couple entries or have kinks anywhere. Its solution is differentiated
    as the fixed point of ``x = prox(x - t ∇f(x))``, so autograd must follow its ``prox``.

    Args:
        solver: Any solver; by default the choice of :func:`torchsparse.solve`, which under
            penalised terms goes on to a gap of 1e-6.
        max_iter: The most steps in the backward pass.
        tol: Their relative residual; a ``ConvergenceWarning`` tells if it is missed. By default
            1e-9 in double precision, and 1e-4 in single or under penalised terms.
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

    @eager
    def forward(self, problem: Problem, x0: Tensor | None = None) -> Result:
        result = self.classical(problem, x0)
        if not torch.is_grad_enabled():
            return result
        problem = problem.placed()
        with trial_points(), full_precision(result.x):
            if not problem.objective(_tied_to_bounds(problem, result.x)[0]).requires_grad:
                return result
            if problem.penalized_terms:
                x = self._at_saddle_point(problem, result)
            else:
                x = self._attached(problem, result.x)
            return replace(result, x=x, objective=problem.objective(x))

    @torch.no_grad()
    def classical(self, problem: Problem, x0: Tensor | None = None) -> Result:
        """The solution, without a graph."""
        check_problem(problem)
        with full_precision(problem.y):
            return (self.solver or _default_solver(problem, x0))(problem, x0)

    def _attached(self, problem: Problem, x: Tensor) -> Tensor:
        """The solution ``x``, with its derivative."""
        with torch.no_grad():
            metric = positive_metric(Model(problem, x).diagonal())
        penalty = problem.regularizer
        if not _is_known(penalty):
            point = FixedPoint(problem, x, metric)
            if point.is_differentiable():
                return x + attach(point.value, partial(point.adjoint, self._invert))
            if not (penalty.separable and _is_stationary(problem, x)):
                raise _no_derivative(penalty)
        x, free = _tied_to_bounds(problem, x)
        shift = torch.zeros_like(x, requires_grad=True)
        gradient = _gradient(problem, x + shift)

        def hessian(v: Tensor) -> Tensor:
            return torch.autograd.grad(gradient, shift, v, retain_graph=True)[0].where(free, 0)

        inverse = self._preconditioner(problem, x.detach(), free, metric)
        return x + attach(
            gradient, lambda w: -self._invert(hessian, w.where(free, 0), metric, inverse)
        )

    def _at_saddle_point(self, problem: Problem, result: Result) -> Tensor:
        """The solution of a problem with penalised terms, with its derivative."""
        if not isinstance(result, SplitResult):
            raise ValueError("Implicit needs the multipliers of penalised terms; use PrimalDual")
        point = SaddlePoint(problem, result)
        for block, prox in point.maps.items():
            if isinstance(block, Penalized) and not (
                _is_known(block.penalty) or prox.is_differentiable()
            ):
                raise _no_derivative(block.penalty)

        tol = self.tol or _SADDLE_TOL
        # A restart would lose what MINRES has learned of the many small eigenvalues.
        options: dict[str, Any] = {
            "tol": tol,
            "method": partial(minres, tol=tol / 2),
            "first_round": self.max_iter,
        }

        def adjoint(seed: Tensor) -> Tensor:
            return -self._invert(point.hessian, seed, point.metric, point.precondition, **options)

        return result.x + point.split(attach(point.conditions, adjoint))[0]

    @torch.no_grad()
    def _preconditioner(
        self, problem: Problem, x: Tensor, free: Tensor, metric: Tensor
    ) -> Operator:
        """The inverse Gauss-Newton matrix, as far as the solver or the terms make it known."""
        linear_solver = getattr(self.solver, "linear_solver", None)
        if linear_solver is None and problem.simple:
            return metric.reciprocal().mul
        if linear_solver is None or isinstance(linear_solver, ConjugateGradient):
            linear_solver = default_linear_solver(problem, x, ConjugateGradient())
        model, penalty = linear_solver.model(problem, x), problem.regularizer
        shift = (model.least_damping + self.damping) * metric
        if isinstance(penalty, L2 | GroupL1):  # the convex penalties that bend on their support
            shift = shift + ratio(penalty.majorizer(x), penalty.magnitude(x))
        return model.inverse(shift, free, metric)

    def _invert(
        self,
        hessian: Operator,
        b: Tensor,
        metric: Tensor,
        precondition: Operator | None = None,
        **options: Any,
    ) -> Tensor:
        options.setdefault("tol", self.tol or _TOL[b.dtype.to_real()])
        return solve_adjoint(
            lambda v: hessian(v) + self.damping * metric * v,
            b,
            precondition or metric.reciprocal().mul,
            max_iter=self.max_iter,
            name="Implicit",
            remedy=_REMEDY,
            **options,
        )


def _default_solver(problem: Problem, x0: Tensor | None) -> Callable[..., Result]:
    if not (problem.penalized_terms and Splitting(problem).has_dual):
        return solve
    x = problem.start(x0)
    tighter = is_direct(x, problem.y) and x.dtype.to_real() == torch.float64
    return solve if tighter else PrimalDual(tol=_GAP)


def _is_known(penalty: Penalty) -> bool:
    penalty = penalty.penalty if is_plain(penalty, OnJumps) else penalty
    return any(is_plain(penalty, kind) for kind in _SMOOTH_ON_SUPPORT)


def _no_derivative(penalty: Penalty) -> ValueError:
    return ValueError(
        f"Implicit needs the derivative of {type(penalty).__name__}.prox, and autograd's "
        "disagrees with finite differences; write prox in differentiable torch operations"
    )


def _tied_to_bounds(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """``x`` with the entries at a bound tied to that bound, and which entries are free."""
    penalty = problem.regularizer
    free = penalty.magnitude(x) > 0
    if penalty.has_majorizer:
        free = free | (penalty.majorizer(x) == 0)
    tied = x
    for bound in problem.bounds or ():
        touching = x == bound
        free, tied = free & ~touching, torch.where(touching, bound, tied)
    return tied, free


def _gradient(problem: Problem, x: Tensor) -> Tensor:
    """``∇J(x)`` with its graph. It means nothing at a kink."""
    # At exactly zero, autograd finds no curvature in |x|² and no finite one in a group's norm.
    nudge = torch.finfo(x.dtype).tiny ** 0.25 * (x == 0).to(x.real.dtype)
    objective = problem.cost(problem.predict(x)) + problem.regularizer(x + nudge)
    return torch.autograd.grad(objective.sum(), x, create_graph=True)[0]


def _is_stationary(problem: Problem, x: Tensor) -> bool:
    """Whether ``∇J`` vanishes on the free entries, as it does unless one is at a kink."""
    free, x = _tied_to_bounds(problem, x)[1], x.detach()
    left = _gradient(problem, x.clone().requires_grad_()).detach().where(free, 0)
    with torch.no_grad():
        return bool((norm(left) <= _STATIONARY * norm(problem.value_and_gradient(x)[1])).all())
