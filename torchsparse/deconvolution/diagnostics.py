"""Signs that a trace is not what the model assumes. A certificate says nothing of that."""

import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

from torchsparse.deconvolution.calibration import Assumptions, Calibration, calibrate
from torchsparse.deconvolution.noise import difference_noise

# A trace is clipped if this many samples share its extreme value, two of them in a row, and that
# value lies this many noise deviations from the median.
_PLATEAU, _FAR = 5, 5
# Dark frames are at most this share of a trace. They lie this many noise deviations below every
# other sample, and further than the next half of the samples spreads.
_MOST_DARK, _GAP = 0.1, 3
# Below this many samples the checks that rest on statistics are not made.
_FEW = 50
# An offset is looked for in this many samples, and reported beyond this many noise deviations.
_EXCERPT, _OFFSET = 5000, 1.5
# The residual may exceed the sample-to-sample noise by this factor, as real noise is correlated.
_MISFIT = 3
# Spikes skew a trace to their own side, and this much skewness to the other is no accident.
_SKEWNESS = 0.5
# Beyond this share of the samples, spikes are not sparse.
_DENSE = 0.4
# A saturation levels off at one, and noise does not carry data this far beyond.
_OUT_OF_REACH = 3
# A spike within this share of a bound lies on it.
_ON_BOUND = 1e-6
_MOST_LISTED = 8


def clipped(y: np.ndarray) -> np.ndarray:
    """The samples at which the sensor seems to have reached the end of its range."""
    mask, observed = np.zeros(len(y), bool), y[~np.isnan(y)]
    for extreme in (observed.min(), observed.max()):
        at = y == extreme
        if _PLATEAU <= at.sum() < len(observed) / 2 and (at[1:] & at[:-1]).any():
            noise = difference_noise(observed[observed != extreme])
            mask |= at & bool(abs(extreme - np.median(observed)) > _FAR * noise > 0)
    return mask


def dark(y: np.ndarray, direction: int) -> np.ndarray:
    """The samples that lie far on the side of the baseline to which no spike moves the trace.

    A decay passes through every level down to the baseline, so these show as a gap in the values.
    """
    observed = direction * y[~np.isnan(y)]
    levels, most = np.sort(observed), int(_MOST_DARK * len(observed))
    lowest, above = levels[:most], levels[1 : most + 1]
    spread = levels[len(levels) // 2 + 1 :][:most] - above
    apart = above - lowest > spread.clip(min=_GAP * difference_noise(observed))
    return direction * y <= lowest[apart].max(initial=-np.inf)


class Findings:
    """Collects what is amiss with each trace, and warns once for each kind."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._found: dict[str, list[tuple[int, str]]] = defaultdict(list)

    def add(self, kind: str, trace: int, message: str) -> None:
        """Note a finding. The message of the first trace of a kind stands for the others."""
        self._found[kind].append((trace, message))

    def check_model(self, i: int, y: np.ndarray, given: Assumptions, found: Calibration) -> None:
        """Compare a trace with what was estimated from it."""
        observed = ~np.isnan(y)
        if not found.events and None in given.times:
            self.add("empty", i, "no spike stands above the noise, so the decay is arbitrary")
        if observed.sum() < _FEW:
            return
        rough = max(difference_noise(y[observed]), given.noise or 0.0)
        centred = y[observed] - y[observed].mean()
        squares = centred * centred
        skewed = given.direction * (squares @ centred) < -_SKEWNESS * squares.sum() * centred.std()
        residual = (y - found.baseline)[observed]
        if skewed and (found.dense or (given.direction * residual).min() < -_FAR * rough):
            side = "upwards" if given.direction < 0 else "downwards"
            self.add("sign", i, f"the trace seems to deflect {side}; change the sign of the bounds")
        elif found.misfit > _MISFIT * rough > 0 and found.misfit > found.noise / 2:
            self.add(
                "misfit",
                i,
                f"the residual is {found.misfit / rough:.1f} times the sample-to-sample noise: the "
                "filter or the baseline does not fit, or the trace was smoothed",
            )
        elif found.dense:
            self.add(
                "rate",
                i,
                "the spikes seem too weak and too many to be told apart, so x is a firing rate; "
                "if it is the noise that wanders, raise the weight",
            )

    def check_offset(self, i: int, y: np.ndarray, given: Assumptions) -> None:
        """Look for a baseline in a trace that was said to have a known one."""
        assert given.baseline is not None
        y = y - given.baseline
        first = np.argmax(~np.isnan(y))
        y = y[first : first + _EXCERPT]
        observed = y[~np.isnan(y)]
        if len(observed) < _FEW or abs(np.median(observed)) <= difference_noise(observed):
            return
        found = calibrate(y, replace(given, baseline=None))
        offset = np.median(found.baseline)
        if abs(offset) > max(_OFFSET * found.noise, np.ptp(observed) / len(observed)):
            self.add(
                "offset",
                i,
                f"the trace seems to lie {offset:.3g} off the baseline assumed, which gives "
                "false spikes or hides true ones; set the baseline to auto",
            )

    def check_saturation(self, i: int, y: np.ndarray) -> None:
        """Data that a saturation cannot reach are in other units."""
        if (largest := np.nanmax(abs(y), initial=0.0)) > _OUT_OF_REACH:
            self.add(
                "units",
                i,
                f"the data reach {largest:.3g}, but the saturation levels off at 1; divide them by "
                "the sensor's full scale",
            )

    def check_spikes(self, i: int, x: np.ndarray, bounds: tuple[float, float]) -> None:
        """Look at the answer itself."""
        for end in (end for end in bounds if end and np.isfinite(end)):
            if count := int((abs(x - end) <= _ON_BOUND * abs(end)).sum()):
                message = f"the answer presses on the bound {end:.6g} at {count:,} samples"
                self.add("bound", i, f"{message}; widen the bounds unless that limit is real")
                break
        if len(x) >= _FEW and (share := np.count_nonzero(x) / len(x)) > _DENSE:
            message = f"{share:.0%} of the samples hold a spike"
            self.add(
                "dense", i, f"{message}; raise the weight, or check the filter and the baseline"
            )

    def warn(self) -> None:
        """Give the warnings, at the caller of ``deconvolve``."""
        for found in self._found.values():
            (first, message), others = found[0], [str(i + 1) for i, _ in found[1:]]
            if self._count > 1:
                message = f"trace {first + 1} of {self._count}: {message}"
            if others:
                more = ", ..." * (len(others) > _MOST_LISTED)
                message += f" (also {len(others)} more: {', '.join(others[:_MOST_LISTED])}{more})"
            warnings.warn(message, stacklevel=4)
