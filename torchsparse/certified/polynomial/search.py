"""One order of the hierarchy: relax in well-scaled coordinates, and gather bounds and points."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from sympy import Add, Expr, Rational

from torchsparse.certified.moments.conic import ConicSolver, Solution
from torchsparse.certified.polynomial.descent import Descent
from torchsparse.certified.polynomial.evidence import Attempt, Evidence, Outcome
from torchsparse.certified.polynomial.frames import Frame
from torchsparse.certified.polynomial.lifting import Lifting
from torchsparse.certified.polynomial.points import Judge, Point
from torchsparse.certified.polynomial.ranges import (
    Box,
    EmptySetError,
    evident_bound,
    find_box,
    polynomial_range,
    sublevel_inequalities,
)
from torchsparse.certified.polynomial.symbolic import Model, fraction
from torchsparse.core.result import Status

#: Clarabel's tolerance. The bound loses about ten times this share of the objective's size.
TOLERANCE = 1e-10
# Descents from points scattered by the moments: of the first relaxation, and of each later one.
_RESTARTS, _LATER_RESTARTS = 12, 3
# The spreads of the restarts that ignore the moments, in units of the problem's scale.
_SPREADS = (0.3, 1.0, 1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 100.0)
_MOST_ZOOMS = 4
# The quadratic growths about the best point that are tried in turn, as shares of the cost.
_GROWTHS = (1e-3, 1e-6)
# Widens a radius by more than its rounding error.
_ROOM = 1.01
# A frame is worth another solve if it is this much narrower in some variable.
_NARROWER = 4
# The relaxation has run away if its value is below what any point of the box can have.
_ESCAPE = 1.01
# The objective has no lower bound if it falls by `_PLUNGE` times its size, this many scales away.
_FAR, _PLUNGE = (1e12, 1e15), 1e9
# A denominator this small beside its largest value is zero to a conic solver.
_VANISHING = 1e-12


@dataclass(frozen=True, eq=False)
class Search:
    """Minimises models that share one feasible set.

    Attributes:
        box: The proved ranges of the variables, or None if the set was proved empty.
    """

    box: Box | None
    order: int
    sparse: bool
    polish: bool
    solver: ConicSolver
    random: np.random.Generator

    def __call__(self, model: Model, natural: Frame, guess: np.ndarray | None = None) -> Outcome:
        """The best points and bound, from the box's frame, then narrower ones, then the natural."""
        box = self.box or Box.everything(len(model.variables))
        frame = natural.fitted(box.low, box.high)
        natural = Frame(
            natural.centre.clip(box.low, box.high), np.minimum(natural.radius, frame.radius)
        )
        evidence = Evidence(
            Judge(model, box, natural.radius), frame.centre, evident_bound(model, box)
        )
        if guess is not None and np.isfinite(guess).all():
            evidence.visit(guess)
        first = self._attempt(model, evidence, box, frame)
        if first.status is Status.MAX_ITER and self.solver.limited:
            return replace(evidence.outcome(), status=Status.MAX_ITER)
        empty = self.box is None or first.bound == math.inf
        if first.atoms and evidence.unresolved(first):
            # More starts would find the same points, so a narrower frame comes first.
            self._zoom(model, evidence, box, frame, first)
            if evidence.tight and evidence.proved:
                return evidence.outcome()
        if self.polish and not (evidence.tight and evidence.proved):
            # A point that misses the constraints only by rounding overrules a proof of emptiness.
            self._scatter(model, evidence, natural, _SPREADS[:2] if empty else _SPREADS)
        if empty and math.isinf(evidence.best.value):
            return evidence.infeasible()
        narrowest = self._zoom(model, evidence, box, frame, first)
        if not narrowest.finite.all() and not evidence.proved and _falls(evidence, natural, first):
            return evidence.unbounded()

        for other in _local_frames(evidence.best, box, frame, natural):
            if not evidence.tight:
                self._attempt(model, evidence, box, other, inside=False)
        return evidence.outcome()

    def _zoom(self, model: Model, evidence: Evidence, box: Box, frame: Frame, last: Attempt) -> Box:
        """Relax on the box of the points that are no worse than the best, while that shrinks.

        Such a box is often finite where that of the constraints is not, and so proves the bound.
        """
        level = math.inf
        for _ in range(_MOST_ZOOMS):
            value = evidence.best.value
            if math.isinf(value) or value - evidence.bound <= evidence.margin:
                break
            level = min(level, value + evidence.margin)
            try:
                boxes = self._sublevel_boxes(model, evidence, box, frame, last, level)
                box = next(inner for inner in boxes if _gains(inner, box, frame))
            except (StopIteration, EmptySetError):  # empty if the point is feasible up to rounding
                break
            frame = frame.fitted(box.low, box.high)
            last = self._attempt(model, evidence, box, frame, ceiling=level)
        return box

    def _sublevel_boxes(
        self, model: Model, evidence: Evidence, box: Box, frame: Frame, last: Attempt, level: float
    ) -> Iterator[Box]:
        """Boxes that hold the feasible points with ``f ≤ level``, the cheapest first.

        A bound ``b`` on ``f - ε |z - z*|²``, about the best point ``z*``, confines them to the ball
        ``ε |z - z*|² ≤ level - b``. Interval propagation needs no tight relaxation, and comes last.
        """
        best, radii = ([*map(Rational, part)] for part in (evidence.best.x, frame.radius))
        axes = list(zip(model.variables, best, radii, strict=True))
        for growth in (share * last.size for share in _GROWTHS if evidence.unresolved(last)):
            bowl = Add(*(Rational(growth) * ((x - c) / r) ** 2 for x, c, r in axes))
            lowered = replace(model, polynomial=model.polynomial - bowl)
            bound = self._bound(lowered, box, frame, True, last is not evidence.attempts[0])[2]
            if -math.inf < bound < level:
                reach = Rational(_ROOM * math.sqrt((level - bound) / growth))
                inner = Box(box.low.copy(), box.high.copy())
                for i, (_, c, r) in enumerate(axes):
                    inner.intersect(i, (fraction(c - reach * r), fraction(c + reach * r)))
                yield inner
        yield find_box(model, frame, box, sublevel_inequalities(model, level, box))

    def _relax(
        self, model: Model, box: Box, frame: Frame, bounded: bool, sublevel: bool
    ) -> tuple[Lifting, Solution]:
        # The constraints do not imply the box of a sublevel set, so that one is always stated.
        for boxed in (True,) if sublevel else (False, True):
            lifting = Lifting(model, box, frame, self.order, self.sparse, boxed)
            solution = self.solver(lifting.program, lifting.cost, bounded)
            # Linear constraints leave the highest moments free, and the relaxation may run away.
            escaped = lifting.cost @ solution.moments < -_ESCAPE * abs(lifting.cost).sum()
            failed = solution.status in (Status.UNBOUNDED, Status.STALLED)
            if not (box.finite.any() and (failed or escaped)):
                break
        return lifting, solution

    def _bound(
        self, model: Model, box: Box, frame: Frame, inside: bool, sublevel: bool
    ) -> tuple[Lifting, Solution, float]:
        """A relaxation, its solution, and the bound that it proves."""
        bounded = inside and bool(box.finite.all())
        lifting, solution = self._relax(model, box, frame, bounded, sublevel)
        bound = solution.lower_bound
        if not bounded and bound < math.inf:
            solved = solution.status is Status.CONVERGED
            bound = self.solver.prove(lifting.program, lifting.cost) if solved else -math.inf
        return lifting, solution, lifting.restore(bound)

    def _attempt(
        self,
        model: Model,
        evidence: Evidence,
        box: Box,
        frame: Frame,
        inside: bool = True,
        ceiling: float = math.inf,
    ) -> Attempt:
        """Relax in one frame, and add the bound and the points to the evidence.

        ``inside`` says that the frame maps the finite ranges into ``[-1, 1]``. The box need hold
        only the feasible points whose objective is at most ``ceiling``.
        """
        lifting, solution, bound = self._bound(model, box, frame, inside, ceiling < math.inf)
        estimate = -math.inf if box.finite.all() or bound == math.inf else solution.lower_bound
        if bound == -math.inf and not box.finite.all():
            estimate = max(estimate, self.solver.estimate(lifting.program, lifting.cost))
        attempt = Attempt(
            status=solution.status,
            bound=min(bound, ceiling),
            estimate=lifting.restore(estimate),
            size=abs(lifting.cost).max(),
            iterations=solution.iterations,
            cliques=lifting.cliques,
        )
        evidence.attempts.append(attempt)
        if solution.status is Status.INFEASIBLE:
            return attempt
        descent = Descent(model, frame)
        starts, flat = lifting.points(solution.moments, self.random)
        found = [self._improved(evidence, descent, start) for start in starts]
        attempt.atoms = found if flat else []
        restarts = _RESTARTS if len(evidence.attempts) == 1 else _LATER_RESTARTS
        for _ in range(restarts if self.polish and solution.status is Status.CONVERGED else 0):
            if evidence.tight or (flat and evidence.unresolved(attempt)):
                break
            self._improved(evidence, descent, lifting.mean(solution.moments, self.random))
        return attempt

    def _improved(self, evidence: Evidence, descent: Descent, start: np.ndarray) -> Point:
        """Newton's method is enough from an accurate start, and is far cheaper than SLSQP."""
        tried = [evidence.visit(start)]
        if self.polish:
            tried.append(evidence.visit(descent.newton(tried[0].x).x))
            if not evidence.attains(tried[-1]):
                tried.append(evidence.visit(descent(tried[0].x)))
                tried.append(evidence.visit(descent.newton(tried[-1].x).x))
        return min(tried, key=lambda point: point.value)

    def _scatter(
        self, model: Model, evidence: Evidence, natural: Frame, spreads: tuple[float, ...]
    ) -> None:
        """Look for points that the moments missed, and refine the best in a frame of its own."""
        descent = Descent(model, natural)
        for spread in spreads:
            start = self.random.normal(natural.centre, spread * natural.radius)
            self._improved(evidence, descent, start)
        if math.isfinite(evidence.best.value):
            x = evidence.best.x
            self._improved(evidence, Descent(model, Frame(x, natural.radius)), x)

    def normalized(self, model: Model, natural: Frame) -> tuple[Model, bool]:
        """The model with every denominator at least one, and whether that was proved."""
        # A denominator's sign is a matter of fact, and must not depend on the user's limits.
        exact = replace(self, solver=ConicSolver(tol=TOLERANCE))
        plain = replace(model, parameters=())
        floors = [exact._floor(plain, natural, q) for _, q in model.ratios]
        ratios = tuple(
            (p / Rational(floor), q / Rational(floor))
            for (p, q), (floor, _) in zip(model.ratios, floors, strict=True)
        )
        return replace(model, ratios=ratios), all(proved for _, proved in floors)

    def _floor(self, model: Model, natural: Frame, denominator: Expr) -> tuple[float, bool]:
        """A number of the denominator's sign that is nowhere larger than it in modulus.

        Returns:
            The number, and whether that was proved.
        """
        if self.box is None:
            return 1.0, True
        low, high = polynomial_range(model, denominator, self.box)
        size = max((abs(end) for end in (low, high) if math.isfinite(end)), default=0.0)
        if low > _VANISHING * size or high < -_VANISHING * size:
            return low if low > 0 else high, True
        reached = []
        for sign in (1, -1):
            alone = replace(model, polynomial=sign * denominator, ratios=())
            outcome = replace(self, polish=True)(alone, natural)
            if outcome.status is Status.INFEASIBLE:
                return 1.0, True
            if outcome.bound > _VANISHING * size and not outcome.zero:
                return sign * outcome.bound * (1 if outcome.proved else 0.5), outcome.proved
            reached.append(0.0 if outcome.zero else outcome.value)
        if max(reached) < 0:
            fault = "changes sign where the constraints hold; restrict it to one side"
        elif max(reached) <= _VANISHING * size:
            fault = "reaches zero where the constraints hold; keep it away by a constraint"
        else:
            fault = "could not be shown to stay away from zero; raise the order or bound it"
        raise ValueError(f"the denominator {model.show(denominator)} {fault}")


def _gains(inner: Box, box: Box, frame: Frame) -> bool:
    """Whether a box within that of a frame is worth another solve."""
    narrower = _NARROWER * frame.fitted(inner.low, inner.high).radius < frame.radius
    return bool(inner.finite.all() and (~box.finite | narrower).any())


def _local_frames(best: Point, box: Box, first: Frame, natural: Frame) -> list[Frame]:
    """Frames about the best point that differ enough from the first to be worth a solve."""
    if math.isinf(best.value):
        return []
    radii = [natural.radius]
    if not box.finite.all():
        distance = np.maximum(natural.radius, abs(best.x - natural.centre))
        radii += [natural.radius / _NARROWER]
        radii += [distance] * bool((distance > _NARROWER * natural.radius).any())
    elif not (first.radius > _NARROWER * natural.radius).any():
        return []
    return [Frame(best.x, radius) for radius in radii]


def _falls(evidence: Evidence, natural: Frame, attempt: Attempt) -> bool:
    """Whether the objective plunges at feasible points, along an axis or towards the best point.

    Conic solvers often miss that, since the moment program has no ray of its own.
    """
    best = evidence.best
    if math.isinf(best.value):
        return False
    if evidence.judge(natural.centre).value - best.value > _PLUNGE * attempt.size:
        far_out = (abs(best.x - natural.centre) > _PLUNGE**0.5 * natural.radius).any()
        if far_out and attempt.status is Status.UNBOUNDED:
            return True
    axes = np.eye(len(best.x))
    for direction in ((best.x - natural.centre) / natural.radius, *axes, *-axes):
        step = natural.radius * direction / (abs(direction).max() or 1.0)
        near, far = (evidence.judge(best.x + distance * step).value for distance in _FAR)
        if far < near < best.value - _PLUNGE * attempt.size:
            return True
    return False
