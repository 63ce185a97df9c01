"""Orthogonal matching pursuit, in the nonlinear form of Blumensath and Davies."""

from typing import Any

from torch import Tensor

from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.solvers.greedy import orthogonal
from torchsparse.solvers.greedy.pursuit import AtomScores, Pursuit, sparsity_of, with_best_atom
from torchsparse.solvers.state import CLASSICAL, Tuning
from torchsparse.solvers.verdict import gap_tolerance, negligible_share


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

    def _propose(
        self, problem: Problem, scores: AtomScores, damping: Tensor
    ) -> tuple[Tensor, Tensor]:
        return with_best_atom(problem, scores.support, scores.gain), scores.x

    def init(self, problem: Problem, x: Tensor) -> Any:
        if _factorises(problem, x):
            return orthogonal.init(problem, x, sparsity_of(problem).k)
        return super().init(problem, x)

    def is_exact(self, problem: Problem, x0: Tensor, result: Result) -> bool:
        if not _factorises(problem, x0):
            return False
        # The factorisation gives the least misfit on the support; rounded x must reach it too.
        dtype, least = x0.dtype, result.objective
        negligible = negligible_share(dtype, 0.0) * result.history[:, 0]
        error = (problem.misfit(result.x) - least).abs()
        return bool((error <= gap_tolerance(dtype, 0.0) * least + negligible).all())

    def step(self, problem: Problem, state: Any, tuning: Tuning = CLASSICAL) -> Any:
        if isinstance(state, orthogonal.OrthogonalState):
            return orthogonal.step(problem, state, sparsity_of(problem).k)
        return super().step(problem, state)


def _factorises(problem: Problem, x: Tensor) -> bool:
    """Whether this is linear least squares from zero."""
    linear = problem.quadratic and problem.bounds is None and x.dtype == problem.y.dtype
    return linear and problem.simple and not x.any()
