"""The one implicit gradient.

On the entries ``F`` that are neither at a kink of the penalty nor at a bound, a solution has
``∇_F J(x, θ) = 0``, so ``dx_F/dθ = -H_FF⁻¹ ∂_θ ∇_F J`` with the exact Hessian ``H``. The graph is
that of one gradient of ``J``, however many iterations the solver took.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.derivatives.linear_map import refusing
from torchsparse.core.derivatives.linearization import Operator, graph_nodes
from torchsparse.core.derivatives.replay import product
from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.errors import DerivativeError
from torchsparse.core.numerics.batch import dot, from_real, norm, per_item, ratio, real_size
from torchsparse.core.penalty import Penalty, clip, free_entries
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.runtime.torch_private import custom_function
from torchsparse.core.trial import trial_points
from torchsparse.solvers.adjoint import attach, solve_adjoint
from torchsparse.solvers.convex.splitting.primal_dual import SplitResult
from torchsparse.solvers.implicit.fixed_point import FixedPoint
from torchsparse.solvers.implicit.saddle_point import SaddlePoint, minres
from torchsparse.solvers.newton.linear_solvers import (
    ConjugateGradient,
    LinearSolver,
    default_linear_solver,
)
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.newton.quadratic import Model

# Relative residuals that conjugate gradients reach on a Hessian with a condition number of 1,000.
_TOL = {torch.float32: 1e-4, torch.float64: 1e-9}
# Under penalised terms: the residual beyond which gradients gain nothing.
_SADDLE_TOL = 1e-4
# The share of the misfit's gradient that a solver may leave unbalanced; a kink leaves far more.
_STATIONARY = 1e-2
# Autograd may differ from differences by this share, and by this many times their own error.
_AGREEMENT, _DIFFERENCE_ERRORS = 1e-3, 4


@dataclass(frozen=True)
class ImplicitGradient:
    """Gives a solution its derivative in whatever requires a gradient in the problem.

    Attributes:
        name, remedy: The caller and its advice, for warnings and errors.
        max_iter, tol: The most steps of the adjoint solve, and their relative residual.
        damping: Added to the Hessian, in units of its diagonal.
        linear_solver: Gives the preconditioner; by default chosen by the problem's size.
    """

    name: str
    remedy: str
    max_iter: int = 2000
    tol: float | None = None
    damping: float = 0.0
    linear_solver: LinearSolver | None = None

    def __call__(self, problem: Problem, solution: Result | Tensor) -> Tensor:
        """The flat ``x`` of the ``posed`` problem. Penalised terms need ``PrimalDual``'s result."""
        x = solution.x if isinstance(solution, Result) else solution
        with trial_points(), full_precision(x):
            if not problem.objective(_tied_to_bounds(problem, x)).requires_grad:
                return x
            if problem.penalized_terms:
                return self._at_saddle_point(problem, solution)
            if not _is_known(penalty := problem.regularizer):
                point = FixedPoint(problem, x, _metric(problem, x))
                if point.is_differentiable():
                    solve = self._solver(problem, x, point.system, point.metric)
                    return x + attach(point.value, *point.maps(solve), self.name)
                if not (penalty.separable and _is_stationary(problem, x)):
                    raise self._no_derivative(penalty)
            return self._on_support(problem, x)

    def _on_support(self, problem: Problem, x: Tensor) -> Tensor:
        free, tied = (
            free_entries(problem.regularizer, x, problem.bounds),
            _tied_to_bounds(problem, x),
        )
        shift = torch.zeros_like(x, requires_grad=True)
        try:
            gradient = _gradient(problem, tied + shift)
        except RuntimeError as error:  # the solution itself is good, and may be all that is wanted
            return refusing(x, problem.objective(x), self._second_order(f"they failed: {error}"))
        if not gradient.requires_grad:
            return refusing(x, problem.objective(x), self._second_order("autograd finds none"))
        with torch.no_grad():  # now, since the model may hold other tensors by the backward pass
            metric = _metric(problem, x)
            inverse = self._preconditioner(problem, x, free, metric)
        solve = self._solver(
            problem, x, lambda v: product(gradient, shift, v).where(free, 0), metric, inverse
        )

        return tied + attach(gradient, lambda seed: -solve(seed.where(free, 0)), name=self.name)

    def _at_saddle_point(self, problem: Problem, result: Result | Tensor) -> Tensor:
        if not isinstance(result, SplitResult):
            raise ValueError(
                f"{self.name} needs the multipliers of penalised terms; use PrimalDual"
            )
        point, tol = SaddlePoint(problem, result), self.tol or _SADDLE_TOL
        for penalty, prox in point.maps:
            if not (_is_known(penalty) or prox.is_differentiable()):
                raise self._no_derivative(penalty)
        # A restart would lose what MINRES has learned of the many small eigenvalues.
        system, method = (
            (point.hessian, point.metric, point.precondition),
            partial(minres, tol=tol / 2),
        )
        solve = self._solver(
            problem, result.x, *system, tol=tol, method=method, first_round=self.max_iter
        )
        change = attach(point.conditions, lambda seed: -solve(seed), name=self.name)
        return result.x + point.split(change)[0]

    def _preconditioner(
        self, problem: Problem, x: Tensor, free: Tensor, metric: Tensor
    ) -> Operator | None:
        """The inverse Gauss-Newton matrix, as far as the solver or the terms make it known."""
        linear_solver = self.linear_solver
        if linear_solver is None and problem.simple:
            return None
        if linear_solver is None or type(linear_solver) is ConjugateGradient:
            linear_solver = default_linear_solver(problem, x, ConjugateGradient())
        model, penalty = linear_solver.model(problem, x), problem.regularizer
        shift = (model.least_damping + self.damping) * metric
        if penalty._is_ridge() or (penalty.convex and not penalty.separable):  # these bend
            shift = shift + ratio(penalty.majorizer(x), penalty.magnitude(x))
        return model.inverse(shift, free, metric)

    def _solver(
        self,
        problem: Problem,
        x: Tensor,
        hessian: Operator,
        metric: Tensor,
        precondition: Operator | None = None,
        **options: Any,
    ) -> Operator:
        """The inverse of the symmetric ``hessian``, on vectors that begin with those of ``x``."""
        options.setdefault("tol", self.tol or _TOL[x.dtype.to_real()])

        @cache
        def hand_written() -> bool:
            with torch.enable_grad():
                objective = problem.cost(problem.predict(x.detach().requires_grad_()))
            return any(map(custom_function, graph_nodes(objective)))

        def solve(b: Tensor) -> Tensor:
            found = solve_adjoint(
                lambda v: hessian(v) + self.damping * metric * v,
                b,
                precondition or metric.reciprocal().mul,
                max_iter=self.max_iter,
                name=self.name,
                remedy=self.remedy,
                **options,
            )
            along = found if found.shape == x.shape else from_real(found[:, : real_size(x)], x)
            if hand_written() and not has_second_derivative(problem, x, along):
                raise DerivativeError(
                    self._second_order(
                        "autograd's disagree with finite differences; write the backward pass of "
                        "your autograd.Function in differentiable torch operations"
                    )
                )
            return found

        return solve

    def _second_order(self, trouble: str) -> str:
        return f"the gradient of {self.name} needs second derivatives of the model, and {trouble}"

    def _no_derivative(self, penalty: Penalty) -> ValueError:
        return ValueError(
            f"{self.name} needs the derivative of {type(penalty).__name__}.prox, and autograd's "
            "disagrees with finite differences; write prox in differentiable torch operations"
        )


def _is_known(penalty: Penalty) -> bool:
    """Whether it is one of the library's whose only kinks are where ``magnitude`` is zero."""
    kinds = [part for part in penalty.modules() if isinstance(part, Penalty)]
    return all(
        type(part).__module__.startswith("torchsparse.")
        and offers(part, "forward")
        and (part.has_majorizer or part._counts or any(part.children()))
        for part in kinds
    )


@torch.no_grad()
def _metric(problem: Problem, x: Tensor) -> Tensor:
    return positive_metric(Model(problem, x).diagonal())


def _tied_to_bounds(problem: Problem, x: Tensor) -> Tensor:
    """``x``, in which an entry at a bound follows that bound."""
    tied = x
    for bound in problem.bounds or ():
        tied = torch.where(x == bound, bound, tied)
    return tied


def _gradient(problem: Problem, x: Tensor) -> Tensor:
    """``∇J(x)`` with its graph. It means nothing at a kink."""
    # At exactly zero, autograd finds no curvature in |x|² and no finite one in a group's norm.
    nudge = torch.finfo(x.dtype).tiny ** 0.25 * (x == 0).to(x.real.dtype)
    objective = problem.cost(problem.predict(x)) + problem.regularizer(x + nudge)
    return torch.autograd.grad(objective.sum(), x, create_graph=True)[0]


def _is_stationary(problem: Problem, x: Tensor) -> bool:
    """Whether ``∇J`` vanishes on the free entries, as it does unless one is at a kink."""
    free = free_entries(problem.regularizer, x, problem.bounds)
    left = _gradient(problem, x.clone().requires_grad_()).detach().where(free, 0)
    with torch.no_grad():
        return bool((norm(left) <= _STATIONARY * norm(problem.value_and_gradient(x)[1])).all())


@torch.enable_grad()
def has_second_derivative(problem: Problem, x: Tensor, v: Tensor) -> bool:
    """Whether autograd's change of each gradient of the cost along ``v`` agrees with differences.

    Autograd silently drops what a hand-written backward pass computes outside torch.
    """
    v = v * free_entries(problem.regularizer, x, problem.bounds)
    size = norm(x).where(norm(x) > 0, 1.0)
    length = ratio(torch.finfo(x.dtype).eps ** (1 / 3) * size, norm(v), 1.0)
    if problem.bounds is not None:
        room = (x - problem.bounds[0]).minimum(problem.bounds[1] - x)
        length = length.minimum(ratio(room, 2 * v.abs(), torch.inf).flatten(1).amin(1).detach())
    point = x.detach().requires_grad_()
    cost = problem.cost(problem.predict(point))
    leaves = [node.variable for node in graph_nodes(cost) if hasattr(node, "variable")]

    def gradients(values: Tensor) -> tuple[Tensor, ...]:
        if not values.requires_grad:
            return tuple(map(torch.zeros_like, leaves))
        return torch.autograd.grad(values.sum(), leaves, retain_graph=True, materialize_grads=True)

    def differences(length: Tensor) -> tuple[Tensor, ...]:
        ends = (clip(point + s * per_item(length, v) * v, problem.bounds) for s in (1, -1))
        ahead, behind = (problem.cost(problem.predict(end)) for end in ends)
        return gradients((ahead - behind) / (2 * length))

    found = gradients(dot(torch.autograd.grad(cost.sum(), point, create_graph=True)[0], v))
    return not any(
        (own - fine).norm() > _AGREEMENT * fine.norm() + _DIFFERENCE_ERRORS * (fine - coarse).norm()
        for own, fine, coarse in zip(
            found, differences(length), differences(2 * length), strict=True
        )
    )
