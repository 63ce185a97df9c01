"""The box that polynomial constraints confine their variables to."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import sympy
from numpy.polynomial import Polynomial
from scipy.optimize import linprog
from sympy import Expr, Symbol

from torchsparse.certified.polynomial.symbolic import Model

Range = tuple[float, float]
_LINE = (-math.inf, math.inf)


def enclose(polynomial: Expr, box: Mapping[Symbol, Range]) -> Range:
    """A range that holds all values of a polynomial on a box, by interval arithmetic."""
    if polynomial.is_number:
        return float(polynomial), float(polynomial)
    if polynomial.is_Symbol:
        return box[polynomial]
    if polynomial.is_Pow:
        low, high = enclose(polynomial.base, box)
        with np.errstate(over="ignore"):
            ends = (np.array([low, high]) ** int(polynomial.exp)).tolist()
        return 0.0 if polynomial.exp % 2 == 0 and low < 0 < high else min(ends), max(ends)
    ranges = [enclose(part, box) for part in polynomial.args]
    if polynomial.is_Add:
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)
    result = ranges[0]
    for factor in ranges[1:]:
        corners = [a * b if a and b else 0.0 for a in result for b in factor]
        result = min(corners), max(corners)
    return result


def _cuts(polynomial: Polynomial, low: float, high: float) -> list[float]:
    """The ends of a range, and every point in it where a polynomial may vanish."""
    return [low, *sorted(r for r in polynomial.roots().real.tolist() if low < r < high), high]


def _value(polynomial: Polynomial, x: float) -> float:
    if math.isfinite(x):
        return float(polynomial(x))
    return polynomial.coef[-1] * x ** polynomial.degree()


def _where_nonnegative(polynomial: Polynomial, within: Range) -> Range:
    """The hull of the points of a range at which a polynomial is nonnegative, if any."""
    cuts, size = _cuts(polynomial, *within), Polynomial(np.abs(polynomial.coef))
    kept = [x for x in cuts if math.isfinite(x) and polynomial(x) >= -1e-9 * size(abs(x))]
    for a, b in pairwise(cuts):
        if not _value(polynomial, (a + b) / 2) < 0:
            kept += [a, b]
    return (min(kept), max(kept)) if kept else within


class _Constraint:
    """An inequality as a constant, a polynomial in each variable, and the mixed terms."""

    def __init__(self, inequality: Expr) -> None:
        groups: dict[Symbol | None, list[Expr]] = defaultdict(list)
        for term in sympy.Add.make_args(inequality.expand()):
            groups[next(iter(term.free_symbols)) if len(term.free_symbols) == 1 else None] += [term]
        self.rest = sympy.Add(*groups.pop(None, []))
        self.own = {
            x: Polynomial(np.array(sympy.Poly(sympy.Add(*terms), x).all_coeffs()[::-1], float))
            for x, terms in groups.items()
        }

    def narrow(self, box: dict[Symbol, Range]) -> None:
        """Shrink each range to where its own part can make up for the best case of the rest."""
        most = {
            x: max(_value(part, at) for at in _cuts(part.deriv(), *box[x]))
            for x, part in self.own.items()
        }
        rest = enclose(self.rest, box)[1]
        for x, part in self.own.items():
            others = rest + sum(value for y, value in most.items() if y != x)
            if math.isfinite(others):
                box[x] = _where_nonnegative(part + others, box[x])


def _narrow_jointly(inequalities: Sequence[Expr], box: dict[Symbol, Range]) -> None:
    """Bound what no variable-by-variable argument can: tilted ellipsoids and polytopes."""
    linear = []
    for g in (g for g in inequalities if g.free_symbols):
        degree, own = sympy.total_degree(g), sorted(g.free_symbols, key=list(box).index)
        if degree == 1:
            linear.append(g)
        elif degree == 2:
            origin = dict.fromkeys(own, sympy.S.Zero)
            curvature = -np.array(sympy.hessian(g, own), float)
            slope = np.array([g.diff(x).xreplace(origin) for x in own], float)
            if np.linalg.eigvalsh(curvature)[0] > 1e-9 * abs(curvature).max():
                inverse = np.linalg.inv(curvature)
                peak = max(0.0, float(g.xreplace(origin)) + slope @ inverse @ slope / 2)
                radii = np.sqrt(2 * peak * inverse.diagonal())
                for x, centre, radius in zip(own, inverse @ slope, radii, strict=True):
                    box[x] = max(box[x][0], centre - radius), min(box[x][1], centre + radius)
    if not linear:
        return
    matrix, limits = sympy.linear_eq_to_matrix([-g.expand() for g in linear], list(box))
    rows, limits = np.array(matrix, float), np.array(limits, float).ravel()
    for x, direction in zip(list(box), np.eye(len(box)), strict=True):
        ends = list(box[x])
        for side, sign in enumerate((1, -1)):
            if math.isinf(ends[side]) and (rows @ direction).any():
                found = linprog(sign * direction, rows, limits, bounds=list(box.values()))
                ends[side] = sign * found.fun if found.status == 0 else ends[side]
        box[x] = ends[0], ends[1]


def find_box(model: Model) -> dict[Symbol, Range]:
    """A range for each variable, up to rounding; a side for which none is found is infinite."""
    inequalities = [*model.ge, *model.eq, *(-h for h in model.eq)]
    inequalities += [u + sign * v for u, v in model.moduli.items() for sign in (1, -1)]
    constraints = [_Constraint(g) for g in inequalities]
    box = dict.fromkeys(model.variables, _LINE)

    def propagate() -> int:
        """Narrow the box until no more sides become finite, and count those that are not."""
        before, infinite = math.inf, 2 * len(box) + 1
        while infinite < before:
            for constraint in constraints:
                constraint.narrow(box)
            for u, v in model.moduli.items():
                low, high = enclose(v, box)
                least, most = max(0.0, low, -high), max(-low, high)
                box[u] = max(box[u][0], least), min(box[u][1], most)
            before, infinite = infinite, int(np.isinf(list(box.values())).sum())
        return infinite

    if propagate():
        _narrow_jointly(inequalities, box)
        propagate()
    return box
