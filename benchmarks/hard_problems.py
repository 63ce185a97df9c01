"""Seeded hard problems, each judged by SciPy or cvxpy: is any wrong answer called converged?

``python -m benchmarks.hard_problems`` crosses kinds of matrix, kinds of objective, both precisions,
and a matrix or a chain of operators. Every problem goes to ``torchsparse.solve``, and every
eighth also to a named solver. It fails if an answer is ``converged`` and more than 0.1% above the
reference, if a lower bound exceeds the reference, or if ``solve`` finishes less than 99% of the
convex problems in double precision.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import torch

import torchsparse as ts
from benchmarks import harness
from torchsparse import losses, operators, penalties, solvers
from torchsparse.solvers.automatic import best_solver

COUNT = 2000
ALLOWED_EXCESS, SOLVED_SHARE = 1e-3, 0.99
MATRICES = (
    *("ill-conditioned", "coherent", "decays", "powers"),
    *("column units", "row units", "all units", "repeated", "low rank", "ties"),
)
# Least squares, which people bring most, comes twice as often as the rest.
SQUARES = ("lasso", "intercept", "bounded lasso", "plain", "nonnegative", "box", "ridge", "prior")
OBJECTIVES = (*SQUARES, "group", "huber", *SQUARES, "complex", "poisson", "sparsity")
GROUP = 2


def draw_matrix(kind: str, rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    A, t = rng.normal(size=(rows, columns)), np.linspace(0, 1, rows)[:, None]
    if kind == "ill-conditioned":
        U, values, Vt = np.linalg.svd(A, full_matrices=False)
        return U * np.logspace(0, -rng.uniform(2, 10), len(values)) @ Vt
    if kind == "coherent":
        return A[:, :1] + 10 ** -rng.uniform(1, 5) * A.cumsum(1)
    if kind == "decays":
        return np.exp(-5 * t / np.logspace(-2, 1, columns))
    if kind == "powers":
        return t ** np.arange(columns)
    if kind == "repeated":
        A[:, 0] = 0
        return A[:, rng.integers(columns // 2, size=columns)] * rng.choice([1, -1, 2], columns)
    if kind == "low rank":  # of whole numbers, so that the rank is exact
        return rng.integers(-3, 4, (rows, 3)) @ rng.integers(-3, 4, (3, columns)) * 1.0
    if kind == "ties":
        return np.sign(A)
    if kind != "row units":
        A = A * 10 ** rng.uniform(-6, 6, columns)
    return A if kind == "column units" else A * 10 ** rng.uniform(-3, 3, (rows, 1))


@dataclass
class Case:
    """``loss(A x, y) + Σ weight |x| + ridge ||x - centre||²`` within bounds, as arrays."""

    name: str
    kind: str
    A: np.ndarray
    y: np.ndarray
    single: bool
    composed: bool
    weight: np.ndarray | float = 0.0
    ridge: float = 0.0
    centre: np.ndarray | float = 0.0
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf
    delta: float = 0.0

    def problem(self) -> ts.Problem:
        def tensor(values) -> torch.Tensor:
            wide = torch.as_tensor(np.asarray(values))
            return (
                wide.to(torch.complex64 if wide.is_complex() else torch.float32)
                if self.single
                else wide
            )

        operator: torch.nn.Module = operators.Matrix(tensor(self.A))
        if self.composed:
            order = torch.arange(len(self.A)).flip(0)
            stages = operators.Matrix(tensor(self.A)[order]), operators.Subsample(order)
            operator = torch.nn.Sequential(*stages)
        options: dict = {}
        if self.kind == "sparsity":
            options["penalty"] = penalties.Sparsity(3)
        elif self.kind == "group":
            options["penalty"] = penalties.GroupL1(tensor(self.weight), GROUP)
        elif self.kind == "ridge":
            options["penalty"] = penalties.L2(self.ridge)
        elif self.kind == "prior":
            centre = tensor(self.centre)[None]
            options["terms"] = [ts.Term(torch.nn.Identity(), centre, covariance=1 / self.ridge)]
        elif np.any(self.weight):
            options["penalty"] = penalties.L1(tensor(self.weight))
        if np.isfinite(self.low).any():
            options["bounds"] = tensor(self.low), tensor(self.high)
        if self.kind in ("huber", "poisson"):
            options["loss"] = losses.Huber(self.delta) if self.delta else losses.Poisson()
        return ts.Problem(operator, tensor(self.y)[None], **options)

    def objective(self, x: np.ndarray) -> float:
        """In extended precision, since an ill-conditioned fit cancels many digits."""
        x = x.astype(np.clongdouble if np.iscomplexobj(x) else np.longdouble)
        mean = self.A @ x
        size = abs(mean - self.y)
        cost = size**2
        if self.kind == "huber":
            cost = np.where(size <= self.delta, cost, self.delta * (2 * size - self.delta))
        if self.kind == "poisson":
            cost = 2 * scipy.special.kl_div(self.y, mean.astype(float))
        norms = np.sqrt((x.reshape(-1, GROUP) ** 2).sum(1)) if self.kind == "group" else abs(x)
        prior = self.ridge * (abs(x - self.centre) ** 2).sum()
        return float(cost.sum() + (self.weight * norms).sum() + prior)

    def reference(self, found: np.ndarray) -> float:
        """The objective at another library's answer; for ``sparsity``, on the support found."""
        A, y, count = self.A, self.y, self.A.shape[1]
        if self.ridge:
            A = np.vstack([A, self.ridge**0.5 * np.eye(count)])
            y = np.concatenate([y, self.ridge**0.5 * np.broadcast_to(self.centre, count)])
        if self.kind == "sparsity":
            A = A * (found != 0)
        norms = np.linalg.norm(A, axis=0)
        size = np.linalg.norm(y) or 1.0
        unit = size / np.where(norms > 0, norms, norms.max() or 1.0)
        A, y = A * unit / size, y / size
        if np.any(self.weight):
            z = self._by_cvxpy(A, y, unit, size)
        elif self.kind == "nonnegative":
            z = scipy.optimize.nnls(A, y, maxiter=10**4)[0]
        elif self.kind == "box":
            z = scipy.optimize.lsq_linear(
                A, y, (self.low / unit, self.high / unit), "bvls", 1e-15
            ).x
        else:
            z = scipy.linalg.lstsq(A, y, cond=1e-13)[0]
        x = z * unit
        return self.objective(x if np.iscomplexobj(x) else np.clip(x, self.low, self.high))

    def _by_cvxpy(self, A: np.ndarray, y: np.ndarray, unit: np.ndarray, size: float) -> np.ndarray:
        z = cp.Variable(len(unit), complex=self.kind == "complex")
        weight = self.weight * unit / size**2
        fit = cp.sum_squares(A @ z - y)
        if self.kind == "huber":
            fit = cp.sum(cp.huber(A @ z - y, self.delta / size))
        if self.kind == "poisson":
            fit, weight = 2 * cp.sum(cp.kl_div(y, A @ z)), weight * size
        penalty = cp.norm1(cp.multiply(weight, z))
        if self.kind == "group":
            penalty = cp.sum(cp.norm(cp.multiply(weight, z).reshape((-1, GROUP), "C"), axis=1))
        limits = [z >= self.low / unit] if np.isfinite(self.low).any() else []
        limits += [z <= self.high / unit] if np.isfinite(self.high).any() else []
        tight = {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-9, "accept_unknown": True}
        try:
            cp.Problem(cp.Minimize(fit + penalty), limits).solve("CLARABEL", **tight)
        except cp.SolverError:
            return np.full(len(unit), np.nan)
        return np.full(len(unit), np.nan) if z.value is None else z.value


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    matrix, kind = MATRICES[seed % len(MATRICES)], OBJECTIVES[seed % len(OBJECTIVES)]
    single, composed = rng.random(2) < 0.5
    rows, columns = rng.integers(12, 31), GROUP * rng.integers(3, 21)
    if kind == "plain":  # or the matrix is singular to rounding, and has no definite minimum
        columns = min(columns, 10) if matrix in ("decays", "powers") else columns
    A = draw_matrix(matrix, rows, columns, rng)
    if kind == "complex":
        A = A * np.exp(2j * np.pi * rng.random(columns)) + 0.5j * A[::-1]
    if kind == "intercept":
        A[:, -1] = 1
    A = abs(A) if kind == "poisson" else A
    norms = np.linalg.norm(A, axis=0)
    unit = 10 ** rng.uniform(-3, 3) / np.where(norms > 0, norms, 1.0)
    x = unit * rng.exponential(size=columns) * (rng.permutation(columns) < 3)
    noise = 10 ** -rng.uniform(0.5, 4) * (np.linalg.norm(A @ x) or 1.0) / rows**0.5
    y = A @ x + noise * rng.normal(size=rows)
    if kind == "intercept":
        y += 10 * abs(y).max()
    if kind == "huber":
        y[:2] += 100 * noise
    if kind == "poisson":
        y = rng.poisson(10 ** rng.uniform(0, 3) * abs(y) / abs(y).mean()) * 1.0
    if matrix == "ties" and kind != "poisson":
        y = np.round(4 * y / abs(y).max())

    def stored(values):
        """Rounded to the precision of the problem, so that the reference solves the same one."""
        narrow = np.complex64 if np.iscomplexobj(values) else np.float32
        return (
            np.asarray(values).astype(narrow).astype(np.result_type(values)) if single else values
        )

    name = f"{seed}: {kind}, {matrix}, float{32 if single else 64}" + ", composed" * bool(composed)
    case = Case(name, kind, stored(A), stored(y), bool(single), bool(composed))
    pull = {"poisson": np.ones(rows), "huber": np.clip(y, -3 * noise, 3 * noise)}.get(kind, y)
    weight = stored(10 ** -rng.uniform(0.3, 6) * 2 * (abs(pull.conj() @ A).max() or 1.0))
    if kind in ("lasso", "bounded lasso", "group", "huber", "complex", "poisson"):
        case.weight = weight
    if kind == "intercept":
        case.weight = weight * (np.arange(columns) < columns - 1)
    if kind in ("ridge", "prior"):
        case.ridge = float(stored(10 ** -rng.uniform(0, 10) * np.median(norms[norms > 0]) ** 2))
        case.centre = stored(unit * rng.normal(size=columns)) if kind == "prior" else 0.0
    if kind in ("nonnegative", "poisson"):
        case.low = 0.0
    if kind in ("box", "bounded lasso"):
        case.low, case.high = stored(unit * rng.uniform(-1, 0.05, columns)), stored(unit * 0.7)
    case.delta = float(stored(3 * noise)) if kind == "huber" else 0.0
    return case


@dataclass(frozen=True)
class Outcome:
    """One solve beside the reference. ``excess`` and ``overshoot`` are relative to that."""

    case: Case
    solver: str
    default: bool
    status: ts.Status
    excess: float
    overshoot: float

    @property
    def wrong(self) -> bool:
        falsely_converged = self.status == "converged" and self.excess > ALLOWED_EXCESS
        return falsely_converged or self.overshoot > ALLOWED_EXCESS / 10


def named_solver(case: Case, seed: int) -> solvers.Solver:
    """Few iterations keep the cost down; a false claim comes early if it comes."""
    if case.kind == "sparsity":
        return (solvers.OMP, solvers.CoSaMP, solvers.MatchingPursuit)[seed % 3]()
    if case.kind in ("lasso", "intercept") and not case.composed:
        return solvers.ActiveSet()
    return solvers.GaussNewton(max_iter=30) if seed % 3 == 0 else solvers.FISTA(max_iter=200)


def outcomes(seeds: Iterable[int]) -> Iterator[Outcome]:
    for seed in seeds:
        case = draw(seed)
        problem = case.problem()
        default = best_solver(problem)
        for solver in (default, named_solver(case, seed))[: 1 + (seed // len(MATRICES) % 8 == 0)]:
            result = solver.run(problem, None)
            x = result.x[0].numpy()
            if solver is default or case.kind == "sparsity":
                with warnings.catch_warnings(action="ignore"):
                    reference = case.reference(x)
            # A residual within rounding of the data is an exact fit.
            exact = (5e-7 if case.single else 1e-11) ** 2 * case.objective(0 * x)
            scale = reference + exact / ALLOWED_EXCESS * (case.kind != "poisson")
            bound = 0.0 if result.lower_bound is None else result.lower_bound.item()
            excess, overshoot = (
                (value - reference) / scale for value in (case.objective(x), bound)
            )
            name = type(solver).__name__
            yield Outcome(case, name, solver is default, result.status[0], excess, overshoot)


def solved_share(found: Iterable[Outcome]) -> float:
    """The share of the convex double-precision problems that ``solve`` finishes."""
    counted = [o for o in found if o.default and not o.case.single and o.case.kind != "sparsity"]
    return sum(o.status == "converged" for o in counted) / len(counted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=COUNT)
    parser.add_argument("--list", action="store_true", help="name what solve left unfinished")
    args = parser.parse_args()
    found = []
    for o in outcomes(range(args.first, args.first + args.count)):
        found.append(o)
        if o.wrong or (args.list and o.default and o.status != "converged"):
            figures = f"excess {o.excess:.1e}, bound {o.overshoot:+.1e}"
            print(
                f"{'WRONG ' * o.wrong}{o.case.name}: {o.solver} {o.status}, {figures}", flush=True
            )
    rows: dict[tuple, Counter] = {}
    for o in found:
        key = "solve" if o.default else o.solver, "float32" if o.case.single else "float64"
        counts = {"all": 1, "converged": o.status == "converged", "wrong": o.wrong}
        rows.setdefault(key, Counter()).update({k: int(v) for k, v in counts.items()})
    header = ["solver", "precision", "problems", "converged", "wrong"]
    print(harness.table(header, ([*key, *counts.values()] for key, counts in sorted(rows.items()))))
    weak = sum(not o.excess > -ALLOWED_EXCESS for o in found if o.default)
    print(f"\nsolve finishes {solved_share(found):.1%} of the convex float64 problems.")
    print(f"The reference failed, or ended over 0.1% above solve, on {weak} of {args.count}.")
    if any(o.wrong for o in found) or solved_share(found) < SOLVED_SHARE:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
