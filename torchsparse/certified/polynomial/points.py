"""Judges points in exact arithmetic: their value, their feasibility, and the scale about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.polynomial.polynomial import polyval

from torchsparse.certified.polynomial.ranges import Box
from torchsparse.certified.polynomial.symbolic import Model, Terms

# A point is feasible if a move of this share of the problem's scale would mend each constraint.
_FEASIBLE = 1e-9
_ROUNDING = 4 * np.finfo(float).eps
# A descent that ends beyond this has run away, and the powers of its point would overflow.
_FARTHEST = 1e30
# The distances, as shares of the scale, at which the walls of a basin are sampled.
_DISTANCES = np.exp2(np.arange(-40, 1) / 2)


@dataclass(frozen=True, eq=False)
class Point:
    """The unknowns and moduli ``x``, and the objective there: infinite if it is not feasible."""

    x: np.ndarray
    value: float


class _Exact:
    """A polynomial as a function of a list of fractions."""

    def __init__(self, terms: Terms) -> None:
        self._terms = [(c, [(i, n) for i, n in enumerate(e) if n]) for e, c in terms.items()]
        self.variables = {i for _, powers in self._terms for i, _ in powers}

    def __call__(self, x: Sequence[Fraction]) -> Fraction:
        values = (math.prod((x[i] ** n for i, n in powers), start=c) for c, powers in self._terms)
        return sum(values, Fraction(0))


class Judge:
    """Evaluates a model exactly.

    Args:
        model: The problem.
        box: The ranges of its variables.
        scale: The distance in each variable over which the problem changes.
    """

    def __init__(self, model: Model, box: Box, scale: np.ndarray) -> None:
        self._model, self._box, self.scale = model, box, scale
        self._ratios = [(model.polynomial, model.polynomial**0), *model.ratios]
        self._p, self._q, self._ge, self._eq, self._inside = (
            [_Exact(model.expand(e)) for e in group]
            for group in (
                *zip(*self._ratios, strict=True),
                model.ge,
                model.eq,
                model.moduli.values(),
            )
        )

    def __call__(self, x: np.ndarray) -> Point:
        """The point with the unknowns of ``x``, moved into the box, and the moduli they imply."""
        x = x.clip(self._box.low, self._box.high)
        if not abs(x).max() < _FARTHEST:
            return Point(np.nan_to_num(x).clip(-_FARTHEST, _FARTHEST), math.inf)
        exact = [Fraction(value) for value in x.tolist()]
        for i, inside in enumerate(self._inside, len(self._model.unknowns)):
            exact[i] = abs(inside(exact))
        x = np.array(exact, float)
        reach = _FEASIBLE * self.scale + _ROUNDING * abs(x)

        def mendable(g: _Exact, violation: Fraction) -> bool:
            if violation <= 0:
                return True
            moves = (
                [*exact[:i], exact[i] + Fraction(reach[i]), *exact[i + 1 :]] for i in g.variables
            )
            here = g(exact)
            return violation <= sum(abs(g(moved) - here) for moved in moves)

        if not all(mendable(g, -g(exact)) for g in self._ge):
            return Point(x, math.inf)
        if not all(mendable(h, abs(h(exact))) for h in self._eq):
            return Point(x, math.inf)
        try:
            return Point(
                x, float(sum(p(exact) / q(exact) for p, q in zip(self._p, self._q, strict=True)))
            )
        except (ZeroDivisionError, OverflowError):
            return Point(x, math.inf)

    def depths(self, x: np.ndarray) -> np.ndarray:
        """How much the objective changes along each axis that it depends on, from a minimiser.

        The change is taken up to the nearest ridge, and at most one ``scale`` away. It is the
        objective's own unit there, whatever its value is.
        """
        steps = np.stack([_DISTANCES, -_DISTANCES])
        rises = np.zeros((len(x), *steps.shape))
        for ratio in self._ratios:
            p, q = (_along_axes(self._model.expand(e, x, self.scale), len(x)) for e in ratio)
            width = max(p.shape[1], q.shape[1])
            p, q = (np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in (p, q))
            change = p - q * (p[:, :1] / q[:, :1])
            change[:, 0] = 0
            with np.errstate(all="ignore"):
                rises += polyval(steps, change.T) / polyval(steps, q.T)
        ridge = (rises > 0) & (np.diff(rises, append=np.inf) < 0)
        ridge[..., -1] = True
        depths = abs(np.take_along_axis(rises, ridge.argmax(-1)[..., None], -1)).min((1, 2))
        return depths[np.isfinite(depths) & (depths > 0)]


def _along_axes(terms: Terms, size: int) -> np.ndarray:
    """The coefficients ``(variables, degree + 1)`` of a polynomial along each axis."""
    table = np.zeros((size, 1 + max(map(sum, terms), default=0)))
    for exponent, coefficient in terms.items():
        table[np.array(exponent) == sum(exponent), sum(exponent)] = coefficient
    return table
