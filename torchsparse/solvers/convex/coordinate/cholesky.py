"""An upper Cholesky factor ``R``, ``RᵀR = G``, that gains and loses columns in ``O(k²)``.

The factor is the leading ``size × size`` block of a larger array.
"""

from typing import Any

import numpy as np

from torchsparse.core.runtime.jit import kernel

# Sums may be reordered, which lets them use vector instructions. Infinities keep their meaning.
VECTORISED: dict[str, Any] = {"fastmath": {"reassoc", "contract"}}
# A function that only kernels call needs no wrappers, which take as long to compile as it does.
ALLOCATING: dict[str, Any] = {**VECTORISED, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# If it allocates nothing, it need not count references, which costs as much as a short loop.
INNER: dict[str, Any] = {**ALLOCATING, "_nrt": False}
# The diagonal is raised by this share, so that dependent columns have a factor too. That damps a
# Newton step and leaves no bias in its fixed point.
_DAMPING = 1e-11


@kernel(**INNER)
def subtract_row(
    target: np.ndarray, factor: float, matrix: np.ndarray, row: int, start: int, stop: int
) -> None:
    """``target[start:stop] -= factor * matrix[row, start:stop]``."""
    # An unsigned index needs no test for wrapping around, which would prevent vectorisation.
    for j in range(np.uint64(start), np.uint64(stop)):
        target[j] -= factor * matrix[row, j]


@kernel(**INNER)
def _solve_lower(R: np.ndarray, size: int, b: np.ndarray) -> None:
    for i in range(size):
        b[i] /= R[i, i]
        subtract_row(b, b[i], R, i, i + 1, size)


@kernel(**INNER)
def solve(R: np.ndarray, size: int, b: np.ndarray) -> None:
    """Overwrite ``b`` with ``G⁻¹ b``."""
    _solve_lower(R, size, b)
    for i in range(size - 1, -1, -1):
        known = 0.0
        for j in range(np.uint64(i + 1), np.uint64(size)):
            known += R[i, j] * b[j]
        b[i] = (b[i] - known) / R[i, i]


@kernel(**INNER)
def append(R: np.ndarray, size: int, products: np.ndarray, diagonal: float) -> None:
    """Add a column, from its ``products`` with the others (overwritten) and with itself."""
    _solve_lower(R, size, products)
    rest = diagonal
    for i in range(size):
        R[i, size] = products[i]
        rest -= products[i] ** 2
    R[size, size] = np.sqrt(max(rest, 0.0) + _DAMPING * diagonal)


@kernel(**INNER)
def delete(R: np.ndarray, size: int, column: int) -> None:
    """Remove a column, and restore the triangle by Givens rotations."""
    one = np.uint64(1)
    for i in range(size):
        for j in range(np.uint64(max(column, i - 1)), np.uint64(size - 1)):
            R[i, j] = R[i, j + one]
    for i in range(column, size - 1):
        length = np.sqrt(R[i, i] ** 2 + R[i + 1, i] ** 2)
        cosine, sine = R[i, i] / length, R[i + 1, i] / length
        upper, lower = R[i], R[i + 1]
        for j in range(np.uint64(i), np.uint64(size - 1)):
            a, b = upper[j], lower[j]
            upper[j], lower[j] = cosine * a + sine * b, cosine * b - sine * a
