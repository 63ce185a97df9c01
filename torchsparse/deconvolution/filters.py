"""The filter ``H`` of one trace in NumPy, with direct solvers for its weighted normal equations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import splu
from torch import nn

from torchsparse.operators import FIR

Solve = Callable[[np.ndarray], np.ndarray]
#: The shortest time constant, in samples: the next sample keeps under 1% of a spike.
SHORTEST_TIME = 0.2
#: A share of the filter's energy that keeps the normal equations of dependent columns definite.
RIDGE = 1e-12
# Beyond these numbers of entries or operations, a banded factorisation is slower than iterating.
_MOST_BAND, _MOST_OPERATIONS = 5e7, 2e10
# Up to this many taps a convolution is summed directly.
_DIRECT_TAPS = 256


class Filter:
    """A filter, and the weights ``W`` of the samples that it gives.

    Attributes:
        energy: The sum of the squares of the response to one spike.
        duration: Roughly how many samples that response lasts.
        times: Its time constants, in samples, if it has any.
    """

    weights: np.ndarray
    energy: float
    duration: float
    times = np.zeros(0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """``Hᵀy``."""
        raise NotImplementedError

    def factor(self, diagonal: np.ndarray) -> Solve:
        """A solver for ``HᵀWH + diagonal``."""
        raise NotImplementedError

    def factor_on(self, support: np.ndarray) -> Solve:
        """A solver for the rows and columns of ``HᵀWH`` that a mask marks; it is zero elsewhere."""
        raise NotImplementedError

    def sensitivity(self, output: np.ndarray, i: int) -> tuple[np.ndarray, float]:
        """The derivatives of an output, and of ``log sqrt(energy)``, in ``log times[i]``."""
        raise NotImplementedError

    def stretched(self, steps: np.ndarray) -> "Filter":
        """The filter with ``steps`` added to the logarithms of its ``times``."""
        return self


class Exponential(Filter):
    """A decay, or a decay and a rise, by their time constants in samples."""

    def __init__(self, times: np.ndarray, weights: np.ndarray) -> None:
        from torchsparse.deconvolution import recursions

        self.times, self.weights, self._kernels = times, weights, recursions
        self.poles = np.exp(-1 / times)
        decay, rise = (*self.poles.tolist(), 0.0)[:2]
        self.coefficients = decay + rise, -decay * rise
        self.energy = (1 + decay * rise) / ((1 - decay * rise) * (1 - decay**2) * (1 - rise**2))
        self.duration = float(times.sum())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._kernels.autoregress(x, *self.coefficients, False)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._kernels.autoregress(y, *self.coefficients, True)

    def factor(self, diagonal: np.ndarray) -> Solve:
        diagonal = diagonal + RIDGE * self.energy
        gains = self._kernels.riccati_gains(self.weights, diagonal, *self.coefficients)
        return lambda right: self._kernels.riccati_solve(gains, right, *self.coefficients)

    def factor_on(self, support: np.ndarray) -> Solve:
        return self.factor(np.where(support, 0.0, np.inf))

    def sensitivity(self, output: np.ndarray, i: int) -> tuple[np.ndarray, float]:
        pole, time, product = self.poles[i], self.times[i], -self.coefficients[1]
        growth = (pole**2 / (1 - pole**2) + product / (1 - product**2)) / time
        delayed = np.append(0.0, pole / time * output[:-1])
        return self._kernels.autoregress(delayed, pole, 0.0, False), growth

    def stretched(self, steps: np.ndarray) -> Filter:
        times = (self.times * np.exp(steps)).clip(SHORTEST_TIME, len(self.weights))
        return Exponential(np.where(steps == 0, self.times, times), self.weights)


class Taps(Filter):
    """``FIR(taps, origin)``."""

    def __init__(self, taps: np.ndarray, origin: int, weights: np.ndarray) -> None:
        self.taps, self.origin, self.weights = taps, origin, weights
        self.energy = float(taps @ taps)
        self.duration = float(abs(taps).sum() / abs(taps).max())
        entries = len(weights) * len(taps)
        #: Whether ``factor`` is affordable.
        self.direct = entries <= _MOST_BAND and entries * len(taps) <= _MOST_OPERATIONS

    @staticmethod
    def _convolve(x: np.ndarray, taps: np.ndarray, origin: int) -> np.ndarray:
        convolve = np.convolve if len(taps) <= _DIRECT_TAPS else signal.oaconvolve
        return convolve(x, taps)[origin : origin + len(x)]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._convolve(x, self.taps, self.origin)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._convolve(y, self.taps[::-1], len(self.taps) - 1 - self.origin)

    def operator(self) -> nn.Module:
        """The same filter for a ``Problem``."""
        return FIR(self.taps.tolist(), self.origin)

    @cached_property
    def _band(self) -> np.ndarray:
        """Row ``k`` holds the entries ``(i + k, i)`` of ``HᵀWH``."""
        span, n = len(self.taps), len(self.weights)
        band = np.zeros((min(span, n), n), order="F")
        for k, row in enumerate(band):
            products = np.r_[np.zeros(k), self.taps[k:] * self.taps[: span - k]]
            row[:] = self._convolve(self.weights, products[::-1], span - 1 - self.origin)
        return band

    def factor(self, diagonal: np.ndarray) -> Solve:
        band = self._band.copy(order="F")
        band[0] += diagonal + RIDGE * self.energy
        root = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        return lambda right: linalg.cho_solve_banded((root, True), right, check_finite=False)

    def factor_on(self, support: np.ndarray) -> Solve:
        n, (index,) = len(support), support.nonzero()
        if not len(index):
            return np.zeros_like
        rows = index[:, None] + np.arange(len(self.taps)) - self.origin
        values = self.taps * np.sqrt(self.weights[rows.clip(0, n - 1)]) * ((rows >= 0) & (rows < n))
        starts = np.arange(0, rows.size + 1, len(self.taps))
        columns = sparse.csc_array(
            (values.ravel(), rows.clip(0, n - 1).ravel(), starts), (n, len(index))
        )
        gram = columns.T @ columns + RIDGE * self.energy * sparse.eye_array(len(index))
        factors = splu(gram.tocsc(), "NATURAL", diag_pivot_thresh=0)

        def solve(right: np.ndarray) -> np.ndarray:
            x = np.zeros(n)
            x[index] = factors.solve(right[index])
            return x

        return solve
