"""Finds what separates the cells of a text table, from a sample of its rows."""

import csv
import re
from itertools import pairwise

from torchsparse.io.tables.cells import is_text, parse_number
from torchsparse.io.tables.layout import TableFormat, quoted
from torchsparse.io.tables.lines import Line, Lines

_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'(?:"[^"]*")+|[^ \t]+')
# A sample has this many rows, or as many as fill this many characters but at least the fewest.
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _FEWEST_ROWS = 200, 50_000, 5
_HEADING_LINES = 50


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and the spaces around them."""
    if delimiter == " ":
        return [word.strip('"').strip() for word in _WORD.findall(text)]
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"the quotes in {quoted(text)} do not pair up") from error
    return [cell.strip() for cell in cells]


def sample_rows(lines: Lines) -> list[Line]:
    """Some lines that are surely data: titles are at the top, and have more letters than digits."""
    sample, size = [], 0
    for line in reversed(lines):
        if re.search(r"\d", line.text):
            sample.append(line)
            size += len(line.text)
        if len(sample) == _SAMPLE_ROWS or (
            size > _SAMPLE_CHARACTERS and len(sample) >= _FEWEST_ROWS
        ):
            break
    numeric = [
        line
        for line in sample
        if sum(map(str.isdecimal, line.text)) >= sum(map(str.isalpha, line.text))
    ]
    return (numeric if 2 * len(numeric) >= min(len(sample), 4) else sample)[::-1]


def find_delimiter(lines: Lines, sample: list[Line], form: TableFormat) -> str:
    """The separator of the sampled rows; a space stands for any white space, or for none."""
    bare = [_QUOTED.sub('""', line.text) for line in sample]

    def usual(mark: str) -> bool:
        return 2 * sum(mark in text for text in bare) > len(bare)

    def clean(mark: str) -> bool:
        return not any(is_text(cell) for text in bare for cell in split(text, mark))

    for mark in ";|":
        if usual(mark):
            return mark
    if usual("\t"):
        return next((mark for mark in "\t ," if clean(mark)), "\t")
    words = [word for text in bare for word in split(text, " ") if "," in word]
    if not words or form.decimal == ",":
        return " "
    if any(word.endswith(",") or parse_number(word, ",") is None for word in words):
        return "," if usual(",") else " "
    return _comma_or_decimal(lines, sample, form)


def _comma_or_decimal(lines: Lines, sample: list[Line], form: TableFormat) -> str:
    """Settle rows such as ``3,14``, which hold two whole numbers or one with decimals."""
    rows = [split(line.text, " ") for line in sample]
    if all(len(row) > 1 and not any(map(is_text, row)) for row in rows):
        return " "
    if form.decimal == ".":
        return ","
    above = [line.text for line in lines.take(slice(_HEADING_LINES)).filled()]
    above = [text for text in above if is_text(split(text, ",")[-1])]
    if above and len(split(above[-1], ",")) > 1:
        return ","
    parts = [line.text.strip().split(",") for line in sample]
    firsts = [int(part[0]) for part in parts if part[0].isdecimal() and len(part[0]) < 19]
    counting = len(firsts) == len(parts) and all(b == a + 1 for a, b in pairwise(firsts))
    padded = any(re.match(r"0\d", part[-1]) or part[0] == "-0" for part in parts if len(part) > 1)
    ragged = any(len(part) == 1 for part in parts)
    if padded or ((above or ragged) and not counting):
        return " "
    line = next(line for line in sample if "," in line.text)
    raise ValueError(
        f"{quoted(line.text)} on line {line.number} may be one number or two; give "
        f"{form.flag('decimal')} comma or {form.flag('delimiter')} comma"
    )
