"""Which axis of an array of traces is time."""

import math

import numpy as np

# Along time, neighbours correlate by more than this, and by this many standard errors. An axis
# along which they correlate by less than this share of that is not time.
_CORRELATED, _DEVIATIONS, _CLEARLY_LESS = 0.1, 5, 1 / 3
# A shorter axis says too little to overrule the longer one.
_LEAST_LENGTH = 20
# A corner of the array with at most this side is enough to tell.
_MOST_SIDE = 2000


def time_axis(values: np.ndarray, usual: int) -> int:
    """``usual``, unless neighbours are alike only along the other axis. NaN is missing.

    Example:
        >>> slow = np.sin(np.arange(40) / 3 + np.arange(100)[:, None] ** 2)
        >>> time_axis(slow, 0), time_axis(slow.T, 0)
        (1, 0)
    """
    if min(values.shape) < _LEAST_LENGTH:
        return usual
    cells = np.ma.masked_invalid(np.moveaxis(values[:_MOST_SIDE, :_MOST_SIDE].real, usual, 0))
    # Levels that differ between traces, or that all share at one time, say nothing of the axis.
    cells = cells - cells.mean(0)
    rest = (cells - cells.mean(1)[:, None]).filled(0.0)
    total = np.vdot(rest, rest)
    along, across = abs(np.vdot(rest[1:], rest[:-1])), np.vdot(rest[:, 1:], rest[:, :-1])
    least = total * max(_CORRELATED, _DEVIATIONS / math.sqrt(max(cells.count(), 1)))
    return 1 - usual if across > least and along < min(least, _CLEARLY_LESS * across) else usual
