"""Coordinates in which a problem is well scaled, whatever the user's origin and units."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from sympy import Expr

from torchsparse.certified.polynomial.symbolic import Model, Monomial, Terms, degree

# The scale matters most to the objective, and a distant constraint should not set it.
_CONSTRAINT_WEIGHT = 0.1
# Pulls a radius that no polynomial determines to one.
_UNIT_WEIGHT = 1e-4
# Keeps the powers of a radius or a centre within the range of floats.
_MOST_LOG2 = 60
# The least radius, as a share of the centre, across which floats still resolve a million steps.
_RESOLUTION = 1e-10
# A variable whose range is a point has no scale of its own, and gets this share of its value.
_PINNED = 1e-7
# A range is a point, widened only by rounding, if it is this share of its value.
_POINT = 1e-14
# Exact elimination makes ever longer fractions, so those of twice this many bits are rounded to it.
_BITS = 512
# What remains of a number below this share is then a rounding error.
_CANCELLED = Fraction(1, 2**400)

# The coefficients of the unknowns, by position, and under `_CONSTANT` the constant term.
Equation = dict[int, Fraction]
_CONSTANT = -1


@dataclass(frozen=True, eq=False)
class Frame:
    """The change of variables ``x = centre + radius z``."""

    centre: np.ndarray
    radius: np.ndarray

    def fitted(self, low: np.ndarray, high: np.ndarray) -> "Frame":
        """This frame, with each finite range mapped into ``[-1, 1]``."""
        finite = np.isfinite(low) & np.isfinite(high)
        low, high = np.where(finite, low, self.centre), np.where(finite, high, self.centre)
        centre = (low + high) / 2
        radius = np.nextafter(np.maximum(high - centre, centre - low), np.inf)
        pinned = np.where(centre == 0, self.radius, _PINNED * abs(centre))
        radius = np.where((low < high) & (radius > _POINT * abs(centre)), radius, pinned)
        return Frame(centre, np.where(finite, radius, self.radius))


def _centring_equations(terms: Terms, free: set[int]) -> Iterator[list[Equation]]:
    """The coefficients of ``p(x + c)`` that are affine in the ``free`` part of ``c``, by degree."""

    def divided(monomial: Monomial) -> dict[int, Monomial]:
        return {i: monomial[:k] + monomial[k + 1 :] for k, i in enumerate(monomial) if i in free}

    steps: dict[Monomial, Equation] = {}
    for monomial, coefficient in terms.items():
        for i, lower in divided(monomial).items():
            steps.setdefault(lower, {})[i] = monomial.count(i) * coefficient
    curved: set[Monomial] = set()
    # The constant term of a curved polynomial is a level, and says nothing of its position.
    for length in range(degree(terms) - 1, 0 if degree(terms) > 1 else -1, -1):
        own = {lower for lower in steps if len(lower) == length}
        yield [steps[m] | {_CONSTANT: terms.get(m, Fraction(0))} for m in sorted(own - curved)]
        curved = {lower for monomial in own | curved for lower in divided(monomial).values()}


def _shortened(value: Fraction) -> Fraction:
    if value.denominator.bit_length() < 2 * _BITS:
        return value
    unit = Fraction(2) ** (round(_log2(value)) - _BITS)
    return round(value / unit) * unit


def _without(equation: Equation, pivot: int, row: Equation) -> Equation:
    factor, rest = equation[pivot], dict(equation)
    for i, value in row.items():
        before = rest.pop(i, Fraction(0))
        if abs(after := before - factor * value) > _CANCELLED * abs(before):
            rest[i] = _shortened(after)
    return rest


def _eliminate(groups: Iterable[list[Equation]], count: int) -> dict[int, Equation]:
    """The first ``count`` independent equations in reduced row echelon form, by pivot.

    The shortest equation of a group goes first, which keeps a sparse system sparse.
    """
    rows: dict[int, Equation] = {}
    for group in groups:
        for pivot, row in rows.items():
            group = [_without(e, pivot, row) if pivot in e else e for e in group]
        while group and len(rows) < count:
            group.sort(key=len)
            first = group.pop(0)
            if sizes := {i: abs(value) for i, value in first.items() if i != _CONSTANT}:
                pivot = max(sizes, key=sizes.__getitem__)
                row = rows[pivot] = {i: value / first[pivot] for i, value in first.items()}
                group = [_without(e, pivot, row) if pivot in e else e for e in group]
        if len(rows) == count:
            break
    for pivot in reversed(rows):
        for later in [i for i in rows[pivot] if i in rows and i != pivot]:
            rows[pivot] = _without(rows[pivot], later, rows[later])
    return rows


def centre_of(model: Model, polynomials: Sequence[Expr], count: int) -> list[Fraction]:
    """The shift of the first ``count`` variables that cancels the terms below the leading ones.

    For one variable it is the mean of the roots, and for a quadric its centre. Earlier polynomials
    and higher degrees take precedence. Shifting the polynomials shifts the result by as much.
    """
    origin = [Fraction(0)] * len(model.variables)
    centre, free = list(origin), set(range(count))
    while free:
        expanded = (model.expand(polynomial, centre) for polynomial in polynomials)
        groups = (group for terms in expanded for group in _centring_equations(terms, free))
        rows = _eliminate(groups, len(free))
        for pivot, row in rows.items():
            centre[pivot] -= row.get(_CONSTANT, 0)
        # With these variables settled, more coefficients are affine in the others.
        if not (settled := {i for i, row in rows.items() if row.keys() <= {i, _CONSTANT}}):
            break
        free -= settled
    return centre if max(map(abs, filter(None, centre)), default=0) < 2**_MOST_LOG2 else origin


def _balanced_radii(polynomials: Sequence[tuple[Terms, float]], size: int) -> np.ndarray:
    """The powers of two that bring the terms of each polynomial closest to its largest.

    The distance is summed over logarithms, as a linear program, so a stray tiny coefficient has
    no more say than any other.
    """
    groups = [(terms, weight) for terms, weight in polynomials if len(terms) > 1]
    if not groups:
        return np.ones(size)
    monomials = [monomial for terms, _ in groups for monomial in terms]
    factors, starts = [i for m in monomials for i in m], np.cumsum([0, *map(len, monomials)])
    exponents = sparse.csr_array((np.ones(len(factors)), factors, starts), (len(monomials), size))
    exponents.sum_duplicates()
    logs = np.array([_log2(value) for terms, _ in groups for value in terms.values()])
    members = sparse.block_diag([np.ones((len(terms), 1)) for terms, _ in groups])
    shares = members @ np.array([weight / len(terms) for terms, weight in groups])
    # The unknowns: the positive and negative parts of the log radii, and each largest term.
    rows = sparse.hstack([exponents, -exponents, -members])
    cost = -(shares @ rows) + _UNIT_WEIGHT * (np.arange(rows.shape[1]) < 2 * size)
    limits = [(0, _MOST_LOG2)] * (2 * size) + [(None, None)] * len(groups)
    found = linprog(cost, rows, -logs, bounds=limits).x
    return np.exp2((found[:size] - found[size : 2 * size]).round())


def _log2(value: Fraction) -> float:
    return math.log2(abs(value.numerator)) - math.log2(value.denominator)


def _significant(terms: Terms) -> Terms:
    """The terms but for those that an exact centre would have cancelled."""
    least = _CANCELLED * max(map(abs, terms.values()), default=0)
    return {monomial: value for monomial, value in terms.items() if abs(value) > least}


def natural_frame(model: Model) -> Frame:
    """The origin and units that the coefficients suggest. Moduli keep their origin."""
    size = len(model.variables)
    ge, eq = model.constraints()
    objective = [model.polynomial, *(part for ratio in model.ratios for part in reversed(ratio))]
    parts = [(e, 1.0) for e in objective] + [(e, _CONSTRAINT_WEIGHT) for e in (*eq, *ge)]
    # Where a linear objective crosses zero means nothing.
    linear = degree(model.expand(model.polynomial)) < 2
    centre = centre_of(model, [e for e, _ in parts[linear:]], len(model.unknowns))
    shifted = [(_significant(model.expand(e, centre)), weight) for e, weight in parts]
    shifted[0][0].pop((), None)
    origin = np.array(centre, float)
    return Frame(origin, np.maximum(_balanced_radii(shifted, size), _RESOLUTION * abs(origin)))
