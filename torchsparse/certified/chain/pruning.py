"""Optimal partitioning with functional pruning, for a signal that decays between spikes.

``F_t(c)`` is the least cost of the samples up to ``t`` among signals that end at the value ``c``:

    F_t(c) = w_t (y_t - c)² + min(F_(t-1)(c / g), λ + min F_(t-1)(c')),

where ``c'`` is free, or at most ``c / g`` if spikes are nonnegative. ``F_t`` is piecewise
quadratic, with one *piece* for each start of the last segment that is still the best somewhere.
Jewell, Hocking, Fearnhead and Witten (2020) brought this recursion to calcium imaging. Here each
piece is kept in its segment's first value ``a``, with ``c = a gᵏ``, so that its coefficients do not
overflow however long the segment grows.
"""

import numpy as np

from torchsparse.core.runtime.jit import hear_signals, kernel

# A piece costs `least + curvature (a - vertex)²` for `low ≤ a ≤ high`, and has `c = gain a`. Its
# segment began at `start`, after the finished segment numbered `parent`.
_LOW, _HIGH, _CURVATURE, _VERTEX, _LEAST, _GAIN, _START, _PARENT = range(8)
_FIELDS = 8
# A signal below this share of the largest sample is zero to rounding, so all pieces that lie there
# have the same future and only the cheapest is kept.
_DECAYED = 1e-15
# The samples after which Python may handle Ctrl-C.
_BETWEEN_SIGNALS = 2**16


@kernel
def _minimum(pieces: np.ndarray, i: int) -> tuple[float, float]:
    """Where a piece is lowest, and its cost there."""
    vertex = pieces[i, _VERTEX]
    a = min(max(vertex, pieces[i, _LOW]), pieces[i, _HIGH])
    return a, pieces[i, _LEAST] + pieces[i, _CURVATURE] * (a - vertex) ** 2


@kernel
def _reach(pieces: np.ndarray, i: int, level: float) -> float:
    """How far from its vertex a piece stays at or below a level that it reaches."""
    if pieces[i, _CURVATURE] == 0:
        return np.inf
    return np.sqrt(max(level - pieces[i, _LEAST], 0.0) / pieces[i, _CURVATURE])


@kernel
def _with_room(table: np.ndarray, rows: int) -> np.ndarray:
    if rows <= len(table):
        return table
    larger = np.empty((2 * rows, table.shape[1]))
    for row in range(len(table)):  # compiles far faster than a slice assignment
        for column in range(table.shape[1]):
            larger[row, column] = table[row, column]
    return larger


@kernel
def _allow_spike(
    pieces: np.ndarray,
    count: int,
    out: np.ndarray,
    segments: np.ndarray,
    finished: int,
    t: int,
    cost: float,
    nonnegative: bool,
) -> tuple[int, int]:
    """Write the lower envelope of the pieces and of a spike at ``t``; return the new counts.

    A spike follows the cheapest piece so far from the left, or the cheapest of all if it may be
    negative. Each piece keeps the part where it beats that, and new pieces fill the rest.
    """
    best, best_a, level = -1, 0.0, np.inf
    if not nonnegative:
        for i in range(count):
            a, value = _minimum(pieces, i)
            if value + cost < level:
                best, best_a, level = i, a, value + cost
    size, recorded = 0, -1
    edge = 0.0 if nonnegative else -np.inf  # the value of c up to which `out` is written
    for i in range(count + 1):
        low, a, value, until = 0.0, 0.0, 0.0, np.inf
        if i < count:
            a, value = _minimum(pieces, i)
            if value > level:
                continue
            low = min(a, max(pieces[i, _LOW], pieces[i, _VERTEX] - _reach(pieces, i, level)))
            until = low * pieces[i, _GAIN]
        # Where this piece and the one before kept their common end, a gap is only rounding.
        touching = (
            0 < i < count
            and size > 0
            and low == pieces[i, _LOW]
            and _kept_end(pieces, i - 1, out, size - 1)
        )
        if best >= 0 and until > edge and not touching:
            if recorded != best:
                segments[finished, 0], segments[finished, 1] = pieces[best, _START], best_a
                segments[finished, 2] = pieces[best, _PARENT]
                recorded, finished = best, finished + 1
            out[size, _LOW], out[size, _HIGH], out[size, _LEAST] = edge, until, level
            out[size, _CURVATURE], out[size, _VERTEX], out[size, _GAIN] = 0.0, 0.0, 1.0
            out[size, _START], out[size, _PARENT] = t, finished - 1
            size += 1
        if i < count:
            if value + cost < level:
                best, best_a, level = i, a, value + cost
            high = max(a, min(pieces[i, _HIGH], pieces[i, _VERTEX] + _reach(pieces, i, level)))
            for field in range(_FIELDS):
                out[size, field] = pieces[i, field]
            out[size, _LOW], out[size, _HIGH] = low, high
            edge, size = high * pieces[i, _GAIN], size + 1
    return size, finished


@kernel
def _kept_end(pieces: np.ndarray, i: int, out: np.ndarray, j: int) -> bool:
    """Whether ``out[j]`` is the piece ``i`` with its upper end intact."""
    return out[j, _START] == pieces[i, _START] and out[j, _HIGH] == pieces[i, _HIGH]


@kernel
def _observe(
    pieces: np.ndarray, count: int, y: float, weight: float, decay: float, floor: float
) -> int:
    """Add a sample's misfit, decay by one step and merge the pieces at zero; return the count."""
    size, at_zero = 0, False
    for i in range(count):
        gain, before = pieces[i, _GAIN], pieces[i, _CURVATURE]
        residual, curvature = y - gain * pieces[i, _VERTEX], before + weight * gain**2
        if curvature > 0:
            pieces[i, _VERTEX] += weight * gain * residual / curvature
            pieces[i, _LEAST] += weight * residual**2 * before / curvature
        else:
            pieces[i, _LEAST] += weight * residual**2
        pieces[i, _CURVATURE], pieces[i, _GAIN] = curvature, gain * decay
        decayed = not gain * max(-pieces[i, _LOW], pieces[i, _HIGH]) > floor
        if decayed:
            a, value = _minimum(pieces, i)
            pieces[i, _LOW] = pieces[i, _HIGH] = pieces[i, _VERTEX] = a
            pieces[i, _LEAST], pieces[i, _CURVATURE], pieces[i, _GAIN] = value, 0.0, 0.0
            if at_zero:
                if value >= pieces[size - 1, _LEAST]:
                    continue
                size -= 1
        if size != i:
            for field in range(_FIELDS):
                pieces[size, field] = pieces[i, field]
        size, at_zero = size + 1, decayed
    return size


@kernel
def optimal_partition(
    y: np.ndarray, weights: np.ndarray, decay: float, cost: float, nonnegative: bool
) -> tuple[np.ndarray, float]:
    """The spikes that minimise ``Σ weights (y - c)² + cost ||x||₀``, and that minimum."""
    pieces, spare = np.zeros((1, _FIELDS)), np.zeros((1, _FIELDS))
    pieces[0, _START] = pieces[0, _PARENT] = -1  # the signal at rest
    segments = np.empty((1, 3))  # each finished segment's start, first value and parent
    count, finished, floor = len(pieces), len(segments) - 1, 0.0
    for t in range(len(y)):
        floor = max(floor, _DECAYED * abs(y[t]))
    for t in range(len(y)):
        if t % _BETWEEN_SIGNALS == _BETWEEN_SIGNALS - 1:
            hear_signals()
        # A spike at an unobserved sample does as well at the next observed one.
        if weights[t] > 0:
            spare = _with_room(spare, 2 * count + 1)
            segments = _with_room(segments, finished + count)
            count, finished = _allow_spike(
                pieces, count, spare, segments, finished, t, cost, nonnegative
            )
            pieces, spare = spare, pieces
        count = _observe(pieces, count, y[t], weights[t], decay, floor)

    start, a, parent, least = -1, 0.0, -1, np.inf
    for i in range(count):
        where, value = _minimum(pieces, i)
        if value < least:
            start, a, parent, least = int(pieces[i, _START]), where, int(pieces[i, _PARENT]), value
    x = np.zeros(len(y))
    while start >= 0:
        earlier, first = int(segments[parent, 0]), segments[parent, 1]
        jump = a - first * decay ** (start - earlier)
        x[start] = max(jump, 0.0) if nonnegative else jump
        start, a, parent = earlier, first, int(segments[parent, 2])
    return x, least
