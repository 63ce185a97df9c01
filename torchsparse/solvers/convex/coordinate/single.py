"""The working-set iteration as one kernel, for one item with a dense matrix and few nonzeros.

There the calls into NumPy that ``descent`` makes would take longer than the arithmetic. ``stored``
is the matrix as it lies in memory: ``A`` if ``by_rows``, and otherwise its transpose.
"""

import numpy as np

from torchsparse.core.runtime.jit import kernel
from torchsparse.solvers.convex.coordinate.cholesky import INNER, VECTORISED, subtract_row
from torchsparse.solvers.convex.coordinate.kernels import (
    INNER_SHARE,
    assess,
    minimise_on_gram,
    worst_violators,
)

# Columns admitted at once, unless there are more nonzeros; and in all, beyond which BLAS pays.
_ENTERING, _MOST_COLUMNS = 48, 384
_MOST_ITERATIONS = 16
# Reading single columns across the rows pays for less than one in so many, a cache line's worth.
_STRIDED = 8


@kernel(**INNER)
def _correlate(
    stored: np.ndarray,
    by_rows: bool,
    residual: np.ndarray,
    wanted: np.ndarray,
    c: np.ndarray,
    norms: np.ndarray,
) -> None:
    """The ``wanted`` entries of ``c = Aᵀ residual``. The first call leaves the norms too."""
    count, first = 0, norms[0] < 0
    for j in range(len(c)):
        c[j], count = 0.0, count + wanted[j]
        norms[j] = 0.0 if first else norms[j]
    if by_rows and _STRIDED * count > len(c):
        for i in range(len(residual)):
            for j in range(len(c)):
                c[j] += residual[i] * stored[i, j]
            for j in range(len(c) * first):
                norms[j] += stored[i, j] * stored[i, j]
    else:
        for j in range(len(c)):
            product = energy = 0.0
            for i in range(len(residual) * (wanted[j] and by_rows)):
                product += stored[i, j] * residual[i]
            for i in range(len(residual) * (wanted[j] and not by_rows)):
                product += stored[j, i] * residual[i]
                energy += stored[j, i] * stored[j, i]
            c[j], norms[j] = product, energy if first else norms[j]
    for j in range(len(c) * first):
        norms[j] = np.sqrt(norms[j])


@kernel(**INNER)
def _extend_gram(
    gram: np.ndarray, columns: np.ndarray, rows: np.ndarray, old: int, new: int
) -> None:
    """Fill in the products of ``columns[rows[old:new]]``, four by four to spare loads."""
    last = new - 1
    for j in range(old, new, 4):
        js = j, min(j + 1, last), min(j + 2, last), min(j + 3, last)
        u, v = columns[rows[js[0]]], columns[rows[js[1]]]
        w, z = columns[rows[js[2]]], columns[rows[js[3]]]
        for k in range(0, js[3] + 1, 4):
            ks = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
            p, q = columns[rows[ks[0]]], columns[rows[ks[1]]]
            r, s = columns[rows[ks[2]]], columns[rows[ks[3]]]
            up = uq = ur = us = vp = vq = vr = vs = wp = wq = wr = ws = zp = zq = zr = zs = 0.0
            for i in range(len(u)):
                a, b, c, d = p[i], q[i], r[i], s[i]
                up, uq, ur, us = up + u[i] * a, uq + u[i] * b, ur + u[i] * c, us + u[i] * d
                vp, vq, vr, vs = vp + v[i] * a, vq + v[i] * b, vr + v[i] * c, vs + v[i] * d
                wp, wq, wr, ws = wp + w[i] * a, wq + w[i] * b, wr + w[i] * c, ws + w[i] * d
                zp, zq, zr, zs = zp + z[i] * a, zq + z[i] * b, zr + z[i] * c, zs + z[i] * d
            tile = up, uq, ur, us, vp, vq, vr, vs, wp, wq, wr, ws, zp, zq, zr, zs
            for t in range(16):
                gram[js[t // 4], ks[t % 4]] = gram[ks[t % 4], js[t // 4]] = tile[t]


@kernel(**VECTORISED)
def minimise_single(
    stored: np.ndarray,
    by_rows: bool,
    data: np.ndarray,
    local: np.ndarray,
    residual: np.ndarray,
    tol: float,
    limit: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Iterate on ``local``, as in ``kernels``. Returns the history and the last assessment."""
    x, c, half, low, high, norms = local[0], local[1], local[2], local[3], local[4], local[5]
    count, most = len(x), min(len(x), _MOST_COLUMNS)
    gram, index = np.empty((most, most | 1)), np.empty(most, np.int64)
    # Columns that lie across the rows are copied, and the others are used where they are.
    columns = np.empty((most, len(data))) if by_rows else stored
    rows, chosen, items = np.empty(most, np.int64), np.empty(count, np.int64), np.zeros(1, np.int64)
    held, wanted = np.empty(count, np.bool_), np.empty(count, np.bool_)
    ceiling, previous = np.empty(count), np.empty(len(data))
    misfit, data_norm, history = np.empty(1), np.empty(1), np.empty(_MOST_ITERATIONS + 1)
    violations, found = np.empty((1, count)), np.empty((4, 1))
    width = entering = len(index[:0])  # a literal zero would have callees compiled a second time
    for j in range(count):
        held[j], ceiling[j], norms[j] = False, np.inf, -1.0
        if x[j] != 0 or (half[j] == 0 and low[j] < 0 < high[j]):
            chosen[entering], entering = j, entering + 1
    iteration = 0
    while width + entering <= most:
        old = width
        for j in chosen[:entering]:
            if not held[j]:
                held[j], index[width], rows[width] = True, j, width if by_rows else j
                width += 1
        for i in range(len(data) * by_rows):
            for k in range(old, width):
                columns[k, i] = stored[i, index[k]]
        _extend_gram(gram, columns, rows, old, width)
        if iteration:
            arrays = local[0:1], local[1:2], local[2:3], local[3:4], local[4:5], found[0], data_norm
            minimise_on_gram(gram, index[:width], items, *arrays, INNER_SHARE * tol, limit < 0)

        for i in range(len(data)):
            previous[i], residual[i] = residual[i], data[i]
        nonzeros = 0
        for k in range(width):
            if x[index[k]] != 0:
                subtract_row(residual, x[index[k]], columns, rows[k], items[0], len(data))
                nonzeros += 1
        left = drift = whole = 0.0
        for i in range(len(data)):
            left, whole = left + residual[i] ** 2, whole + data[i] ** 2
            drift += (residual[i] - previous[i]) ** 2
        misfit[0], data_norm[0] = left, np.sqrt(whole)
        # By Cauchy and Schwarz, a correlation that was far below its limit is still below it.
        for j in range(count):
            ceiling[j] += norms[j] * np.sqrt(drift)
            wanted[j] = held[j] or ceiling[j] > half[j]
        _correlate(stored, by_rows, residual, wanted, c, norms)
        for j in range(count):
            ceiling[j] = abs(c[j]) if wanted[j] else ceiling[j]
        constants = local[2:3], local[3:4], local[4:5], norms
        assess(local[0:1], local[1:2], misfit, *constants, violations, found)
        history[iteration] = found[0, 0]
        iteration += 1
        if not found[1, 0] > tol or iteration > min(limit, _MOST_ITERATIONS):
            break
        entering, _ = worst_violators(local, tol, 0.0, min(max(_ENTERING, nonzeros), count), chosen)
    return history[:iteration], found
