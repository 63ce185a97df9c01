"""Exact interval arithmetic on polynomials. An end of a range is a fraction or infinite."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy
from sympy import Expr, Poly, Symbol

from torchsparse.certified.polynomial.symbolic import Terms, fraction

End = Fraction | float
Range = tuple[End, End]
# Roots are isolated to this share of the largest, which is finer than floats resolve.
_ROOT_WIDTH = sympy.Rational(1, 2**56)
_VARIABLE = sympy.Dummy()


def round_down(value: End) -> float:
    """The largest float that is not above ``value``."""
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)


def outward(ends: Range) -> tuple[float, float]:
    """The narrowest range of floats that holds a range."""
    return round_down(ends[0]), 0.0 - round_down(-ends[1])


def exactly(value: End) -> End:
    """A finite float as a fraction, so that arithmetic on it rounds nothing."""
    return Fraction(value) if math.isfinite(value) else value


def _power(base: Range, exponent: int) -> Range:
    ends = base[0] ** exponent, base[1] ** exponent
    return Fraction(0) if exponent % 2 == 0 and base[0] < 0 < base[1] else min(ends), max(ends)


def _product(first: Range, second: Range) -> Range:
    corners = [a * b if a and b else Fraction(0) for a in first for b in second]
    return min(corners), max(corners)


def _sum(ranges: Sequence[Range]) -> Range:
    zero = Fraction(0)
    return sum((low for low, _ in ranges), zero), sum((high for _, high in ranges), zero)


def enclose(polynomial: Expr, box: Mapping[Symbol, Range]) -> Range:
    """A range that holds all values of an expression on a box."""
    if polynomial.is_number:
        return fraction(polynomial), fraction(polynomial)
    if polynomial.is_Symbol:
        return box[polynomial]
    if polynomial.is_Pow:
        return _power(enclose(polynomial.base, box), int(polynomial.exp))
    ranges = [enclose(part, box) for part in polynomial.args]
    return _sum(ranges) if polynomial.is_Add else reduce(_product, ranges)


def enclose_terms(terms: Terms, box: Mapping[int, Range]) -> Range:
    """The same for an expanded polynomial."""
    return _sum(
        [
            reduce(_product, (_power(box[i], n) for i, n in Counter(monomial).items()), (c, c))
            for monomial, c in terms.items()
        ]
    )


class Univariate:
    """A polynomial in one variable, of degree one or more, from its coefficients by degree."""

    def __init__(self, coefficients: Mapping[int, Any]) -> None:
        self._coefficients = coefficients
        self._degree = max(coefficients)

    def __add__(self, constant: End) -> "Univariate":
        return Univariate({**self._coefficients, 0: self._coefficients.get(0, 0) + constant})

    def __call__(self, x: End) -> End:
        if math.isinf(x):
            return (1 if self._coefficients[self._degree] > 0 else -1) * x**self._degree
        return sum(c * x**n for n, c in self._coefficients.items())

    def _roots(self, within: Range) -> list[Range]:
        """Narrow ranges that hold every real root in a range."""
        terms = {(n,): sympy.Rational(c) for n, c in self._coefficients.items()}
        poly = Poly.from_dict(terms, _VARIABLE, domain=sympy.QQ)
        # About the mean of the roots, their size is their spread.
        mean = -poly.nth(self._degree - 1) / (self._degree * poly.LC())
        poly = poly.shift(mean).monic()
        size = max(abs(float(c)) ** (1 / k) for k, c in enumerate(poly.all_coeffs()[1:], 1))
        found = [(sympy.S.Zero, sympy.S.Zero)]
        if not poly.is_monomial:
            width = _ROOT_WIDTH * sympy.Rational(size or 1)
            found = poly.sqf_part().intervals(eps=width, fast=True, sqf=True)
        ends = ((fraction(a + mean), fraction(b + mean)) for a, b in found)
        clipped = ((max(a, within[0]), min(b, within[1])) for a, b in ends)
        return [(a, b) for a, b in clipped if a <= b]

    def most(self, within: Range) -> End:
        """An upper bound on a range, which is the maximum up to the width of a root."""
        values = [self(end) for end in within]
        if self._degree > 1 and max(values) < math.inf:
            slope = {n - 1: n * c for n, c in self._coefficients.items() if n}
            for a, b in Univariate(slope)._roots(within):
                rise = enclose_terms({(0,) * n: c for n, c in slope.items()}, {0: (a, b)})[1]
                values.append(self(a) + max(rise, 0) * (b - a))
        return max(values)

    def where_nonnegative(self, within: Range) -> Range | None:
        """The hull of the points of a range at which it is nonnegative, or None if none is."""
        kept = [end for end in within if self(end) >= 0]
        if len(kept) < 2:
            kept += [end for root in self._roots(within) for end in root]
        return (min(kept), max(kept)) if kept else None
