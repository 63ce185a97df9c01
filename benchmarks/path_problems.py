"""Seeded linear problems that are hard on a path-following method, and independent checks."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

KINDS = (
    "wide",
    "tall",
    "rank-deficient",
    "signs",
    "small integers",
    "repeated and zero columns",
    "repeated and zero rows",
    "coherent",
    "spikes and Hadamard",
    "uneven columns",
)


class Case(NamedTuple):
    """A problem at unit scale, and the factors by which to scale ``A`` and ``b`` for the solver."""

    kind: str
    A: np.ndarray
    b: np.ndarray
    rho: float
    matrix_scale: float
    data_scale: float


def _matrix(kind: str, rng: np.random.Generator, largest: int) -> np.ndarray:
    n = int(rng.integers(2, largest + 1))
    m = int(rng.integers(n + 1, 3 * n + 1))
    if kind == "tall" or (kind not in ("wide", "coherent") and rng.random() < 0.25):
        n, m = m, n
    A = rng.normal(size=(n, m))
    if kind == "rank-deficient":
        rank = int(rng.integers(1, min(n, m)))
        return rng.normal(size=(n, rank)) @ rng.normal(size=(rank, m))
    if kind == "signs":
        return np.sign(A)
    if kind == "small integers":
        return rng.integers(-2 * rng.integers(2), 3, size=(n, m)).astype(float)
    if kind.startswith("repeated"):
        A = A.round() if rng.random() < 0.5 else A
        A = A[:, rng.integers(m, size=m)] * rng.choice([-1, 0, 1, 1], size=m)
        return A if kind.endswith("columns") else A.T
    if kind == "coherent":  # overlapping bumps; neighbouring columns correlate at up to 0.99
        offsets = np.arange(n)[:, None] - np.linspace(0, n - 1, m)
        bumps = np.exp(-0.5 * (offsets / rng.uniform(0.8, 1.6)) ** 2)
        return bumps * (bumps > 1e-8)  # HiGHS drops tiny entries, and would solve another problem
    if kind == "spikes and Hadamard":
        hadamard = np.ones((1, 1))
        while 2 * len(hadamard) <= min(n, m):
            hadamard = np.kron(hadamard, [[1, 1], [1, -1]])
        return np.hstack([np.eye(len(hadamard)), hadamard])
    return A * 10 ** rng.uniform(-2, 2, size=m) if kind == "uneven columns" else A


def case(seed: int, largest: int = 40) -> Case:
    """Problem number ``seed``. The kinds take turns; the data and scales are drawn."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    A = _matrix(kind, rng, largest)
    n, m = A.shape
    whole = np.array_equal(A, A.round())
    x = rng.integers(-2, 3, size=m) if whole else rng.normal(size=m)
    noise = rng.integers(-1, 2, size=n) if whole else rng.normal(size=n)
    clean = A @ (x * (rng.random(m) < rng.uniform(0.05, 0.4)))
    choices = [clean, clean + noise * (1 if whole else 0.05), 1.0 * noise, np.zeros(n)]
    b = choices[rng.choice(4, p=[0.42, 0.35, 0.2, 0.03])]
    rho = rng.choice([0, 0, 0.01, 0.1, 0.25, 0.5]) * np.abs(b).max()
    return Case(kind, A, b, float(rho), *rng.choice([1e-6, 1.0, 1.0, 1e6], size=2).tolist())


def highs(A: np.ndarray, b: np.ndarray, rho: float | np.ndarray) -> float | None:
    """The least ``‖x‖₁`` with ``|Ax - b| ≤ rho`` by HiGHS; ``None`` if it finds no ``x``."""
    program = _program(np.ones(2 * A.shape[1]), np.block([[A, -A], [-A, A]]), b, rho, (0, None))
    return program.fun if program.success else None


def smallest_rho(A: np.ndarray, b: np.ndarray) -> float:
    """``min ‖Ax - b‖∞`` according to HiGHS."""
    ones = np.ones((len(A), 1))
    cost = np.append(np.zeros(A.shape[1]), 1)
    return _program(cost, np.block([[A, -ones], [-A, -ones]]), b, 0.0, (None, None)).fun


def _program(cost, matrix, b, rho, bounds):
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(cost, matrix, np.concatenate([b + rho, rho - b]), bounds=bounds, options=tight)


def linf_error(
    A: np.ndarray, b: np.ndarray, rho: np.ndarray, x: np.ndarray, d: np.ndarray
) -> float:
    """The worst relative breach of feasibility, dual feasibility or equal costs."""
    primal = (np.abs(x @ A.T - b).max(1) - rho) / (np.abs(b).max() or 1)
    dual = np.abs(d @ A).max(1) - 1
    norms = np.abs(x).sum(1)
    gap = np.abs(norms - d @ b + rho * np.abs(d).sum(1)) / (norms.max() or 1)
    return max(primal.max(), dual.max(), gap.max(), 0.0)


def lasso_error(A: np.ndarray, b: np.ndarray, weight: np.ndarray, x: np.ndarray) -> float:
    """The worst distance of ``2Aᵀ(b - Ax)`` from ``weight ∂‖x‖₁``, relative to ``2‖aⱼ‖‖b‖``."""
    gradient, weight = 2 * (b - x @ A.T) @ A, weight[:, None]
    excess = np.abs(gradient - weight * np.sign(x)) - weight * (x == 0)
    sizes = 2 * np.linalg.norm(A, axis=0) * np.linalg.norm(b)
    return max((excess / np.where(sizes > 0, sizes, 1)).max(), 0.0)
