"""Picks a solver."""

from torch import Tensor

from torchsparse.core.batch import as_real
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.penalties import L0, Sparsity
from torchsparse.solvers.base import Solver, check_problem
from torchsparse.solvers.convex.active_set import ActiveSet
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.gradient.iht import IHT
from torchsparse.solvers.newton.gauss_newton import GaussNewton
from torchsparse.solvers.newton.quadratic import is_small


def best_solver(problem: Problem, x0: Tensor | None = None, *, progress: bool = False) -> Solver:
    """The solver that :func:`solve` uses."""
    check_problem(problem)
    penalty, x = problem.regularizer, problem.start(x0)
    kind: type[Solver] = GaussNewton
    if isinstance(penalty, L0 | Sparsity):
        kind = IHT
    elif ActiveSet.suits(problem, x):
        kind = ActiveSet
    elif not penalty.has_majorizer:
        kind = FISTA
    elif problem.penalty is not None and penalty.convex and problem.linear:
        kind = GaussNewton if is_small(as_real(problem.y).shape[1], as_real(x).shape[1]) else FISTA
    return kind(progress=progress)


def solve(problem: Problem, x0: Tensor | None = None, *, progress: bool = False) -> Result:
    """Minimise a problem's objective with the local method that suits it best.

    That is ``IHT`` for ``L0`` and ``Sparsity``, ``ActiveSet`` for the lasso with a matrix,
    ``FISTA`` for other large convex problems, and ``GaussNewton`` for the rest.

    Args:
        problem: What to minimise.
        x0: The starting point, ``(batch, *shape)``; zero by default.
        progress: Show a progress bar.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> ts.solve(ts.Problem(torch.nn.Identity(), y, ts.penalties.L1(1.0))).x
        tensor([[2.5000, 0.0000]])
    """
    return best_solver(problem, x0, progress=progress)(problem, x0)
