"""The lasso, penalised or noise-constrained, by the homotopy of Osborne and of Efron et al."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.result import Result, Status, warn_stopped_short, warn_zero_solution
from torchsparse.core.runtime.threads import serial_blas
from torchsparse.homotopy.follow import follow
from torchsparse.homotopy.inputs import Precision, Scaled, broadcast, check_system, items, normalise
from torchsparse.homotopy.outcome import (
    Outcome,
    cause_of,
    gather,
    wants_gradient,
    with_gradient,
)
from torchsparse.homotopy.path import Path, SparseRows, solutions


def lasso(
    A: Tensor,
    b: Tensor,
    weight: float | Tensor | None = None,
    *,
    misfit: float | Tensor | None = None,
    max_iter: int | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``min ‖b - Ax‖² + weight ‖x‖₁``, or ``min ‖x‖₁`` with ``‖b - Ax‖² ≤ misfit``, exactly.

    ``result.objective`` is that of the form asked for, and ``result.dual`` is the residual
    ``b - Ax``. They and ``x`` are differentiable in all four arguments wherever the support does
    not change. A weight of zero gives the least-squares solution of least ``ℓ1`` norm. So does a
    misfit that no ``x`` reaches, with the status ``infeasible`` and a warning.

    Args:
        A: ``(n, m)``, real.
        b: ``(batch, n)``. NaN marks a row that was not observed.
        weight: A number, or ``(batch,)``.
        misfit: In place of ``weight``: a number, or ``(batch,)``.
        max_iter: The most pivots for one item; by default far more than any path needs.
        progress: Whether to count the pivots on the terminal.

    Example:
        >>> A, b = torch.eye(3), torch.tensor([[3.0, -2.0, 0.5]])
        >>> lasso(A, b, weight=2.0).x, lasso(A, b, misfit=2.25).x
        (tensor([[ 2., -1.,  0.]]), tensor([[ 2., -1.,  0.]]))
    """
    dtype, precision = check_system(A, b)
    if (weight is None) == (misfit is None):
        raise ValueError("give either weight or misfit, and not both")
    penalised = misfit is None
    levels = broadcast("weight", weight, b) if penalised else broadcast("misfit", misfit, b)
    outcomes, causes, largest = [], [], []
    for item, (scaled, values) in enumerate(items(A, b, normalise)):
        level = levels[item]
        base, goal = (level.item(), None) if penalised else (0.0, level.item())
        run = _run(scaled, values, base, goal, precision, max_iter, progress)
        x, matrix, data = map(torch.from_numpy, (run.x.row(-1), scaled.original, values))
        if wants_gradient(A, b, levels):
            data = b[item].cpu().double()
            matrix = A.cpu().double().masked_fill(data.isnan()[:, None], 0)
            data = data.masked_fill(data.isnan(), 0)
            x = _differentiate(run, x, matrix, data, level, penalised)
        residual, objective, history = data - matrix @ x, x.abs().sum(), run.x.norms()
        if penalised:
            objective = residual @ residual + level * objective
            history = np.array(run.misfits) + base * history
        outcomes.append(Outcome(x, residual, objective, run.bound, history, run.status))
        causes.append(_cause(run))
        if penalised and len(run.weights) == 1 and values.any():
            largest.append(2 * abs(values @ scaled.original).max())
    warn_stopped_short("lasso", causes, by_item=True)
    if largest:
        remedy = f"to keep some entries, give a weight below 2 max|Aᵀb| = {min(largest):.6g}."
        warn_zero_solution(len(largest), len(b), remedy)
    return gather(outcomes, dtype, b.device)


def lasso_path(
    A: Tensor,
    b: Tensor,
    weight_min: float | Tensor = 0.0,
    *,
    misfit: float | Tensor | None = None,
    max_iter: int | None = None,
    progress: bool = False,
) -> list[Path]:
    """The solutions of ``min ‖b - Ax‖² + weight ‖x‖₁`` for every ``weight ≥ weight_min``.

    Args:
        A: ``(n, m)``, real.
        b: ``(batch, n)``. NaN marks a row that was not observed.
        weight_min: A number, or ``(batch,)``.
        misfit: In place of ``weight_min``, stop where ``‖b - Ax‖²`` has fallen to this. The last
            point then solves the noise-constrained problem, and the last breakpoint is its weight.
        max_iter: The most pivots for one item; by default far more than any path needs.
        progress: Whether to count the pivots on the terminal.

    Returns:
        One :class:`Path` per item.

    Example:
        >>> (path,) = lasso_path(torch.eye(3), torch.tensor([[3.0, -2.0, 0.5]]))
        >>> path.breakpoints, path(2.0)
        (tensor([6., 4., 1., 0.]), tensor([ 2., -1.,  0.]))
    """
    dtype, precision = check_system(A, b)
    lowest = broadcast("weight_min", weight_min, b).tolist()
    if misfit is not None and any(lowest):
        raise ValueError("give either weight_min or misfit, and not both")
    goals = [None] * len(b) if misfit is None else broadcast("misfit", misfit, b).tolist()
    paths, causes = [], []
    for (scaled, data), low, goal in zip(items(A, b, normalise), lowest, goals, strict=True):
        run = _run(scaled, data, low, goal, precision, max_iter, progress)
        paths.append(Path("weight", run.weights, run.x, None, run.status, dtype, b.device))
        causes.append(_cause(run))
    warn_stopped_short("lasso_path", causes, by_item=True)
    return paths


@dataclass(frozen=True)
class _Run:
    """One item followed to its end, with the weight and misfit after each segment."""

    weights: list[float]
    misfits: list[float]
    x: SparseRows
    bound: float
    status: Status


@serial_blas()
def _run(
    scaled: Scaled,
    b: np.ndarray,
    base: float,
    goal: float | None,
    precision: Precision,
    max_iter: int | None,
    progress: bool,
) -> _Run:
    from torchsparse.homotopy.kernels.lasso_pivots import LassoPivots

    pivots = LassoPivots(scaled, b, base, goal, precision)
    trace = follow(pivots, max_iter, progress)
    xs, weights = solutions(trace, scaled.columns), [base + t for t in trace.ends]
    misfits = [a + c * w**2 for (a, c), w in zip(pivots.misfits, weights, strict=True)]

    A, size = scaled.original, np.linalg.norm(b)

    @cache
    def residual_at(k: int) -> tuple[np.ndarray, np.ndarray]:
        residual = b - A @ xs.row(k)
        return residual, residual @ A

    def is_optimal(k: int) -> bool:
        """The optimality conditions on the data as given, in units of each column's length."""
        x, half = xs.row(k), weights[k] / 2
        excess = abs(residual_at(k)[1] - half * np.sign(x)) - half * (x == 0)
        return bool((excess * scaled.columns).max() <= precision.accept * size)

    trace = trace.checked(is_optimal)
    status, count = trace.status, len(trace.ends)
    xs, weights, misfits = xs.first(count), weights[:count], misfits[:count]
    (residual, correlations), half = residual_at(count - 1), weights[-1] / 2
    if goal is None and base == 0:
        # Any rounding in Aᵀr would scale the dual point to zero; this is the plain least squares.
        bound = residual @ residual * (status is Status.CONVERGED)
    elif goal is None:
        dual = residual * (base / 2) / max(abs(correlations).max(), base / 2)
        bound = dual @ (2 * b - dual)
    else:
        # At weight zero the residual says nothing, but the direction it arrived from does.
        dual = residual if half else pivots.direction
        value = dual @ b - (goal**0.5 if half else 0) * np.linalg.norm(dual)
        bound = max(value, 0) / (abs(dual @ A).max() or np.inf)
    return _Run(weights, misfits, xs, float(bound), status)


def _cause(run: _Run) -> str | None:
    if run.status is Status.INFEASIBLE:
        return f"no x fits so well, and the smallest feasible misfit is {run.misfits[-1]:.10g}"
    return cause_of(run.status, f"weight = {run.weights[-1]:.10g}")


def _differentiate(
    run: _Run, x: Tensor, A: Tensor, b: Tensor, level: Tensor, penalised: bool
) -> Tensor:
    """Again with autograd: on the support, ``x = A⁺b - (weight / 2) (AᵀA)⁻¹ sign``."""
    support = x.nonzero()[:, 0]
    signs = x[support].sign()
    q, r = torch.linalg.qr(A[:, support])
    pull = torch.linalg.solve_triangular(r.T, signs[:, None] / 2, upper=False)[:, 0]
    fitted = b @ q
    weight = level if penalised else 0 * level
    if not penalised and run.weights[-1] > 0 and len(support):
        weight = ((level - (b - q @ fitted).square().sum()) / (pull @ pull)).sqrt()
    twin = torch.linalg.solve_triangular(r, (fitted - weight * pull)[:, None], upper=True)[:, 0]
    return with_gradient(x, support, twin)
