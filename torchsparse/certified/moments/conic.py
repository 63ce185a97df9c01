"""Solves a moment program through cvxpy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from torchsparse.certified.moments.coercivity import reduce_program
from torchsparse.certified.moments.program import Program
from torchsparse.core.checks import check_count, check_number
from torchsparse.core.result import Status

# Each solver's names for its iteration limit and its tolerances, and our other settings for it.
_SOLVERS: dict[str, tuple[str, tuple[str, ...], dict[str, Any]]] = {
    "CLARABEL": (
        "max_iter",
        ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        {"iterative_refinement_enable": False, "accept_unknown": True},
    ),
    "SCS": ("max_iters", ("eps_abs", "eps_rel"), {}),
}
# Clarabel's default factorisation is the faster on a few matrices, but its time grows with the
# square of their number.
_MANY_CONES = 200
# The multiples of the trace that a proof without a box sets aside, tried in turn.
_TRACE_SHARES = (1e-8, 1e-6, 1e-4)


class DualModel:
    """The dual of ``min cost @ y`` over a program: a sum-of-squares certificate of its bound.

    The moments are the multipliers of ``balance``. Clarabel reaches about four more digits on this
    form than on the moment form, whose optimal matrices have rank one.
    """

    def __init__(self, program: Program, cost: Any) -> None:
        self.multipliers = cp.Variable(len(program.targets))
        self.value = -program.targets @ self.multipliers
        self.triangles: list[cp.Variable] = []
        self._spreads: list[sparse.csr_array] = []
        residual = cost + program.equations.T @ self.multipliers
        cones = []
        for side, entries in program.matrices.items():
            copies = entries.shape[0] // side**2
            spread = _symmetric(side, copies)
            triangles = cp.Variable(spread.shape[1])
            cones.append(cp.PSD(cp.reshape(spread @ triangles, (copies, side, side), "C")))
            residual = residual - (entries.T @ spread) @ triangles
            self.triangles.append(triangles)
            self._spreads.append(spread)
        self.cones = sum(cone.num_cones() for cone in cones)
        self.balance = cp.Zero(-residual)
        self.problem = cp.Problem(cp.Minimize(-self.value), [self.balance, *cones])

    def matrices(self, triangles: list[np.ndarray]) -> list[np.ndarray]:
        """The entries of the dual matrices, from values of ``self.triangles``."""
        return [spread @ values for spread, values in zip(self._spreads, triangles, strict=True)]


def _symmetric(side: int, copies: int) -> sparse.csr_array:
    """The map from the upper triangles of symmetric matrices to all their entries."""
    rows, columns = np.triu_indices(side)
    position = np.zeros((side, side), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    sources = (position.ravel() + len(rows) * np.arange(copies)[:, None]).ravel()
    return sparse.csr_array((np.ones(len(sources)), sources, np.arange(len(sources) + 1)))


@dataclass(frozen=True, eq=False)
class Solution:
    """What the solver ended with. The moments are zero if it returned none."""

    status: Status
    moments: np.ndarray
    lower_bound: float
    iterations: int


class ConicSolver:
    """A cvxpy solver and its settings. ``max_iter`` and ``tol`` serve Clarabel and SCS."""

    def __init__(
        self,
        name: str = "CLARABEL",
        max_iter: int | None = None,
        tol: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.name = str(name).upper()
        self.options: dict[str, Any] = {}
        if self.name in _SOLVERS:
            limit, tolerances, settings = _SOLVERS[self.name]
            self.options |= settings
            if max_iter is not None:
                self.options[limit] = check_count("max_iter", max_iter)
            if tol is not None:
                self.options |= dict.fromkeys(tolerances, check_number("tol", tol))
        elif self.name not in cp.installed_solvers():
            raise ValueError(f"solver {name!r} is not installed; use {' or '.join(_SOLVERS)}")
        elif max_iter is not None or tol is not None:
            raise ValueError(f"give the limits of {name} in solver_options, under its own names")
        self.options |= options or {}
        self._max_iter = max_iter
        #: Whether the user set an iteration limit.
        self.limited = any(limit in self.options for limit, _, _ in _SOLVERS.values())

    def __call__(self, program: Program, cost: np.ndarray, bounded: bool = True) -> Solution:
        """Minimise ``cost @ y``.

        The bound holds at any accuracy if every variable lies in ``[-1, 1]``. If not ``bounded``,
        the size of the solver's own moments stands in for a limit, and the bound is an estimate.
        It is infinite only if the program is proved to have no point.
        """
        scale = abs(cost).max() or 1.0
        model = DualModel(program, cost / scale)
        status, iterations, dual = self._solve(model, model.problem)
        found = model.balance.dual_value
        moments = np.zeros(program.size) if found is None else np.nan_to_num(found)
        if status is Status.INFEASIBLE:
            if self._proves_empty(program, bounded):
                return Solution(status, moments, np.inf, iterations)
            status = Status.STALLED
        limits = 1.0 if bounded else np.maximum(1.0, abs(moments))
        bound = scale * program.lower_bound(cost / scale, *dual, limits)
        if bounded:
            bound = max(bound, -abs(cost).sum())
        elif status is not Status.CONVERGED:
            bound = -np.inf
        return Solution(status, moments, bound, iterations)

    def prove(self, program: Program, cost: np.ndarray, capped: bool = False) -> float:
        """A bound on ``cost @ y`` that needs no limit on ``y``, or minus infinity.

        See :mod:`.coercivity`. With ``capped``, a bound of one is enough.
        """
        scale = abs(cost).max() or 1.0
        reduced = reduce_program(program, cost / scale)
        for share in _TRACE_SHARES:
            perturbed = reduced.cost - share * reduced.trace
            status, dual = self._dual_point(reduced.program, perturbed, capped)
            value, residual = reduced.program.certificate(perturbed, *dual)
            needed = reduced.needed(residual)
            if needed <= share / 2:  # the other half covers the rounding of the perturbed cost
                return scale * value
            if status is not Status.CONVERGED or needed > _TRACE_SHARES[-1]:
                break
        return -np.inf

    def estimate(self, program: Program, cost: np.ndarray) -> float:
        """The estimate of the reduced program, which has fewer moments that can run away."""
        reduced = reduce_program(program, cost)
        if reduced.program.size == program.size:
            return -np.inf
        return self(reduced.program, reduced.cost, bounded=False).lower_bound

    def _proves_empty(self, program: Program, bounded: bool) -> bool:
        """Whether a dual point bounds the zero function above zero, as it can only on no points."""
        zero = np.zeros(program.size)
        if not bounded:
            return self.prove(program, zero, capped=True) > 0.5
        return program.lower_bound(zero, *self._dual_point(program, zero, capped=True)[1]) > 0.5

    def _dual_point(
        self, program: Program, cost: np.ndarray, capped: bool
    ) -> tuple[Status, tuple[np.ndarray, list[np.ndarray]]]:
        model = DualModel(program, cost)
        constraints = [*model.problem.constraints, *[model.value <= 1] * capped]
        status, _, dual = self._solve(model, cp.Problem(model.problem.objective, constraints))
        return status, dual

    def _solve(
        self, model: DualModel, problem: cp.Problem
    ) -> tuple[Status, int, tuple[np.ndarray, list[np.ndarray]]]:
        options = self.options
        if self.name == "CLARABEL" and model.cones > _MANY_CONES:
            options = {"direct_solve_method": "qdldl"} | options
        # `problem.solve` would warn of an inaccurate solution, which the bound accounts for.
        try:
            data, chain, inverse = problem.get_problem_data(
                self.name, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts=dict(options)
            )
            found = chain.solve_via_data(problem, data, solver_opts=dict(options))
            solution = chain.invert(found, inverse)
            if solution.status not in cp.settings.ERROR:
                problem.unpack(solution)
            iterations = solution.attr.get(cp.settings.NUM_ITERS) or 0
        except cp.SolverError:
            iterations = 0
        multipliers, *triangles = (
            np.zeros(variable.size) if variable.value is None else np.asarray(variable.value)
            for variable in (model.multipliers, *model.triangles)
        )
        dual = multipliers, model.matrices(triangles)
        return self._status(problem.status, iterations), iterations, dual

    def _status(self, reported: str | None, iterations: int) -> Status:
        """The status of the moment program, from that of its dual."""
        if reported == cp.OPTIMAL:
            return Status.CONVERGED
        if reported == cp.USER_LIMIT or (self._max_iter and iterations >= self._max_iter):
            return Status.MAX_ITER
        if reported in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return Status.UNBOUNDED
        if reported in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            return Status.INFEASIBLE
        # Moment programs are degenerate, and solvers often end a few digits short on them. The
        # bound is charged for those digits.
        return Status.CONVERGED if reported == cp.OPTIMAL_INACCURATE else Status.STALLED
