"""Reads sympy expressions as a sum of ratios of polynomials under polynomial constraints."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import BooleanAtom

from torchsparse.core.checks import check_count

#: The positions of a monomial's factors among a model's symbols, sorted: x0² x3 is (0, 0, 3).
Monomial = tuple[int, ...]
#: An expanded polynomial: its nonzero coefficients.
Terms = dict[Monomial, Any]
# A message shows fractions with a longer denominator as decimals, and cuts a longer text.
_LONGEST_DENOMINATOR, _LONGEST_TEXT = 1000, 80
_SIDES = ("positive", "negative")


def fraction(number: Any) -> Fraction:
    """One of sympy's rational numbers as one of Python's."""
    return Fraction(int(number.numerator), int(number.denominator))


def degree(terms: Terms) -> int:
    """The total degree."""
    return max(map(len, terms), default=0)


def _collected(pairs: Iterable[tuple[Monomial, Fraction]]) -> Terms:
    terms: Terms = {}
    for monomial, value in pairs:
        terms[monomial] = terms[monomial] + value if monomial in terms else value
    return {monomial: value for monomial, value in terms.items() if value}


def _product(first: Terms, second: Terms) -> Terms:
    return _collected(
        (tuple(sorted(m + n)), a * b) for m, a in first.items() for n, b in second.items()
    )


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ``polynomial + Σ p / q`` where ``ge ≥ 0`` and ``eq = 0``.

    Attributes:
        unknowns: The user's variables.
        moduli: For each added variable ``u``, the polynomial ``v`` with ``u = |v|``, inner first.
        polynomial: As the user wrote it, since a sum of squares shows its sign only so.
        ratios: The pairs ``(p, q)``.
        parameters: Symbols in ``polynomial`` and the ``p`` that stand for numbers.
    """

    unknowns: tuple[Symbol, ...]
    moduli: dict[Symbol, Expr]
    polynomial: Expr
    ratios: tuple[tuple[Expr, Expr], ...]
    ge: tuple[Expr, ...]
    eq: tuple[Expr, ...]
    parameters: tuple[Symbol, ...] = ()

    @property
    def variables(self) -> tuple[Symbol, ...]:
        """The unknowns, then the moduli."""
        return (*self.unknowns, *self.moduli)

    @cached_property
    def _positions(self) -> dict[Symbol, int]:
        return {x: i for i, x in enumerate((*self.variables, *self.parameters))}

    def expand(self, polynomial: Expr, centre: Any = (), radius: Any = ()) -> Terms:
        """A polynomial's exact coefficients in ``z``, with ``x = centre + radius z``.

        The parameters follow the variables. A missing centre is zero, and a missing radius one.
        SymPy's own polynomials store every variable's exponent in each term, at a quadratic cost.
        """
        if polynomial.is_Number:
            return _collected([((), fraction(polynomial))])
        if polynomial.is_Symbol:
            i = self._positions[polynomial]
            origin, unit = centre[i] if i < len(centre) else 0, radius[i] if i < len(radius) else 1
            return _collected([((), Fraction(origin)), ((i,), Fraction(unit))])
        if polynomial.is_Pow:
            base = self.expand(polynomial.base, centre, radius)
            return reduce(_product, [base] * int(polynomial.exp))
        parts = [self.expand(part, centre, radius) for part in polynomial.args]
        if polynomial.is_Add:
            return _collected(pair for part in parts for pair in part.items())
        return reduce(_product, parts)

    @property
    def fractions(self) -> list[tuple[Expr, Expr]]:
        """The summands ``(p, q)`` of the objective, of which the first has ``q = 1``."""
        return [(self.polynomial, sympy.S.One), *self.ratios]

    def at(self, values: Iterable[float]) -> "Model":
        """The model with numbers in place of its parameters."""
        numbers = dict(zip(self.parameters, map(sympy.Rational, values), strict=True))
        (polynomial, _), *ratios = ((p.xreplace(numbers), q) for p, q in self.fractions)
        return replace(self, polynomial=polynomial, ratios=tuple(ratios), parameters=())

    def constraints(self) -> tuple[list[Expr], list[Expr]]:
        """The inequalities and equalities, with those that define the moduli (section III-B6).

        The paper asks ``u ≥ 0``. Asking ``u ≥ ±v`` is the same set, and a tighter relaxation.
        """
        above = [u + sign * v for u, v in self.moduli.items() for sign in (1, -1)]
        return [*self.ge, *above], [*self.eq, *(u**2 - v**2 for u, v in self.moduli.items())]

    def checked_order(self, order: int | None) -> int:
        """An order at which every polynomial can be integrated, by default the lowest."""
        ge, eq = self.constraints()
        parts = [self.polynomial, *ge, *eq, *sum(self.ratios, ())]
        lowest = max(1, (max(degree(self.expand(part)) for part in parts) + 1) // 2)
        order = lowest if order is None else check_count("order", order, minimum=0)
        if order < lowest:
            raise ValueError(f"order {order} is too low for these degrees; the lowest is {lowest}")
        return order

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
    elif isinstance(value, BooleanAtom) and name != "f":  # a relation that SymPy has decided
        value = sympy.Integer(0 if value else -1)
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


def declared_sign(symbol: Symbol, eq: Iterable[Expr] = ()) -> int:
    """The sign that a symbol is assumed to have, or zero. Other assumptions are refused.

    SymPy has simplified the expressions by them already, so none can be ignored. They pass
    if an equality in the symbol alone enforces them.
    """
    facts = symbol.assumptions0.items()
    signed = any(facts <= sympy.Dummy(**{side: True}).assumptions0.items() for side in _SIDES)
    own = (h for h in eq if h.free_symbols == {symbol} and h.is_polynomial())
    if not signed and not any(
        all(sympy.check_assumptions(root, symbol) for root in sympy.real_roots(h)) for h in own
    ):
        raise ValueError(
            f"the symbol {symbol} has assumptions other than a sign, such as being an integer; use "
            f"a plain symbol, and constraints such as eq=[{symbol} * ({symbol} - 1)] for 0 or 1"
        )
    return (symbol.is_negative is False) - (symbol.is_positive is False)


def _unknowns(
    symbols: set[Symbol], variables: Sequence[Symbol] | None, parameters: Sequence[Symbol]
) -> tuple[Symbol, ...]:
    if variables is None:
        variables = sorted((s for s in symbols if isinstance(s, Symbol)), key=_natural)
    listed = (*variables, *parameters)
    if not all(isinstance(s, Symbol) for s in listed):
        raise TypeError(f"variables and parameters must be lists of sympy Symbols, found {listed}")
    if not variables or len({s.name for s in listed}) < len(listed):
        raise ValueError("the problem needs one or more sympy Symbols, each with its own name")
    if others := sorted(map(str, symbols.difference(listed))):
        raise ValueError(
            f"{', '.join(others)} must be plain sympy Symbols, listed as variables or parameters"
        )
    return tuple(variables)


def read_model(
    f: Any,
    ge: Iterable[Any],
    eq: Iterable[Any],
    variables: Sequence[Symbol] | None = None,
    parameters: Sequence[Symbol] = (),
) -> Model:
    """Check the expressions, give each modulus a variable, and sort the terms by denominator.

    By default the variables are all the symbols, in the natural order of their names.
    """
    given = {"f": [f], "ge": ge, "eq": eq}
    exact = {
        name: [
            _exact(name, e) for e in ([group] if isinstance(group, sympy.Basic | str) else group)
        ]
        for name, group in given.items()
    }
    symbols = {s for group in exact.values() for e in group for s in e.free_symbols}
    unknowns = _unknowns(symbols, variables, parameters)
    exact["ge"] += [declared_sign(x, exact["eq"]) * x for x in unknowns]
    used = symbols.union(*(g.free_symbols for g in exact["ge"]))
    if unused := [x.name for x in unknowns if x not in used]:
        raise ValueError(f"the variable {', '.join(unused)} appears nowhere; leave it out")
    added: dict[Expr, Symbol] = {}

    def refuse_parameters(place: str, expression: Expr) -> None:
        if found := sorted(map(str, expression.free_symbols.intersection(parameters))):
            raise ValueError(
                f"the parameter {', '.join(found)} appears in {place}, {expression}; parameters "
                "may appear only in the numerators of f, outside Abs"
            )

    def modulus(argument: Expr) -> Symbol:
        refuse_parameters("the argument of Abs", argument)
        _require_polynomial("Abs takes a polynomial", argument, argument)
        argument = -argument if argument.could_extract_minus_sign() else argument
        return added.setdefault(argument, sympy.Dummy(f"u{len(added)}"))

    def constraints(name: str) -> tuple[Expr, ...]:
        lifted = [e.replace(sympy.Abs, modulus) for e in exact[name]]
        for expression, shown in zip(lifted, exact[name], strict=True):
            refuse_parameters(f"a constraint of {name}", shown)
            _require_polynomial(f"{name} takes polynomials", expression, shown)
        return tuple(e for e in lifted if e.expand() != 0)

    numerators: dict[Expr, list[Expr]] = defaultdict(list)
    for term in sympy.Add.make_args(exact["f"][0]):
        lifted = term.replace(sympy.Abs, modulus)
        # Clearing a polynomial's fractions would make coefficients beyond the range of floats.
        p, q = (lifted, sympy.S.One) if lifted.is_polynomial() else lifted.as_numer_denom()
        _require_polynomial("f must be a sum of ratios of polynomials", p * sympy.Dummy() + q, term)
        refuse_parameters("a denominator", q)
        content, q = q.as_content_primitive()
        numerators[q].append(p / content)
    polynomial = sympy.Add(*numerators.pop(sympy.S.One, []))
    ratios = tuple((sympy.Add(*parts), q) for q, parts in numerators.items())
    inequalities, equalities = constraints("ge"), constraints("eq")
    moduli = {u: v for v, u in added.items()}
    return Model(unknowns, moduli, polynomial, ratios, inequalities, equalities, tuple(parameters))
