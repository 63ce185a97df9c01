"""Truncated moment sequences, and the linear maps on them that a relaxation is built from.

Equation numbers are those of Castella, Pesquet and Marmin (2019).
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

Exponent = tuple[int, ...]
# Coefficients by exponent. The elements of sympy's polynomial rings are such mappings.
Polynomial = Mapping[Exponent, Any]


def degree(polynomial: Polynomial) -> int:
    """The total degree."""
    return max(map(sum, polynomial), default=0)


def half_degree(polynomial: Polynomial) -> int:
    """The lowest order whose moments can integrate the polynomial."""
    return (degree(polynomial) + 1) // 2


@cache
def monomials(size: int, most: int) -> Mapping[Exponent, int]:
    """The position of each monomial of degree at most ``most``; lower degrees come first."""
    exponents = (
        tuple(factors.count(variable) for variable in range(size))
        for total in range(most + 1)
        for factors in combinations_with_replacement(range(size), total)
    )
    return {exponent: position for position, exponent in enumerate(exponents)}


def product(first: Exponent, second: Exponent) -> Exponent:
    """The exponent of the product of two monomials."""
    return tuple(a + b for a, b in zip(first, second, strict=True))


@cache
def hankel(size: int, order: int) -> np.ndarray:
    """The position of the moment ``α + β`` in each entry of the moment matrix (15)."""
    basis, position = monomials(size, order), monomials(size, 2 * order)
    return np.array([[position[product(a, b)] for b in basis] for a in basis])


class Measure:
    """The moments, up to degree ``2 order``, of ``μ / q`` for a measure ``μ`` of mass at most one.

    Args:
        size: The number of variables.
        order: The order ``k`` of the relaxation.
        denominator: ``q``, scaled to be at least one on the support. Every moment then lies in
            ``[-1, 1]`` if every variable does, which is what the lower bound relies on.
        ge: Polynomials that are nonnegative on the support.
        eq: Polynomials that vanish there.
    """

    def __init__(
        self,
        size: int,
        order: int,
        denominator: Polynomial,
        ge: Sequence[Polynomial] = (),
        eq: Sequence[Polynomial] = (),
    ) -> None:
        self.size, self.order = size, order
        self.denominator, self.ge, self.eq = denominator, ge, eq
        self.count = comb(size + 2 * order, size)

    def integrals(
        self, polynomial: Polynomial, powers: Sequence[Exponent] = ()
    ) -> sparse.csr_array:
        """One row ``L(x^α p)`` (13) for each ``α`` in ``powers``, by default only ``L(p)``."""
        powers = powers or [(0,) * self.size]
        position = monomials(self.size, 2 * self.order)
        columns = [position[product(power, term)] for power in powers for term in polynomial]
        values = np.tile([float(value) for value in polynomial.values()], len(powers))
        starts = np.arange(len(powers) + 1) * len(polynomial)
        return sparse.csr_array((values, columns, starts), shape=(len(powers), self.count))

    def _multiples(self, polynomial: Polynomial, most: int) -> sparse.csr_array:
        # A constraint's scale is free, and solvers do best when all have the same.
        largest = max(abs(float(value)) for value in polynomial.values())
        return self.integrals(polynomial, list(monomials(self.size, most))) / largest

    @cached_property
    def matrices(self) -> list[tuple[int, sparse.coo_array]]:
        """The side and the flattened entries of the moment (15) and localising (17) matrices."""
        found = []
        for polynomial in ({(0,) * self.size: 1}, *self.ge):
            order = self.order - half_degree(polynomial)
            layout = hankel(self.size, order)
            entries = self._multiples(polynomial, 2 * order)[layout.ravel()]
            found.append((len(layout), entries.tocoo()))
        return found

    @cached_property
    def vanishing(self) -> list[sparse.coo_array]:
        """The rows ``L(x^α h)``, which are zero for each equality ``h``."""
        return [self._multiples(h, 2 * self.order - degree(h)).tocoo() for h in self.eq]


class Mixture:
    """A probability measure shared among the pieces of a piecewise rational function.

    A modulus ``|v|`` has the two pieces ``v ≥ 0`` and ``v ≤ 0``; a plain ratio has one. The moments
    of the pieces are stored one after the other.
    """

    def __init__(self, *pieces: Measure) -> None:
        self.pieces = pieces
        self.size = pieces[0].size
        self.count = sum(piece.count for piece in pieces)
        # The highest degree of the moments of μ itself that the pieces determine.
        self.reach = min(2 * piece.order - degree(piece.denominator) for piece in pieces)
        self._marginals: dict[tuple[tuple[int, ...], int], sparse.coo_array] = {}

    def expectation(self, *numerators: Polynomial) -> sparse.coo_array:
        """The row giving the mean of the function that equals ``p / q`` on each piece."""
        rows = [piece.integrals(p) for piece, p in zip(self.pieces, numerators, strict=True)]
        return sparse.hstack(rows, format="coo")

    def marginal(self, variables: tuple[int, ...], most: int) -> sparse.coo_array:
        """The rows ``L(x^α q)``: the moments of ``μ`` in some variables, starting with its mass."""
        if (variables, most) not in self._marginals:
            places = [dict(zip(variables, a, strict=True)) for a in monomials(len(variables), most)]
            powers = [tuple(place.get(i, 0) for i in range(self.size)) for place in places]
            rows = [piece.integrals(piece.denominator, powers) for piece in self.pieces]
            self._marginals[variables, most] = sparse.hstack(rows, format="coo")
        return self._marginals[variables, most]
