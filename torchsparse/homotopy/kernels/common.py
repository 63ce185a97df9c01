"""What both paths compile: vector loops, the scaling of the matrix, and the primal ratio test."""

import numpy as np

from torchsparse.core.runtime.jit import kernel
from torchsparse.homotopy.follow import TIE

Array = np.ndarray

TINY = 1e-300
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
REORDER = {"reassoc", "contract"}
# The side of a square of the matrix that is transposed within the cache.
_TILE = 32
# The rows of a table of events: the violation at t = 0, the rate at which t removes it, the
# position and side of the constraint, and its rank under the least-index rule.
VIOLATION, RATE, POSITION, SIDE, RANK = range(5)


@kernel(fastmath=REORDER)
def dot(a: Array, b: Array, count: int) -> float:
    """The inner product of the first ``count`` entries."""
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@kernel(fastmath=REORDER)
def dots(a: Array, pair: Array, count: int) -> tuple[float, float]:
    """The inner products with two rows, in one pass over ``a``."""
    first, second = 0.0, 0.0
    for i in range(count):
        first += a[i] * pair[0, i]
        second += a[i] * pair[1, i]
    return first, second


@kernel(fastmath=REORDER)
def add(target: Array, factor: float, source: Array, count: int) -> None:
    """``target += factor * source``, on the first ``count`` entries."""
    for i in range(count):
        target[i] += factor * source[i]


@kernel(fastmath=True)
def largest_in_rows(A: Array) -> Array:
    """``max_j |A_ij|``."""
    sizes = np.empty(A.shape[0])
    for i in range(A.shape[0]):
        size = 0.0
        for j in range(A.shape[1]):
            size = max(size, abs(A[i, j]))
        sizes[i] = size
    return sizes


@kernel(fastmath=True)
def largest_in_columns(A: Array, rows: Array) -> Array:
    """``max_i rows_i |A_ij|``."""
    sizes = np.zeros(A.shape[1])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            sizes[j] = max(sizes[j], rows[i] * abs(A[i, j]))
    return sizes


@kernel
def scaled_transpose(A: Array, columns: Array, out: Array) -> None:
    """``out = (A * columns)ᵀ``."""
    n, m = A.shape
    for left in range(0, m, _TILE):
        for top in range(0, n, _TILE):
            for j in range(left, min(left + _TILE, m)):
                for i in range(top, min(top + _TILE, n)):
                    out[j, i] = A[i, j] * columns[j]


@kernel
def note(
    events: Array, count: int, violation: float, rate: float, position: int, side: int, rank: int
) -> int:
    """Append a constraint that is broken at ``t = 0``, and return the new count."""
    events[VIOLATION, count], events[RATE, count] = violation, rate
    events[POSITION, count], events[SIDE, count], events[RANK, count] = position, side, rank
    return count + 1


@kernel
def note_signs(
    events: Array, line: Array, support: Array, signs: Array, size: int, first: int, margin: float
) -> int:
    """Start the table with the unknowns that would change sign; positions count from ``first``."""
    count = 0
    for slot in range(size):
        sign = signs[slot]
        violation, rate = -sign * line[0, slot], sign * line[1, slot]
        if not violation <= margin:
            count = note(events, count, violation, rate, first + slot, sign, support[slot])
    return count


@kernel
def crossing(events: Array, k: int, margin: float) -> float:
    """The ``t`` below which an event's constraint is broken by more than ``margin``."""
    return (events[VIOLATION, k] - margin) / max(events[RATE, k], TINY)


@kernel
def first_event(
    events: Array, count: int, t: float, margin: float, tie: bool, least_index: bool
) -> tuple[float, int, int]:
    """Where the segment from ``t`` ends, and the position and side of the constraint there.

    Only a constraint broken at ``t = 0`` by more than ``margin`` is in the table, so those that
    stay tight along the segment, such as repeated rows, never end it. After a ``tie``, the steepest
    of those that break at ``t`` itself is taken, or the one of least rank.
    """
    best, best_crossing, tied, tied_rank = -1, 0.0, -1, np.inf
    for k in range(count):
        at = crossing(events, k, margin)
        if np.isnan(at):
            return np.nan, 0, 1
        if at > best_crossing:
            best, best_crossing = k, at
        if (tie or least_index) and events[VIOLATION, k] >= events[RATE, k] * t * (1 - TIE):
            rank = events[RANK, k] if least_index else -events[VIOLATION, k]
            if rank < tied_rank:
                tied, tied_rank = k, rank
    if best < 0:
        return 0.0, 0, 1
    k = best if tied < 0 else tied
    end = events[VIOLATION, k] / max(events[RATE, k], TINY)
    return end, int(events[POSITION, k]), int(events[SIDE, k])


@kernel
def signature(indices: Array, signs: Array, size: int, salt: int) -> int:
    """A hash of a set of signed indices, from the mixing function of SplitMix64."""
    total = 0
    for slot in range(size):
        code = (4 * indices[slot] + 2 * salt + (signs[slot] > 0) + 1) * 0x1E3779B97F4A7C15
        code = (code ^ (code >> 30)) * 0x3F58476D1CE4E5B9
        total ^= code ^ (code >> 27)
    return total
