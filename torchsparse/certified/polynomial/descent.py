"""Local descent on a rational model, to turn a relaxation's points into feasible ones."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from torchsparse.certified.polynomial.frames import Frame
from torchsparse.certified.polynomial.symbolic import Model, Terms

# SLSQP runs until rounding stops it.
_SETTINGS = {"ftol": 1e-15, "maxiter": 100}


class _Polynomials:
    """Some polynomials and their Jacobian, as functions of a vector."""

    def __init__(self, polynomials: Sequence[Terms], size: int) -> None:
        terms = [(row, *term) for row, p in enumerate(polynomials) for term in p.items()]
        self._count = len(polynomials)
        self._rows = np.array([row for row, _, _ in terms], int)
        self._coefficients = np.array([coefficient for _, _, coefficient in terms], float)
        # Each monomial as the positions of its factors, filled up with that of a constant one.
        degree = max((sum(exponent) for _, exponent, _ in terms), default=0)
        self._factors = np.full((len(terms), max(1, degree)), size)
        for factors, (_, exponent, _) in zip(self._factors, terms, strict=True):
            factors[: sum(exponent)] = np.repeat(np.arange(size), exponent)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        values = self._coefficients * np.append(z, 1.0)[self._factors].prod(1)
        return np.bincount(self._rows, values, self._count).astype(float)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        factors = np.append(z, 1.0)[self._factors]
        others = np.where(np.eye(factors.shape[1], dtype=bool), 1.0, factors[:, None]).prod(2)
        matrix = np.zeros((self._count, len(z) + 1))
        place = self._rows[:, None], self._factors
        np.add.at(matrix, place, self._coefficients[:, None] * others)
        return matrix[:, :-1]


class Descent:
    """Minimises a model locally by SLSQP. Points hold the unknowns, then the moduli.

    The polynomials are expanded exactly in a frame, so that their terms do not cancel near it.
    """

    def __init__(self, model: Model, frame: Frame) -> None:
        size = len(model.variables)

        def local(expressions: Sequence) -> list[Terms]:
            return [model.expand(e, frame.centre, frame.radius) for e in expressions]

        numerators = local([model.polynomial, *(p for p, _ in model.ratios)])
        numerators[0].pop((0,) * size, None)
        denominators = [{(0,) * size: 1}, *local([q for _, q in model.ratios])]
        self._frame = frame
        self._p, self._q = _Polynomials(numerators, size), _Polynomials(denominators, size)
        self._ge, self._eq, self._moduli, self._inside = (
            _Polynomials(local(group), size)
            for group in (model.ge, model.eq, list(model.moduli), list(model.moduli.values()))
        )

    def _objective(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        p, q = self._p(z), self._q(z)
        return (p / q).sum(), (1 / q) @ self._p.jacobian(z) - (p / q**2) @ self._q.jacobian(z)

    def __call__(self, start: np.ndarray) -> np.ndarray:
        """The point where the descent ends. Each modulus stays on its smooth side."""
        first = (start - self._frame.centre) / self._frame.radius

        def values(kind: str, z: np.ndarray) -> np.ndarray:
            if kind == "ineq":
                return np.r_[self._ge(z), self._moduli(z)]
            return np.r_[self._eq(z), self._moduli(z) - signs * self._inside(z)]

        def slopes(kind: str, z: np.ndarray) -> np.ndarray:
            moduli = self._moduli.jacobian(z)
            if kind == "ineq":
                return np.r_[self._ge.jacobian(z), moduli]
            return np.r_[self._eq.jacobian(z), moduli - signs[:, None] * self._inside.jacobian(z)]

        def scaled(kind: str) -> dict:
            size = np.maximum(abs(slopes(kind, first)).sum(1), abs(values(kind, first)))
            size[size == 0] = 1
            return {
                "type": kind,
                "fun": lambda z: values(kind, z) / size,
                "jac": lambda z: slopes(kind, z) / size[:, None],
            }

        # Trial points may overflow or hit a pole; the caller judges the point that comes back.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            signs = np.where(self._inside(first) < 0, -1.0, 1.0)
            unit = abs(self._objective(first)[1]).max() or 1.0
            found = optimize.minimize(
                lambda z: tuple(part / unit for part in self._objective(z)),
                first,
                jac=True,
                method="SLSQP",
                constraints=[scaled("ineq"), scaled("eq")],
                options=_SETTINGS,
            )
            return self._frame.centre + self._frame.radius * found.x
