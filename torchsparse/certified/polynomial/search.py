"""One order of the hierarchy: choose coordinates, solve, extract points and judge the outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr, Symbol

from torchsparse.certified.moments.conic import ConicSolver, Solution
from torchsparse.certified.polynomial.descent import Descent
from torchsparse.certified.polynomial.lifting import Frame, Lifting
from torchsparse.certified.polynomial.ranges import Range, enclose
from torchsparse.certified.polynomial.symbolic import Model
from torchsparse.core.result import Status

_RESTARTS = 12
# Values this close, relative to their size, count as equal.
_CLOSE = 1e-6


@dataclass(frozen=True, eq=False)
class Outcome:
    """A bound and the best points, whose ``value`` is infinite if none is feasible."""

    status: Status
    bound: float
    value: float
    points: list[np.ndarray]
    flat: bool
    iterations: int
    cliques: list[tuple[int, ...]]

    @property
    def tight(self) -> bool:
        """Whether the points attain the bound."""
        return bool(np.isfinite(self.value) and self.value - self.bound <= _CLOSE * abs(self.value))

    def improves(self, other: "Outcome") -> bool:
        """Whether the gap is narrower, at a point that is no worse."""
        no_worse = self.value <= other.value + _CLOSE * max(1, abs(other.value))
        narrower = self.value - self.bound < other.value - other.bound
        return self.status is Status.CONVERGED and no_worse and narrower


@dataclass(frozen=True, eq=False)
class Search:
    """Relaxes and polishes models that share one feasible set."""

    box: Mapping[Symbol, Range]
    order: int
    sparse: bool
    polish: bool
    solver: ConicSolver
    random: np.random.Generator

    @property
    def finite(self) -> np.ndarray:
        """Which variables have a finite range."""
        return np.array([np.isfinite(ends).all() for ends in self.box.values()])

    def __call__(self, model: Model) -> Outcome:
        descent, finite = Descent(model), self.finite
        low, high = np.array(list(self.box.values())).T
        start = np.clip(0.0, low, high)
        low, high = np.where(finite, low, start - 1), np.where(finite, high, start + 1)
        # The margin covers the rounding of the ranges.
        radius = abs(high - low) / 2 * (1 + 1e-6) + 1e-7 * (abs(low) + abs(high))
        frame = Frame((low + high) / 2, np.where(radius > 0, radius, 1.0))
        best = self._attempt(model, descent, frame)
        if finite.all() or best.status in (Status.INFEASIBLE, Status.MAX_ITER):
            return best
        # A variable without a range has no origin or scale but those of the best point so far.
        x = best.points[0]
        moved = replace(frame, centre=np.where(finite, frame.centre, x))
        scaled = replace(frame, radius=np.where(finite | (abs(x) < 1e-6), frame.radius, abs(x)))
        for other in (moved, scaled):
            if not best.tight and abs(x).max() < 1e9:
                outcome = self._attempt(model, descent, other)
                best = outcome if outcome.improves(best) else best
        return best

    def _relax(self, model: Model, frame: Frame) -> tuple[Lifting, Solution]:
        for boxed in (False, True):
            lifting = Lifting(model, self.box, frame, self.order, self.sparse, boxed)
            solution = self.solver(lifting.program, lifting.cost, bool(self.finite.all()))
            # Linear constraints leave the highest moments free, and the relaxation may run away.
            escaped = lifting.cost @ solution.moments < -1.01 * abs(lifting.cost).sum()
            failed = solution.status in (Status.UNBOUNDED, Status.STALLED)
            if not (self.finite.any() and (failed or escaped)):
                break
        return lifting, solution

    def _attempt(self, model: Model, descent: Descent, frame: Frame) -> Outcome:
        lifting, solution = self._relax(model, frame)
        status, bound, scale = solution.status, solution.lower_bound, abs(lifting.cost).max()
        effort = solution.iterations, lifting.cliques
        if status is Status.INFEASIBLE:
            return Outcome(status, bound, np.inf, [np.full(len(self.box), np.nan)], False, *effort)

        def improved(start: np.ndarray) -> tuple[float, np.ndarray]:
            tried = [descent.complete(start)]
            tried += [descent(tried[0], frame.radius)] if self.polish else []
            return min(((descent.value(x, frame.radius), x) for x in tried), key=lambda p: p[0])

        starts, flat = lifting.points(solution.moments, self.random)
        found = [improved(start) for start in starts]
        for _ in range(_RESTARTS if self.polish and status is not Status.UNBOUNDED else 0):
            value = min(value for value, _ in found)
            if value - bound <= _CLOSE * min(abs(value), scale) + 1e-9 * scale:
                break
            found.append(improved(lifting.sample(solution.moments, self.random)))
        value, x = min(found, key=lambda pair: pair[0])
        # Ranks are decided by a threshold, so the points have to confirm them.
        flat &= bool(value - bound <= 1e-4 * abs(value) + 1e-7 * scale < np.inf)
        points, tie = [x], _CLOSE * abs(value) + min(1e-9 * scale, _CLOSE)
        for other, point in found if flat else []:
            apart = all((abs(point - kept) > 1e-3 * frame.radius).any() for kept in points)
            if apart and other <= value + tie:
                points.append(point)

        if self.finite.all():
            status = Status.STALLED if status is Status.UNBOUNDED else status
        elif value < bound - 1e-4 * (abs(bound) + scale) or self._falls(descent, frame, x, scale):
            status, bound = Status.UNBOUNDED, -np.inf
        if status is Status.CONVERGED and np.isinf(value) and self.polish:
            status = Status.STALLED
        return Outcome(status, bound, value, points, flat, *effort)

    def _falls(self, descent: Descent, frame: Frame, x: np.ndarray, scale: float) -> bool:
        """Whether the objective plunges along the ray through ``x``.

        Conic solvers often miss that, since the moment program has no ray of its own.
        """
        direction = np.where(self.finite, 0.0, x - frame.centre)
        if not 0 < (size := abs(direction / frame.radius).max()) < np.inf:
            return False
        far = (descent.complete(x + direction * (distance / size)) for distance in (1e12, 1e15))
        first, second = (descent.value(point, frame.radius) for point in far)
        return bool(second <= first < -1e9 * scale)

    def floor(self, model: Model, denominator: Expr) -> float:
        """A number of the denominator's sign that is nowhere larger than it in modulus."""
        low, high = enclose(denominator, self.box)
        size = max((abs(end) for end in (low, high) if np.isfinite(end)), default=0.0)
        if low > 1e-12 * size or high < -1e-12 * size:
            return (1 - 1e-6) * (low if low > 0 else high)
        reached = []
        for sign in (1, -1):
            alone = replace(model, polynomial=(sign * denominator).expand(), ratios=())
            outcome = replace(self, polish=True)(alone)
            if outcome.status is Status.INFEASIBLE:
                return 1.0
            if outcome.bound > 1e-9 * size:
                return sign * outcome.bound * (1 if self.finite.all() else 0.5)
            reached.append(outcome.value)
        if max(reached) < -1e-6 * size:
            fault = "changes sign where the constraints hold; restrict it to one side"
        elif max(reached) <= 1e-6 * max(size, 1.0):
            fault = "reaches zero where the constraints hold; keep it away by a constraint"
        else:
            fault = "could not be shown to stay away from zero; raise the order or bound it"
        raise ValueError(f"the denominator {model.show(denominator)} {fault}")
