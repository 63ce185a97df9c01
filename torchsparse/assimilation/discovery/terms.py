"""The candidate terms: their symbols, their text, their degree and their values in torch."""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_CONSTANTS = {"pi": sympy.pi, "E": sympy.E}
_SPELLINGS = {"abs": "Abs", "max": "Max", "min": "Min"}
# SymPy's classes that take any number of arguments, and those that torch has under another name.
_FOLDED: dict[str, Callable[..., Tensor]] = {
    "Add": torch.add,
    "Mul": torch.mul,
    "Max": torch.maximum,
    "Min": torch.minimum,
    "And": torch.logical_and,
    "Or": torch.logical_or,
}
_RENAMED = {"Abs": "abs", "ceiling": "ceil", "Mod": "remainder", "Not": "logical_not"}
_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_SAME_NAME = {"exp", "log", "sign", "floor", "erf", "erfc", "atan2"} | {
    f"{a}{name}{h}" for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")
}


def monomials(symbols: Sequence[Symbol], degree: int) -> list[Expr]:
    """All up to this total degree, the constant first."""
    powers = (combinations_with_replacement(symbols, d) for d in range(degree + 1))
    return [sympy.Mul(*factors) for power in powers for factors in power]


def as_terms(library: Iterable[Any], symbols: Sequence[Symbol]) -> list[Expr]:
    """Distinct expressions in these plain symbols, from expressions, numbers or their text."""
    known, terms = {symbol.name: symbol for symbol in symbols}, []
    for given in library:
        term = (
            _parsed(given, known) if isinstance(given, str) else sympy.sympify(given, strict=True)
        )
        if not isinstance(term, Expr) or term.has(sympy.I, sympy.nan, sympy.zoo, sympy.oo):
            raise ValueError(f"the library must hold real expressions, found {given!r}")
        if unknown := sorted({str(s) for s in term.free_symbols} - set(known)):
            raise ValueError(
                f"the term {given} has {', '.join(unknown)}, and the variables are "
                f"{', '.join(known)}; give names"
            )
        terms.append(term.xreplace({s: known[str(s)] for s in term.free_symbols}))
    return [term for term in dict.fromkeys(terms) if term != 0]


def _parsed(text: str, known: Mapping[str, Symbol]) -> Expr:
    """Arithmetic and SymPy's functions. Nothing is executed, and a variable may be ``lambda``."""
    if text in known:
        return known[text]
    words: list[str] = []

    def numbered(match: re.Match[str]) -> str:
        words.append(match[0])
        return f"_{len(words) - 1}"

    def read(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as value):
                return sympy.sympify(value)
            case ast.Name(name):
                word = words[int(name[1:])]
                return Symbol(word) if word in known else _CONSTANTS.get(word, Symbol(word))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](read(left), read(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](read(operand))
            case ast.Call(ast.Name(name), arguments, []):
                word = words[int(name[1:])]
                if (word := _SPELLINGS.get(word, word)) in (*sympy.functions.__all__, "Mod"):
                    return getattr(sympy, word)(*map(read, arguments))
        raise SyntaxError

    source = re.sub(r"(?<![\w.])[^\W\d]\w*", numbered, text).replace("^", "**").strip()
    try:
        return read(ast.parse(source, mode="eval").body)
    except (SyntaxError, TypeError):
        raise ValueError(
            f"cannot read the term {text!r}; write it with + - * / ** and SymPy's functions, or "
            "as a SymPy expression, in which a symbol may have any name"
        ) from None


def degree_of(term: Any) -> float:
    """The total degree, where a function such as a sine has that of its argument."""
    if term.is_number or term.is_Symbol:
        return float(term.is_Symbol)
    if term.is_Pow and term.exp.is_number:
        return degree_of(term.base) * abs(float(term.exp))
    degrees = [degree_of(argument) for argument in term.args]
    return sum(degrees) if term.is_Mul else max(degrees, default=0.0)


def derivative(term: Expr, symbol: Symbol) -> Expr:
    """With every symbol real, and without the impulses of steps."""
    if not term.has(symbol):
        return sympy.S.Zero
    real = {s: sympy.Dummy(real=True) for s in term.free_symbols}
    term = term.replace(sympy.Mod, lambda a, b: a - b * sympy.floor(a / b))
    slope = term.xreplace(real).diff(real[symbol])
    impulses = dict.fromkeys(slope.atoms(sympy.DiracDelta), sympy.S.Zero)
    steps = sympy.floor, sympy.ceiling, sympy.sign
    for part in slope.atoms(sympy.Derivative, sympy.Subs):
        if isinstance(getattr(part.expr, "expr", part.expr), steps):
            impulses[part] = sympy.S.Zero
    return slope.xreplace(impulses).xreplace({dummy: s for s, dummy in real.items()})


def evaluate(terms: Sequence[Expr], symbols: Sequence[Symbol], columns: Sequence[Tensor]) -> Tensor:
    """``(rows, terms)`` from a ``(rows,)`` tensor for each symbol, with no part computed twice."""
    known, like = dict(zip(symbols, columns, strict=True)), columns[0]
    if not terms:
        return like.new_zeros(len(like), 0)
    return torch.stack([_value(term, known, like) for term in terms]).T


def _value(term: Any, known: dict[Any, Tensor], like: Tensor) -> Tensor:
    if (found := known.get(term)) is not None:
        return found
    name = type(term).__name__

    def values(parts: Iterable[Any]) -> list[Tensor]:
        return [_value(part, known, like) for part in parts]

    if not term.args or term.is_number:
        found = torch.full_like(like, float(term) if isinstance(term, Expr) else bool(term))
    elif name in _FOLDED:
        found = reduce(_FOLDED[name], values(term.args))
    elif term.is_Pow:
        power = float(term.exp) if term.exp.is_number else values([term.exp])[0]
        found = values([term.base])[0] ** power
    elif name in _SAME_NAME or name in _RENAMED:
        found = getattr(torch, _RENAMED.get(name, name))(*values(term.args))
    elif term.is_Relational:
        found = getattr(torch, _RELATIONS[term.rel_op])(*values(term.args))
    elif name == "Piecewise":
        found = torch.full_like(like, torch.nan)
        for piece, condition in map(values, (pair.args for pair in reversed(term.args))):
            found = piece.where(condition != 0, found)
    elif name == "Heaviside":
        found = (1 + values(term.args)[0].sign()) / 2
    else:
        found = _Special.apply(term, *values(sorted(term.free_symbols, key=str)))
    known[term] = found
    return found


class _Special(torch.autograd.Function):
    """A function that torch lacks: SciPy gives its values, and SymPy its derivatives."""

    @staticmethod
    def forward(ctx: Any, term: Expr, *columns: Tensor) -> Tensor:
        ctx.term, ctx.symbols = term, sorted(term.free_symbols, key=str)
        ctx.save_for_backward(*columns)
        plain = {s: Symbol(f"a{i}") for i, s in enumerate(ctx.symbols)}
        try:
            function = sympy.lambdify(list(plain.values()), term.xreplace(plain), "scipy")
            found = function(*(column.detach().cpu().numpy() for column in columns))
        except (NameError, NotImplementedError, TypeError, ValueError) as error:
            raise ValueError(f"the library needs {term}, which has no numerical form") from error
        return torch.as_tensor(found.real).to(columns[0])

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> Any:
        slopes = [derivative(ctx.term, symbol) for symbol in ctx.symbols]
        return None, *(seed[:, None] * evaluate(slopes, ctx.symbols, ctx.saved_tensors)).unbind(1)
