"""Estimates the baseline, the noise and the time constants of one trace.

They minimise, together with the spikes, the penalised likelihood

    ||y - baseline - Hx||² + 2 s² Σ log(1 + ||h|| |x| / s),

where ``s`` is a few noise deviations. The gain ``||h||`` lets filters compare fairly, and the
logarithm shrinks large spikes little, which would bias the rest. Each round finds the spikes by
reweighted ℓ1, and takes a Gauss-Newton step in the rest with the spikes projected out. Unlike an
autocovariance, the fit is not misled by bursts or drift.

A cell that fires densely has most of its spikes below ``s``. They then pass for noise and baseline,
and a run of them for a slow rise, so such a trace is fitted again with a low ``s``.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from torchsparse.deconvolution.baseline import Spline
from torchsparse.deconvolution.filters import SHORTEST_TIME, Exponential, Filter, Taps
from torchsparse.deconvolution.fit import Fit
from torchsparse.deconvolution.noise import (
    DENSE_THRESHOLD,
    clipped_deviation,
    difference_noise,
    threshold,
)

_MOST_ROUNDS = 30
# Below this many deviations, noise joins the spikes and is then missed from its own estimate.
_LEAST_THRESHOLD = 3.0
# Spikes that stay in the residual correlate it for as long as a response lasts, and noise seldom
# does for this many samples. They count if the covariance at that lag exceeds these shares of the
# residual's variance, of its covariance at lag one, and of the variance that the spikes explain.
_LAG, _OF_VARIANCE, _OF_NEIGHBOURS, _OF_EXPLAINED = 3, 0.05, 0.25, 0.01
# With fewer events than this in a response's duration, a correlated residual is put down to noise.
_SPARSE = 0.2
# The rounds end when the baseline moves by less than this many noise deviations, and the noise and
# the time constants by less than this share of the noise and of the response's duration.
_SETTLED_BASELINE, _SETTLED = 0.2, 0.04
# The largest change of a time constant's logarithm in one round.
_LONGEST_STEP = 0.7
# A step that raises the objective is shortened by this factor, down to this share.
_BACKTRACK, _SHORTEST_STEP = 3, 0.03
# The share of a sample's weight that the baseline's step feels even where spikes could absorb it.
_DAMPING = 0.01
# The rise starts at this share of the decay, and is fitted on a stretch of this many decays, but
# of no fewer samples than this.
_FIRST_RISE, _STRETCH, _LEAST_STRETCH = 0.1, 150, 2000
# The knots lie `_APART` responses apart, so that the baseline cannot follow a burst. They move up
# to `_CLOSEST` to give a trace `_INTERVALS` intervals, but never below `_LEAST_SPACING` samples.
_APART, _CLOSEST, _INTERVALS, _LEAST_SPACING = 25, 8, 8, 100
# The knots are laid again when their spacing is off by this factor.
_RESPACE = 1.5
#: The least noise assumed, as a share of the trace's range, so that exact data get a weight too.
LEAST_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What is given about a trace. None stands for what is to be estimated.

    Attributes:
        taps: A finite filter and its origin, or None for an exponential one.
        times: The time constants of the decay and, if there is one, the rise.
        sign: That of the spikes, or zero if they take both.
        baseline: Its values.
        spacing: The samples between the baseline's knots; infinite for a constant.
    """

    taps: tuple[np.ndarray, int] | None
    times: tuple[float | None, ...]
    sign: int
    baseline: np.ndarray | None
    spacing: float | None
    noise: float | None

    @property
    def direction(self) -> int:
        """The side of the baseline to which spikes move the trace, or zero if to both."""
        if self.taps is None:
            return self.sign
        return self.sign * (int(self.taps[0].min() >= 0) - int(self.taps[0].max() <= 0))


@dataclass(frozen=True, eq=False)
class Calibration:
    """What was estimated or given.

    Attributes:
        events: The number of runs of spikes that stand above the noise.
        misfit: The root mean square of what the spikes leave unexplained.
        support: Where the spikes were in the last round.
        dense: Whether most spikes are too small and too close to be told apart.
    """

    filter: Filter
    baseline: np.ndarray
    noise: float
    events: int
    misfit: float
    support: np.ndarray
    dense: bool


def knot_spacing(length: int, duration: float) -> float:
    """The default distance between the baseline's knots, for responses of some duration."""
    spacing = min(_APART * duration, max(length / _INTERVALS, _CLOSEST * duration))
    return max(spacing, _LEAST_SPACING)


def _first_decay(y: np.ndarray, weights: np.ndarray) -> float:
    """Half the lag at which the autocovariance falls to 1/e, since bursts lengthen that lag."""
    spline = Spline(len(y), max(len(y) / _INTERVALS, _LEAST_SPACING))
    size = fft.next_fast_len(len(y) + len(y) // _INTERVALS, real=True)
    spectrum = fft.rfft(weights * (y - spline(spline.fit(y, weights))), size)
    covariance = fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[1 : len(y)]
    return max(1.0, np.argmax(np.r_[covariance, -np.inf] < covariance[:1].sum() / math.e) + 0.0)


def calibrate(y: np.ndarray, given: Assumptions) -> Calibration:
    """Estimate what is not given. NaN marks a missing sample, and at least one is observed."""
    observed = ~np.isnan(y)
    level = np.median(y[observed]) if given.baseline is None else given.baseline
    y = np.where(observed, y - level, 0.0)
    size = abs(y).max() or 1.0
    search = _Search(y / size, observed, replace(given, noise=given.noise and given.noise / size))
    fit = search.run()
    misfit = size * math.sqrt(fit.refitted @ fit.refitted / search.count)
    if given.taps is None and _leaves_spikes(search, fit):
        white = search.given.noise or max(difference_noise(search.y[observed], 3), LEAST_NOISE)
        search = _Search(search.y, observed, replace(given, noise=white), dense=True)
        fit = search.run()
    h, baseline = search.filter, search.debiased_baseline(fit)
    if len(given.times) == 2 and given.times[1] is None:
        h = _with_rise(search, fit, baseline)
    baseline, noise = level + size * baseline, size * search.noise
    return Calibration(h, baseline, noise, search.events, misfit, fit.support, search.dense)


def _leaves_spikes(search: "_Search", fit: Fit) -> bool:
    """Whether a busy trace has many more spikes, too weak for the threshold, in its residual."""
    r, count = fit.refitted, search.count
    least = max(
        max(_OF_VARIANCE, _LEAST_THRESHOLD / math.sqrt(count)) * (r @ r),  # also above chance
        _OF_NEIGHBOURS * (r[1:] @ r[:-1]),
        _OF_EXPLAINED * count * fit.output.var(),
    )
    busy = search.events * search.filter.duration > _SPARSE * count
    return bool(busy and r[_LAG:] @ r[:-_LAG] > least)


def _with_rise(first: "_Search", fit: Fit, baseline: np.ndarray) -> Filter:
    """Add a rise to a decay, on the most active stretch of the trace.

    The first search had none, which is far cheaper. A rise then only shows as runs of spikes, and
    those mislead neither the baseline nor the noise.
    """
    decay, y = first.filter.duration, first.y - baseline
    length = min(len(y), max(int(_STRETCH * decay), _LEAST_STRETCH))
    totals = np.append(0.0, np.log1p(fit.sizes / fit.level).cumsum())
    start = int((totals[length:] - totals[:-length]).argmax())
    part = slice(start, start + length)
    given = replace(first.given, times=(decay, None), baseline=baseline[part], noise=first.noise)
    times = np.array([decay, max(_FIRST_RISE * decay, SHORTEST_TIME)])
    second = _Search(y[part], first.observed[part], given, times, first.dense)
    second.events, second.support = first.events * length // len(y), fit.support[part]
    # Reweighting would hold each spike in its place, and a change of the rise must move it.
    second.run(reweight=False)
    if first.given.times[0] is None:
        second.given = replace(given, times=(None, second.filter.times[1]))
        second.run()
    times = second.filter.times
    return Exponential(times if first.given.times[0] else -np.sort(-times), first.weights)


class _Search:
    """The estimates so far, for a trace of size one."""

    def __init__(
        self,
        y: np.ndarray,
        observed: np.ndarray,
        given: Assumptions,
        times: np.ndarray | None = None,
        dense: bool = False,
    ) -> None:
        self.y, self.observed, self.given, self.dense = y, observed, given, dense
        self.weights, self.count = observed.astype(float), int(observed.sum())
        self.events = 0
        self.support: np.ndarray | None = None
        # From below: an estimate that starts above the spikes would take them for noise.
        rough = min(difference_noise(y[observed], order, 0.25) for order in (1, 3))
        self.noise = given.noise or max(rough, LEAST_NOISE)
        self.filter: Filter
        if given.taps is None:
            if times is None:
                decay = given.times[0] or _first_decay(y, self.weights)
                times = np.array([decay, *(time for time in given.times[1:] if time)])
            self.filter = Exponential(times, self.weights)
        else:
            self.filter = Taps(*given.taps, self.weights)
        self.spline, self.coefficients = Spline(len(y), self._spacing()), np.zeros(0)
        if given.baseline is None:
            self.coefficients = self.spline.fit_beneath(
                y, self.weights, self.noise, given.direction
            )

    def _spacing(self) -> float:
        return self.given.spacing or knot_spacing(len(self.y), self.filter.duration)

    def baseline(self, coefficients: np.ndarray) -> np.ndarray:
        """The spline's values, or zero if the baseline was given."""
        return self.spline(coefficients) if len(coefficients) else np.zeros(len(self.y))

    @property
    def _level(self) -> float:
        if self.dense:
            return DENSE_THRESHOLD * self.noise
        return max(threshold(self.count, self.events), _LEAST_THRESHOLD) * self.noise

    def _fit(self, h: Filter, coefficients: np.ndarray, guide: np.ndarray | None) -> Fit:
        y = self.y - self.baseline(coefficients)
        fit = Fit(h, y, self._level, self.given.sign, guide, self.support)
        self.support = fit.support
        return fit

    def run(self, reweight: bool = True) -> Fit:
        """Descend until the estimates settle. Without ``reweight`` the penalty is plain ℓ1."""
        fit, length = self._fit(self.filter, self.coefficients, None), 1.0
        if reweight:
            fit = self._fit(self.filter, self.coefficients, fit.sizes)
        for _ in range(_MOST_ROUNDS):
            change, steps = (length * part for part in self._direction(fit))
            if reweight:
                self._update_noise(fit)
            h, guide = self.filter.stretched(steps), fit.sizes if reweight else None
            shift = self.baseline(change)
            moved = math.sqrt(shift @ shift / len(shift)) / self.noise
            shares = [
                *abs(h.times - self.filter.times) / h.duration,
                abs(self._level / fit.level - 1),
            ]
            if moved < _SETTLED_BASELINE and max(shares) < _SETTLED:
                if not self._respace():
                    self.filter = h
                    break
                fit = self._fit(self.filter, self.coefficients, guide)
                continue
            trial = self._fit(h, self.coefficients + change, guide)
            if trial.objective(self._level) <= fit.objective(self._level):
                self.filter, self.coefficients = h, self.coefficients + change
                fit, length = trial, min(1.0, 2 * length)
            elif (length := length / _BACKTRACK) < _SHORTEST_STEP:
                break
        return fit

    def _update_noise(self, fit: Fit) -> None:
        support = fit.support
        self.events = int(support[0] + np.count_nonzero(support[1:] > support[:-1]))
        inflation = math.sqrt(self.count / max(self.count - int(np.count_nonzero(support)), 1))
        deviation = inflation * clipped_deviation(fit.refitted[self.observed])
        self.noise = self.given.noise or max(deviation, LEAST_NOISE)

    def _respace(self) -> bool:
        """Lay the knots again if the response's duration has changed much, and say so."""
        if self.given.spacing or not len(self.coefficients):
            return False
        if 1 / _RESPACE < self._spacing() / self.spline.spacing < _RESPACE:
            return False
        baseline, self.spline = self.spline(self.coefficients), Spline(len(self.y), self._spacing())
        self.coefficients = self.spline.fit(baseline, np.ones(len(self.y)))
        return True

    def _direction(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step of the baseline's coefficients and the times' logarithms."""
        h, steps = self.filter, np.zeros(len(self.filter.times))
        enough = fit.sizes.sum() > fit.level  # or the spikes are no more than stray noise
        free = [i for i in range(len(steps)) if self.given.times[i] is None and enough]
        columns, slopes = np.zeros((len(free), len(self.y))), np.zeros(len(free))
        for row, i in enumerate(free):
            change, growth = h.sensitivity(fit.output, i)
            columns[row] = fit.unexplained(change)
            slopes[row] = change @ fit.residual - fit.level * fit.mass * growth
        matrix, solved = columns @ columns.T, np.zeros((0, len(free) + 1))
        if len(self.coefficients):
            slope = self.spline.adjoint(fit.residual) - self.spline.roughness(self.coefficients)
            mixed = np.reshape(
                [self.spline.adjoint(fit.share * c) for c in columns], (-1, len(slope))
            )
            solved = self.spline.factor(fit.share**2 + _DAMPING * self.weights)(
                np.column_stack([*mixed, slope])
            )
            matrix, slopes = matrix - mixed @ solved[:, :-1], slopes - mixed @ solved[:, -1]
        steps[free] = np.linalg.lstsq(matrix, slopes)[0].clip(-_LONGEST_STEP, _LONGEST_STEP)
        return solved[:, -1] - solved[:, :-1] @ steps[free], steps

    def debiased_baseline(self, fit: Fit) -> np.ndarray:
        """The baseline without what the shrinkage of the spikes left in it."""
        if not len(self.coefficients):
            return self.baseline(self.coefficients)
        solve = self.spline.factor(fit.share**2 + _DAMPING * self.weights)
        return self.spline(self.coefficients + solve(self.spline.adjoint(fit.share * fit.refitted)))
