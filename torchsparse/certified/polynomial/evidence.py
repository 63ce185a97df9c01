"""What the relaxations and the points of one search show, and the claims that follow from it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchsparse.certified.polynomial.points import Judge, Point
from torchsparse.core.result import Status

#: Gaps: one that ends the search, one at which points attain the bound, and one that is converged.
TIGHT, _ATTAINED, CLOSED = 1e-6, 1e-4, 1e-3
#: A gap below this share of the objective's variation may be a conic solver's error.
UNRESOLVED = 1e-5
# A value below this share of the depth of its basin is lost in the rounding of the coefficients.
_ZERO = 1e-14
# Minimisers closer than this share of the problem's scale are the same.
_APART = 1e-3


@dataclass(eq=False)
class Attempt:
    """One relaxation.

    Attributes:
        status: How its solve ended.
        bound: The lower bound that it proves, which is infinite if the feasible set is empty.
        estimate: Its value where no box limits the error, which may exceed the minimum.
        size: The largest coefficient of its objective.
        atoms: The points extracted and polished, if the moments passed the rank test.
    """

    status: Status
    bound: float
    estimate: float
    size: float
    iterations: int
    cliques: list[tuple[int, ...]]
    atoms: list[Point] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A bound and the best points, whose ``value`` is infinite if none is feasible.

    Attributes:
        solved: Whether a relaxation was solved, whatever its gap.
        zero: Whether the value is zero up to rounding.
        depth: That of the best point's basin, measured across the distances ``scale``.
    """

    status: Status
    solved: bool
    bound: float
    proved: bool
    value: float
    zero: bool
    depth: float
    scale: np.ndarray
    gap: float
    points: list[np.ndarray]
    flat: bool
    iterations: int
    cliques: list[tuple[int, ...]]


class Evidence:
    """The attempts so far, and the best point, against which every bound is checked.

    ``evident`` is a bound that needs no relaxation, as zero is for a sum of squares.
    """

    def __init__(self, judge: Judge, start: np.ndarray, evident: float) -> None:
        self.judge, self._evident = judge, evident
        self.attempts: list[Attempt] = []
        self.best = Point(start, math.inf)
        self._visited = False
        self._basin: tuple[Point, float, float] | None = None

    def visit(self, x: np.ndarray) -> Point:
        """Judge a point, and keep it if it is the first or the best."""
        point = self.judge(x)
        if point.value < self.best.value or not self._visited:
            self.best, self._visited = point, True
        return point

    def _measured(self) -> tuple[float, float]:
        """The depth of the best point's basin, and the uncertainty of its value."""
        if self._basin is None or self._basin[0] is not self.best:
            self._basin = self.best, *self.judge.basin(self.best.x)
        return self._basin[1:]

    @property
    def zero(self) -> bool:
        """Whether the best value is zero up to rounding, so that no gap is relative to it."""
        if math.isinf(self.best.value):
            return False
        depth, uncertainty = self._measured()
        return abs(self.best.value) <= _ZERO * depth + uncertainty

    @property
    def reference(self) -> float:
        """What a gap is relative to: the best value or, if that is zero, its basin's depth."""
        return self._measured()[0] if self.zero else abs(self.best.value)

    @property
    def margin(self) -> float:
        """The distance from a finite best value within which a bound cannot usefully improve."""
        return max(TIGHT * abs(self.best.value), self._measured()[1] if self.zero else 0)

    def _highest(self, bounds: list[float]) -> float:
        """The highest bound that the best point does not refute. It may miss by rounding."""
        value = self.best.value
        limit = (
            value + TIGHT * self.reference + self._measured()[1]
            if math.isfinite(value)
            else math.inf
        )
        return min(value, max((b for b in bounds if b < limit), default=-math.inf))

    @property
    def bound(self) -> float:
        """The best proved bound."""
        # A loose evident bound would displace a good estimate.
        value = self.best.value
        near = math.isfinite(value) and value - self._evident <= self.margin
        near |= self.zero and self._evident == 0
        return self._highest([attempt.bound for attempt in self.attempts] + [self._evident] * near)

    @property
    def proved(self) -> bool:
        """Whether any finite bound is proved."""
        return self.bound > -math.inf

    @property
    def _reported(self) -> float:
        bound = self.bound if self.proved else self._highest([a.estimate for a in self.attempts])
        # A positive bound claims that the minimum is not zero, and needs a relative gap.
        return min(bound, 0.0) if self.zero and bound < (1 - CLOSED) * self.best.value else bound

    def _gap(self, bound: float, value: float | None = None) -> float:
        value = self.best.value if value is None else value
        if math.isinf(value) or math.isinf(bound):
            return math.inf
        excess = max(0.0, value - bound)
        return excess / (abs(value) if excess < CLOSED * abs(value) else self.reference)

    @property
    def tight(self) -> bool:
        """Whether more work could not narrow the gap usefully."""
        return self.attains(self.best)

    def unresolved(self, attempt: Attempt) -> bool:
        """Whether the gap of an attempt may be due to its solver's accuracy alone."""
        return self.best.value - attempt.bound < UNRESOLVED * attempt.size

    def attains(self, point: Point) -> bool:
        """Whether a point is as near the bound as is useful."""
        return self._gap(self._reported, point.value) <= TIGHT

    def _minimizers(self, attempt: Attempt) -> list[Point]:
        """The distinct atoms that attain the bound of their own relaxation."""
        proved = any(other.bound > -math.inf for other in self.attempts)
        bound = self._highest([attempt.bound if proved else attempt.estimate])
        if self._gap(bound) > _ATTAINED:
            return []
        kept: list[Point] = []
        for atom in sorted(attempt.atoms, key=lambda point: point.value):
            # The second test is immune to a large constant in the objective.
            attains = self._gap(bound, atom.value) <= _ATTAINED
            attains &= atom.value - bound <= CLOSED * self._measured()[0]
            if attains and all(self._apart(atom, other) for other in kept):
                kept.append(atom)
        return kept

    def _apart(self, first: Point, second: Point) -> bool:
        return bool((abs(first.x - second.x) > _APART * self.judge.scale).any())

    def outcome(self) -> Outcome:
        """The claims that the evidence supports."""
        bound, first = self._reported, self.attempts[0]
        gap = self._gap(bound)
        atoms = max(map(self._minimizers, self.attempts), key=len)
        points = [self.best, *(atom for atom in atoms if self._apart(atom, self.best))]
        status = Status.CONVERGED if gap <= CLOSED else Status.STALLED
        return Outcome(
            status=status,
            solved=bound > -math.inf and any(a.status is Status.CONVERGED for a in self.attempts),
            bound=bound,
            proved=self.proved,
            value=self.best.value,
            zero=self.zero,
            depth=self._measured()[0] if math.isfinite(self.best.value) else math.nan,
            scale=self.judge.scale,
            gap=gap,
            points=[point.x for point in points],
            flat=bool(atoms),
            iterations=sum(attempt.iterations for attempt in self.attempts),
            cliques=first.cliques,
        )

    def infeasible(self) -> Outcome:
        """The outcome when the feasible set is proved empty."""
        nowhere = [np.full(len(self.best.x), np.nan)]
        claims = {"status": Status.INFEASIBLE, "bound": math.inf, "proved": True, "points": nowhere}
        return replace(self.outcome(), solved=False, **claims)  # type: ignore[arg-type]

    def unbounded(self) -> Outcome:
        """The outcome when the objective falls without limit."""
        return replace(
            self.outcome(),
            status=Status.UNBOUNDED,
            solved=False,
            bound=-math.inf,
            gap=math.inf,
            points=[self.best.x],
            flat=False,
        )
