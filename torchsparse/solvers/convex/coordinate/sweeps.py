"""Coordinate descent on compressed columns, for working sets too large for a Gram matrix."""

from typing import Any

import numpy as np

from torchsparse.solvers.convex.coordinate.kernels import sweep_sparse

# Sweeps between extrapolations, as in Bertrand and Massias's Anderson acceleration.
_MEMORY = 5
_MOST_EXTRAPOLATIONS = 100


def minimise_by_sweeps(
    A: Any, b: np.ndarray, x: np.ndarray, constants: np.ndarray, tol: float
) -> tuple[np.ndarray, bool]:
    """A better point, and whether it met ``tol``. ``constants`` are those of ``sweep_sparse``."""
    half, low, high, ridge = constants[:4]
    residual, iterates = b - A @ x, np.empty((_MEMORY + 1, len(x)))

    def objective(point: np.ndarray, left: np.ndarray) -> float:
        return left @ left + 2 * half @ np.abs(point) + ridge @ point**2

    for _ in range(_MOST_EXTRAPOLATIONS):
        iterates[0] = x
        error = sweep_sparse(A.data, A.indices, A.indptr, residual, iterates, constants)
        x = iterates[-1].copy()
        if error <= tol:
            return x, True
        moves = np.diff(iterates, axis=0)
        shares = np.linalg.lstsq((moves * constants[4]) @ moves.T, np.ones(_MEMORY))[0]
        if shares.sum() > 0:
            guess = np.clip(x + shares / shares.sum() @ (iterates[1:] - x), low, high)
            left = b - A @ guess
            if objective(guess, left) < objective(x, residual):
                x, residual = guess, left
    return x, False
