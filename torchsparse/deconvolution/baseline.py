"""A slowly varying baseline: a cubic spline with evenly spaced knots, or a constant."""

import math

import numpy as np
from scipy.linalg import lapack

from torchsparse.deconvolution.filters import Solve

# The uniform cubic B-splines on one interval, by powers of the position in it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
# The weight of a step between neighbouring coefficients, beside that of one sample. It says that a
# step is about ten noise deviations, which matters only across gaps and in very short traces.
_STEP_WEIGHT = 0.01
# Keeps the system definite where nothing is known of the level.
_RIDGE = 1e-9
_REWEIGHTINGS = 6


class Spline:
    """The basis ``B`` of the baselines of a trace. An infinite ``spacing`` leaves a constant."""

    def __init__(self, length: int, spacing: float) -> None:
        self.length, self.spacing = length, spacing
        self._intervals = max(1, round(length / spacing))
        width = math.ceil(length / self._intervals)
        position = np.arange(width) / (spacing if spacing > length else width)
        self._pieces = np.vander(position, 4, increasing=True) @ _CUBIC
        if math.isinf(spacing):
            self._pieces = np.ones((width, 1))
        order = self._pieces.shape[1]
        self.size = self._intervals + order - 1
        self._windows = np.arange(self._intervals)[:, None] + np.arange(order)
        # The products of each pair of pieces, and where in the band each interval adds them.
        later, earlier = np.tril_indices(order)
        self._products = self._pieces[:, later] * self._pieces[:, earlier]
        self._places = ((later - earlier) * self.size + self._windows[:, earlier]).ravel()

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        return (coefficients[self._windows] @ self._pieces.T).ravel()[: self.length]

    def _blocks(self, values: np.ndarray) -> np.ndarray:
        blocks = np.zeros((self._intervals, len(self._pieces)))
        blocks.ravel()[: self.length] = values
        return blocks

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """``Bᵀ values``."""
        return np.bincount(self._windows.ravel(), (self._blocks(values) @ self._pieces).ravel())

    def roughness(self, coefficients: np.ndarray) -> np.ndarray:
        """``S coefficients``, where ``S`` is the matrix of the penalty on their steps."""
        steps = np.zeros(self.size + 1)
        steps[1:-1] = coefficients[1:] - coefficients[:-1]
        return _STEP_WEIGHT * (steps[:-1] - steps[1:])

    def factor(self, weights: np.ndarray) -> Solve:
        """A solver for ``Bᵀ diag(weights) B + S``."""
        parts, order = self._blocks(weights) @ self._products, self._pieces.shape[1]
        band: np.ndarray = np.bincount(self._places, parts.ravel(), order * self.size)
        band = band.reshape(order, -1)
        band[0] += _RIDGE
        band[0, 1:] += _STEP_WEIGHT
        band[0, :-1] += _STEP_WEIGHT
        band[1:2] -= _STEP_WEIGHT
        root, failed = lapack.dpbtrf(band, lower=1)  # SciPy's wrappers take longer than this
        if failed:
            raise np.linalg.LinAlgError("the baseline's normal equations are not definite")
        return lambda right: lapack.dpbtrs(root, right, lower=1)[0]

    def fit(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The coefficients of the weighted least-squares fit."""
        return self.factor(weights)(self.adjoint(weights * y))

    def fit_beneath(
        self, y: np.ndarray, weights: np.ndarray, noise: float, sign: int
    ) -> np.ndarray:
        """A fit that discounts the excursions of one sign, or of both if ``sign`` is zero."""
        coefficients = self.fit(y, weights)
        for _ in range(_REWEIGHTINGS):
            residual = (y - self(coefficients)) / noise
            excursion = (sign * residual).clip(min=0) if sign else residual / 2
            coefficients = self.fit(y, weights / (1 + excursion**2))
        return coefficients
