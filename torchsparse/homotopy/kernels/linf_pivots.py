"""One step of Fuchs' algorithm: a primal ratio test, a dual ratio test and a pivot.

The path is that of ``min Σ cost |x|`` subject to ``|Ax - b| ≤ base + t * slope``. On a segment,
``p`` rows are tight, ``p`` unknowns are nonzero, ``x`` is affine in ``t`` and the dual ``d`` is
constant. The segment ends when another row becomes tight or an unknown reaches zero. That frees
one direction of ``d``, which moves until a column's correlation reaches its cost (it enters) or an
entry of ``d`` reaches zero (its row leaves).
"""

import math

import numpy as np
import scipy.linalg

from torchsparse.core.result import Status
from torchsparse.homotopy.follow import RatioTest, Segment
from torchsparse.homotopy.inputs import Precision, Scaled
from torchsparse.homotopy.kernels import simplex

# A step that magnifies rounding by more than this is taken with a fresh factorisation.
_GROWTH = 1e5
# A dual gap below this share of the least cost is closed.
_LEAST_GAP = 1e-12


class LinfPivots:
    """The active set of the ``ℓ∞``-``ℓ1`` path; see ``follow.Pivoting``.

    Attributes:
        size: The number of nonzero unknowns, and of tight rows.
        event: The position and side of what ends the segment: a row, or ``n`` plus a slot.
    """

    def __init__(
        self,
        scaled: Scaled,
        b: np.ndarray,
        base: np.ndarray,
        slope: np.ndarray,
        precision: Precision,
    ) -> None:
        n, m = self.shape = scaled.original.shape
        slots = min(n, m) + 1
        self.updates = self.signature = self.size = 0
        self.tolerance, self._smallest_pivot = precision.slack, precision.pivot
        self._cost, self._least_gap = scaled.columns, _LEAST_GAP * float(scaled.columns.min())
        self._data = scaled.rows * np.stack([b, base, slope, np.ones(n)])
        self._active = np.zeros((4, slots), dtype=np.int64)
        self._columns, self._rows = np.empty((slots, n)), np.empty((slots, m))
        self._inverse, self._factors = np.empty((slots, slots)), np.empty((0, 0))
        self._order = np.empty(0, dtype=np.int64)
        self._gap, self._shift = np.full((2, 2, m + slots), np.inf)
        self._gap[:, :m] = self._cost
        self._change, self._events = np.zeros(m + slots), np.empty((5, 2 * n + slots))
        self._stalling = False
        self._state = (
            *(scaled.original, self._cost, self._data, self._active),
            *(self._columns, self._rows, self._inverse, self._gap, self._change),
        )

    def ratio_test(self, t: float, tie: bool, least_index: bool) -> RatioTest:
        self._line, self._record, end, position, side, choice, rate, length, tight = (
            simplex.ratio_test(
                *(
                    *self._state,
                    self._factors,
                    self._order,
                    self._shift,
                    self._events,
                    self.size,
                    t,
                ),
                *(self.tolerance, self._smallest_pivot, self._least_gap, tie, self._stalling),
            )
        )
        self.event, self._step = (position, side), (choice, rate)
        if math.isnan(end):
            return RatioTest(end, None)
        if end == 0 or choice < 0:
            return RatioTest(end, Status.INFEASIBLE if end else Status.CONVERGED)
        self._unstable = max(length, 1.0) > _GROWTH * min(rate, 1.0)
        return RatioTest(end, None, self._unstable or tight)

    def segment(self) -> Segment:
        return Segment(self._record[0], self._line[:2], self._record[1], self._line[2])

    def pivot(self) -> None:
        choice, rate = self._step
        stalled = self._gap.item(choice) <= simplex.CLOSED * self._least_gap
        if stalled:
            self._perturb(choice, rate)
        self._stalling = stalled
        self.size, self.signature = simplex.pivot(
            *self._state, self.size, *self.event, choice, rate
        )
        if len(self._order):
            self._order = self._order[:0]
        self.updates += 1
        if self._unstable:
            self.refactorise()

    def _perturb(self, choice: int, rate: float) -> None:
        """The anti-cycling rule: while ``d`` cannot move, follow infinitesimally shifted costs.

        The shifted dual objective rises with every pivot, so no active set comes back. Bland's
        rule has that property too, but wanders far longer on matrices of signs.
        """
        (n, m), (position, side), shift = self.shape, self.event, self._shift
        if not self._stalling:
            shift[:] = np.random.default_rng(self.size).uniform(1, 2, shift.shape) * self._least_gap
            return
        distance, row_slot = max(shift.item(choice), 0.0) / rate, choice % shift.shape[1] - m
        shift[0] -= side * distance * self._change
        shift[1] += side * distance * self._change
        if position < n:
            shift[:, m + (self.size if row_slot < 0 else row_slot)] = distance
        elif row_slot >= 0:
            shift[:, m + row_slot] = shift[:, m + self.size - 1]

    def refactorise(self) -> None:
        p, m = self.size, self.shape[1]
        support, signs, rows, sides = self._active[:, :p]
        dual = np.zeros(0)
        if p:
            lapack = scipy.linalg.lapack
            factors, swaps, _ = lapack.dgetrf(-self._columns[:p, rows].T)
            self._factors, self._order = np.ascontiguousarray(factors), swaps.astype(np.int64)
            self._inverse[:p, :p] = lapack.dgetrs(factors, swaps, np.eye(p))[0]
            dual = lapack.dgetrs(factors, swaps, -signs * self._cost[support], trans=1)[0]
        with np.errstate(all="ignore"):  # a singular block gives NaN, which ends the path
            correlations = dual @ self._rows[:p]
        self._gap[:, :m] = self._cost - correlations, self._cost + correlations
        self._gap[:, m:] = np.inf
        self._gap[(sides > 0).astype(np.int64), m + np.arange(p)] = sides * dual
        self.updates = 0
