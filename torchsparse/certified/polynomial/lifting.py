"""The sparse moment relaxation of a general rational model."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from fractions import Fraction

import numpy as np
import sympy

from torchsparse.certified.moments.measures import Measure, Mixture, Polynomial, hankel, monomials
from torchsparse.certified.moments.program import Builder, Term, check_size
from torchsparse.certified.polynomial.cliques import find_cliques
from torchsparse.certified.polynomial.extraction import atoms, glue
from torchsparse.certified.polynomial.frames import Frame
from torchsparse.certified.polynomial.intervals import round_down
from torchsparse.certified.polynomial.ranges import Box
from torchsparse.certified.polynomial.symbolic import Model, Monomial, Terms

# The least and the most that a restart scatters about the first moments, in the frame's units.
_SCATTER = (1e-3, 1.0)


class Lifting:
    """One measure for each clique, and one more for each ratio, tied to its clique's.

    Args:
        model: The problem, with every denominator at least one on the feasible set.
        box: The variables' ranges.
        frame: The variables in which moments are taken.
        order: The order of the relaxation.
        sparse: Whether to split the variables into cliques.
        boxed: Whether to state every finite range as a constraint. Otherwise that is done only in
            cliques that miss one of the variable's own constraints.
    """

    def __init__(
        self,
        model: Model,
        box: Box,
        frame: Frame,
        order: int,
        sparse: bool,
        boxed: bool = False,
    ) -> None:
        self._variables, self._frame = model.variables, frame

        def framed(expression: sympy.Expr) -> Terms:
            return model.expand(expression, frame.centre, frame.radius)

        # The objective is shared among the cliques after the change of variables. Before it, the
        # terms of different cliques could be huge and cancel.
        polynomial = framed(model.polynomial)
        self._offset = polynomial.pop((), Fraction(0))
        ratios = [(framed(p), framed(q)) for p, q in model.ratios]
        # In a narrow frame a ratio is mostly its value at the centre, which would set the accuracy.
        for k, (p, q) in enumerate(ratios):
            centre = p.get((), 0) / max(q.get((), 0), 1)
            rest = p | {monomial: p.get(monomial, 0) - centre * c for monomial, c in q.items()}
            if max(map(abs, rest.values())) < max(map(abs, p.values()), default=0):
                ratios[k], self._offset = (rest, q), self._offset + centre
        ge, eq = ([framed(g) for g in group] for group in model.constraints())
        supports = [*map(_support, (*ge, *eq)), *polynomial, *(_support(*pq) for pq in ratios)]
        count = len(model.variables)
        cliques = find_cliques(count, supports if sparse else [range(count)])
        self._holders: dict[int, set[int]] = defaultdict(set)
        for c, (clique, _) in enumerate(cliques):
            for i in clique:
                self._holders[i].add(c)
        above, zero, divided = (defaultdict[int, list](list) for _ in range(3))
        whole: dict[int, set[int]] = {i: set(holders) for i, holders in self._holders.items()}
        for group, places in ((ge, above), (eq, zero)):
            for g, support in zip(group, map(_support, group), strict=True):
                for c in (holders := self._holding(support)):
                    places[c].append(g)
                for i in support:
                    whole[i] &= holders
        for k, pq in enumerate(ratios):
            divided[min(self._holding(_support(*pq)))].append(k)
        sizes = []
        for c, (clique, _) in enumerate(cliques):
            copies, side = 1 + len(divided[c]), len(clique)
            sizes += [(side, order, copies), (side, order - 1, copies * len(above[c]))]
        other = "couple fewer variables in each term and constraint" if sparse else "set sparse"
        check_size(sizes, f"lower the order, or {other}")

        builder = Builder()
        one: Terms = {(): 1}
        self._cliques: list[list[Term]] = []
        self._ratios: dict[int, Term] = {}
        for c, (clique, parent) in enumerate(cliques):
            for i in (i for i in clique if (boxed or c not in whole[i]) and box.finite[i]):
                x, (low, high) = model.variables[i], map(sympy.Rational, box[i])
                above[c].append(framed((x - low) * (high - x)))
            limits = [[_restrict(g, clique) for g in group[c]] for group in (above, zero)]
            placed = []
            for q in [one, *(ratios[k][1] for k in divided[c])]:
                measure = Measure(len(clique), order, _restrict(q, clique), *limits)
                placed.append(builder.add(Mixture(measure), clique))
            for k, term in zip(divided[c], placed[1:], strict=True):
                builder.link(placed[0], term)
                self._ratios[k + 1] = term
            if parent is not None:
                builder.link(self._cliques[parent][0], placed[0])
            self._cliques.append(placed)
        self.program = builder.finish()
        self.cost = np.zeros(self.program.size)
        for k, numerator in enumerate([polynomial, *(p for p, _ in ratios)]):
            for monomial, value in numerator.items():
                self.cost[self.position(k, monomial)] = value

    def _holding(self, support: Collection[int]) -> set[int]:
        """The cliques that hold all of some variables."""
        return set.intersection(*(self._holders[i] for i in support or [0]))

    def position(self, k: int, monomial: Monomial) -> int:
        """The moment that is the mean of a monomial over the denominator of fraction ``k``."""
        term = self._ratios[k] if k else self._cliques[min(self._holding(monomial))][0]
        positions = monomials(len(term.variables), 2 * term.mixture.pieces[0].order)
        return term.start + positions[tuple(map(monomial.count, term.variables))]

    def restore(self, bound: float) -> float:
        """A bound on the objective from one on ``cost``, which leaves the constant term out."""
        return round_down(Fraction(bound) + self._offset) if math.isfinite(bound) else bound

    @property
    def cliques(self) -> list[tuple[int, ...]]:
        """The variables of each clique."""
        return [terms[0].variables for terms in self._cliques]

    def points(self, moments: np.ndarray, random: np.random.Generator) -> tuple[list, bool]:
        """The atoms and True if every clique passes the rank test; else first moments fill in."""
        parts, flat = [], True
        for terms in self._cliques:
            found = (atoms(t.mixture.pieces[0], moments[t.start :], random) for t in terms)
            points = next((points for points in found if points is not None), None)
            flat &= points is not None
            parts.append(
                (terms[0].variables, _spread(terms, moments)[0] if points is None else points)
            )
        wholes = glue(len(self._variables), parts)
        return [self._frame.centre + self._frame.radius * z for z in wholes], flat

    def mean(self, moments: np.ndarray, random: np.random.Generator | None = None) -> np.ndarray:
        """The first moments or, with ``random``, a point scattered about them by the second."""
        z = np.zeros(len(self._variables))
        for terms in self._cliques:
            mean, deviation = _spread(terms, moments)
            drawn = random.normal(mean[0], deviation.clip(*_SCATTER)) if random else mean[0]
            z[list(terms[0].variables)] = drawn
        return self._frame.centre + self._frame.radius * z


def _support(*polynomials: Terms) -> set[int]:
    return {i for polynomial in polynomials for monomial in polynomial for i in monomial}


def _restrict(polynomial: Terms, clique: Sequence[int]) -> Polynomial:
    """A polynomial by its exponents in a clique's variables."""
    return {tuple(map(monomial.count, clique)): value for monomial, value in polynomial.items()}


def _spread(terms: list[Term], moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean ``(1, variables)`` and the standard deviations of a clique's measure."""
    matrix = moments[terms[0].start + hankel(len(terms[0].variables), 1)]
    mean = matrix[:1, 1:]
    return mean, np.sqrt((matrix.diagonal()[1:] - mean[0] ** 2).clip(min=0))
