"""``min ||y - Hx||²_W + λ ||x||₁`` within bounds, for one trace, with its duality gap."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchsparse.core.cost import Fit, Prior
from torchsparse.core.loss import LEAST_SQUARES
from torchsparse.core.problem import Problem
from torchsparse.deconvolution.filters import RIDGE, Exponential, Filter, Solve, Taps
from torchsparse.penalties import L1
from torchsparse.solvers.automatic import best_solver
from torchsparse.solvers.convex.duality import lower_bound

#: Complementarity, beside the objective, at which the iteration ends: for an answer, and for a
#: support that only guides an estimate.
EXACT, ROUGH = 1e-11, 1e-4
_MOST_ITERATIONS = 80
# Pivoting that has not ended after this many iterations is cycling.
_MOST_EXCHANGES = 60
# The share of a rough support that may still be wrong.
_UNSETTLED = 0.02
# The share of the way to the boundary that a step may go.
_STEP = 0.995
# An objective below this share of the data's energy is an exact fit.
ROUNDING = 1e-14


def _row(values: np.ndarray | float) -> np.ndarray:
    return np.ascontiguousarray(values, float).reshape(1, -1)


@dataclass(frozen=True, eq=False)
class Lasso:
    """The problem. ``y`` is zero where unobserved, and a bound may be infinite."""

    filter: Filter
    y: np.ndarray
    weight: float | np.ndarray
    low: float
    high: float

    def objective(self, x: np.ndarray) -> float:
        """The value at ``x``."""
        return float(
            self.filter.weights @ (self.y - self.filter(x)) ** 2 + (self.weight * abs(x)).sum()
        )

    def _quick_bound(self, x: np.ndarray) -> float:
        """The compiled duality bound, which is tight at an exact minimiser."""
        from torchsparse.solvers.convex.coordinate.kernels import assess

        h, found = self.filter, np.empty((4, 1))
        weighted = h.weights * (residual := self.y - h(x))
        constants = (np.full((1, len(x)), v, float) for v in (self.weight / 2, self.low, self.high))
        state = _row(x), _row(h.adjoint(weighted)), np.array([weighted @ residual])
        norms = np.full(len(x), math.sqrt(h.energy * h.weights.max()))
        assess(*state, *constants, norms, np.empty((1, len(x))), found)
        return float(found[2, 0])

    def lower_bound(self, x: np.ndarray) -> float:
        """The dual's value at the weighted residual of ``x``, once that is made feasible."""
        if (quick := self._quick_bound(x)) >= (1 - EXACT) * self.objective(x):
            return quick
        h, output = self.filter, self.filter(x)
        p = 2 * h.weights * (output - self.y)
        if math.isinf(self.low) != math.isinf(self.high):
            # Scaling cannot help a weight of zero. A response of one sign allows a shift instead.
            sign, mass = 1 if math.isinf(self.high) else -1, h.adjoint(h.weights)
            excess = -sign * h.adjoint(p) - self.weight + ROUNDING * abs(h.adjoint(abs(p)))
            if (over := excess > 0).any() and (mass >= 0).all() and (mass[over] > 0).all():
                p += sign * (excess[over] / mass[over]).max() * h.weights
        arrays = self.y, h.weights, self.weight, self.low, self.high, output, p, x, -h.adjoint(p)
        y, weights, weight, low, high, r, dual, *own = (torch.from_numpy(_row(v)) for v in arrays)
        fit, prior = Fit(LEAST_SQUARES, y, weights), Prior(L1(weight), (low, high))
        return max(quick, lower_bound([(fit, r, dual)], prior, *own).value.item())

    def solve(self, tol: float = EXACT, guess: np.ndarray | None = None) -> tuple[np.ndarray, int]:
        """The minimiser, with exact zeros, and the iterations. ``guess`` is a likely support."""
        size = abs(self.y).max() or 1.0
        unit = Lasso(
            self.filter, self.y / size, *(v / size for v in (self.weight, self.low, self.high))
        )
        x, iterations = unit._solve(tol, guess)
        scaled = size * x + 0.0
        scaled[x >= unit.high], scaled[x <= unit.low] = self.high + 0.0, self.low + 0.0
        return scaled, iterations

    def _solve(self, tol: float, guess: np.ndarray | None) -> tuple[np.ndarray, int]:
        h = self.filter
        if isinstance(h, Exponential) and 0 in (self.low, self.high):
            x, iterations = self._of_one_sign(h, tol, guess)
            if iterations and self.low <= x.min() and x.max() <= self.high:
                return x, iterations
        resting = np.full(len(self.y), min(max(0.0, self.low), self.high))
        if self._quick_bound(resting) >= (1 - ROUNDING) * self.objective(resting):
            return resting, 0
        if isinstance(h, Taps) and not h.direct:
            return self._iterate(h)
        return _InteriorPoint(self).run(tol)

    def _of_one_sign(
        self, h: Exponential, tol: float, guess: np.ndarray | None
    ) -> tuple[np.ndarray, int]:
        """The minimiser without the other bound, by active sets; no iteration means failure."""
        from torchsparse.deconvolution.recursions import exchange, pool_adjacent_violators

        sign, costs = 1.0 if self.low == 0 else -1.0, self.weight + np.zeros(len(self.y))
        y = sign * self.y
        if len(h.times) == 1:
            return sign * pool_adjacent_violators(y, h.weights, h.poles[0], costs), 1
        if guess is None:
            guess = np.zeros(len(y), bool)
        allowed = _UNSETTLED if tol >= ROUGH else 0.0
        x, iterations = exchange(
            y, h.weights, costs, *h.coefficients, RIDGE * h.energy, guess, allowed, _MOST_EXCHANGES
        )
        return sign * x, iterations

    def _iterate(self, h: Taps) -> tuple[np.ndarray, int]:
        y, weights = (torch.from_numpy(v)[None] for v in (self.y, self.filter.weights))
        problem = Problem(
            h.operator(),
            y,
            L1(y.new_tensor(self.weight)),
            weights=weights,
            bounds=(self.low, self.high),
        )
        result = best_solver(problem).run(problem, None)  # the caller judges by the gap, and warns
        return result.x[0].numpy(), int(result.iterations[0])


class _InteriorPoint:
    """Mehrotra's predictor-corrector method on ``x = u₊ - u₋``, each part within its own box.

    The constraints are ``slack = incidence @ u - limits ≥ 0``, with the multipliers ``z``. Each
    iteration factorises ``HᵀWH`` plus a diagonal once, so their number hardly depends on the
    conditioning of the filter.
    """

    def __init__(self, lasso: Lasso) -> None:
        self.lasso, h = lasso, lasso.filter
        sides = [(1.0, lasso.low, lasso.high), (-1.0, -lasso.high, -lasso.low)]
        parts = np.array([(sign, max(low, 0.0), high) for sign, low, high in sides if high > 0])
        self.signs, self.floors, self.ceilings = parts.T[..., None]
        capped = np.isfinite(parts[:, 2])
        self.incidence = np.r_[np.eye(len(parts)), -np.eye(len(parts))[capped]]
        limits = np.r_[self.floors, -self.ceilings[capped]]
        # The start explains about as much as there is, spread evenly over the samples.
        size = abs(lasso.y).mean() / math.sqrt(h.energy * h.duration) or 1.0
        first = self.floors + np.minimum(size, (self.ceilings - self.floors) / 2)
        self.u = np.repeat(first, len(lasso.y), 1)
        self.slack = self.incidence @ self.u - limits
        self.z = np.full_like(
            self.slack, abs(self._gradient(self._x())[0]).mean() + size * h.energy
        )

    def _x(self) -> np.ndarray:
        return (self.signs * self.u).sum(0)

    def _gradient(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Half the gradient in ``u``, and half the objective."""
        lasso, h = self.lasso, self.lasso.filter
        residual = h(x) - lasso.y
        weighted = h.weights * residual
        value = (weighted @ residual + (lasso.weight * self.u).sum()) / 2
        return self.signs * h.adjoint(weighted) + lasso.weight / 2, value

    def run(self, tol: float) -> tuple[np.ndarray, int]:
        """Iterate until the complementarity is ``tol`` times the objective."""
        floor = ROUNDING * (self.lasso.filter.weights @ self.lasso.y**2)
        infeasibility, iteration = 1.0, 0  # of the multipliers, beside that at the start
        while iteration < _MOST_ITERATIONS:
            gradient, value = self._gradient(self._x())
            gap = np.vdot(self.slack, self.z)
            if gap <= tol * value + floor and infeasibility <= math.sqrt(tol):
                break
            try:
                infeasibility *= 1 - self._step(gradient, gap)
            except np.linalg.LinAlgError:  # rounding has ended the progress; the gap will tell
                break
            iteration += 1
        return self._cross_over(), iteration

    def _step(self, gradient: np.ndarray, gap: float) -> float:
        ratio = self.z / self.slack
        barrier = abs(self.incidence.T).dot(ratio)
        merged = barrier[0] if len(barrier) == 1 else barrier.prod(0) / barrier.sum(0)
        solve = self.lasso.filter.factor(merged)

        def direction(target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
            """The Newton step towards ``z = target``, and the longest multiple that is feasible."""
            du = self._newton(solve, barrier, self.incidence.T.dot(target) - gradient)
            ds = self.incidence.dot(du)
            dz = target - self.z - ratio * ds
            return du, ds, dz, -1 / min((ds / self.slack).min(), (dz / self.z).min(), -_STEP)

        _, ds, dz, length = direction(np.zeros_like(self.z))
        length = min(length, 1.0)
        centring = (np.vdot(self.slack + length * ds, self.z + length * dz) / gap) ** 3
        du, ds, dz, length = direction((centring * gap / self.z.size - ds * dz) / self.slack)
        length *= _STEP
        self.u += length * du
        self.slack += length * ds
        self.z += length * dz
        return length

    def _newton(self, solve: Solve, barrier: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve for the change of ``u`` through that of ``x``."""
        if len(barrier) == 1:
            return solve(right[0])[None]
        total = barrier.sum(0)
        dx = solve((barrier[1] * right[0] - barrier[0] * right[1]) / total)
        both = right.sum(0)
        return np.stack([both + barrier[1] * dx, both - barrier[0] * dx]) / total

    def _cross_over(self) -> np.ndarray:
        """Put each unknown whose bound is active on it, and solve exactly for the others."""
        lasso, h = self.lasso, self.lasso.filter
        active = self.slack * h.energy < self.z
        for row, mask in zip(self.incidence, active, strict=True):
            part = abs(row).argmax()
            self.u[part, mask] = (self.floors if row[part] > 0 else self.ceilings)[part, 0]
        x = self._x()
        free = (x != 0) & (lasso.low < x) & (x < lasso.high)
        slope = h.adjoint(h.weights * (lasso.y - h(x))) - lasso.weight / 2 * np.sign(x)
        exact = x + h.factor_on(free)(slope)
        exact = np.where(exact * x > 0, exact, 0.0).clip(lasso.low, lasso.high)
        return min(x.clip(lasso.low, lasso.high), exact, key=lasso.objective)
