"""The global minima of a model at many values of its parameters, with their derivatives."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from torchsparse.certified.moments.coercivity import reduce_program
from torchsparse.certified.moments.compiled import Compiled, Dual
from torchsparse.certified.moments.conic import ConicSolver
from torchsparse.certified.moments.program import ROUNDING
from torchsparse.certified.polynomial.descent import Descent, Polynomials, Stationary
from torchsparse.certified.polynomial.evidence import CLOSED, TIGHT, UNRESOLVED
from torchsparse.certified.polynomial.frames import Frame, natural_frame
from torchsparse.certified.polynomial.lifting import Lifting
from torchsparse.certified.polynomial.points import basin_depth
from torchsparse.certified.polynomial.ranges import feasible_box
from torchsparse.certified.polynomial.search import TOLERANCE, Search
from torchsparse.certified.polynomial.symbolic import Model, Terms, degree
from torchsparse.core.result import Status

# The multiple of the trace that a proof without a box sets aside; see `moments.coercivity`.
_TRACE_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Item:
    """One solve. ``x`` holds the unknowns and the moduli, and is NaN if there is no point.

    Attributes:
        slope: The gradient of the bound in the parameters.
        jacobian: That of ``x``, or None if it has none.
    """

    x: np.ndarray
    bound: float
    certified: bool
    slope: np.ndarray
    jacobian: np.ndarray | None


class Parametric:
    """A relaxation whose cost is a polynomial in the parameters, compiled once."""

    def __init__(self, model: Model, order: int | None, split: bool, settings: dict[str, Any]):
        # At values in general position no term cancels, so they show the structure of all items.
        random = np.random.default_rng(0)
        typical = random.uniform(1, 2, len(model.parameters))
        self.order = model.at(typical).checked_order(order)
        natural = natural_frame(model.at(typical))
        if (box := feasible_box(model.at(typical), natural)) is None:
            raise ValueError("no point meets the constraints; correct ge or eq")
        self._search = Search(box, self.order, split, True, ConicSolver(tol=TOLERANCE), random)
        self.model, self._proved = self._search.normalized(model, natural)
        self._box, self._frame = box, natural.fitted(box.low, box.high)
        self._scale = np.minimum(natural.radius / self._frame.radius, 1)
        # Inequalities of odd degree leave the highest moments free.
        boxed = any(degree(model.expand(g)) % 2 for g in model.constraints()[0])
        self._lifting = Lifting(self.model.at(typical), box, self._frame, self.order, split, boxed)
        self._descent = Descent(self.model, self._frame)

        costs, constant = self._costs()
        self._factors = Polynomials([*costs.values(), constant])
        program = self._lifting.program
        means = sparse.eye_array(program.size, format="csr")[list(costs)]
        self._reduced = None if box.finite.all() else reduce_program(program, means.sum(0))
        trace = np.zeros(program.size)
        if self._reduced:
            program, trace = self._reduced.program, self._reduced.trace
            means = means[:, self._reduced.used]
        self._compiled = Compiled(program, sparse.vstack([means, trace[None]], "csr"), settings)

    def _costs(self) -> tuple[dict[int, Terms], Terms]:
        """The cost of each moment that has one, and the constant, in the parameters alone."""
        size, frame = len(self.model.variables), self._frame
        costs: dict[int | None, Terms] = defaultdict(dict)
        for k, (numerator, _) in enumerate(self.model.fractions):
            for monomial, value in self.model.expand(numerator, frame.centre, frame.radius).items():
                own = tuple(i for i in monomial if i < size)
                moment = self._lifting.position(k, own) if own or k else None
                costs[moment][tuple(i - size for i in monomial[len(own) :])] = value
        return {i: terms for i, terms in costs.items() if i is not None}, costs[None]

    def __call__(self, values: np.ndarray, refine: bool) -> list[Item]:
        """Solve for ``(batch, parameters)``; with ``refine``, search on from uncertified items."""
        with np.errstate(over="ignore", invalid="ignore"):
            factors, errors = self._factors(values), ROUNDING * self._factors.sizes(values)
        if not np.isfinite(errors).all():
            raise ValueError("the objective overflows at these parameters; use smaller units")
        sizes = abs(factors[:, :-1]).max(1, initial=np.finfo(float).tiny)
        scaled = np.c_[factors[:, :-1] / sizes[:, None], np.full(len(values), -_TRACE_SHARE)]
        solutions, duals = self._compiled(scaled)
        items = []
        for i, (p, moments) in enumerate(zip(values, np.nan_to_num(solutions), strict=True)):
            bound = self._bound(scaled[i], errors[i, :-1] / sizes[i], duals[i])
            bound = sizes[i] * bound + factors[i, -1] - errors[i, -1]
            item = self._polished(p, moments, bound)
            items.append(self._refined(p, item) if refine and not item.certified else item)
        return items

    def _bound(self, factors: np.ndarray, errors: np.ndarray, dual: Dual) -> float:
        """The bound that a dual point proves, for factors that have these rounding errors."""
        program, means = self._compiled.program, self._compiled.means
        value, residual = program.certificate(factors @ means, *dual)
        residual += errors @ means[:-1]
        if not self._reduced:
            return value - residual.sum()
        return value if self._reduced.needed(residual) <= _TRACE_SHARE / 2 else -math.inf

    def _starts(self, moments: np.ndarray, p: np.ndarray) -> Iterator[np.ndarray]:
        """Points from which Newton's method may reach the minimiser, the cheapest first."""
        if self._reduced:
            moments = np.bincount(self._reduced.used, moments, self._lifting.program.size)
        random = np.random.default_rng(0)
        yield (mean := self._lifting.mean(moments))
        atoms, flat = self._lifting.points(moments, random)
        yield from atoms[:1] * flat
        yield self._descent(self._lifting.mean(moments, random), p)
        yield self._descent(mean, p)

    def _polished(self, p: np.ndarray, moments: np.ndarray, bound: float) -> Item:
        """The first point that the bound certifies, or else the lowest."""
        best, lowest, descent = None, math.inf, self._descent
        for start in self._starts(moments, p):
            point = descent.newton(start, p)
            z = (point.x - self._frame.centre) / self._frame.radius
            if not (point.solved and (value := descent.value(z, p)) < lowest):
                continue
            best, lowest, objective = point, float(value), value + descent.offset
            if self._proved and abs(objective - bound) <= CLOSED * abs(objective):
                depth = basin_depth(partial(self._rise, z, p), len(z))
                if objective - bound <= UNRESOLVED * depth:
                    return self._item(point, self._frame, bound, None)
        # The optimal moments are the gradient of the bound in the cost.
        slope = np.r_[(self._compiled.means @ moments)[:-1], 1] @ self._factors.jacobian(p)
        return self._item(best, self._frame, bound, slope if math.isfinite(bound) else 0 * p)

    def _rise(self, z: np.ndarray, p: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._descent.value(z + self._scale * steps, p) - self._descent.value(z, p)

    def _refined(self, p: np.ndarray, item: Item) -> Item:
        """The result of the whole search of ``minimize``, in frames that suit this item."""
        model = self.model.at(p)
        search = replace(self._search, random=np.random.default_rng(0))
        outcome = search(model, natural_frame(model), item.x)
        if outcome.status is Status.UNBOUNDED or math.isinf(outcome.value):
            return self._item(None, self._frame, item.bound, item.slope)
        frame = Frame(outcome.points[0], outcome.scale)
        descent = Descent(self.model, frame, tuple(p))
        point = descent.newton(frame.centre, 0 * p)
        before, after = descent.value(
            np.outer([0, 1], point.x - frame.centre) / frame.radius, 0 * p
        )
        if not (point.solved and after - before <= TIGHT * outcome.depth):
            point = replace(descent.newton(frame.centre, 0 * p, steps=0), solved=False)
        certified = self._proved and outcome.proved and outcome.status is Status.CONVERGED
        if certified and outcome.value - outcome.bound <= UNRESOLVED * outcome.depth:
            return self._item(point, frame, outcome.bound, None)
        return self._item(point, frame, item.bound, item.slope)

    def _item(
        self, point: Stationary | None, frame: Frame, bound: float, slope: np.ndarray | None
    ) -> Item:
        """No ``slope`` marks a certified bound, whose gradient is the objective's at the point."""
        size, certified = len(frame.centre), slope is None
        if point is None:
            assert slope is not None
            return Item(np.full(size, np.nan), bound, False, slope, np.zeros((size, len(slope))))
        moves = point.sensitivity()
        jacobian = None if moves is None else frame.radius[:, None] * moves
        x = point.x.clip(self._box.low, self._box.high)
        return Item(x, bound, certified, point.slope[size:] if slope is None else slope, jacobian)
