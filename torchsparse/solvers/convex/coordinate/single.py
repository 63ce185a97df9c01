"""The working-set iteration as one kernel, for one item with a dense matrix and few nonzeros.

There the calls into NumPy that ``descent`` makes would take longer than the arithmetic.
"""

import numpy as np

from torchsparse.core.runtime.jit import kernel
from torchsparse.solvers.convex.coordinate.cholesky import ALLOCATING, INNER, VECTORISED
from torchsparse.solvers.convex.coordinate.kernels import (
    INNER_SHARE,
    assess,
    minimise_on_gram,
    worst_violators,
)

# Columns admitted at once, unless there are more nonzeros; and in all, beyond which BLAS pays.
_ENTERING, _MOST_COLUMNS = 48, 384
_MOST_ITERATIONS = 16
_CACHE_LINE = 8  # entries


@kernel(**ALLOCATING)
def _correlate_all(A: np.ndarray, residual: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Write ``c = Aᵀ residual`` and return the columns' norms, in one pass along the memory."""
    energy = np.zeros(len(c))
    c[:] = 0.0
    if A.flags.c_contiguous:
        for i in range(len(residual)):
            for j in range(len(c)):
                c[j] += A[i, j] * residual[i]
                energy[j] += A[i, j] * A[i, j]
    else:
        for j in range(len(c)):
            product = squares = 0.0
            for i in range(len(residual)):
                product += A[i, j] * residual[i]
                squares += A[i, j] * A[i, j]
            c[j], energy[j] = product, squares
    return np.sqrt(energy)


@kernel(**ALLOCATING)
def _correlate(A: np.ndarray, residual: np.ndarray, c: np.ndarray, wanted: np.ndarray) -> None:
    """Write the ``wanted`` entries of ``c = Aᵀ residual``. The others may be left at zero."""
    if A.flags.c_contiguous and _CACHE_LINE * wanted.sum() > len(c):
        _correlate_all(A, residual, c)  # these columns share their cache lines with all the others
        return
    for j in range(len(c)):
        product = 0.0
        if wanted[j]:
            for i in range(len(residual)):
                product += A[i, j] * residual[i]
        c[j] = product


@kernel(**INNER)
def _extend_gram(gram: np.ndarray, columns: np.ndarray, old: int, new: int) -> None:
    """Fill in the products of ``columns[old:new]``, in tiles of two by four that spare loads."""
    for j in range(old, new, 2):
        js = j, min(j + 1, new - 1)
        for k in range(0, js[1] + 1, 4):
            ks = k, min(k + 1, new - 1), min(k + 2, new - 1), min(k + 3, new - 1)
            u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
            for i in range(columns.shape[1]):
                u, v = columns[js[0], i], columns[js[1], i]
                a, b = columns[ks[0], i], columns[ks[1], i]
                c, d = columns[ks[2], i], columns[ks[3], i]
                u0, u1, u2, u3 = u0 + u * a, u1 + u * b, u2 + u * c, u3 + u * d
                v0, v1, v2, v3 = v0 + v * a, v1 + v * b, v2 + v * c, v3 + v * d
            for t, product in enumerate((u0, u1, u2, u3, v0, v1, v2, v3)):
                gram[js[t // 4], ks[t % 4]] = gram[ks[t % 4], js[t // 4]] = product


@kernel(**VECTORISED)
def minimise_single(
    A: np.ndarray,
    data: np.ndarray,
    x: np.ndarray,
    half: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    tol: float,
    limit: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Improve ``x`` in place; return the history, the residual and what ``assess`` last found.

    ``x`` and the constants are ``(1, n)``. Each iteration admits the worst violators to the working
    set, minimises over that set, and forms the correlations that may now exceed their limit.
    """
    (rows, count), most = A.shape, min(A.shape[1], _MOST_COLUMNS)
    gram, columns = np.empty((most, most | 1)), np.empty((most, rows))
    index, item = np.empty(most, np.int64), np.zeros(1, np.int64)
    held, wanted = np.zeros(count, np.bool_), np.ones(count, np.bool_)
    c, violations, found = np.empty((1, count)), np.empty((1, count)), np.empty((4, 1))
    residual, history = data.copy(), np.empty(_MOST_ITERATIONS + 1)
    data_norm, misfit = np.full(1, np.sqrt((data * data).sum())), np.empty(1)
    norms, ceiling, scores = np.empty(count), np.empty(count), np.empty(count)
    # These are typed, since Numba would compile each callee a second time for a literal.
    entering, width, chained = np.int64(0), np.int64(0), np.bool_(False)
    chosen, iteration = np.empty(count, np.int64), 0
    for j in range(count):
        if x[0, j] != 0 or (half[0, j] == 0 and low[0, j] < 0 < high[0, j]):
            chosen[entering], entering = j, entering + 1

    while width + entering <= most:
        old = width
        for j in chosen[:entering]:
            if not held[j]:
                held[j], index[width] = True, j
                for i in range(rows):
                    columns[width, i] = A[i, j]
                width += 1
        _extend_gram(gram, columns, old, width)
        if iteration > 0:
            state = x, c, half, low, high, found[0], data_norm
            minimise_on_gram(gram, index[:width], item, *state, INNER_SHARE * tol, chained)

        previous, residual, nonzeros = residual, data.copy(), 0
        for k in range(width):
            value = x[0, index[k]]
            if value != 0:
                nonzeros += 1
                for i in range(rows):
                    residual[i] -= value * columns[k, i]
        misfit[0] = (residual * residual).sum()
        if iteration == 0:
            norms = _correlate_all(A, residual, c[0])
        else:
            # By Cauchy and Schwarz, a correlation that was far below its limit is still below it.
            drift = np.sqrt(((residual - previous) ** 2).sum())
            for j in range(count):
                ceiling[j] += drift * norms[j]
                wanted[j] = held[j] or ceiling[j] > half[0, j]
            _correlate(A, residual, c[0], wanted)
        for j in range(count):
            ceiling[j] = abs(c[0, j]) if wanted[j] else ceiling[j]

        assess(x, c, misfit, half, low, high, norms, violations, found)
        history[iteration], error = found[0, 0], found[1, 0]
        iteration += 1
        if not error > tol or iteration > min(limit, _MOST_ITERATIONS):
            break
        room = min(max(_ENTERING, nonzeros), count)
        entries = x[0], c[0], half[0], low[0], high[0], norms
        entering, _ = worst_violators(entries, tol, 0.0, chosen[:room], scores)
    return history[:iteration], residual, found
