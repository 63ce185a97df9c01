"""The loop that both homotopies share: ratio test, record, pivot, and never go round in circles."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchsparse.core.checks import check_count
from torchsparse.core.result import Status
from torchsparse.core.runtime.progress import progress_bar

# Breakpoints closer than this, relatively, are one.
TIE = 1e-12
# Pivots between factorisations, at least. Twice the size of the active set keeps their cost small.
_REFACTORISE_EVERY = 100
# How often the tolerance may grow tenfold to end a cycle that rounding causes.
_RELAXATIONS = 4
_SAME_BREAKPOINT = 1e-9  # relative; a second cycle this near the first is the same one


class RatioTest(NamedTuple):
    """How the present segment ends.

    Attributes:
        t: Where.
        end: Why the path ends there too, if it does.
        doubtful: Whether rounding in an updated factorisation may have misled the search.
    """

    t: float
    end: Status | None
    doubtful: bool = False


class Segment(NamedTuple):
    """``x[support] = line[0] + t * line[1]``, and the dual's nonzeros where it is constant."""

    support: np.ndarray
    line: np.ndarray
    rows: np.ndarray | None = None
    dual: np.ndarray | None = None


class Pivoting(Protocol):
    """An active set with its factorisation.

    Attributes:
        shape: That of the matrix.
        updates: Pivots since the last factorisation.
        signature: A hash of the active set and its signs.
        tolerance: The relative violation that does not count.
    """

    shape: tuple[int, ...]
    updates: int
    signature: int
    tolerance: float

    def ratio_test(self, t: float, tie: bool, least_index: bool) -> RatioTest:
        """Find the end of the segment that starts at ``t``.

        ``tie`` says that the last segment had no length, and ``least_index`` that the method has
        cycled: one with no rule of its own against that must now take the least index among ties.
        """

    def segment(self) -> Segment:
        """The segment just tested."""

    def pivot(self) -> None:
        """Cross the boundary just found."""

    def refactorise(self) -> None:
        """Factorise the active set afresh."""


@dataclass(frozen=True)
class Trace:
    """Every segment visited, those of zero length included, with the ``t`` at which it ends."""

    segments: list[Segment]
    ends: list[float]
    tolerance: float
    status: Status

    def checked(self, is_optimal: Callable[[int], bool]) -> "Trace":
        """The trace if its last point is optimal; or else the part before rounding spoilt it."""
        if is_optimal(len(self.ends) - 1):
            return self
        count = next((k for k in range(1, len(self.ends)) if not is_optimal(k)), 1)
        return Trace(self.segments[:count], self.ends[:count], self.tolerance, Status.STALLED)


def follow(method: Pivoting, max_iter: int | None, progress: bool) -> Trace:
    """Follow a path from ``t = ∞``, where ``x = 0``, to ``t = 0`` or as far as it goes."""
    limit = (
        1000 + 100 * sum(method.shape) if max_iter is None else check_count("max_iter", max_iter)
    )
    segments: list[Segment] = []
    ends: list[float] = []
    t, tie, cycled_at, relaxations = math.inf, False, math.inf, 0
    seen: set[int] = set()
    with progress_bar("path", progress, unit=" pivots") as bar:
        while True:
            test = method.ratio_test(t, tie, least_index=cycled_at < math.inf and t >= cycled_at)
            if method.updates and (test.doubtful or test.end or math.isnan(test.t)):
                method.refactorise()
                continue
            if math.isnan(test.t):
                status = Status.STALLED
                break
            tie = test.t >= t * (1 - TIE)
            t = t if tie else test.t
            segments.append(method.segment())
            ends.append(t)
            if test.end or len(ends) > limit:
                status = test.end or Status.MAX_ITER
                break
            if method.signature in seen:
                # An active set came back. The methods' rules end that in exact arithmetic; if it
                # happens again, the events are rounding, and the tolerance has to cover them.
                if t >= cycled_at:
                    relaxations += 1
                    method.tolerance *= 10
                if relaxations > _RELAXATIONS:
                    status = Status.STALLED
                    break
                cycled_at = t * (1 - _SAME_BREAKPOINT)
                seen.clear()
            seen.add(method.signature)
            method.pivot()
            if method.updates >= max(_REFACTORISE_EVERY, 2 * len(segments[-1].support)):
                method.refactorise()
            bar.update()
    return Trace(segments, ends, method.tolerance, status)
