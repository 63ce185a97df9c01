"""The box that polynomial constraints confine their variables to, proved in exact arithmetic."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import sympy
from scipy.optimize import linprog
from sympy import Expr
from sympy.polys.matrices import DomainMatrix

from torchsparse.certified.polynomial.frames import Frame, centre_of
from torchsparse.certified.polynomial.intervals import (
    End,
    Range,
    Univariate,
    enclose,
    enclose_terms,
    exactly,
    outward,
    round_down,
)
from torchsparse.certified.polynomial.symbolic import Model, degree, fraction

# The exact inverse of a larger quadratic form costs more than the relaxation.
_MOST_ELLIPSOID_AXES = 30
# A multiplier of a linear program below this is taken for zero. The exact check has the last word.
_NEGLIGIBLE = 1e-11
# A sublevel set is cleared of its denominators, whose product is too costly beyond this many.
_MOST_RATIOS = 3
# The share of a constraint's size by which the rounding of its coefficients may have moved it.
_ROUNDING = 1e-12


class EmptySetError(Exception):
    """No point meets the constraints."""


@dataclass(eq=False)
class Box:
    """A range for each variable of a model; a side for which none is known is infinite."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def everything(cls, size: int) -> "Box":
        """The box with no finite side."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def finite(self) -> np.ndarray:
        """Which variables have a finite range."""
        return np.isfinite(self.low) & np.isfinite(self.high)

    def __getitem__(self, i: int) -> Range:
        return exactly(float(self.low[i])), exactly(float(self.high[i]))

    def about(self, i: int, centre: Fraction) -> Range:
        """The range of ``x_i - centre``."""
        low, high = self[i]
        return low - centre, high - centre

    def intersect(self, i: int, ends: Range | None) -> None:
        """Narrow one range; None is the empty one."""
        low, high = (math.inf, -math.inf) if ends is None else outward(ends)
        self.low[i], self.high[i] = max(self.low[i], low), min(self.high[i], high)
        if self.low[i] > self.high[i]:
            raise EmptySetError


class _Constraint:
    """An inequality about a centre, as a polynomial in each variable and the other terms."""

    def __init__(self, model: Model, inequality: Expr, centre: Sequence[Fraction]) -> None:
        self._centre, self.rest = centre, {}
        own: dict[int, dict[int, Fraction]] = defaultdict(dict)
        terms = model.expand(inequality, centre)
        self._used = set().union(*terms)
        for monomial, coefficient in terms.items():
            if len(set(monomial)) == 1:
                own[monomial[0]][len(monomial)] = coefficient
            else:
                self.rest[monomial] = coefficient
        self._own = {i: Univariate(coefficients) for i, coefficients in own.items()}

    def narrow(self, box: Box) -> None:
        """Shrink each range to where its own part can make up for the best case of the rest."""
        ranges = {i: box.about(i, self._centre[i]) for i in self._used}
        most = {i: part.most(ranges[i]) for i, part in self._own.items()}
        rest = enclose_terms(self.rest, ranges)[1]
        if rest + sum(most.values()) < 0:
            raise EmptySetError
        for i, part in self._own.items():
            others = rest + sum(value for j, value in most.items() if j != i)
            if math.isfinite(others):
                ends = (part + others).where_nonnegative(ranges[i])
                box.intersect(i, ends and (ends[0] + self._centre[i], ends[1] + self._centre[i]))


def _views(model: Model, inequality: Expr) -> list[_Constraint]:
    """The bound of a mixed term depends on the origin, so the inequality's own is tried too."""
    size = len(model.variables)
    views = [_Constraint(model, inequality, [Fraction(0)] * size)]
    if any(views[0].rest):
        centre = centre_of(model, [inequality], size)
        views += [_Constraint(model, inequality, centre)] * any(centre)
    return views


def _narrow_by_ellipsoid(model: Model, g: Expr, box: Box) -> None:
    own = [model.variables[i] for i in sorted(set().union(*model.expand(g)))]
    if len(own) > _MOST_ELLIPSOID_AXES:
        return
    origin = dict.fromkeys(own, sympy.S.Zero)
    curvature = DomainMatrix.from_Matrix(-sympy.hessian(g.expand(), own)).to_field()
    _, upper, swaps = curvature.lu()
    if swaps or min(upper.to_Matrix().diagonal()) <= 0:
        return
    inverse = curvature.inv().to_Matrix()
    centre = inverse * sympy.Matrix([g.diff(x).xreplace(origin) for x in own])
    peak = g.xreplace(dict(zip(own, centre, strict=True)))
    for x, middle, spread in zip(own, centre, inverse.diagonal(), strict=True):
        shadow = Univariate({0: fraction(2 * peak * spread), 2: Fraction(-1)})
        ends = shadow.where_nonnegative((-math.inf, math.inf))
        shift = fraction(middle)
        box.intersect(model.variables.index(x), ends and (ends[0] + shift, ends[1] + shift))


def _proved_minimum(cost: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> End:
    """A lower bound on ``cost @ z`` where ``rows @ z + limits ≥ 0``, all of them fractions.

    HiGHS picks the rows that bind, and their multipliers are then found exactly.
    """
    found = linprog(
        cost.astype(float), -rows.astype(float), limits.astype(float), bounds=(None, None)
    )
    if found.status != 0:
        return -math.inf
    binding = np.flatnonzero(abs(found.ineqlin.marginals) > _NEGLIGIBLE)
    system, pivots = sympy.Matrix(np.column_stack([rows[binding].T, cost])).rref()
    multipliers = [fraction(value) for value in system[: len(pivots), -1]]
    if len(binding) in pivots or min(multipliers, default=0) < 0:
        return -math.inf
    return -sum(m * limits[binding[p]] for m, p in zip(multipliers, pivots, strict=True))


def _narrow_by_polytope(model: Model, linear: list[Expr], frame: Frame, box: Box) -> None:
    size = len(model.variables)
    for i, x in enumerate(model.variables):
        sides = zip((1, -1), box[i], strict=True)
        linear = linear + [s * (x - sympy.Rational(end)) for s, end in sides if math.isfinite(end)]
    table = np.zeros((len(linear), size + 1), object)
    for row, g in zip(table, linear, strict=True):
        for monomial, coefficient in model.expand(g, frame.centre, frame.radius).items():
            row[monomial[0] if monomial else size] = coefficient
        row /= abs(row[:size]).max()
    rows, limits, axes = table[:, :size], table[:, size], np.eye(size + 1, dtype=object)
    # The least amount by which all the inequalities must be relaxed for a point to meet them.
    relaxed = np.column_stack([rows, np.ones(len(rows), object)])
    if _proved_minimum(axes[size], relaxed, limits) > 0:
        raise EmptySetError
    for i in np.flatnonzero(~box.finite & (rows != 0).any(0)).tolist():
        low, high = (s * _proved_minimum(s * axes[i, :size], rows, limits) for s in (1, -1))
        centre, radius = Fraction(frame.centre[i]), Fraction(frame.radius[i])
        box.intersect(i, (centre + radius * low, centre + radius * high))


def find_box(
    model: Model, frame: Frame, within: Box | None = None, also: Sequence[Expr] = ()
) -> Box:
    """A box that holds every feasible point, or :class:`EmptySetError` if there is none.

    Args:
        model: The constraints.
        frame: Coordinates in which its linear programs are well scaled.
        within: A box that is known already.
        also: Further polynomials that must be nonnegative.
    """
    inequalities = [*also, *model.ge, *model.eq, *(-h for h in model.eq)]
    inequalities += [u + sign * v for u, v in model.moduli.items() for sign in (1, -1)]
    constraints = [view for g in inequalities for view in _views(model, g)]
    within = within or Box.everything(len(model.variables))
    box = Box(within.low.copy(), within.high.copy())

    def propagate() -> int:
        """Narrow the box until no more sides become finite, and count those that are not."""
        before, infinite = math.inf, 2 * len(box.low) + 1
        while infinite < before:
            for constraint in constraints:
                constraint.narrow(box)
            for i, v in enumerate(model.moduli.values(), len(model.unknowns)):
                low, high = enclose(v, {x: box[j] for j, x in enumerate(model.variables)})
                box.intersect(i, (max(Fraction(0), low, -high), max(-low, high)))
            before, infinite = infinite, int(np.isinf([box.low, box.high]).sum())
        return infinite

    if propagate():
        # What no variable-by-variable argument can bound: tilted ellipsoids and polytopes.
        degrees = [degree(model.expand(g)) for g in inequalities]
        for g in (g for g, n in zip(inequalities, degrees, strict=True) if n == 2):
            _narrow_by_ellipsoid(model, g, box)
        if linear := [g for g, n in zip(inequalities, degrees, strict=True) if n == 1]:
            _narrow_by_polytope(model, linear, frame, box)
        propagate()
    return box


def feasible_box(model: Model, frame: Frame) -> Box | None:
    """The box of the constraints, or None if they disagree by more than rounding explains."""

    def loosened(g: Expr) -> Expr:
        size = sum(map(abs, model.expand(g, frame.centre, frame.radius).values()))
        return g + sympy.Rational(_ROUNDING * size)

    with suppress(EmptySetError):
        return find_box(model, frame)
    with suppress(EmptySetError):
        sides = (*model.ge, *model.eq, *(-h for h in model.eq))
        return find_box(replace(model, ge=tuple(map(loosened, sides)), eq=()), frame)
    return None


def sublevel_inequalities(model: Model, level: float, box: Box) -> list[Expr]:
    """Polynomials that are nonnegative wherever, in a box, the objective is at most ``level``."""
    inequalities = []
    if len(model.ratios) <= _MOST_RATIOS:
        numerator, denominator = sympy.Rational(level) - model.polynomial, sympy.S.One
        for p, q in model.ratios:
            numerator, denominator = numerator * q - p * denominator, denominator * q
        inequalities.append(numerator)
    # An even power can use no more than what the other summands leave at their lowest.
    ranges = {x: box[i] for i, x in enumerate(model.variables)}
    summands = sympy.Add.make_args(model.polynomial)
    lows = [enclose(summand, ranges)[0] for summand in summands]
    slack = (
        Fraction(level) - sum(lows) - sum(min(0, enclose(p, ranges)[0]) for p, _ in model.ratios)
    )
    for summand, low in zip(summands, lows, strict=True):
        factor, power = summand.as_coeff_Mul()
        if math.isfinite(slack) and factor > 0 and power.is_Pow and power.exp % 2 == 0:
            room = Univariate({0: slack + low, int(power.exp): -fraction(factor)})
            if (ends := room.where_nonnegative((-math.inf, math.inf))) is None:
                raise EmptySetError
            reach = sympy.Rational(max(map(abs, outward(ends))))
            inequalities += [reach - power.base, reach + power.base]
    return inequalities


def evident_bound(model: Model, box: Box) -> float:
    """A lower bound on the objective as it is written, whose denominators are at least one."""
    ranges = {x: box[i] for i, x in enumerate(model.variables)}
    ratios = sum(min(0, enclose(p, ranges)[0]) for p, _ in model.ratios)
    return round_down(enclose(model.polynomial, ranges)[0] + ratios)


def polynomial_range(model: Model, polynomial: Expr, box: Box) -> tuple[float, float]:
    """A range that holds a polynomial's values on a box, as written and about its own centre."""
    size = len(model.variables)
    centre = centre_of(model, [polynomial], size)
    shifted = {i: box.about(i, c) for i, c in enumerate(centre)}
    lows, highs = zip(
        enclose(polynomial, {x: box[i] for i, x in enumerate(model.variables)}),
        enclose_terms(model.expand(polynomial, centre), shifted),
        strict=True,
    )
    return outward((max(lows), min(highs)))
