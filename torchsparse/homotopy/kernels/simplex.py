"""The kernels of the ``ℓ∞``-``ℓ1`` path. All quantities are those of the equilibrated matrix.

- ``data``: the rows ``b``, ``base``, ``slope`` and the scales of the rows of ``A``.
- ``active``: by slot, the nonzero unknowns, their signs, the tight rows and their residuals' signs.
- ``columns``, ``rows``: those of the matrix that are active.
- ``inverse``: ``-M⁻¹`` for ``M = A[rows][:, support]``, the paper's doubly barred block. A pivot
  changes it by rank one.
- ``gap``: for each sign, how far ``Aᵀd`` is from the cost, and then each entry of ``d`` from zero.
  A positive entry is stopped on its way down, so it sits in the second row.
- ``change``: the direction of ``Aᵀd``, and then of ``d``.
"""

import math

import numpy as np

from torchsparse.core.runtime.jit import kernel
from torchsparse.homotopy.kernels.common import (
    TINY,
    Array,
    add,
    dot,
    dots,
    first_event,
    note,
    note_signs,
    signature,
)

# A gap of up to this many least gaps counts as closed.
CLOSED = 10
# Scales the shifted costs far below every open gap.
_INFINITESIMAL = 1e-10
_SUPPORT, _SIGNS, _ROWS, _SIDES = range(4)


@kernel
def _solve(factors: Array, swaps: Array, v: Array) -> None:
    """Overwrite ``v`` with the solution, from LAPACK's LU factors."""
    size = len(swaps)
    for i in range(size):
        v[i], v[swaps[i]] = v[swaps[i]], v[i]
    for i in range(size):
        v[i] -= dot(factors[i], v, i)
    for i in range(size - 1, -1, -1):
        v[i] = (v[i] - dot(factors[i, i + 1 :], v[i + 1 :], size - i - 1)) / factors[i, i]


@kernel
def _solve_transposed(factors: Array, swaps: Array, v: Array) -> None:
    size = len(swaps)
    for i in range(size):
        v[i] /= factors[i, i]
        add(v[i + 1 :], -v[i], factors[i, i + 1 :], size - i - 1)
    for i in range(size - 1, -1, -1):
        add(v, -v[i], factors[i], i)
    for i in range(size - 1, -1, -1):
        v[i], v[swaps[i]] = v[swaps[i]], v[i]


@kernel
def _dual_ratio_test(
    gap: Array,
    shift: Array,
    change: Array,
    count: int,
    side: int,
    least_rate: float,
    least_gap: float,
    stalling: bool,
) -> tuple[int, float]:
    """The flat index and rate of the gap that closes first, or -1; of ties, the largest pivot."""
    choice, rate, best = -1, 0.0, 0.0
    for j in range(count):
        own, half = abs(change[j]) - least_rate, int(side * change[j] < 0)
        width = max(gap[half, j], least_gap)
        if stalling and width <= CLOSED * least_gap:
            width = max(_INFINITESIMAL * shift[half, j], TINY)
        if own > best * width:
            choice, rate, best = half * gap.shape[1] + j, abs(change[j]), own / width
    return choice, rate


@kernel
def ratio_test(
    A: Array,
    cost: Array,
    data: Array,
    active: Array,
    columns: Array,
    rows: Array,
    inverse: Array,
    gap: Array,
    change: Array,
    factors: Array,
    swaps: Array,
    shift: Array,
    events: Array,
    size: int,
    t: float,
    tolerance: float,
    smallest_pivot: float,
    least_gap: float,
    tie: bool,
    stalling: bool,
) -> tuple[Array, Array, float, int, int, int, float, float, bool]:
    """The segment, the event that ends it, and the gap that the dual then closes.

    The segment is the line of ``x`` over the sizes of ``d``, and the support over the signed rows.
    While there are ``swaps``, the factors are fresh and give backward stable solves.
    """
    n, m = A.shape
    line, right, record = np.empty((3, size)), np.empty((2, size)), np.empty((2, size), np.int64)
    for slot in range(size):
        row, side = active[_ROWS, slot], active[_SIDES, slot]
        right[0, slot], right[1, slot] = side * data[1, row] - data[0, row], side * data[2, row]
        line[2, slot] = gap[int(side > 0), m + slot]
        # Rows are counted from one, so that row zero has a sign too.
        record[0, slot], record[1, slot] = active[_SUPPORT, slot], side * (row + 1)

    # Equations (11) and (12): x and Ax along the segment, and where it ends.
    fresh, values = len(swaps) > 0, np.zeros((2, n))
    if fresh:
        _solve(factors, swaps, right[0])
        _solve(factors, swaps, right[1])
    for slot in range(size):
        if fresh:
            line[0, slot], line[1, slot] = right[0, slot], right[1, slot]
        else:
            line[0, slot], line[1, slot] = dots(inverse[slot], right, size)
        add(values[0], line[0, slot], columns[slot], n)
        add(values[1], line[1, slot], columns[slot], n)
    margin = tolerance * math.sqrt(dot(line[0], line[0], size))
    count = note_signs(events, line, active[_SUPPORT], active[_SIGNS], size, n, margin)
    for row in range(n):
        side = 1 if data[0, row] > values[0, row] else -1
        violation = abs(data[0, row] - values[0, row]) - data[1, row]
        if not violation <= margin:
            rate = data[2, row] + side * values[1, row]
            count = note(events, count, violation, rate, row, side, row)
    end, position, side = first_event(events, count, t, margin, tie, False)
    if not end > 0:
        return line, record, end, position, side, -1, 0.0, 0.0, False

    # Equation (13): the direction of d that leaves the other active correlations alone.
    change[:] = 0.0
    direction, tight = change[m:], False
    for slot in range(size):
        cause = columns[slot, position] if position < n else 1.0 * (slot == position - n)
        tight |= record[1, slot] == side * (position + 1) and position < n
        if fresh:
            direction[slot] = cause
        elif cause:
            add(direction, cause, inverse[slot], size)
    if fresh:
        _solve_transposed(factors, swaps, direction)
    if position < n:
        direction[size] = 1.0
        for j in range(m):
            change[j] = rows[size, j] = A[position, j] * data[3, position] * cost[j]
    for slot in range(size):
        add(change, direction[slot], rows[slot], m)
    length = math.sqrt(dot(direction, direction, size + 1))
    least_rate = smallest_pivot * length
    choice, rate = _dual_ratio_test(
        gap, shift, change, m + size, side, least_rate, least_gap, stalling
    )
    return line, record, end + 0 * length, position, side, choice, rate, length, tight


@kernel
def _copy(target: Array, source: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def pivot(
    A: Array,
    cost: Array,
    data: Array,
    active: Array,
    columns: Array,
    rows: Array,
    inverse: Array,
    gap: Array,
    change: Array,
    size: int,
    position: int,
    side: int,
    choice: int,
    rate: float,
) -> tuple[int, int]:
    """Move the dual and exchange what ``ratio_test`` found; return the new size and signature."""
    n, m = A.shape
    negative, target = divmod(choice, gap.shape[1])
    sign, distance = 1 - 2 * negative, max(gap[negative, target], 0.0) / rate
    element, slot, row_slot = sign * side * rate, position - n, target - m
    add(gap[0], -side * distance, change, m + size)
    add(gap[1], side * distance, change, m + size)

    # All four exchanges subtract down · across / element from the inverse.
    across, down = change[m : m + size + 1].copy(), np.ones(size + 1)
    entering = rows[:size, target].copy() if row_slot < 0 else down
    for k in range(size):
        down[k] = dot(inverse[k], entering, size) if row_slot < 0 else inverse[k, row_slot]
    if slot < 0 and row_slot < 0:  # a row and a column join
        slot = row_slot = size
        size += 1
        inverse[slot, :size] = 0.0
        inverse[:size, slot] = 0.0
    elif slot < 0:  # a row replaces another
        across[row_slot] = element + 1
        _copy(rows[row_slot], rows[size], m)
    elif row_slot < 0:  # a column replaces another
        down[slot] = element + 1
    for k in range(size):
        add(inverse[k], -down[k] / element, across, size)

    if target < m:
        active[_SUPPORT, slot], active[_SIGNS, slot] = target, sign
        for i in range(n):
            columns[slot, i] = A[i, target] * data[3, i] * cost[target]
    if position < n:
        active[_ROWS, row_slot], active[_SIDES, row_slot] = position, side
        gap[int(side > 0), m + row_slot], gap[int(side < 0), m + row_slot] = distance, np.inf
    elif target >= m:  # a column and a row leave, and the last of each takes its slot
        size -= 1
        _copy(inverse[slot], inverse[size], size + 1)
        _copy(columns[slot], columns[size], n)
        _copy(rows[row_slot], rows[size], m)
        for k in range(size):
            inverse[k, row_slot] = inverse[k, size]
        for k in range(2):
            active[k, slot], active[2 + k, row_slot] = active[k, size], active[2 + k, size]
            gap[k, m + row_slot] = gap[k, m + size]
            gap[k, m + size] = np.inf
    code = signature(active[_SUPPORT], active[_SIGNS], size, 0)
    return size, code ^ signature(active[_ROWS], active[_SIDES], size, 1)
