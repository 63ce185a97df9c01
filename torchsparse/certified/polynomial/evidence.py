"""What the relaxations and the points of one search show, and the claims that follow from it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchsparse.certified.polynomial.points import Judge, Point
from torchsparse.core.result import Status

#: Gaps: one that ends the search, one at which points attain the bound, and one that is converged.
TIGHT, _ATTAINED, _CLOSED = 1e-6, 1e-4, 1e-3
# A value below this share of the depth of its basin is zero to a conic solver.
_ZERO = 1e-8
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
        zero: Whether the value is zero as far as a relaxation resolves.
    """

    status: Status
    solved: bool
    bound: float
    proved: bool
    value: float
    zero: bool
    gap: float
    points: list[np.ndarray]
    flat: bool
    iterations: int
    cliques: list[tuple[int, ...]]


class Evidence:
    """The attempts so far, and the best point, against which every bound is checked."""

    def __init__(self, judge: Judge, start: np.ndarray) -> None:
        self.judge = judge
        self.attempts: list[Attempt] = []
        self.best = Point(start, math.inf)
        self._visited = False
        self._depths: tuple[Point, np.ndarray] | None = None

    def visit(self, x: np.ndarray) -> Point:
        """Judge a point, and keep it if it is the first or the best."""
        point = self.judge(x)
        if point.value < self.best.value or not self._visited:
            self.best, self._visited = point, True
        return point

    @property
    def depths(self) -> np.ndarray:
        """:meth:`Judge.depths` at the best point, or one if the objective is level there."""
        if self._depths is None or self._depths[0] is not self.best:
            depths = self.judge.depths(self.best.x)
            self._depths = self.best, depths if depths.size else np.ones(1)
        return self._depths[1]

    @property
    def zero(self) -> bool:
        """Whether the best value is too near zero for a gap relative to it."""
        return math.isfinite(self.best.value) and abs(self.best.value) <= _ZERO * self.depths.min()

    @property
    def reference(self) -> float:
        """What a gap is relative to: the best value or, if that is zero, its basin's depth."""
        return float(self.depths.min()) if self.zero else abs(self.best.value)

    def _highest(self, bounds: list[float]) -> float:
        """The highest bound that the best point does not refute. It may miss by rounding."""
        value = self.best.value
        limit = value + TIGHT * self.reference if math.isfinite(value) else math.inf
        return min(value, max((b for b in bounds if b < limit), default=-math.inf))

    @property
    def bound(self) -> float:
        """The best proved bound."""
        return self._highest([attempt.bound for attempt in self.attempts])

    @property
    def proved(self) -> bool:
        """Whether any finite bound is proved."""
        return self.bound > -math.inf

    @property
    def _reported(self) -> float:
        return self.bound if self.proved else self._highest([a.estimate for a in self.attempts])

    def _gap(self, bound: float, value: float | None = None) -> float:
        value = self.best.value if value is None else value
        if math.isinf(value) or math.isinf(bound):
            return math.inf
        excess = max(0.0, value - bound)
        return excess / (abs(value) if excess < _CLOSED * abs(value) else self.reference)

    @property
    def tight(self) -> bool:
        """Whether more work could not narrow the gap usefully."""
        return self._gap(self._reported) <= TIGHT

    def _minimizers(self, attempt: Attempt) -> list[Point]:
        """The distinct atoms that attain the bound of their own relaxation."""
        bound = self._highest([attempt.bound if self.proved else attempt.estimate])
        if self._gap(bound) > _ATTAINED:
            return []
        kept: list[Point] = []
        for atom in sorted(attempt.atoms, key=lambda point: point.value):
            # The second test is immune to a large constant in the objective.
            attains = self._gap(bound, atom.value) <= _ATTAINED
            attains &= atom.value - bound <= _CLOSED * self.depths.max()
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
        status = Status.CONVERGED if gap <= _CLOSED else Status.STALLED
        return Outcome(
            status=status,
            solved=bound > -math.inf and any(a.status is Status.CONVERGED for a in self.attempts),
            bound=bound,
            proved=self.proved,
            value=self.best.value,
            zero=self.zero,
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
