"""Local minimisers of a rational model, from a relaxation's points, and their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, sparse

from torchsparse.certified.polynomial.frames import Frame
from torchsparse.certified.polynomial.symbolic import Model, Terms, degree

# SLSQP runs until rounding stops it.
_SETTINGS = {"ftol": 1e-15, "maxiter": 100}
_NEWTON_STEPS = 30
# The next three refer to a frame's units, with the slopes of the objective and the constraints
# scaled to one. Newton's method first holds the inequalities that are this near to zero.
_NEAR = 1e-4
# A proximal weight that keeps its system regular under redundant constraints and on level sets.
_PROXIMAL = 1e-10
# A step, a residual or a curvature below this is zero.
_NEGLIGIBLE = 1e-9


class Polynomials:
    """Some polynomials and their derivatives, as functions of a vector of floats."""

    def __init__(self, polynomials: Sequence[Terms]) -> None:
        terms = [(row, *term) for row, p in enumerate(polynomials) for term in p.items()]
        self._rows = np.array([row for row, _, _ in terms], int)
        self._coefficients = np.array([coefficient for _, _, coefficient in terms], float)
        places = self._rows, np.arange(len(terms))
        self._sums = sparse.csr_array((self._coefficients, places), (len(polynomials), len(terms)))
        # Each monomial as the positions of its factors, filled up with that of a constant one.
        width = max([2, *map(degree, polynomials)])
        padded = [monomial + (-1,) * (width - len(monomial)) for _, monomial, _ in terms]
        self._factors = np.array(padded, int).reshape(-1, width)
        self._pairs = np.array(list(permutations(range(width), 2))).T
        self._others = ~np.eye(width, dtype=bool)

    def _monomials(self, z: np.ndarray) -> np.ndarray:
        return np.vstack([z.reshape(-1, z.shape[-1]).T, np.ones(z[..., 0].size)])[self._factors]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The values ``(..., polynomials)`` at ``(..., size)``."""
        values = self._sums @ self._monomials(z).prod(1)
        return values.T.reshape(*z.shape[:-1], len(values))

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """The sums of the moduli of the terms at ``(points, size)``, which limit the rounding."""
        return (abs(self._sums) @ abs(self._monomials(z).prod(1))).T

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """The slopes ``(polynomials, size)`` at one point."""
        others = np.where(self._others, np.append(z, 1.0)[self._factors][:, None], 1.0).prod(2)
        matrix = np.zeros((self._sums.shape[0], len(z) + 1))
        place = self._rows[:, None], self._factors
        np.add.at(matrix, place, self._coefficients[:, None] * others)
        return matrix[:, :-1]

    def hessian(self, z: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """The first ``size`` rows of the Hessian of their weighted sum, at one point."""
        first, second = self._pairs
        kept = self._others[first] & self._others[second]
        others = np.where(kept, np.append(z, 1.0)[self._factors][:, None], 1.0).prod(2)
        matrix = np.zeros((size + 1, len(z) + 1))
        place = self._factors[:, first].clip(max=size), self._factors[:, second]
        np.add.at(matrix, place, (weights[self._rows] * self._coefficients)[:, None] * others)
        return matrix[:-1, :-1]


@dataclass(frozen=True, eq=False)
class Stationary:
    """Where Newton's method ended. Derivatives are in the frame's variables, then the parameters.

    Attributes:
        solved: Whether the optimality conditions hold, feasibility among them.
        slope: The gradient of the objective.
        hessian: The variables' rows of the Hessian of the Lagrangian, scaled.
        normals: The unit gradients of the active constraints.
    """

    x: np.ndarray
    solved: bool
    slope: np.ndarray
    hessian: np.ndarray
    normals: np.ndarray

    def sensitivity(self) -> np.ndarray | None:
        """``dz/dp = -N (Nᵀ L_zz N)⁻¹ Nᵀ L_zp``, with ``N`` a basis of the constraints' tangents.

        It is None unless the point is a strict local minimiser, with ``Nᵀ L_zz N`` positive.
        """
        if not self.solved:
            return None
        size = len(self.x)
        tangents = linalg.null_space(np.r_[self.normals, np.zeros((1, size))], _NEGLIGIBLE)
        rows = tangents.T @ self.hessian
        curvature = rows[:, :size] @ tangents
        if (np.linalg.eigvalsh(curvature) <= _NEGLIGIBLE).any():
            return None
        return -tangents @ np.linalg.solve(curvature, rows[:, size:])


class Descent:
    """Minimises a model locally. Points hold the unknowns, then the moduli.

    The polynomials are expanded exactly in a frame, so that their terms do not cancel near it.
    ``origin`` is the centre of the parameters, from which the methods' ``p`` are measured.
    """

    def __init__(self, model: Model, frame: Frame, origin: Sequence[float] = ()) -> None:
        def local(expressions: Sequence) -> list[Terms]:
            return [model.expand(e, (*frame.centre, *origin), frame.radius) for e in expressions]

        numerators, denominators = map(local, zip(*model.fractions, strict=True))
        self.offset = float(numerators[0].pop((), 0))
        self._frame = frame
        self._p, self._q = Polynomials(numerators), Polynomials(denominators)
        self._g = Polynomials(local([*model.ge, *model.moduli, *model.eq, *model.moduli.values()]))
        self._counts = len(model.ge), len(model.moduli), len(model.eq)

    def value(self, z: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The objective less ``offset``, at points ``(..., size)`` of the frame."""
        z = np.concatenate([z, np.broadcast_to(p, (*z.shape[:-1], len(p)))], -1)
        return (self._p(z) / self._q(z)).sum(-1)

    def _objective(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        p, q = self._p(z), self._q(z)
        return (p / q).sum(), (1 / q) @ self._p.jacobian(z) - (p / q**2) @ self._q.jacobian(z)

    def _curvature(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the objective, and the variables' rows of its Hessian."""
        size = len(self._frame.centre)
        p, q, of_q = self._p(z), self._q(z), self._q.jacobian(z)
        slopes = (self._p.jacobian(z) - (p / q)[:, None] * of_q) / q[:, None]
        logs = of_q / q[:, None]
        curved = self._p.hessian(z, 1 / q, size) - self._q.hessian(z, p / q**2, size)
        return slopes.sum(0), curved - slopes[:, :size].T @ logs - logs[:, :size].T @ slopes

    def _constraints(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The map from ``_g`` to scaled constraints about a point, and which are equalities.

        Each modulus ``u = |v|`` stays on its smooth side: ``u ≥ 0`` and ``u = ±v``.
        """
        ge, moduli, eq = self._counts
        values, own = self._g(z), np.arange(moduli)
        mix, last = np.eye(len(values)), ge + moduli + eq + own
        mix[last, ge + own], mix[last, last] = 1, np.where(values[last] < 0, 1, -1)
        size = np.maximum(abs(mix @ self._g.jacobian(z)).sum(1), abs(mix @ values))
        return mix / np.where(size == 0, 1, size)[:, None], np.arange(len(mix)) >= ge + moduli

    # Trial points may overflow or hit a pole; the caller judges the point that comes back.
    @np.errstate(all="ignore")
    def __call__(self, start: np.ndarray, p: ArrayLike = ()) -> np.ndarray:
        """The point where SLSQP ends."""
        first, size = np.r_[(start - self._frame.centre) / self._frame.radius, p], len(start)
        mix, equal = self._constraints(first)
        unit = abs(self._objective(first)[1][:size]).max() or 1.0

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._objective(np.append(z, p))
            return value / unit, slope[:size] / unit

        def constraints(kind: str, rows: np.ndarray) -> dict:
            return {
                "type": kind,
                "fun": lambda z: rows @ self._g(np.append(z, p)),
                "jac": lambda z: rows @ self._g.jacobian(np.append(z, p))[:, :size],
            }

        # SLSQP fails on redundant equalities, such as the balances of a network.
        independent = mix[equal]
        if len(independent) > 1:
            normals = np.nan_to_num(independent @ self._g.jacobian(first)[:, :size])
            triangle, order = linalg.qr(normals.T, mode="r", pivoting=True)
            independent = independent[order[: (abs(triangle.diagonal()) > _NEGLIGIBLE).sum()]]
        limits = [constraints("ineq", mix[~equal]), constraints("eq", independent)]
        found = optimize.minimize(
            objective, first[:size], jac=True, method="SLSQP", constraints=limits, options=_SETTINGS
        )
        return self._frame.centre + self._frame.radius * found.x

    @np.errstate(all="ignore")
    def newton(
        self, start: np.ndarray, p: ArrayLike = (), steps: int = _NEWTON_STEPS
    ) -> Stationary:
        """Solve the optimality conditions near a point, by the primal-dual active set method.

        Each step solves ``∇f = Σ λ ∇g`` and ``g = 0`` to first order, over the equalities and the
        inequalities with ``λ > g``. The point need not be a minimiser.
        """
        z, size = np.r_[(start - self._frame.centre) / self._frame.radius, p], len(start)
        mix, equal = self._constraints(z)
        multipliers, step = np.zeros(len(mix)), np.full(size, np.inf)
        slope, hessian = self._curvature(z)
        unit = max(abs(slope[:size]).max(), abs(hessian[:, :size]).max()) or 1.0
        for count in range(steps + 1):
            values, normals = mix @ self._g(z), mix @ self._g.jacobian(z)[:, :size]
            active = equal | (values < (multipliers if count else _NEAR))
            multipliers, normals = multipliers * active, normals[active]
            lagrangian = hessian / unit - self._g.hessian(z, multipliers @ mix, size)
            residual = np.r_[slope[:size] / unit - multipliers[active] @ normals, values[active]]
            solved = bool(abs(residual).max() <= _NEGLIGIBLE)
            if solved and abs(step).max() <= _NEGLIGIBLE * max(1, abs(z[:size]).max()):
                break
            # The first pass only estimates the multipliers, by least squares.
            system = _PROXIMAL * np.eye(len(residual))
            system[:size, :size] += lagrangian[:, :size] if count else np.eye(size)
            system[:size, size:], system[size:, :size] = -normals.T, normals
            *_, change, singular = linalg.lapack.dgesv(system, -residual)
            if singular or not np.isfinite(change).all() or count == steps:
                break
            multipliers[active] += change[size:]
            if count:
                step = change[:size]
                z[:size] += step
                slope, hessian = self._curvature(z)
        x = self._frame.centre + self._frame.radius * z[:size]
        return Stationary(x, solved, slope, lagrangian, normals)
