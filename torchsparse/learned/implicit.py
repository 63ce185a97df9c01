"""Gradients of a solution from its optimality conditions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import trial_points
from torchsparse.learned.eager import eager
from torchsparse.penalties import Denoiser
from torchsparse.solvers import PlugAndPlay, PrimalDual, Solver
from torchsparse.solvers.automatic import solve_locally
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.convex.splitting.blocks import Splitting
from torchsparse.solvers.convex.splitting.system import is_direct
from torchsparse.solvers.equilibrium import at_equilibrium
from torchsparse.solvers.implicit.gradient import ImplicitGradient

# Under penalised terms: the gap that tells the flat regions well enough for gradients within 1%.
_GAP = 1e-6
_RESIDUAL = 2e-3  # of a denoiser's fixed point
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
    def forward(self, problem: Problem, x0: Any = None) -> Result:
        check_problem(problem)
        if not torch.is_grad_enabled():
            return self.classical(problem, x0)
        with full_precision(problem.y):
            problem = problem.posed(x0)
            result = self.classical(problem, problem.start(x0) if problem.space else x0)
        linear_solver = getattr(self.solver, "linear_solver", None)
        settings = self.max_iter, self.tol, self.damping, linear_solver
        if isinstance(problem.penalty, Denoiser):
            with trial_points(), full_precision(problem.y):
                x = at_equilibrium(problem, result.x, self.max_iter, self.tol)
        else:
            x = ImplicitGradient("Implicit", _REMEDY, *settings)(problem, result)
        if x is not result.x:
            with trial_points(), full_precision(x):
                result = replace(result, x=x, objective=problem.objective(x))
        return problem.named(result, x0)

    @torch.no_grad()
    def classical(self, problem: Problem, x0: Any = None) -> Result:
        """The solution, without a graph."""
        check_problem(problem)
        with full_precision(problem.y):
            problem = problem.posed(x0)
            return (self.solver or _default_solver(problem, x0))(problem, x0)


def _default_solver(problem: Problem, x0: Tensor | None) -> Callable[..., Result]:
    if isinstance(problem.penalty, Denoiser):
        return PlugAndPlay(tol=_RESIDUAL, max_iter=1000)
    if not (problem.penalized_terms and Splitting(problem).has_dual):
        return solve_locally
    x = problem.start(x0)
    tighter = is_direct(x, problem.y) and x.dtype.to_real() == torch.float64
    return solve_locally if tighter else PrimalDual(tol=_GAP)
