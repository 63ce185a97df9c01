"""The sparse moment relaxation of a general rational model."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import sympy

from torchsparse.certified.moments.measures import Measure, Mixture, hankel
from torchsparse.certified.moments.program import Builder, Term, check_size
from torchsparse.certified.polynomial.cliques import find_cliques
from torchsparse.certified.polynomial.extraction import atoms, glue
from torchsparse.certified.polynomial.frames import Frame
from torchsparse.certified.polynomial.intervals import round_down
from torchsparse.certified.polynomial.ranges import Box
from torchsparse.certified.polynomial.symbolic import Model, Terms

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
        polynomial, constant = framed(model.polynomial), (0,) * len(model.variables)
        self._offset = polynomial.pop(constant, Fraction(0))
        one: Terms = {constant: 1}
        ge, eq = ([(p, _support(p)) for p in map(framed, group)] for group in model.constraints())
        parts = [({exponent: value}, one) for exponent, value in polynomial.items()]
        parts += [(framed(p), framed(q)) for p, q in model.ratios]
        terms = [(p, q, _support(p) | _support(q)) for p, q in parts]
        supports = [s for _, s in (*ge, *eq)] + [s for _, _, s in terms]
        count = len(model.variables)
        cliques = find_cliques(count, supports if sparse else [range(count)])
        homes: list[list[tuple[Terms, Terms]]] = [[] for _ in cliques]
        for p, q, support in terms:
            home = next(i for i, (clique, _) in enumerate(cliques) if support.issubset(clique))
            homes[home].append((p, q))
        sizes = []
        for (clique, _), own in zip(cliques, homes, strict=True):
            copies, inside = (
                1 + sum(q is not one for _, q in own),
                sum(s <= {*clique} for _, s in ge),
            )
            sizes += [(len(clique), order, copies), (len(clique), order - 1, copies * inside)]
        other = "couple fewer variables in each term and constraint" if sparse else "set sparse"
        check_size(sizes, f"lower the order, or {other}")

        builder, costs = Builder(), []
        self._cliques: list[list[Term]] = []
        for (clique, parent), own in zip(cliques, homes, strict=True):
            above, zero = ([p for p, s in group if s <= {*clique}] for group in (ge, eq))
            cut = set().union(*(s for _, s in (*ge, *eq) if not s <= {*clique}))
            for i in (i for i in clique if (boxed or i in cut) and box.finite[i]):
                x, (low, high) = model.variables[i], map(sympy.Rational, box[i])
                above.append(framed((x - low) * (high - x)))
            above, zero = ([_restrict(p, clique) for p in group] for group in (above, zero))
            polynomial = {e: value for p, q in own if q is one for e, value in p.items()}
            placed = []
            for p, q in [(polynomial, one), *((p, q) for p, q in own if q is not one)]:
                mixture = Mixture(Measure(len(clique), order, _restrict(q, clique), above, zero))
                placed.append(builder.add(mixture, clique))
                costs.append(mixture.expectation(_restrict(p, clique)).toarray()[0])
            for term in placed[1:]:
                builder.link(placed[0], term)
            if parent is not None:
                builder.link(self._cliques[parent][0], placed[0])
            self._cliques.append(placed)
        self.program, self.cost = builder.finish(), np.concatenate(costs)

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

    def sample(self, moments: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A point scattered about the first moments by the second."""
        z = np.zeros(len(self._variables))
        for terms in self._cliques:
            mean, deviation = _spread(terms, moments)
            z[list(terms[0].variables)] = random.normal(mean[0], deviation.clip(*_SCATTER))
        return self._frame.centre + self._frame.radius * z


def _support(polynomial: Terms) -> set[int]:
    return {i for exponent in polynomial for i, power in enumerate(exponent) if power}


def _restrict(polynomial: Terms, clique: Sequence[int]) -> Terms:
    """A polynomial in a clique's variables alone."""
    return {tuple(exponent[i] for i in clique): value for exponent, value in polynomial.items()}


def _spread(terms: list[Term], moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean ``(1, variables)`` and the standard deviations of a clique's measure."""
    matrix = moments[terms[0].start + hankel(len(terms[0].variables), 1)]
    mean = matrix[:1, 1:]
    return mean, np.sqrt((matrix.diagonal()[1:] - mean[0] ** 2).clip(min=0))
