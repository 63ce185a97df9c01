"""The ways to solve the normal equations, for ``GaussNewton`` and ``posterior``."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number
from torchsparse.core.covariance import Diagonal
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.loss import BARE
from torchsparse.core.numerics.batch import real_size
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.background import (
    BackgroundModel,
    DataSpace,
    DataSpaceModel,
    background_term,
)
from torchsparse.solvers.newton.explicit import ExplicitModel
from torchsparse.solvers.newton.quadratic import Model, is_small
from torchsparse.solvers.newton.tridiagonal import TridiagonalModel


class LinearSolver(nn.Module):
    """Solves ``(Dhᵀ C Dh + shift) d = b``. A solve that fails gives NaN, and never a zero step."""

    def model(self, problem: Problem, x: Tensor) -> Model:
        """The quadratic model of the smooth part at ``x``, which does the solving."""
        raise NotImplementedError

    def verify(self, model: Model) -> None:
        """Refuse a problem that lacks the structure this relies on. It runs once for a solve."""


class Direct(LinearSolver):
    """Forms the Jacobian, and factorises in the smaller of data and unknown space.

    Example:
        >>> import torch, torchsparse as ts
        >>> problem = ts.Problem(torch.exp, torch.tensor([[1.0, 2.0]]).exp(), shape=2)
        >>> ts.solvers.GaussNewton(linear_solver=Direct())(problem).x.round(decimals=3)
        tensor([[1., 2.]])
    """

    def model(self, problem: Problem, x: Tensor) -> Model:
        return ExplicitModel(problem, x)


class ConjugateGradient(LinearSolver):
    """Preconditioned conjugate gradients, which need only products with the Jacobian.

    Args:
        iterations: The most steps in one solve.
        space: ``"unknown"`` solves the normal equations. ``"data"`` solves ``(R + G B Gᵀ) μ = d``,
            which suits few observations of a large unknown. It needs a background,
            ``Term(nn.Identity(), mean, covariance=B)``, and takes no penalty or bounds.
        preconditioner: A symmetric positive definite function that approximates the inverse of
            that system, on tensors shaped as ``x`` or as ``y``. By default it is ``B`` or the
            inverse diagonal in the one space, and ``R⁻¹`` in the other.
        tol: End a solve early at this relative residual, for a host synchronisation at each step.

    Example:
        >>> import torch, torchsparse as ts
        >>> prior = ts.Term(nn.Identity(), covariance=3.0)
        >>> problem = ts.Problem(nn.Identity(), torch.tensor([[4.0]]), terms=[prior])
        >>> solver = ts.solvers.GaussNewton(linear_solver=ConjugateGradient(space="data"))
        >>> solver(problem).x.round(decimals=3)
        tensor([[3.]])
    """

    def __init__(
        self,
        iterations: int = 20,
        *,
        space: Literal["unknown", "data"] = "unknown",
        preconditioner: Operator | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        if space not in ("unknown", "data"):
            raise ValueError(f"space must be 'unknown' or 'data', found {space!r}")
        if preconditioner is not None and not callable(preconditioner):
            raise TypeError(f"preconditioner must be callable or None, found {preconditioner!r}")
        self.iterations = check_count("iterations", iterations)
        self.space, self.preconditioner = space, preconditioner
        self.tol = None if tol is None else check_number("tol", tol)

    def data_space(self, problem: Problem, x: Tensor) -> DataSpace:
        """The system for the multipliers at ``x``."""
        return DataSpace(problem, x, self.preconditioner, "ConjugateGradient(space='data')")

    def model(self, problem: Problem, x: Tensor) -> Model:
        term = background_term(problem)
        if self.preconditioner is not None or problem.penalty is not None:
            term = None
        if self.space == "data":
            model: Model = DataSpaceModel(problem, x, self.iterations, self.data_space(problem, x))
        elif term is not None and not isinstance(term.covariance, Diagonal | None):
            model = BackgroundModel(problem, x, self.iterations, term)
        else:
            model = Model(problem, x, self.iterations)
            model.preconditioner = self.preconditioner
        model.cg_tol = self.tol
        return model


class BlockTridiagonal(LinearSolver):
    """An exact solve for a trajectory in which each term couples only neighbouring times.

    Time and memory are linear in the number of times.

    Args:
        block: The entries of one time. By default the unknown is ``(batch, times, ...)``.
        border: So many last entries of the flattened unknown belong to no time and may couple to
            all, as the parameters of a model do. It needs ``block``.

    Example:
        >>> import torch, torchsparse as ts
        >>> smooth = ts.Term(lambda x: x.diff(dim=1))
        >>> problem = ts.Problem(nn.Identity(), torch.tensor([[0.0, 4.0, 0.0]]), terms=[smooth])
        >>> ts.solvers.GaussNewton(linear_solver=BlockTridiagonal())(problem).x.round(decimals=3)
        tensor([[1., 2., 1.]])
    """

    def __init__(self, block: int | None = None, border: int = 0) -> None:
        super().__init__()
        self.block = None if block is None else check_count("block", block)
        self.border = check_count("border", border, minimum=0)
        if border and block is None:
            raise ValueError("border needs block, the number of entries of one time")

    def model(self, problem: Problem, x: Tensor) -> TridiagonalModel:
        block, size = self.block or x[0, 0].numel(), x[0].numel() - self.border
        if x.is_complex() or size <= 0 or size % block:
            raise ValueError(
                f"BlockTridiagonal needs a real unknown of whole blocks of {block} and "
                f"{self.border} more entries, found {x.dtype} of shape {tuple(x.shape[1:])}"
            )
        return TridiagonalModel(problem, x, block, self.border)

    def verify(self, model: Model) -> None:
        if isinstance(model, TridiagonalModel) and not model.has_structure():
            raise ValueError(
                "BlockTridiagonal needs terms that couple only neighbouring times, and this "
                "problem couples others; use Direct or ConjugateGradient"
            )


def rows_of(problem: Problem, x: Tensor) -> int:
    """The real entries in one item's prediction. A smooth penalty counts as the unknown does."""
    penalties = sum(term.loss is BARE for term in problem.terms)
    rows = real_size(problem.predict(x) if problem.smooth_terms else problem.y)
    return rows + penalties * real_size(x)


def suits_direct(problem: Problem, x: Tensor) -> bool:
    """Whether one item's Jacobian is small enough to form."""
    return is_small(rows_of(problem, x), real_size(x))


def default_linear_solver(problem: Problem, x: Tensor, iterative: LinearSolver) -> LinearSolver:
    """``Direct`` if small, ``BlockTridiagonal`` for a trajectory, and otherwise ``iterative``.

    A term marks a trajectory if its operator has ``time_blocks``, the arguments of that solver.
    """
    if suits_direct(problem, x):
        return Direct()
    for term in problem.smooth_terms:
        if blocks := getattr(term.operator, "time_blocks", None):
            solver = BlockTridiagonal(*blocks)
            with torch.no_grad():  # a further term may couple distant times
                return solver if solver.model(problem, x).has_structure() else iterative
    return iterative
