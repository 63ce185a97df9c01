"""Runs the method that ``torchsparse solve`` was asked for, and describes its answer."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse import homotopy, penalties, solvers
from torchsparse.cli.options import show_progress
from torchsparse.cli.solve_request import ITERATIVE, PENALTY_CLASSES, Request
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status
from torchsparse.operators import Matrix
from torchsparse.solvers.automatic import best_solver

_FOLDS = 5
Rows = tuple[list[str], Iterable[Iterable[Any]]]


@dataclass(frozen=True)
class Solution:
    """The answer, with the weight or ``ρ`` behind it and the path or result that led there."""

    x: np.ndarray
    value: float
    summary: str
    path: homotopy.Path | None = None
    result: Result | None = None

    def table(self) -> Rows:
        """The header and rows of ``x``."""
        if np.iscomplexobj(self.x):
            return ["index", "real", "imaginary"], (
                (i, v.real, v.imag) for i, v in enumerate(self.x)
            )
        return ["index", "x"], enumerate(self.x)

    def path_table(self) -> Rows:
        """The header and rows of the path: each unknown where it is nonzero, enters or leaves."""
        path = self.path
        assert path is not None

        def rows() -> Iterator[tuple[float, int, float]]:
            values = path.breakpoints.tolist()
            before = here = path(values[0]).numpy(force=True)
            for value, following in zip(values, [*values[1:], values[-1]], strict=True):
                after = path(following).numpy(force=True)
                for index in np.flatnonzero((before != 0) | (here != 0) | (after != 0)):
                    yield value, int(index), here[index]
                before, here = here, after

        return [path.parameter, "index", "x"], rows()


def solve(request: Request, A: Tensor, b: Tensor) -> Solution:
    """Solve for ``A`` of shape ``(n, m)`` and ``b`` of shape ``(n,)``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solution = (_follow_path if request.exact else _iterate)(request, A, b[None])
    status = (
        solution.result.status[0] if solution.result else solution.path and solution.path.status
    )
    # A constraint that cannot be met is bad input, and its warning already names the way out.
    if status is Status.INFEASIBLE and request.level:
        cause = caught[-1].message if caught else f"the smallest feasible rho is {solution.value}"
        raise ValueError(f"--{request.level} {request.value:g} is too small: {cause}")
    if status is Status.CONVERGED and b.nan_to_num(0).any() and not solution.x.any():
        warnings.warn(_why_zero(request, A, b.nan_to_num(0)), stacklevel=2)
        return solution
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return solution


def _why_zero(request: Request, A: Tensor, b: Tensor) -> str:
    """The library's own hint names Python functions; this one names the flag and its limit."""
    limits = {"rho": b.abs().max(), "misfit": b.abs().square().sum()}
    if request.penalty == "l1":
        limits["weight"] = 2 * (b.conj() @ A).abs().max()
    if request.level is None:
        return "x is zero, which predicts held-out rows best; give --weight to override that"
    if request.level in limits and request.value >= limits[request.level]:
        return f"x is zero; give --{request.level} below {limits[request.level]:.6g}"
    return f"x is zero; change --{request.level}" + (" or --bounds" if request.bounds else "")


def _follow_path(request: Request, A: Tensor, b: Tensor) -> Solution:
    if A.is_complex():
        raise ValueError(f"{request.solver} needs real values; use --solver fista")
    settings: dict[str, Any] = {"max_iter": request.max_iter, "progress": show_progress()}
    value = request.value
    if request.solver == "linf-l1":
        (path,) = homotopy.linf_l1_path(A, b, value, **settings)
    elif request.level == "misfit":
        (path,), value = homotopy.lasso_path(A, b, misfit=value, **settings), 0.0
    elif request.level == "weight":
        (path,) = homotopy.lasso_path(A, b, value, **settings)
    else:
        value = _held_out(Problem(Matrix(A), b, penalties.L1(1.0)), request, None).weight.item()
        (path,) = homotopy.lasso_path(A, b, **settings)
    value = max(value, path.breakpoints[-1].item())
    x = path(value)
    ending = (
        "reached the smallest feasible rho" if path.status is Status.INFEASIBLE else path.status
    )
    summary = f"{request.solver}: {ending} after {path.steps:,} steps; {path.parameter} {value:.6g}"
    return Solution(x.numpy(force=True), value, _with_fit(summary, A, b, x), path=path)


def _iterate(request: Request, A: Tensor, b: Tensor) -> Solution:
    value = request.value
    if request.level == "sparsity":
        penalty = penalties.Sparsity(int(value))
    else:
        width = [] if request.width is None else [request.width]
        kind = getattr(penalties, PENALTY_CLASSES[request.penalty])
        penalty = kind(value if request.level == "weight" else 1.0, *width)
    problem = Problem(Matrix(A), b, penalty, bounds=request.bounds)
    automatic = request.solver == "auto"
    kind = (
        type(best_solver(problem)) if automatic else getattr(solvers, ITERATIVE[request.solver][0])
    )
    settings = {k: v for k in ("max_iter", "tol") if (v := getattr(request, k)) is not None}
    solver = kind(progress=show_progress(), **settings)
    if request.level in ("weight", "sparsity"):
        result = solver(problem)
    else:
        if request.penalty == "l2":
            raise ValueError("--penalty l2 needs --weight")
        if request.level == "misfit":
            selection = solvers.discrepancy(problem, value, solver=solver)
        else:
            selection = _held_out(problem, request, solver)
        result, value = selection.result, selection.weight.item()
    name = "sparsity" if request.level == "sparsity" else "weight"
    summary = (
        f"{kind.__name__}: {result.status[0]} after {int(result.iterations):,} iterations; "
        f"{name} {value:.6g}"
    )
    x = result.x[0]
    return Solution(x.numpy(force=True), value, _with_fit(summary, A, b, x), result=result)


def _held_out(
    problem: Problem, request: Request, solver: solvers.Solver | None
) -> solvers.Selection:
    if (~problem.y.isnan()).sum() < _FOLDS:
        raise ValueError(
            f"choosing the weight takes at least {_FOLDS} rows; give --weight, --misfit, "
            "--sparsity or --rho"
        )
    return solvers.held_out(problem, folds=_FOLDS, solver=solver, seed=request.seed)


def _with_fit(summary: str, A: Tensor, b: Tensor, x: Tensor) -> str:
    errors = (b[0] - A @ x).abs().nan_to_num(0)
    return (
        f"{summary}; {int(torch.count_nonzero(x)):,} of {len(x):,} nonzero; "
        f"misfit {errors @ errors:.6g}; largest error {errors.max():.6g}"
    )
