"""Reads CSV, TSV and plain text into a :class:`Table`, and stops where it would have to guess."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from torchsparse.io.tables import cells
from torchsparse.io.tables.layout import Table, TableFormat, check_size, quoted
from torchsparse.io.tables.lines import (
    Line,
    content_lines,
    find_delimiter,
    is_blank,
    sample_rows,
    split,
)
from torchsparse.io.text import read_text

MAX_TEXT_BYTES = 2**29
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
# A value with something stuck to it, or a placeholder for one; "PM2.5" and "channel 1" are names.
_SPOILT = re.compile(r"^\W*\d|(?<![\w.])\d+[.,]\d|^(approx|about|ca|circa)\W+\d|^[-–—?*.]+$")
_WHOLE = re.compile(r"[-+]?\d+")


@dataclass(frozen=True)
class _Shape:
    """What the sampled rows have in common."""

    delimiter: str
    width: int
    labels: frozenset[int]

    def numeric(self, row: list[str]) -> list[str]:
        return [cell for column, cell in enumerate(row) if column not in self.labels]

    def heading(self, line: Line) -> list[str]:
        """The cells of a line above the data; over a single column, spaces separate nothing."""
        single = self.width == 1 and self.delimiter == " "
        return [line.text.strip().strip('"')] if single else split(line.text, self.delimiter)


def read_delimited(file: Path, form: TableFormat) -> Table:
    """The table in a text file."""
    lines, comments = content_lines(read_text(file, MAX_TEXT_BYTES, form.encoding), form)
    sample = sample_rows(lines)
    if not sample:
        raise ValueError("it holds no numbers")
    shape = _find_shape(sample, form.delimiter or find_delimiter(lines, sample, form))
    start = _find_start(lines, shape, form)
    above, body = lines[:start], lines[start:]
    if above and body and body[0].text == '""':  # also what a CSV writer puts under a title
        body[0] = Line(body[0].number, "")
    filled = [line for line in body if not is_blank(line.text)]
    if not filled:
        raise ValueError("it holds no rows of numbers")
    check_size(len(filled) * shape.width)
    names = _find_names(above or [c for c in comments if c.number < filled[0].number][-1:], shape)
    if any(_TOTAL.fullmatch(cell) for cell in split(filled[-1].text, shape.delimiter)):
        raise ValueError(
            f"line {filled[-1].number} is a summary, not data; "
            f"drop it with {form.flag('skip-end')} {form.skip_end + 1}"
        )
    numeric = (
        (line.number, cell)
        for line in filled
        if "." in line.text or (shape.delimiter != "," and "," in line.text) or '"' in line.text
        for cell in shape.numeric(split(line.text, shape.delimiter))
    )
    decimal = form.decimal or cells.find_decimal(numeric, shape.delimiter, form)
    values, faults = _convert(filled, shape, decimal, form)
    numbers = np.array([line.number for line in filled])
    blanks = _doubtful_blanks(body, numbers, shape, after_header=bool(above))
    empty = set(np.flatnonzero(np.isnan(values).all(0)).tolist())
    for line in filled:
        if not empty:
            break
        row = split(line.text, shape.delimiter)
        empty = {column for column in empty if not row[column]}
    if len(empty) == shape.width:
        raise ValueError("it holds no rows of numbers")
    return Table(values, names, numbers, shape.labels, faults, frozenset(empty), blanks)


def _find_shape(sample: list[Line], delimiter: str) -> _Shape:
    rows = [split(line.text, delimiter) for line in sample]
    # On a tie the later rows win, since the earlier ones may be titles.
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    columns = zip(*(row for row in rows if len(row) == width), strict=True)
    labels = [
        number
        for number, column in enumerate(columns)
        if any(map(cells.is_label, column[1:] or column)) and not any(map(cells.is_number, column))
    ]
    if len(labels) == width:
        number, text = sample[-1]
        raise ValueError(f"it holds no column of numbers: line {number} is {quoted(text)}")
    return _Shape(delimiter, width, frozenset(labels))


def _find_start(lines: list[Line], shape: _Shape, form: TableFormat) -> int:
    """How many lines the titles and the header take."""
    filled = (i for i, line in enumerate(lines) if not is_blank(line.text))
    if form.header is not None:
        return next(filled) + 1 if form.header else 0
    start = 0
    for position in filled:
        row = split(lines[position].text, shape.delimiter)
        numeric = shape.numeric(row)
        if any(map(cells.is_text, numeric)) or (len(row) < shape.width and cells.is_text(row[0])):
            start = position + 1
        elif any(map(cells.is_number, numeric)):
            break
    else:
        # Every row has a fault, which the conversion will name.
        return next((i for i, line in enumerate(lines) if _holds_value(line, shape)), 0)
    doubtful = list(takewhile(lambda line: _holds_value(line, shape), reversed(lines[:start])))
    if doubtful:
        raise _header_or_data(doubtful[-1], form)
    return start + _numbered_header(lines[start:], shape, form)


def _holds_value(line: Line, shape: _Shape) -> bool:
    """Whether a line that is not all numbers may still be a row of data."""
    row = shape.heading(line)
    spoilt = (_SPOILT.search(c) or cells.SPREADSHEET_ERROR.match(c) for c in shape.numeric(row))
    return any(spoilt) if len(row) == shape.width else any(map(cells.is_number, row[:1]))


def _numbered_header(body: list[Line], shape: _Shape, form: TableFormat) -> int:
    """The lines taken by a header of column numbers, as pandas writes for an array."""
    filled = [line for line in body[:200] if not is_blank(line.text)][: 2 + 5000 // shape.width]
    if len(filled) < 2:
        return 0
    first, *rest = (split(line.text, shape.delimiter) for line in filled)
    from_zero, from_one = ([str(i + offset) for i in range(len(first))] for offset in (0, 1))
    if first[0] == "" and len(first) > 1 and first[1:] in (from_zero[:-1], from_one[:-1]):
        if all(row[0] for row in rest):
            return body.index(filled[0]) + 1
        return 0
    fractional = not any(_WHOLE.fullmatch(cell) for row in rest for cell in row)
    wide = len(first) >= 4
    if (first == from_zero and (fractional or wide)) or (first == from_one and fractional and wide):
        raise _header_or_data(filled[0], form)
    return 0


def _header_or_data(line: Line, form: TableFormat) -> ValueError:
    skip = f"{form.flag('skip-rows')} {line.number - 1} with " if line.number > 1 else ""
    return ValueError(
        f"line {line.number}, {quoted(line.text)}, may be a header or data; "
        f"give {skip}{form.flag('header')} yes or no"
    )


def _find_names(above: list[Line], shape: _Shape) -> list[str] | None:
    """The fullest of the last rows above the data: not a title, a row of groups or of units."""
    best: list[str] | None = None
    for line in above[-3:]:
        row = shape.heading(line)
        # R leaves out the name of its column of row labels.
        if len(row) == shape.width - 1 and line.text.startswith('"') and line is above[-1]:
            row = ["", *row]
        if len(row) < shape.width - 1 or any(row[shape.width :]) or is_blank(line.text):
            continue
        if len(row) < shape.width and len(row) == 1:
            continue
        row = [*row, ""][: shape.width]
        if best is None or shape.width == 1 or sum(map(bool, row)) > sum(map(bool, best)):
            best = row
    return best


def _convert(
    rows: list[Line], shape: _Shape, decimal: str, form: TableFormat
) -> tuple[np.ndarray, dict[int, str]]:
    values = array("d")
    faults: dict[int, str] = {}
    for line in rows:
        row = split(line.text, shape.delimiter)
        if len(row) < shape.width or any(row[shape.width :]):
            raise ValueError(
                f"line {line.number}, {quoted(line.text)}, has {len(row)} cells where most have "
                f"{shape.width}; write NaN for a missing value, or see {form.flag('delimiter')}, "
                f"{form.flag('skip-rows')} and {form.flag('skip-end')}"
            )
        del row[shape.width :]
        for column in shape.labels:
            row[column] = "nan"
        plain = _plain_numbers(row, line.text, decimal)
        if plain is not None:
            values.extend(plain)
            continue
        for column, cell in enumerate(row):
            value = cells.parse_number(cell, decimal)
            if value is None and column not in faults:
                faults[column] = _fault(line, column, cell, form)
            values.append(math.nan if value is None else value)
    return np.frombuffer(values).reshape(len(rows), shape.width), faults


def _plain_numbers(row: list[str], text: str, decimal: str) -> list[float] | None:
    """The fast way through a row, where Python's own syntax is the file's."""
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return list(map(float, row if decimal == "." else (c.replace(",", ".") for c in row)))
    except ValueError:
        return None


def _fault(line: Line, column: int, cell: str, form: TableFormat) -> str:
    remedy = "correct it, or write NaN for a missing value"
    if cells.is_number(cell):
        remedy = f"use one decimal mark, and give it with {form.flag('decimal')} point or comma"
    elif "\ufffd" in cell:
        remedy = f"name the file's code page, as in {form.flag('encoding')} cp1252"
    elif re.search(r"\d[ij]\)?$", cell):
        remedy = "save complex values as .npy or .mat"
    return f"{quoted(cell)} on line {line.number}, column {column + 1}, is not a number; {remedy}"


def _doubtful_blanks(
    body: list[Line], numbers: np.ndarray, shape: _Shape, *, after_header: bool
) -> list[int]:
    """The blank lines that a row of missing values would also have left."""
    if len(numbers) > 2 and (np.diff(numbers) == 2).all():  # double spacing
        return []
    return [
        line.number
        for line in body
        if is_blank(line.text)
        and (after_header or line.number > numbers[0])
        and (shape.width == 1 or (shape.delimiter != " " and shape.delimiter in line.text))
    ]
