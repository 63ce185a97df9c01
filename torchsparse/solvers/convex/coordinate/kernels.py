"""The compiled loops for ``||b - A x||² + 2 Σ half |x|`` within ``low ≤ x ≤ high``.

``correlation`` is ``Aᵀ(b - A x)``. An entry is *free* if it is at no bound and at no kink.
Arrays of constants have one row for each item, or one row for all.
"""

import numpy as np

from torchsparse.core.runtime.jit import hear_signals, kernel
from torchsparse.solvers.convex.coordinate import cholesky
from torchsparse.solvers.convex.coordinate.cholesky import ALLOCATING, INNER, VECTORISED

_EPS = float(np.finfo(np.float64).eps)
_ROUNDING = _EPS**0.8  # as `duality.rounding_angle`
#: A working set is solved to this share of the tolerance.
INNER_SHARE = 0.1
# A violation is measured against the weight plus this share of the largest possible correlation.
SHARE_OF_RESIDUAL = 1e-3
# Entries tried in a round: this many, or this share of the free ones, and fewer after a round in
# which most had to leave again. A wrong entry costs a row of the Gram matrix and two pivots.
_BLOCK, _BLOCK_SHARE, _LEAST_BLOCK = 12, 0.25, 3
# Sweeps over the entering entries, which only have to find their signs.
_SWEEPS = 2
_MOST_ROUNDS = 1000
_LONG_ROUND = 1000  # a round with so many free entries takes milliseconds


@kernel(**INNER)
def _violation(x: float, correlation: float, half: float, low: float, high: float) -> float:
    """How steeply the objective falls as this entry moves in a permitted direction."""
    up = correlation - (half if x >= 0 else -half) if x < high else 0.0
    down = (half if x > 0 else -half) - correlation if x > low else 0.0
    return max(max(up, down), 0.0)


@kernel(**INNER)
def _is_free(x: float, half: float, low: float, high: float, norm: float) -> bool:
    return ((x != 0) | (half == 0)) & (low < x) & (x < high) & (norm > 0)


@kernel(**INNER)
def _best_value(x: float, correlation: float, energy: float, half: float) -> float:
    """The minimiser in one entry, without bounds: a soft threshold."""
    pull = correlation + energy * x
    return (max(pull - half, 0.0) + min(pull + half, 0.0)) / energy if energy > 0 else 0.0


@kernel(**VECTORISED)
def assess(
    x: np.ndarray,
    correlation: np.ndarray,
    misfit: np.ndarray,
    half: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    norms: np.ndarray,
    violations: np.ndarray,
    found: np.ndarray,
) -> None:
    """Write each entry's relative violation, and four rows of what is ``found`` of each item.

    These are the objective, the largest violation, a lower bound and the dual scale.
    The bound is that of ``convex.duality``, at the residual times the dual scale.
    """
    for i in range(len(x)):
        h, lo, hi = half[i % len(half)], low[i % len(low)], high[i % len(high)]
        length, own = np.sqrt(misfit[i]), violations[i % len(violations)]
        penalty = error = inner = 0.0
        shrink = 1.0
        for j in range(x.shape[1]):
            value, c = x[i, j], correlation[i, j]
            own[j] = 0.0
            if value == 0 and abs(c) <= h[j]:
                continue
            violation = _violation(value, c, h[j], lo[j], hi[j])
            if violation > 0:
                own[j] = violation / (h[j] + SHARE_OF_RESIDUAL * norms[j] * length)
                error = max(error, own[j])
            elif value <= lo[j] or value >= hi[j]:
                c = h[j] * np.sign(value)  # the bound bears the rest
            if abs(c) > (h[j] if h[j] > 0 else _ROUNDING * norms[j] * length):
                shrink = min(shrink, h[j] / abs(c))
            penalty += h[j] * abs(value)
            inner += value * c if h[j] > 0 else 0.0
        found[0, i], found[1, i] = misfit[i] + 2 * penalty, error
        found[2, i], found[3, i] = max(shrink * ((2 - shrink) * misfit[i] + 2 * inner), 0.0), shrink


@kernel  # on short columns, vector gathers are slower than single loads
def sweep_sparse(
    values: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    residual: np.ndarray,
    iterates: np.ndarray,
    constants: np.ndarray,
) -> float:
    """Sweep compressed columns from ``iterates[0]``, and store each sweep's end in the next row.

    ``constants`` has the rows half, low, high, ridge, energy and the unit of a violation.
    Returns the largest violation met in the last sweep.
    """
    error = 0.0
    for sweep in range(1, len(iterates)):
        error = 0.0
        for j in range(iterates.shape[1]):
            half, low, high = constants[0, j], constants[1, j], constants[2, j]
            x, first, last = iterates[sweep - 1, j], np.uint64(starts[j]), np.uint64(starts[j + 1])
            c = -constants[3, j] * x
            for k in range(first, last):
                c += values[k] * residual[np.uint64(rows[k])]
            new = min(max(_best_value(x, c, constants[4, j], half), low), high)
            iterates[sweep, j] = new
            if new != x:
                error = max(error, _violation(x, c, half, low, high) / constants[5, j])
                for k in range(first, last):
                    residual[np.uint64(rows[k])] -= (new - x) * values[k]
    return error


@kernel(**ALLOCATING)
def _update_factor(
    gram: np.ndarray, local: np.ndarray, R: np.ndarray, members: np.ndarray, size: int
) -> int:
    """Make the factor that of the free entries, and return their number."""
    x, half, low, high, work = local[0], local[2], local[3], local[4], local[7]
    missing = np.empty(len(x), np.bool_)
    for j in range(len(x)):
        missing[j] = _is_free(x[j], half[j], low[j], high[j], local[5, j])
    leaving = 0
    for k in range(size):
        leaving += not missing[members[k]]
    if 3 * leaving > size:  # a new factor costs less than so many deletions
        size = 0
    for k in range(size - 1, -1, -1):
        if missing[members[k]]:
            missing[members[k]] = False
        else:
            size = _leave(R, members, size, k)
    for j in range(len(x)):
        if missing[j]:
            for k in range(size):
                work[k] = gram[j, members[k]]
            cholesky.append(R, size, work, gram[j, j])
            members[size] = j
            size += 1
    return size


@kernel(**INNER)
def _leave(R: np.ndarray, members: np.ndarray, size: int, position: int) -> int:
    cholesky.delete(R, size, position)
    for k in range(position, size - 1):
        members[k] = members[k + 1]
    return size - 1


@kernel(**INNER)
def _newton(
    local: np.ndarray, R: np.ndarray, members: np.ndarray, size: int, slope: np.ndarray
) -> int:
    """Minimise over the free entries, fixing each one that meets zero or a bound on the way."""
    x, half, low, high, step = local[0], local[2], local[3], local[4], local[7]
    while size:
        for k in range(size):
            step[k] = slope[members[k]]
        cholesky.solve(R, size, step)
        length, blocker, stop = 1.0, size, 0.0
        for k in range(size):
            j = members[k]
            edge = high[j] if step[k] > 0 else low[j]
            if half[j] > 0 and x[j] * step[k] <= 0 and x[j] * edge <= 0:
                edge = 0.0
            if abs(edge - x[j]) < length * abs(step[k]):
                length, blocker, stop = abs(edge - x[j]) / abs(step[k]), k, edge
        for k in range(size):
            j = members[k]
            x[j] = min(max(x[j] + length * step[k], low[j]), high[j])
            slope[j] *= 1 - length
        if blocker == size:
            break
        x[members[blocker]] = stop
        size = _leave(R, members, size, blocker)
    return size


@kernel(**INNER)
def worst_violators(
    entries: tuple[np.ndarray, ...],
    tol: float,
    noise: float,
    chosen: np.ndarray,
    scores: np.ndarray,
) -> tuple[int, bool]:
    """Fill ``chosen`` with the fixed entries that gain most; and say whether any entry violates."""
    x, c, half, low, high, norms = entries
    most, count, violated = len(chosen), 0, False
    for j in range(len(x)):
        if x[j] == 0 and abs(c[j]) <= half[j]:
            continue
        violation = _violation(x[j], c[j], half[j], low[j], high[j])
        if violation <= tol * half[j] + noise * norms[j]:
            continue
        violated = True
        score = violation / norms[j]
        free = _is_free(x[j], half[j], low[j], high[j], norms[j])
        if free or (count == most and score <= scores[count - 1]):
            continue
        k = min(count, most - 1)
        while k > 0 and scores[k - 1] < score:
            scores[k], chosen[k] = scores[k - 1], chosen[k - 1]
            k -= 1
        scores[k], chosen[k], count = score, j, min(count + 1, most)
    return count, violated


@kernel(**INNER)
def _move(gram: np.ndarray, local: np.ndarray, moved: np.ndarray) -> float:
    """Bring the correlations up to date with the entries that moved; return the gain."""
    x, c, half, before, change = local[0], local[1], local[2], local[6], local[7]
    count, gain = 0, 0.0
    for j in range(len(x)):
        if x[j] != before[j]:
            moved[count], change[count] = j, x[j] - before[j]
            gain += change[count] * c[j] - 2 * half[j] * (abs(x[j]) - abs(before[j]))
            before[j], count = x[j], count + 1
    # Four rows at a time spare most loads and stores of the correlations.
    for k in range(0, count, 4):
        ks = min(k + 1, count - 1), min(k + 2, count - 1), min(k + 3, count - 1)
        p, q, r, s = gram[moved[k]], gram[moved[ks[0]]], gram[moved[ks[1]]], gram[moved[ks[2]]]
        dp, dq = change[k], change[ks[0]] * (k + 1 < count)
        dr, ds = change[ks[1]] * (k + 2 < count), change[ks[2]] * (k + 3 < count)
        for j in range(len(x)):
            c[j] -= dp * p[j] + dq * q[j] + dr * r[j] + ds * s[j]
    for k in range(count):
        gain += change[k] * c[moved[k]]
    return gain


@kernel(**ALLOCATING)
def _descend(
    gram: np.ndarray,
    local: np.ndarray,
    R: np.ndarray,
    members: np.ndarray,
    size: int,
    tol: float,
    noise: float,
    objective: float,
) -> int:
    """Minimise one item over the working set. Each round ends at the best point of a face."""
    x, c, half, low, high, before = local[0], local[1], local[2], local[3], local[4], local[6]
    entries, width, block, idle = (x, c, half, low, high, local[5]), len(x), _BLOCK, 0
    chosen, slope = np.empty(width, np.int64), np.empty(width)
    for j in range(width):
        before[j] = x[j]
    for _ in range(_MOST_ROUNDS):
        if size > _LONG_ROUND:
            hear_signals()
        count, violated = worst_violators(entries, tol, noise, chosen[:block], local[7])
        if not violated:
            break
        for j in chosen[:count]:
            slope[j] = c[j]
        for _ in range(_SWEEPS):
            for j in chosen[:count]:
                new = min(max(_best_value(x[j], slope[j], gram[j, j], half[j]), low[j]), high[j])
                if new != x[j]:
                    for other in chosen[:count]:
                        slope[other] -= (new - x[j]) * gram[j, other]
                    x[j] = new
        size = entered = _update_factor(gram, local, R, members, size)
        for j in members[:size]:
            slope[j] = c[j] - half[j] * np.sign(x[j])
        for j in chosen[:count]:
            if x[j] != before[j]:
                for other in members[:size]:
                    slope[other] -= (x[j] - before[j]) * gram[j, other]
        size = _newton(local, R, members, size, slope)
        block = 2 * block if 2 * (entered - size) < count else block // 2
        block = max(min(block, max(_BLOCK, int(_BLOCK_SHARE * size))), _LEAST_BLOCK)
        idle = 0 if _move(gram, local, chosen) > _EPS * objective else idle + 1
        if idle == 2:
            break
    return size


@kernel
def minimise_on_gram(
    gram: np.ndarray,
    index: np.ndarray,
    items: np.ndarray,
    x: np.ndarray,
    correlation: np.ndarray,
    half: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    objective: np.ndarray,
    data_norm: np.ndarray,
    tol: float,
    chained: bool,
) -> None:
    """Minimise the ``items`` of ``x`` in place, over the columns ``index`` with this Gram matrix.

    ``chained`` items have the same data, and each starts from the answer of the one before.
    """
    width = len(index)
    # Its rows: x, correlation, half, low, high, the columns' norms, and two for scratch.
    local = np.empty((8, width))
    # An odd stride keeps the rows of the factor from competing for the same cache lines.
    R, members = np.empty((width, width | 1)), np.empty(width, np.int64)
    size = len(members[:0])  # a literal zero would have every callee compiled a second time
    for k in range(width):
        local[5, k] = np.sqrt(gram[k, k])
    for i in items:
        h, lo, hi = half[i % len(half)], low[i % len(low)], high[i % len(high)]
        for k in range(width):
            j = index[k]
            local[2, k], local[3, k], local[4, k] = h[j], lo[j], hi[j]
            if i == items[0] or not chained:
                local[0, k], local[1, k] = x[i, j], correlation[i, j]
        noise = 2 * _EPS * data_norm[i % len(data_norm)]
        size = _descend(gram, local, R, members, size, tol, noise, objective[i])
        for k in range(width):
            x[i, index[k]] = local[0, k]
