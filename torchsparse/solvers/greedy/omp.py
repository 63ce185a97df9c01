"""Orthogonal matching pursuit, in the nonlinear form of Blumensath and Davies."""

from typing import Any

from torch import Tensor

from torchsparse.core.problem import Problem
from torchsparse.solvers.greedy import orthogonal
from torchsparse.solvers.greedy.pursuit import Pursuit, Survey, budget, with_best_atom
from torchsparse.solvers.state import CLASSICAL, Tuning


class OMP(Pursuit):
    """Add the atom that lowers the misfit fastest, refit on the support, and stop at ``k``.

    Columns may have any scale. Linear least squares from zero updates a QR factorisation in
    place of each refit. It needs ``Sparsity(k)``.

    Args:
        refit_iter: Gauss-Newton steps in each refit of a nonlinear problem.
        max_iter: By default ``2 k + 200``.
        tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> OMP()(ts.Problem(torch.nn.Identity(), y, ts.penalties.Sparsity(1))).x
        tensor([[3., 0.]])
    """

    def _propose(self, problem: Problem, survey: Survey, damping: Tensor) -> tuple[Tensor, Tensor]:
        return with_best_atom(problem, survey.support, survey.gain), survey.x

    def init(self, problem: Problem, x: Tensor) -> Any:
        linear = problem.quadratic and problem.bounds is None and x.dtype == problem.y.dtype
        if linear and problem.simple and not x.any():
            return orthogonal.init(problem, x, budget(problem).k)
        return super().init(problem, x)

    def step(self, problem: Problem, state: Any, tuning: Tuning = CLASSICAL) -> Any:
        if isinstance(state, orthogonal.OrthogonalState):
            return orthogonal.step(problem, state, budget(problem).k)
        return super().step(problem, state)
