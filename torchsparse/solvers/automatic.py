"""Solves a problem without being told how."""

from typing import Any

from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.trial import solving
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.choice import best_solver as best_solver
from torchsparse.solvers.choice import shared_solver


def solve(problem: Problem, x0: Any = None, *, progress: bool = False) -> Result:
    """Minimise a problem's objective with the local method that suits it best.

    That is ``PrimalDual`` for ``TV`` and terms with a penalty,
    ``IHT`` for ``L0`` and ``Sparsity``, ``CoordinateDescent`` for linear least squares
    with a matrix or a small model, ``ActiveSet`` for the lasso on other devices,
    ``FISTA`` for other large convex problems and for penalties with a ``prox`` alone, ``LBFGS``
    for large problems with a smooth penalty, and ``GaussNewton`` for the rest.

    Args:
        problem: What to minimise.
        x0: The starting point, ``(batch, *shape)``, or a dict of those; zero by default.
        progress: Show a progress bar.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> ts.solve(ts.Problem(torch.nn.Identity(), y, ts.penalties.L1(1.0))).x
        tensor([[2.5000, 0.0000]])
    """
    check_problem(problem)
    with solving(problem.y):
        problem = problem.posed(x0)
    return shared_solver(problem, x0, progress)(problem, x0)
