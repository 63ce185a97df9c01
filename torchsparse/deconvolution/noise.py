"""The noise of a trace, and the weight that it calls for."""

import math

import numpy as np
from scipy.special import ndtri

# Residuals beyond this many deviations are left out of an estimate, and what that removes of a
# Gaussian's deviation is put back.
_CLIP, _CLIPPED_DEVIATION = 3.0, 0.985
_CLIPPINGS = 6
# A hard threshold keeps what passes it whole, so it needs to stand higher than a soft one.
_HARD_MARGIN = 0.5
#: The lowest threshold, which is that for an event in every third sample or so.
DENSE_THRESHOLD = math.sqrt(2)


def clipped_deviation(values: np.ndarray) -> float:
    """The standard deviation about zero, without the outliers."""
    squares = values**2
    variance, count = squares.sum() / max(len(values), 1), 0
    for _ in range(_CLIPPINGS if variance else 0):
        kept = squares <= _CLIP**2 * variance
        before, count = count, int(np.count_nonzero(kept))
        if count == before:
            break
        variance = squares @ kept / count / _CLIPPED_DEVIATION**2
    return math.sqrt(variance)


def difference_noise(observed: np.ndarray, order: int = 1, quantile: float = 0.5) -> float:
    """The deviation of white noise, from a quantile of the differences of the observed samples."""
    steps = abs(np.diff(observed, order)) / math.sqrt(math.comb(2 * order, order))
    if not len(steps):
        return 0.0
    rank = int(quantile * len(steps))
    # Coarsely quantised data repeat their values, and have a quantile of zero.
    return float(np.partition(steps, rank)[rank] / ndtri((1 + quantile) / 2)) or clipped_deviation(
        steps
    )


def threshold(samples: int, events: int) -> float:
    """``sqrt(2 log(n / k))``, the minimax soft threshold in deviations for ``k`` events in ``n``.

    With no event it is the universal threshold, which noise alone seldom passes.
    """
    return math.sqrt(2 * math.log(max(samples / (events + 1), math.e)))


def penalty_weight(penalty: str, noise: float, level: float, gain: float, delta: float) -> float:
    """The weight at which a lone spike is kept if it stands ``level`` deviations above the noise.

    ``gain`` is the norm of the response to a small unit spike, and ``delta`` the penalty's width.
    """
    if penalty == "l1":
        return 2 * level * noise * gain
    explained = (level + _HARD_MARGIN) * noise
    size = explained / gain
    if penalty == "l0":
        return explained**2
    return explained**2 / (
        math.log1p(size / delta) if penalty == "log-sum" else size / (delta + size)
    )
