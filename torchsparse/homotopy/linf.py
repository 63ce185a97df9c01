"""``min ‖x‖₁`` subject to ``‖Ax - b‖∞ ≤ ρ``, by Fuchs' path following."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.result import Result, Status, warn_stopped_short
from torchsparse.core.runtime.threads import serial_blas
from torchsparse.homotopy.follow import Segment, follow
from torchsparse.homotopy.inputs import (
    Precision,
    Scaled,
    broadcast,
    check_system,
    equilibrate,
    items,
)
from torchsparse.homotopy.outcome import (
    Outcome,
    cause_of,
    gather,
    wants_gradient,
    with_gradient,
)
from torchsparse.homotopy.path import Path, SparseRows, duals, solutions

_DOT_ROUNDING = 1e-14  # of the sum of the moduli, in a float64 dot product


def linf_l1(
    A: Tensor,
    b: Tensor,
    rho: float | Tensor,
    *,
    max_iter: int | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``min ‖x‖₁`` subject to ``|Ax - b| ≤ ρ`` in every row, exactly.

    ``result.dual`` solves the dual, ``max bᵀd - Σ ρ|d|`` subject to ``‖Aᵀd‖∞ ≤ 1``, and its value
    is ``result.lower_bound``. ``x``, ``objective`` and ``dual`` are differentiable in ``A``, ``b``
    and ``rho`` wherever the active set does not change.

    If no ``x`` meets the constraints, the item's status is ``infeasible``, a warning names the
    smallest feasible ``ρ``, and ``x`` is the solution there.

    Args:
        A: ``(n, m)``, real.
        b: ``(batch, n)``. NaN marks a row that was not observed.
        rho: Zero (basis pursuit) or more: a number, one per item ``(batch,)``, one per row
            ``(n,)``, or ``(batch, n)``.
        max_iter: The most pivots for one item; by default far more than any path needs.
        progress: Whether to count the pivots on the terminal.

    Example:
        >>> A = torch.tensor([[1.0, 0.0, 2.0], [0.0, 1.0, 2.0]])
        >>> result = linf_l1(A, torch.tensor([[3.0, 2.0]]), rho=0.25)
        >>> result.x, result.dual
        (tensor([[0.5000, 0.0000, 1.1250]]), tensor([[ 1.0000, -0.5000]]))
    """
    dtype, precision = check_system(A, b)
    rho = broadcast("rho", rho, b, per_row=True)
    outcomes, causes = [], []
    for item, (scaled, data) in enumerate(items(A, b, equilibrate)):
        base = rho[item].numpy(force=True)
        run = _run(scaled, data, base, np.ones_like(base), precision, max_iter, progress)
        x, dual = (torch.from_numpy(rows.row(-1)) for rows in (run.x, run.dual))
        if wants_gradient(A, b, rho):
            x, dual = _differentiate(run, x, dual, A.cpu(), b[item].cpu(), rho[item])
        outcomes.append(Outcome(x, dual, x.abs().sum(), run.bound, run.x.norms(), run.status))
        causes.append(None if run.status is Status.CONVERGED else _cause(run, base))
    warn_stopped_short("linf_l1", causes, by_item=True)
    return gather(outcomes, dtype, b.device)


def linf_l1_path(
    A: Tensor,
    b: Tensor,
    rho_min: float | Tensor = 0.0,
    *,
    tolerance: float | Tensor = 1.0,
    max_iter: int | None = None,
    progress: bool = False,
) -> list[Path]:
    """Solve ``min ‖x‖₁`` subject to ``|Ax - b| ≤ ρ · tolerance`` for every ``ρ ≥ rho_min``.

    If ``b`` is outside the range of ``A``, the path ends at the smallest feasible ``ρ`` with the
    status ``infeasible``. That warns unless ``rho_min`` is zero, which means "to the end".

    Args:
        A: ``(n, m)``, real.
        b: ``(batch, n)``. NaN marks a row that was not observed.
        rho_min: A number, or ``(batch,)``.
        tolerance: Each row's positive share of ``ρ``: ``(n,)`` or ``(batch, n)``.
        max_iter: The most pivots for one item; by default far more than any path needs.
        progress: Whether to count the pivots on the terminal.

    Returns:
        One :class:`Path` per item.

    Example:
        >>> A = torch.tensor([[1.0, 0.0, 2.0], [0.0, 1.0, 2.0]])
        >>> (path,) = linf_l1_path(A, torch.tensor([[3.0, 2.0]]))
        >>> path.breakpoints, path(0.25)
        (tensor([3.0000, 0.5000, 0.0000]), tensor([0.5000, 0.0000, 1.1250]))
    """
    dtype, precision = check_system(A, b)
    lowest = broadcast("rho_min", rho_min, b).tolist()
    shares = broadcast("tolerance", tolerance, b, per_row=True).numpy(force=True)
    if not shares.all():
        raise ValueError("tolerance must be positive in every row; linf_l1 takes a rho with zeros")
    paths, causes = [], []
    for (scaled, data), low, share in zip(items(A, b, equilibrate), lowest, shares, strict=True):
        run = _run(scaled, data, low * share, share, precision, max_iter, progress)
        ends = [low + t for t in run.ends]
        paths.append(Path("rho", ends, run.x, run.dual, run.status, dtype, b.device))
        expected = run.status is Status.CONVERGED or (run.status is Status.INFEASIBLE and not low)
        causes.append(None if expected else _cause(run, np.array([low])))
    warn_stopped_short("linf_l1_path", causes, by_item=True)
    return paths


@dataclass(frozen=True)
class _Run:
    """One item followed to its end. ``blocker`` is the event that no pivot could get past."""

    last: Segment
    ends: list[float]
    x: SparseRows
    dual: SparseRows
    bound: float
    status: Status
    blocker: tuple[int, int] | None


@serial_blas()
def _run(
    scaled: Scaled,
    b: np.ndarray,
    base: np.ndarray,
    slope: np.ndarray,
    precision: Precision,
    max_iter: int | None,
    progress: bool,
) -> _Run:
    from torchsparse.homotopy.kernels.linf_pivots import LinfPivots

    pivots = LinfPivots(scaled, b, base, slope, precision)
    trace = follow(pivots, max_iter, progress)
    xs, ds = solutions(trace, scaled.columns), duals(trace, scaled.rows)

    A, size = scaled.original, abs(b).max()

    @cache
    def lower_bound(k: int) -> float:
        d = ds.row(k)
        value, tight = b @ d - (base + trace.ends[k] * slope) @ abs(d), d != 0
        return float(value / max(abs(d[tight] @ A[tight]).max(), 1))

    def is_optimal(k: int) -> bool:
        """Theorem 2 on the data as given: nothing here trusts the factorisation."""
        x = xs.row(k)
        excess = (abs(A @ x - b) - base - trace.ends[k] * slope).max()
        gap = abs(abs(x).sum() - lower_bound(k)) - _DOT_ROUNDING * (abs(b) @ abs(ds.row(k)))
        return bool(excess <= precision.accept * size and gap <= precision.accept * abs(x).sum())

    trace = trace.checked(is_optimal)
    status, ends, count = trace.status, trace.ends, len(trace.ends)
    bound = lower_bound(count - 1)
    blocker = pivots.event if status is Status.INFEASIBLE else None
    if blocker and ends[-1] * slope.max() <= precision.reach * size:
        status, ends = Status.CONVERGED, [0.0 if t == ends[-1] else t for t in ends]
    return _Run(trace.segments[-1], ends, xs.first(count), ds.first(count), bound, status, blocker)


def _cause(run: _Run, base: np.ndarray) -> str | None:
    low, high = base.min(), base.max()
    t = run.ends[-1]
    value = f"{_round_up(low + t)}" if low == high else f"the one given plus {_round_up(t)}"
    if run.status is Status.INFEASIBLE:
        return f"no x meets the constraints, and the smallest feasible rho is {value}"
    return cause_of(run.status, f"rho = {value}")


def _round_up(value: float) -> str:
    """Ten digits that are still feasible when typed back in."""
    text = f"{value:.10g}"
    return text if float(text) >= value * (1 - 1e-13) else f"{value * (1 + 5e-10):.10g}"


def _differentiate(
    run: _Run, x: Tensor, dual: Tensor, A: Tensor, b: Tensor, rho: Tensor
) -> tuple[Tensor, Tensor]:
    """Equation (11) with autograd: on the active set, ``x`` and ``d`` solve linear systems."""
    assert run.last.rows is not None
    support = torch.as_tensor(run.last.support, device=A.device)
    tight = torch.as_tensor(run.last.rows, device=A.device)
    square = A[tight.abs()[:, None] - 1, support].double()
    signs = (dual[tight.abs() - 1] @ square.detach()).sign()
    dual = with_gradient(dual, tight.abs() - 1, torch.linalg.solve_ex(square.T, signs)[0])

    if run.blocker:  # the event that blocks the path fixes t, as one more unknown
        position, side = run.blocker
        if position < len(A):
            tight = torch.cat([tight, tight.new_full((1,), side * (position + 1))])
        else:
            support = torch.cat([support[: position - len(A)], support[position - len(A) + 1 :]])
        square = A[tight.abs()[:, None] - 1, support].double()
        square = torch.cat([square, tight.sign()[:, None]], 1)
    rows = tight.abs() - 1
    twin = torch.linalg.solve_ex(square, b[rows].double() - tight.sign() * rho[rows])[0]
    return with_gradient(x, support, twin[: len(support)]), dual
