"""What one cell of a text table holds: a number, a gap, a label or a mistake."""

import math
import re
from collections.abc import Iterable
from itertools import islice

from torchsparse.io.tables.layout import TableFormat, quoted

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing"}
_PLAIN = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_SIGNS = str.maketrans("−–－＋．", "---+.")
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d+\1\d+|\d:\d\d|\d[- ][^\W\d_]{3,}\.?[- ]\d|^\d{4}-\d\d$")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+$)")
# Past this many cells, one with the other decimal mark is reported as a fault.
_CELLS_FOR_DECIMAL = 5000


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group}'’ \xa0\u2009\u202f]\d{{3}})+|\d*"
    # Fortran writes D for E, and after a fraction drops the letter from a three-digit exponent.
    fraction = rf"[{mark}](\d*)([-+]\d{{3}}$)?"
    exponent = r"[eEdDqQ]([-+]?\d+)"
    return re.compile(rf"([-+]?)(?=[{mark}]?\d)({whole})(?:{fraction})?(?:{exponent})?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or says that it has no value."""
    return cell.lower() in _MISSING


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a cell, NaN if it is missing, and ``None`` if it is something else.

    >>> parse_number("1.5D+03", "."), parse_number("−1.234,5", ","), parse_number("1,5", ".")
    (1500.0, -1234.5, None)
    """
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return math.nan
    cell = cell.translate(_SIGNS)
    if match := _GRAMMARS[decimal].fullmatch(cell):
        sign, whole, fraction, bare_exponent, exponent = match.groups()
        digits = "".join(filter(str.isdecimal, whole))
        return float(f"{sign}0{digits}.{fraction or 0}e{exponent or bare_exponent or 0}")
    return float(cell) if _INFINITE.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return not is_missing(cell) and not is_text(cell)


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return parse_number(cell, ".") is None and parse_number(cell, ",") is None


def is_date(cell: str) -> bool:
    """Whether a cell holds a date or a time of day."""
    return bool(_DATE_OR_TIME.search(cell))


def is_label(cell: str) -> bool:
    """Whether a cell is a word or a date. ``1.5 V`` and ``(3)`` are spoilt numbers instead."""
    if not is_text(cell) or SPREADSHEET_ERROR.match(cell):
        return False
    return cell[0].isalpha() or is_date(cell) or not re.search(r"\d", cell)


def find_decimal(cells: Iterable[tuple[int, str]], delimiter: str, form: TableFormat) -> str:
    """The decimal mark that the ``(line, cell)`` pairs prove; ``1,234`` alone proves none."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    grouped = False
    for line, cell in islice((c for c in cells if "." in c[1] or "," in c[1]), _CELLS_FOR_DECIMAL):
        marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(marks) == 2:
            doubt.setdefault("." if "." in cell else ",", (line, cell))
        elif marks:
            proof.setdefault(marks[0], (line, cell))
            grouped |= ("," if marks == ["."] else ".") in cell
    if len(proof) == 2:
        (line, cell), (other_line, other) = proof.values()
        raise ValueError(
            f"line {line} has {quoted(cell)} and line {other_line} has {quoted(other)}; "
            "write all numbers with one decimal mark"
        )
    decimal = next(iter(proof), ".")
    for mark, (line, cell) in doubt.items():
        # Semicolons come from the countries where a point groups thousands.
        if (mark != decimal and not grouped) or (not proof and delimiter == ";"):
            raise ValueError(
                f"in {quoted(cell)} on line {line}, {mark!r} may mark decimals or thousands; "
                f"give the decimal mark with {form.flag('decimal')} point or comma"
            )
    return decimal
