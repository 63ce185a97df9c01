"""The sparse moment relaxation of a general rational model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.polys.rings import ring

from torchsparse.certified.moments.measures import Measure, Mixture, hankel
from torchsparse.certified.moments.program import Builder, Term, check_size
from torchsparse.certified.polynomial.cliques import find_cliques
from torchsparse.certified.polynomial.extraction import atoms, glue
from torchsparse.certified.polynomial.ranges import Range
from torchsparse.certified.polynomial.symbolic import Model


@dataclass(frozen=True, eq=False)
class Frame:
    """The change of variables ``x = centre + radius z``."""

    centre: np.ndarray
    radius: np.ndarray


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
        box: Mapping[Symbol, Range],
        frame: Frame,
        order: int,
        sparse: bool,
        boxed: bool = False,
    ) -> None:
        self._variables, self._frame = model.variables, frame
        self._place = {x: i for i, x in enumerate(model.variables)}
        ge, eq = ([(e, self._support(e)) for e in group] for group in model.constraints())
        parts = [(term, sympy.S.One) for term in sympy.Add.make_args(model.polynomial)]
        terms = [(p, q, self._support(p) | self._support(q)) for p, q in (*parts, *model.ratios)]
        supports = [item[-1] for item in (*ge, *eq, *terms)]
        count = len(model.variables)
        cliques = find_cliques(count, supports if sparse else [range(count)])
        homes: list[list[tuple[Expr, Expr]]] = [[] for _ in cliques]
        for p, q, support in terms:
            home = next(i for i, (clique, _) in enumerate(cliques) if support.issubset(clique))
            homes[home].append((p, q))
        sizes = []
        for (clique, _), own in zip(cliques, homes, strict=True):
            copies, inside = 1 + sum(q != 1 for _, q in own), sum(s <= {*clique} for _, s in ge)
            sizes += [(len(clique), order, copies), (len(clique), order - 1, copies * inside)]
        other = "couple fewer variables in each term and constraint" if sparse else "set sparse"
        check_size(sizes, f"lower the order, or {other}")

        builder, costs = Builder(), []
        self._cliques: list[list[Term]] = []
        for (clique, parent), own in zip(cliques, homes, strict=True):
            local = self._converter(clique)
            above, zero = ([local(e) for e, s in group if s <= {*clique}] for group in (ge, eq))
            cut = set().union(*(s for _, s in (*ge, *eq) if not s <= {*clique}))
            for x in (model.variables[i] for i in clique if boxed or i in cut):
                if np.isfinite(box[x]).all():
                    low, high = map(sympy.Rational, box[x])
                    above.append(local((x - low) * (high - x)))
            polynomial = sympy.Add(*(p for p, q in own if q == 1))
            placed = []
            for p, q in [(polynomial, sympy.S.One), *((p, q) for p, q in own if q != 1)]:
                mixture = Mixture(Measure(len(clique), order, local(q), above, zero))
                placed.append(builder.add(mixture, clique))
                costs.append(mixture.expectation(local(p)).toarray()[0])
            for term in placed[1:]:
                builder.link(placed[0], term)
            if parent is not None:
                builder.link(self._cliques[parent][0], placed[0])
            self._cliques.append(placed)
        self.program, self.cost = builder.finish(), np.concatenate(costs)

    def _support(self, expression: Expr) -> set[int]:
        return {self._place[x] for x in expression.free_symbols}

    def _converter(self, clique: Sequence[int]) -> Any:
        """The function that writes an expression as a polynomial in a clique's scaled variables."""
        own = [self._variables[i] for i in clique]
        polynomials = ring(own, sympy.QQ)[0]
        centre, radius = (
            v[list(clique)].tolist() for v in (self._frame.centre, self._frame.radius)
        )
        change = {
            x: sympy.Rational(c) + sympy.Rational(r) * x
            for x, c, r in zip(own, centre, radius, strict=True)
        }
        return lambda expression: polynomials.from_expr(expression.xreplace(change))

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
            z[list(terms[0].variables)] = random.normal(mean[0], deviation.clip(1e-3, 1))
        return self._frame.centre + self._frame.radius * z


def _spread(terms: list[Term], moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean ``(1, variables)`` and the standard deviations of a clique's measure."""
    matrix = moments[terms[0].start + hankel(len(terms[0].variables), 1)]
    mean = matrix[:1, 1:]
    return mean, np.sqrt((matrix.diagonal()[1:] - mean[0] ** 2).clip(min=0))
