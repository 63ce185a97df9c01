"""The lasso's kernels: an orthonormal basis of the active columns, and the search along a segment.

``basis`` is ``Q`` with orthonormal rows, and ``mixing`` a square ``W`` with
``A[:, support] W = Qᵀ``. That is a QR factorisation with ``W = R⁻¹``, except that ``W`` need not
stay triangular. A column can then leave by one reflection, and no step squares the condition number
as the Gram matrix would.

A line is two rows: the value at ``t = 0`` and the slope in ``t``. ``coordinates`` is that of ``Ax``
in the basis, and ``residual`` that of ``b - Ax``.
"""

import math

import numpy as np

from torchsparse.core.runtime.jit import kernel
from torchsparse.homotopy.follow import TIE
from torchsparse.homotopy.kernels.common import (
    Array,
    add,
    crossing,
    dot,
    dots,
    first_event,
    note,
    note_signs,
    signature,
)

# Gram-Schmidt is repeated if less than this share of a column's length is left (Kahan's rule).
_CANCELLED = 0.5


@kernel
def split(basis: Array, size: int, vector: Array, inside: Array, outside: Array) -> float:
    """Write a vector's coordinates in the basis and its part outside; return that part's length."""
    n = len(vector)
    for i in range(n):
        outside[i] = vector[i]
    inside[:size] = 0.0
    length = math.sqrt(dot(outside, outside, n))
    for _ in range(2):
        for k in range(size):
            share = dot(basis[k], outside, n)
            inside[k] += share
            add(outside, -share, basis[k], n)
        before, length = length, math.sqrt(dot(outside, outside, n))
        if length >= _CANCELLED * before:
            break
    return length


@kernel
def ratio_test(
    atoms: Array,
    basis: Array,
    mixing: Array,
    coordinates: Array,
    residual: Array,
    known: Array,
    drift: Array,
    active: Array,
    skipped: Array,
    halves: Array,
    events: Array,
    inside: Array,
    outside: Array,
    size: int,
    base: float,
    t: float,
    fixed_margin: float,
    margin_of_x: float,
    tie: bool,
    least_index: bool,
) -> tuple[Array, float, int, int, float, float, float]:
    """The line of ``x``, the event that ends it, and the lengths of what that event needs.

    Most correlations are not computed. ``known`` holds each column's last line, with the ``drift``
    of that time. The residual has since left that line by at most the growth of ``drift``, which
    bounds the change in the correlation of a unit column.
    """
    m, n = atoms.shape
    line = np.empty((2, size))
    for slot in range(size):
        line[0, slot], line[1, slot] = dots(mixing[slot], coordinates, size)
    margin = fixed_margin + margin_of_x * math.sqrt(dot(line[0], line[0], size))
    count, best, latest = (
        note_signs(events, line, active[0], active[1], size, m, margin),
        0.0,
        t * (1 - TIE),
    )
    for k in range(count):
        best = min(max(best, crossing(events, k, margin)), latest)
    for j in range(m):
        doubt = drift[0] - known[j, 2] + best * (drift[1] - known[j, 3])
        if skipped[j] or abs(known[j, 0] + best * known[j, 1]) + doubt < (base + best) * halves[j]:
            continue
        value, slope = dots(atoms[j], residual, n)
        known[j, 0], known[j, 1], known[j, 2], known[j, 3] = value, slope, drift[0], drift[1]
        side = 1 if value > 0 else -1
        violation = abs(value) - base * halves[j]
        if not violation <= margin:
            count = note(events, count, violation, halves[j] - side * slope, j, side, j)
            best = min(max(best, crossing(events, count - 1, margin)), latest)
    end, position, side = first_event(events, count, t, margin, tie, least_index)
    length = 0.0
    if end > 0 and position < m:
        length = split(basis, size, atoms[position], inside, outside)
    least, growth = dot(residual[0], residual[0], n), dot(residual[1], residual[1], n)
    return line, end, position, side, length, math.sqrt(least), math.sqrt(growth)


@kernel
def _account(
    residual: Array, drift: Array, direction: Array, value: float, slope: float, t: float
) -> None:
    """Add a line times a unit direction to the residual, and its size below ``t`` to the drift."""
    add(residual[0], value, direction, len(direction))
    add(residual[1], slope, direction, len(direction))
    drift[0] += abs(value + slope * t) + abs(slope) * t
    drift[1] -= abs(slope)


@kernel
def enter(
    basis: Array,
    mixing: Array,
    coordinates: Array,
    residual: Array,
    drift: Array,
    active: Array,
    halves: Array,
    b: Array,
    inside: Array,
    outside: Array,
    size: int,
    base: float,
    t: float,
    column: int,
    sign: int,
    length: float,
) -> int:
    """Add the column that ``ratio_test`` split, and return the signature of the active set."""
    active[0, size], active[1, size] = column, sign
    pull = sign * halves[column] / length
    for slot in range(size):
        mixing[slot, size] = -dot(mixing[slot], inside, size) / length
        mixing[size, slot] = 0.0
        pull += active[1, slot] * halves[active[0, slot]] * mixing[slot, size]
    mixing[size, size] = 1 / length
    for i in range(len(b)):
        basis[size, i] = outside[i] / length
    value = dot(basis[size], b, len(b)) - base * pull
    coordinates[0, size], coordinates[1, size] = value, -pull
    _account(residual, drift, basis[size], -value, pull, t)
    return signature(active[0], active[1], size + 1, 0)


@kernel
def leave(
    basis: Array,
    mixing: Array,
    coordinates: Array,
    residual: Array,
    drift: Array,
    active: Array,
    size: int,
    t: float,
    slot: int,
) -> int:
    """Remove a column, move the last one into its slot, and return the signature."""
    last, n = size - 1, basis.shape[1]
    # Row `slot` of W is the direction that only this column spans. Reflect it to the end.
    normal, image = mixing[slot, :size].copy(), np.zeros(n)
    normal[last] += math.copysign(math.sqrt(dot(normal, normal, size)), normal[last])
    factor = -2 / dot(normal, normal, size)
    for k in range(size):
        add(image, normal[k], basis[k], n)
    for k in range(size):
        add(basis[k], factor * normal[k], image, n)
        add(mixing[k], factor * dot(mixing[k], normal, size), normal, size)
    for k in range(2):
        add(coordinates[k], factor * dot(coordinates[k], normal, size), normal, size)
    _account(residual, drift, basis[last], coordinates[0, last], coordinates[1, last], t)
    for k in range(last):
        mixing[slot, k] = mixing[last, k]
    active[0, slot], active[1, slot] = active[0, last], active[1, last]
    return signature(active[0], active[1], last, 0)
