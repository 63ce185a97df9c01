"""The lasso, penalised or noise-constrained, by the homotopy of Osborne and of Efron et al."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.batch import ratio
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.result import Result, Status
from torchsparse.homotopy.follow import follow
from torchsparse.homotopy.inputs import Precision, Scaled, broadcast, check_system, items, normalise
from torchsparse.homotopy.lasso_pivots import LassoPivots
from torchsparse.homotopy.outcome import (
    Outcome,
    cause_of,
    gather,
    wants_gradient,
    warn_stopped,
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
    for item, (scaled, data) in enumerate(items(A, b, normalise)):
        level = levels[item]
        base, goal = (level.item(), None) if penalised else (0.0, level.item())
        run = _run(scaled, data, base, goal, precision, max_iter, progress)
        x, matrix = run.x.row(-1), scaled.original
        if wants_gradient(A, b, levels):
            gaps = b[item].isnan()
            matrix, data = A.double().masked_fill(gaps[:, None], 0), b[item].masked_fill(gaps, 0)
            x = _differentiate(run, x, matrix, data.double(), level, penalised)
        residual, objective, history = data - matrix @ x, x.abs().sum(), run.x.norms()
        if penalised:
            objective = residual @ residual + level * objective
            history = history.new_tensor(run.misfits) + base * history
        outcomes.append(Outcome(x, residual, objective, run.bound, history, run.status))
        causes.append(_cause(run))
        if penalised and len(run.weights) == 1 and data.any():
            largest.append(2 * (data.detach().double() @ scaled.original).abs().max().item())
    warn_stopped("lasso", causes)
    if largest:
        warnings.warn(
            f"The solution is zero for {len(largest)} of {len(b)} items with nonzero data; "
            f"give a weight below 2 max|Aᵀb| = {min(largest):.6g}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return gather(outcomes, dtype)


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
        paths.append(Path("weight", run.weights, run.x, None, run.status, dtype))
        causes.append(_cause(run))
    warn_stopped("lasso_path", causes)
    return paths


@dataclass(frozen=True)
class _Run:
    """One item followed to its end, with the weight and misfit after each segment."""

    weights: list[float]
    misfits: list[float]
    x: SparseRows
    bound: Tensor
    status: Status


def _run(
    scaled: Scaled,
    b: Tensor,
    base: float,
    goal: float | None,
    precision: Precision,
    max_iter: int | None,
    progress: bool,
) -> _Run:
    with torch.inference_mode():
        pivots = LassoPivots(scaled, b, base, goal, precision)
        trace = follow(pivots, max_iter, progress)
    xs, weights = solutions(trace, scaled.columns), [base + t for t in trace.ends]
    misfits = [a + c * w**2 for (a, c), w in zip(pivots.misfits, weights, strict=True)]

    A, size = scaled.original, torch.linalg.vector_norm(b)

    def is_optimal(k: int) -> bool:
        """The optimality conditions on the data as given, in units of each column's length."""
        x, half = xs.row(k), weights[k] / 2
        excess = ((b - A @ x) @ A - half * x.sign()).abs() - half * (x == 0).double()
        return bool((excess * scaled.columns).max() <= precision.accept * size)

    trace = trace.checked(is_optimal)
    status, count = trace.status, len(trace.ends)
    xs, weights, misfits = xs.first(count), weights[:count], misfits[:count]
    residual, half = b - A @ xs.row(-1), weights[-1] / 2
    if goal is None and base == 0:
        # Any rounding in Aᵀr would scale the dual point to zero; this is the plain least squares.
        bound = residual @ residual * (status is Status.CONVERGED)
    elif goal is None:
        dual = residual * ratio(b.new_tensor(base / 2), (residual @ A).abs().max(), 1.0).clamp_max(
            1
        )
        bound = dual @ (2 * b - dual)
    else:
        # At weight zero the residual says nothing, but the direction it arrived from does.
        dual = residual if half else pivots.direction
        value = dual @ b - (goal**0.5 if half else 0) * torch.linalg.vector_norm(dual)
        bound = ratio(value.clamp_min(0), (dual @ A).abs().max())
    return _Run(weights, misfits, xs, bound, status)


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
