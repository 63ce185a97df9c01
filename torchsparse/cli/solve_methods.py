"""Runs the method that ``torchsparse solve`` was asked for, and describes its answer."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse import homotopy, penalties, solvers
from torchsparse.cli.flags.options import show_progress
from torchsparse.cli.solve_request import ITERATIVE, PENALTY_CLASSES, Request
from torchsparse.core.checks import check_memory
from torchsparse.core.derivatives.structure import is_sparse
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_zero_solution
from torchsparse.operators import Matrix
from torchsparse.solvers.automatic import best_solver
from torchsparse.solvers.regression import Regression

_FOLDS = 5
# An exact path needs a dense matrix. Past this many entries a sparse one is not made so unasked.
_DENSE_ENTRIES = 2**24
Rows = tuple[list[str], Iterable[Iterable[Any]]]


@dataclass(frozen=True)
class Solution:
    """The answer, with the weight or ``ρ`` behind it and the path or result that led there."""

    x: np.ndarray
    value: float
    summary: str
    path: homotopy.Path | None = None
    result: Result | None = None
    intercept: complex | None = None
    #: What turns the path's unknowns into the units of ``x``.
    units: np.ndarray | float = 1.0

    def vector(self) -> np.ndarray:
        """``x``, followed by the intercept if there is one."""
        return self.x if self.intercept is None else np.append(self.x, self.intercept)

    def table(self, names: list[str] | None = None) -> Rows:
        """The header and rows of ``x``, with the ``names`` of its entries last if there are any."""
        x = self.vector()
        columns: dict[str, Iterable[Any]] = {"index": chain(range(len(self.x)), ["intercept"])}
        columns |= {"real": x.real, "imaginary": x.imag} if np.iscomplexobj(x) else {"x": x}
        columns |= {"name": [*names, "intercept"]} if names else {}
        return list(columns), zip(*columns.values(), strict=False)

    def path_table(self) -> Rows:
        """The header and rows of the path: each unknown where it is nonzero, enters or leaves."""
        path = self.path
        assert path is not None

        def rows() -> Iterator[tuple[float, int, float]]:
            values = path.breakpoints.tolist()
            before = here = path(values[0]).numpy(force=True) * self.units
            for value, following in zip(values, [*values[1:], values[-1]], strict=True):
                after = path(following).numpy(force=True) * self.units
                for index in np.flatnonzero((before != 0) | (here != 0) | (after != 0)):
                    yield value, int(index), here[index]
                before, here = here, after

        return [path.parameter, "index", "x"], rows()


def solve(request: Request, A: Any, b: Tensor) -> Solution:
    """Solve for a NumPy or SciPy ``A`` of shape ``(n, m)`` and ``b`` of shape ``(n,)``."""
    if request.exact and is_sparse(A):
        entries = A.shape[0] * A.shape[1]
        if request.automatic and request.value == 0 and entries > _DENSE_ENTRIES:
            request = replace(request, solver="basis-pursuit")
        else:
            remedy = "give --weight or --misfit without --path, which keeps it sparse"
            check_memory(f"the dense matrix of {request.solver}", 16 * entries, remedy)
            A = A.toarray()
    A = A if is_sparse(A) else torch.as_tensor(A, device=b.device)
    problem = _problem(request, A, b[None])
    method = _pursue if request.solver == "basis-pursuit" else _iterate
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solution = (_follow_path if request.exact else method)(request, problem)
    status = (
        solution.result.status[0] if solution.result else solution.path and solution.path.status
    )
    # A constraint that cannot be met is bad input, and its warning already names the way out.
    if status is Status.INFEASIBLE and request.level:
        cause = caught[-1].message if caught else f"the smallest feasible rho is {solution.value}"
        raise ValueError(f"--{request.level} {request.value:g} is too small: {cause}")
    if status is Status.CONVERGED and problem.target.any() and not solution.x.any():
        warn_zero_solution(1, 1, _flag_against_zero(request, problem))
        return solution
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return solution


def _problem(request: Request, A: Any, b: Tensor) -> Problem:
    penalty: penalties.Penalty
    if request.level == "sparsity":
        penalty = penalties.Sparsity(int(request.value))
    else:
        width = [] if request.width is None else [request.width]
        kind = getattr(penalties, PENALTY_CLASSES[request.penalty])
        penalty = kind(request.value if request.level == "weight" else 1.0, *width)
    if request.intercept or request.standardize:
        flags: dict[str, Any] = {"intercept": request.intercept, "standardize": request.standardize}
        return Regression(A, b, penalty, bounds=request.bounds, **flags)
    return Problem(Matrix(A).to(b.device), b, penalty, bounds=request.bounds)


def _flag_against_zero(request: Request, problem: Problem) -> str:
    """The remedy for a zero solution as a flag and its limit, where the library names functions."""
    b = problem.target
    limits = {"rho": b.abs().max(), "misfit": b.abs().square().sum()}
    if request.penalty == "l1":
        limits["weight"] = solvers.weight_max(problem.variant(bounds=None))[0]
    if request.level is None:
        return "it predicts held-out rows best, so give --weight to override that"
    if request.level in limits and request.value >= limits[request.level]:
        return f"give --{request.level} below {limits[request.level]:.6g}"
    return f"change --{request.level}" + (" or --bounds" if request.bounds else "")


def _follow_path(request: Request, problem: Problem) -> Solution:
    assert isinstance(problem.operator, Matrix)
    A, b = problem.operator.A, problem.y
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
        value = _held_out(problem, request, None).weight.item()
        (path,) = homotopy.lasso_path(A, b, **settings)
    value = max(value, path.breakpoints[-1].item())
    x = path(value)
    ending = (
        "reached the smallest feasible rho" if path.status is Status.INFEASIBLE else path.status
    )
    summary = f"{request.solver}: {ending} after {path.steps:,} steps; {path.parameter} {value:.6g}"
    return replace(_described(request, problem, x, value, summary), path=path)


def _pursue(request: Request, problem: Problem) -> Solution:
    result = solvers.basis_pursuit(problem, request.value, **_settings(request))
    summary = f"basis-pursuit: {result.status[0]} after {int(result.iterations):,} iterations"
    return replace(_described(request, problem, result.x[0], request.value, summary), result=result)


def _settings(request: Request) -> dict[str, Any]:
    given = {k: v for k in ("max_iter", "tol") if (v := getattr(request, k)) is not None}
    return {"progress": show_progress(), **given}


def _iterate(request: Request, problem: Problem) -> Solution:
    value = request.value
    automatic = request.solver == "auto"
    kind = (
        type(best_solver(problem)) if automatic else getattr(solvers, ITERATIVE[request.solver][0])
    )
    solver = kind(**_settings(request))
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
    return replace(_described(request, problem, result.x[0], value, summary), result=result)


def _held_out(
    problem: Problem, request: Request, solver: solvers.Solver | None
) -> solvers.Selection:
    if (~problem.y.isnan()).sum() < _FOLDS:
        raise ValueError(
            f"choosing the weight takes at least {_FOLDS} rows; give --weight, --misfit, "
            "--sparsity or --rho"
        )
    return solvers.held_out(problem, folds=_FOLDS, solver=solver, seed=request.seed)


def _described(
    request: Request, problem: Problem, x: Tensor, value: float, summary: str
) -> Solution:
    """The solution in the units of the matrix file, with its fit added to the summary."""
    errors = (problem.y - problem.operator(x[None]))[0].abs().nan_to_num(0)
    intercept, units = None, torch.ones_like(x.real)
    if isinstance(problem, Regression):
        intercept = problem.intercept(x[None]).item() if request.intercept else None
        x, units = problem.coefficients(x), problem.coefficients(units)
    summary += (
        f"; {int(torch.count_nonzero(x)):,} of {len(x):,} nonzero; "
        + ("" if intercept is None else f"intercept {intercept:.6g}; ")
        + f"misfit {errors @ errors:.6g}; largest error {errors.max():.6g}"
    )
    return Solution(
        x.numpy(force=True), value, summary, intercept=intercept, units=units.numpy(force=True)
    )
