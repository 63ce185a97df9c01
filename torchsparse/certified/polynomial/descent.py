"""Local descent on a rational model, to turn a relaxation's points into feasible ones."""

import warnings
from collections.abc import Sequence

import numpy as np
import sympy
from scipy import optimize
from sympy import Expr, Symbol

from torchsparse.certified.polynomial.symbolic import Model

_FEASIBLE = 1e-9


class _Functions:
    """Some expressions and their Jacobian, as functions of a vector."""

    def __init__(self, expressions: Sequence[Expr], variables: Sequence[Symbol]) -> None:
        place = {x: i for i, x in enumerate(variables)}
        entries = [(i, x) for i, e in enumerate(expressions) for x in e.free_symbols]
        self._shape = len(expressions), len(variables)
        self._entries = [i for i, _ in entries], [place[x] for _, x in entries]
        # Long exact fractions would overflow when NumPy converts them.
        rounded = [sympy.nfloat(e, 17) for e in expressions]
        self._values = sympy.lambdify([variables], rounded, "math")
        self._slopes = sympy.lambdify([variables], [rounded[i].diff(x) for i, x in entries], "math")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._values(x), float)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self._shape)
        matrix[self._entries] = self._slopes(x)
        return matrix


class Descent:
    """Evaluates and locally minimises a model. Points hold the unknowns, then the moduli."""

    def __init__(self, model: Model) -> None:
        terms = [*sympy.Add.make_args(model.polynomial), *(p / q for p, q in model.ratios)]
        self._terms, self._ge, self._eq, self._inside = (
            _Functions(group, model.variables)
            for group in (terms, model.ge, model.eq, list(model.moduli.values()))
        )
        self._count = len(model.unknowns)

    def complete(self, x: np.ndarray) -> np.ndarray:
        """The point with the moduli that its unknowns imply."""
        x = x.copy()
        for i in range(len(x) - self._count):
            x[self._count + i] = abs(self._inside(x)[i])
        return x

    def value(self, x: np.ndarray, radius: np.ndarray) -> float:
        """The objective, or infinity at a point further from the constraints than rounding."""
        with np.errstate(all="ignore"):
            violations = np.r_[-self._ge(x), abs(self._eq(x))]
            slopes = abs(np.r_[self._ge.jacobian(x), self._eq.jacobian(x)]) @ (radius + abs(x))
            total = self._terms(x).sum()
        feasible = (violations <= _FEASIBLE * (slopes + _FEASIBLE)).all()
        return float(total) if feasible and np.isfinite(total) else np.inf

    def __call__(self, start: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Descend by SLSQP in units of ``radius``. Each modulus stays on its smooth side."""
        signs = np.where(self._inside(start) < 0, -1.0, 1.0)
        pick = np.eye(len(start))[self._count :]

        def constraints(kind: str, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = start + radius * z
            own = self._ge if kind == "ineq" else self._eq
            values, slopes = x[self._count :], pick
            if kind == "eq":
                values = values - signs * self._inside(x)
                slopes = slopes - signs[:, None] * self._inside.jacobian(x)
            return np.r_[own(x), values], np.r_[own.jacobian(x), slopes] * radius

        def scaled(kind: str) -> dict:
            size = abs(constraints(kind, 0 * start)[1]).sum(1)
            size[size == 0] = 1
            return {
                "type": kind,
                "fun": lambda z: constraints(kind, z)[0] / size,
                "jac": lambda z: constraints(kind, z)[1] / size[:, None],
            }

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            x = start + radius * z
            return self._terms(x).sum() / unit, self._terms.jacobian(x).sum(0) * radius / unit

        # Trial points may overflow or hit a pole; the caller judges the point that comes back.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            unit = abs(self._terms.jacobian(start) * radius).max() or 1.0
            found = optimize.minimize(
                objective,
                0 * start,
                jac=True,
                method="SLSQP",
                constraints=[scaled("ineq"), scaled("eq")],
                options={"ftol": 1e-15, "maxiter": 200},
            )
            return self.complete(start + radius * found.x)
