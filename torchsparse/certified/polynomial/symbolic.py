"""Reads sympy expressions as a sum of ratios of polynomials under polynomial constraints."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.polys.rings import PolyRing

#: An expanded polynomial: its nonzero coefficients, by the exponents of all a model's variables.
Terms = dict[tuple[int, ...], Any]
# A message shows fractions with a longer denominator as decimals, and cuts a longer text.
_LONGEST_DENOMINATOR, _LONGEST_TEXT = 1000, 80


def fraction(number: Any) -> Fraction:
    """One of sympy's rational numbers as one of Python's."""
    return Fraction(int(number.numerator), int(number.denominator))


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ``polynomial + Σ p / q`` where ``ge ≥ 0`` and ``eq = 0``.

    Attributes:
        unknowns: The user's variables, in natural order.
        moduli: For each added variable ``u``, the polynomial ``v`` with ``u = |v|``, inner first.
        polynomial: As the user wrote it, since a sum of squares shows its sign only so.
        ratios: The pairs ``(p, q)``.
    """

    unknowns: tuple[Symbol, ...]
    moduli: dict[Symbol, Expr]
    polynomial: Expr
    ratios: tuple[tuple[Expr, Expr], ...]
    ge: tuple[Expr, ...]
    eq: tuple[Expr, ...]

    @property
    def variables(self) -> tuple[Symbol, ...]:
        """The unknowns, then the moduli."""
        return (*self.unknowns, *self.moduli)

    @cached_property
    def _ring(self) -> PolyRing:
        return PolyRing(self.variables, sympy.QQ)

    def expand(self, polynomial: Expr, centre: Any = None, radius: Any = None) -> Terms:
        """A polynomial's exact coefficients in ``z``, with ``x = centre + radius z``."""
        if centre is not None:
            used = polynomial.free_symbols
            change = {
                x: sympy.Rational(centre[i])
                + sympy.Rational(1 if radius is None else radius[i]) * x
                for i, x in enumerate(self.variables)
                if x in used
            }
            polynomial = polynomial.xreplace(change)
        return {exponent: fraction(c) for exponent, c in self._ring.from_expr(polynomial).items()}

    def constraints(self) -> tuple[list[Expr], list[Expr]]:
        """The inequalities and equalities, with those that define the moduli (section III-B6).

        The paper asks ``u ≥ 0``. Asking ``u ≥ ±v`` is the same set, and a tighter relaxation.
        """
        above = [u + sign * v for u, v in self.moduli.items() for sign in (1, -1)]
        return [*self.ge, *above], [*self.eq, *(u**2 - v**2 for u, v in self.moduli.items())]

    def lowest_order(self) -> int:
        """The lowest order at which every polynomial can be integrated."""
        ge, eq = self.constraints()
        parts = [self.polynomial, *ge, *eq, *sum(self.ratios, ())]
        degrees = [sum(exponent) for part in parts for exponent in self.expand(part)]
        return max(1, (max(degrees, default=0) + 1) // 2)

    def show(self, expression: Expr) -> str:
        """An expression as the user wrote it, shortened for a message."""
        for u, v in reversed(self.moduli.items()):
            expression = expression.xreplace({u: sympy.Abs(v)})
        numbers = expression.atoms(sympy.Rational)
        long = {r: sympy.Float(r, 6) for r in numbers if r.q > _LONGEST_DENOMINATOR}
        text = str(expression.xreplace(long))
        return text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 3]}..."


def _natural(symbol: Symbol) -> list[Any]:
    """A key that puts ``x2`` before ``x10``."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", symbol.name))]


def _exact(name: str, value: Any) -> Expr:
    """An expression with rational constants, so that changing variables rounds nothing."""
    if isinstance(value, sympy.Poly):
        value = value.as_expr()
    elif isinstance(value, sympy.GreaterThan | sympy.LessThan) and name == "ge":
        value = value.gts - value.lts
    elif isinstance(value, sympy.Eq) and name == "eq":
        value = value.lhs - value.rhs
    elif isinstance(value, int | float) and not isinstance(value, bool):
        value = sympy.sympify(value)
    if not isinstance(value, Expr) or value.is_Matrix:
        raise TypeError(
            f"{name} takes sympy expressions, found {type(value).__name__}; "
            "build them from sympy.symbols"
        )

    def rational(number: Expr) -> Expr:
        if not (number.is_real and number.is_finite):
            raise ValueError(f"{name} contains {number}; constants must be real and finite")
        return sympy.Rational(float(number))

    return value.replace(lambda e: e.is_number and not e.is_Rational, rational)


def _require_polynomial(what: str, expression: Expr, shown: Expr) -> None:
    if not expression.is_polynomial():
        raise ValueError(
            f"{what}, found {shown}; only +, -, *, whole powers and Abs are allowed, and division "
            "only in the objective outside Abs"
        )


def read_model(f: Any, ge: Iterable[Any], eq: Iterable[Any]) -> Model:
    """Check the expressions, give each modulus a variable, and sort the terms by denominator."""
    given = {"f": [f], "ge": ge, "eq": eq}
    exact = {
        name: [
            _exact(name, e) for e in ([group] if isinstance(group, sympy.Basic | str) else group)
        ]
        for name, group in given.items()
    }
    symbols = {s for group in exact.values() for e in group for s in e.free_symbols}
    unknowns = tuple(sorted((s for s in symbols if isinstance(s, Symbol)), key=_natural))
    if not unknowns or len({s.name for s in unknowns}) < len(symbols):
        raise ValueError("the problem needs one or more sympy Symbols, each with its own name")
    added: dict[Expr, Symbol] = {}

    def modulus(argument: Expr) -> Symbol:
        _require_polynomial("Abs takes a polynomial", argument, argument)
        argument = -argument if argument.could_extract_minus_sign() else argument
        return added.setdefault(argument, sympy.Dummy(f"u{len(added)}"))

    def constraints(name: str) -> tuple[Expr, ...]:
        lifted = [e.replace(sympy.Abs, modulus) for e in exact[name]]
        for expression, shown in zip(lifted, exact[name], strict=True):
            _require_polynomial(f"{name} takes polynomials", expression, shown)
        return tuple(e for e in lifted if e.expand() != 0)

    numerators: dict[Expr, list[Expr]] = defaultdict(list)
    for term in sympy.Add.make_args(exact["f"][0]):
        p, q = term.replace(sympy.Abs, modulus).as_numer_denom()
        _require_polynomial("f must be a sum of ratios of polynomials", p * sympy.Dummy() + q, term)
        content, q = q.as_content_primitive()
        numerators[q].append(p / content)
    polynomial = sympy.Add(*numerators.pop(sympy.S.One, []))
    ratios = tuple((sympy.Add(*parts), q) for q, parts in numerators.items())
    inequalities, equalities = constraints("ge"), constraints("eq")
    moduli = {u: v for v, u in added.items()}
    return Model(unknowns, moduli, polynomial, ratios, inequalities, equalities)
