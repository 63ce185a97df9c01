"""Lawson and Hanson's active-set method, for columns too nearly dependent for a Gram matrix.

A Gram matrix squares the condition number, and fails beyond about 1e5. Here each face is solved
by a singular value decomposition, which is slower and holds to about 1e12.
"""

from typing import Any

import numpy as np

# With unit columns, singular values and cosines below this are rounding.
_ROUNDING = 1e-13
# The method stops after this many pivots for each column, or this many operations.
_PIVOTS_PER_COLUMN, _MOST_WORK = 10, 1e11


def minimise_by_pivoting(
    A: np.ndarray, b: np.ndarray, x: np.ndarray, half: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The minimiser of ``||b - A x||² + 2 Σ half |x|`` within the bounds, starting from ``x``."""
    if len(A) > A.shape[1] + 1:
        triangle: Any = np.linalg.qr(np.column_stack([A, b]), mode="r")
        A, b = triangle[:, :-1], triangle[:, -1]
    # Powers of two scale without rounding, so an entry at a bound stays exactly there.
    norms = np.linalg.norm(A, axis=0)
    unbounded = np.isinf(low) & np.isinf(high) & (norms > 0)
    scale = np.where(unbounded, norms, 2.0 ** np.frexp(norms)[1])
    A, x, half, low, high = A / scale, x * scale, half / scale, low * scale, high * scale
    sign, free = np.sign(x), (low < x) & (x < high) & ((x != 0) | (half == 0))
    barred, best, work = np.zeros_like(free), np.inf, 0.0
    for _ in range(_PIVOTS_PER_COLUMN * (len(x) + 1)):
        face, residual = np.flatnonzero(free), b - A @ x
        work += len(A) * len(face) * min(len(A), len(face))
        if work > _MOST_WORK:
            break
        step, left = _face_step(A[:, face], residual, (half * sign)[face])
        edge = np.where(step > 0, high[face], low[face])
        edge[(half[face] > 0) & (sign[face] * step < 0) & (sign[face] * np.sign(edge) <= 0)] = 0
        room = np.divide(edge - x[face], step, out=np.full(len(face), np.inf), where=step != 0)
        length = min(room.min(initial=np.inf), np.inf if left is None else 1.0)
        if not np.isfinite(length):
            break
        x[face] = np.clip(x[face] + length * step, low[face], high[face])
        if left is None or length < 1:
            blocker = room.argmin()
            x[face[blocker]], free[face[blocker]] = edge[blocker], False
            continue

        # An entry that brought no gain is not tried again until another one has.
        objective = left @ left + 2 * half @ np.abs(x)
        if objective < best * (1 - _ROUNDING):
            best, barred[:] = objective, False
        correlation = left @ A
        up = (correlation - np.where(x >= 0, half, -half)) * (x < high)
        down = (np.where(x > 0, half, -half) - correlation) * (x > low)
        violation = np.maximum(up, down) * ~(free | barred)
        j = violation.argmax()
        if violation[j] <= _ROUNDING * np.linalg.norm(left) or objective <= _ROUNDING**2 * (b @ b):
            break
        free[j] = barred[j] = True
        sign[j] = np.sign(x[j]) or (1 if up[j] > down[j] else -1)
    return x / scale


def _face_step(
    A: np.ndarray, residual: np.ndarray, cost: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The minimiser of ``||residual - A d||² + 2 <cost, d>``, and the residual that it leaves.

    If there is none, the direction in which the value falls without limit, and None.
    """
    U, values, Vt = np.linalg.svd(A, full_matrices=False)
    rank = int((values > _ROUNDING).sum())
    U, values, Vt = U[:, :rank], values[:rank], Vt[:rank]
    if rank < len(cost):
        null = cost - (Vt @ cost) @ Vt
        null -= (Vt @ null) @ Vt
        if np.linalg.norm(null) > _ROUNDING * np.linalg.norm(cost):
            return -null, None
    image = residual @ U - (Vt @ cost) / values
    return (image / values) @ Vt, residual - U @ image
