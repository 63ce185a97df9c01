"""Coordinates in which a problem is well scaled, whatever the user's origin and units."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from sympy import Expr

from torchsparse.certified.polynomial.symbolic import Model, Terms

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
        radius = np.where((low < high) & (radius > _RESOLUTION * abs(centre)), radius, pinned)
        return Frame(centre, np.where(finite, radius, self.radius))


def _centring_equations(terms: Terms, free: set[int]) -> Iterator[Equation]:
    """The coefficients of ``p(x + c)`` that are affine in the ``free`` part of ``c``."""
    exponents = np.array(list(terms))
    degrees = exponents.sum(-1)
    fixed = [i for i in range(exponents.shape[1]) if i not in free]
    steps: dict[tuple[int, ...], Equation] = {}
    for exponent, coefficient in terms.items():
        for i in free.intersection(np.flatnonzero(exponent).tolist()):
            lower = (*exponent[:i], exponent[i] - 1, *exponent[i + 1 :])
            steps.setdefault(lower, {})[i] = exponent[i] * coefficient
    for lower in sorted(steps, key=lambda exponent: (-sum(exponent), exponent)):
        powers, used = np.array(lower), np.flatnonzero(lower)
        sources = (exponents[:, used] >= powers[used]).all(1)
        sources &= (exponents[:, fixed] == powers[fixed]).all(1)
        # The constant term of a curved polynomial is a level, and says nothing of its position.
        if degrees[sources].max() == sum(lower) + 1 and (any(lower) or degrees.max() == 1):
            yield steps[lower] | {_CONSTANT: terms.get(lower, Fraction(0))}


def _eliminate(equations: Iterable[Equation], count: int) -> dict[int, Equation]:
    """The first ``count`` independent equations in reduced row echelon form, by pivot."""

    def without(equation: Equation, pivot: int, row: Equation) -> Equation:
        if not (factor := equation.get(pivot)):
            return equation
        rest = equation | {i: equation.get(i, 0) - factor * value for i, value in row.items()}
        return {i: value for i, value in rest.items() if value}

    rows: dict[int, Equation] = {}
    for equation in equations:
        for pivot, row in rows.items():
            equation = without(equation, pivot, row)
        if (pivot := max(equation, default=_CONSTANT)) != _CONSTANT:
            row = {i: value / equation[pivot] for i, value in equation.items()}
            rows = {i: without(other, pivot, row) for i, other in rows.items()} | {pivot: row}
        if len(rows) == count:
            break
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
        equations = (e for terms in expanded if terms for e in _centring_equations(terms, free))
        rows = _eliminate(equations, len(free))
        for pivot, row in rows.items():
            centre[pivot] -= row.get(_CONSTANT, 0)
        # With these variables settled, more coefficients are affine in the others.
        if not (settled := {i for i, row in rows.items() if row.keys() <= {i, _CONSTANT}}):
            break
        free -= settled
    return centre if max(map(abs, centre)) < 2**_MOST_LOG2 else origin


def _balanced_radii(polynomials: Sequence[tuple[Terms, float]], size: int) -> np.ndarray:
    """The powers of two that bring the terms of each polynomial closest to its largest.

    The distance is summed over logarithms, as a linear program, so a stray tiny coefficient has
    no more say than any other.
    """
    groups = [(terms, weight) for terms, weight in polynomials if len(terms) > 1]
    if not groups:
        return np.ones(size)
    exponents = sparse.csr_array(np.array([e for terms, _ in groups for e in terms]))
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


def natural_frame(model: Model) -> Frame:
    """The origin and units that the coefficients suggest. Moduli keep their origin."""
    size = len(model.variables)
    ge, eq = model.constraints()
    objective = [model.polynomial, *(part for ratio in model.ratios for part in reversed(ratio))]
    parts = [(e, 1.0) for e in objective] + [(e, _CONSTRAINT_WEIGHT) for e in (*eq, *ge)]
    # Where a linear objective crosses zero means nothing.
    linear = max(map(sum, model.expand(model.polynomial)), default=0) < 2
    centre = centre_of(model, [e for e, _ in parts[linear:]], len(model.unknowns))
    shifted = [(model.expand(e, centre), weight) for e, weight in parts]
    shifted[0][0].pop((0,) * size, None)
    origin = np.array(centre, float)
    return Frame(origin, np.maximum(_balanced_radii(shifted, size), _RESOLUTION * abs(origin)))
