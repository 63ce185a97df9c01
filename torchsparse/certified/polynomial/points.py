"""Judges points in exact arithmetic: their value, their feasibility, and the scale about them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from torchsparse.certified.polynomial.descent import Polynomials
from torchsparse.certified.polynomial.ranges import Box
from torchsparse.certified.polynomial.symbolic import Model, Terms

# A point is feasible if a move of this share of the problem's scale would mend each constraint.
_FEASIBLE = 1e-9
_ROUNDING = 4 * np.finfo(float).eps
# A descent that ends beyond this has run away, and the powers of its point would overflow.
_FARTHEST = 1e30
# The distances, as shares of the scale, at which the walls of a basin are sampled, and along how
# many lines.
_DISTANCES, _LINES = np.exp2(np.arange(-40, 1) / 2), 5


@dataclass(frozen=True, eq=False)
class Point:
    """The unknowns and moduli ``x``, and the objective there: infinite if it is not feasible."""

    x: np.ndarray
    value: float


class _Exact:
    """A polynomial as a function of a list of fractions."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self.variables = terms, set().union(*terms)

    def __call__(self, x: Sequence[Fraction]) -> Fraction:
        values = (math.prod((x[i] for i in m), start=c) for m, c in self._terms.items())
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
        self._p, self._q, self._ge, self._eq, self._inside = (
            [_Exact(model.expand(e)) for e in group]
            for group in (
                *zip(*model.fractions, strict=True),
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
        reach = self._reach(x)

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

    def _reach(self, x: np.ndarray) -> np.ndarray:
        return _FEASIBLE * self.scale + _ROUNDING * abs(x)

    def basin(self, x: np.ndarray) -> tuple[float, float]:
        """The depth of the basin at a minimiser, and the uncertainty of the objective there.

        The second is the change in the objective over a move within the tolerance of feasibility.
        """
        sides = zip(*self._model.fractions, strict=True)
        above, below = ([self._model.expand(e, x, self.scale) for e in side] for side in sides)
        # The value at x is taken out exactly, so that small changes do not cancel against it.
        for top, bottom in zip(above, below, strict=True):
            value = top.get((), 0) / bottom[()]
            top |= {m: top.get(m, 0) - value * c for m, c in bottom.items()}
        p, q = Polynomials(above), Polynomials(below)

        def rise(steps: np.ndarray) -> np.ndarray:
            return (p(steps) / q(steps)).sum(-1)

        moves = _directions(len(x)) * self._reach(x) / self.scale
        return basin_depth(rise, len(x)), float(abs(rise(moves)).max())


def _directions(size: int) -> np.ndarray:
    """Both ways ``(2, lines, size)`` along fixed lines, which no problem has reason to favour."""
    random = np.random.default_rng(0)
    lines = random.uniform(0.5, 1, (_LINES, size)) * random.choice([-1, 1], (_LINES, size))
    return np.stack([lines, -lines])


def basin_depth(rise: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """The objective's own unit at a minimiser, from its ``rise`` over steps ``(..., size)``.

    It is the median change along a few lines, up to the nearest ridge and at most one unit away.
    The lines are oblique, since an objective may be level along every axis, as ``(x y)²`` is.
    """
    with np.errstate(all="ignore"):
        rises = rise(_DISTANCES[:, None] * _directions(size)[..., None, :])
        ridge = (rises > 0) & (np.diff(rises, append=np.inf) < 0)
    ridge[..., -1] = True
    depths = abs(np.take_along_axis(rises, ridge.argmax(-1)[..., None], -1)).min((0, 2))
    depths = depths[np.isfinite(depths) & (depths > 0)]
    return float(np.median(depths)) if depths.size else 1.0
