"""One step of the lasso homotopy: a column enters or leaves.

The path is that of ``min ‖b - Ax‖² + (base + t) Σ cost |x|``. A column that depends on the active
ones keeps a constant share of the weight as its correlation, so it never has to enter, and the
active columns stay independent.
"""

import math

import numpy as np
import scipy.linalg

from torchsparse.core.result import Status
from torchsparse.homotopy.follow import RatioTest, Segment
from torchsparse.homotopy.inputs import DOUBLE, Precision, Scaled
from torchsparse.homotopy.kernels import span

# An updated basis is too rough to say when a column this close to the span enters.
_NEARLY_DEPENDENT = 1e-4


class LassoPivots:
    """The active set of the lasso path; see ``follow.Pivoting``.

    With ``misfit``, ``base`` is zero and the path stops where ``‖b - Ax‖²`` has fallen to it.

    Attributes:
        size: The number of active columns.
        direction: The slope of ``b - Ax`` in the weight, on the last segment.
        misfits: For each segment, ``‖b - Ax‖²`` is ``misfits[0] + misfits[1] * weight²``.
    """

    def __init__(
        self, scaled: Scaled, b: np.ndarray, base: float, misfit: float | None, precision: Precision
    ) -> None:
        n, m = self.shape = scaled.original.shape
        slots = min(n, m) + 1
        self.updates = self.signature = self.size = 0
        self.tolerance, self._precision = precision.slack, precision
        self.misfits: list[tuple[float, float]] = []
        self._b, self._base, self._goal = b, float(base), misfit
        self._size_of_b = float(np.linalg.norm(b))
        self._atoms, self._halves = scaled.atoms, scaled.columns / 2
        self._basis, self._mixing = np.empty((slots, n)), np.empty((slots, slots))
        self._coordinates, self._residual = np.zeros((2, slots)), np.stack([b, 0 * b])
        self.direction = self._residual[1]
        self._known, self._drift = np.full((m, 4), np.nan), np.zeros(2)
        self._active = np.zeros((2, slots), dtype=np.int64)  # the columns, and their signs
        # The active columns, and those whose distance from their span is rounding. The latter wait
        # until the span shrinks.
        self._skipped = np.zeros(m, dtype=np.bool_)
        self._events, self._parts = np.empty((5, m + slots)), (np.empty(slots), np.empty(n))
        self._span = self._basis, self._mixing, self._coordinates, self._residual

    def ratio_test(self, t: float, tie: bool, least_index: bool) -> RatioTest:
        while (test := self._ratio_test(t, tie, least_index)) is None:
            self._skipped[self._event[0]] = True
        return test

    def _ratio_test(self, t: float, tie: bool, least_index: bool) -> RatioTest | None:
        # The data's precision applies to b. A large x only adds the rounding of our own arithmetic.
        margins = self._size_of_b, DOUBLE.slack / self._precision.slack
        self._line, end, position, side, length, least, growth = span.ratio_test(
            *(self._atoms, *self._span, self._known, self._drift, self._active, self._skipped),
            *(self._halves, self._events, *self._parts, self.size, self._base, t),
            *(self.tolerance * margins[0], self.tolerance * margins[1], tie, least_index),
        )
        # The residual at weight zero is orthogonal to its slope.
        least = math.sqrt(max(least**2 - (self._base * growth) ** 2, 0))
        self._event, self._misfit = (position, side, length), (least**2, growth**2)
        self._t = min(t, end)
        if self._goal is not None and least**2 + (growth * end) ** 2 <= self._goal:
            weight = math.sqrt(self._goal - least**2) / growth if self.size else end
            return RatioTest(weight, Status.CONVERGED)
        if end == 0:
            room = self._precision.reach * self._size_of_b
            met = self._goal is None or least <= math.sqrt(self._goal) + room
            return RatioTest(0.0, Status.CONVERGED if met else Status.INFEASIBLE)
        if position >= self.shape[1] or math.isnan(end):
            return RatioTest(end, None)
        if not self.updates and not length > self._precision.pivot:
            return None
        return RatioTest(end, None, not length > _NEARLY_DEPENDENT)

    def segment(self) -> Segment:
        self.misfits.append(self._misfit)
        return Segment(self._active[0, : self.size].copy(), self._line)

    def pivot(self) -> None:
        state, slot = (*self._span, self._drift, self._active), self._event[0] - self.shape[1]
        if slot < 0:
            self.signature = span.enter(
                *(*state, self._halves, self._b, *self._parts),
                *(self.size, self._base, self._t, *self._event),
            )
            self._skipped[self._event[0]] = True
            self.size += 1
        else:
            self.signature = span.leave(*state, self.size, self._t, slot)
            self.size -= 1
            self._skipped[:] = False
            self._skipped[self._active[0, : self.size]] = True
        self.updates += 1

    def refactorise(self) -> None:
        p, (support, signs) = self.size, self._active[:, : self.size]
        if p:
            q, r = scipy.linalg.qr(self._atoms[support].T, mode="economic", check_finite=False)
            self._basis[:p], self._mixing[:p, :p] = q.T, scipy.linalg.lapack.dtrtri(r)[0]
        pull = (signs * self._halves[support]) @ self._mixing[:p, :p]
        inside, outside = self._parts
        span.split(self._basis, p, self._b, inside, outside)
        self._coordinates[:, :p] = inside[:p] - self._base * pull, -pull
        self._residual[1] = pull @ self._basis[:p]
        self._residual[0] = outside + self._base * self._residual[1]
        self._known[:], self._drift[:], self.updates = np.nan, 0, 0
