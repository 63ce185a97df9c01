"""Reads CSV, TSV and plain text into a :class:`Table`, and stops where it would have to guess."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchsparse.io.tables import cells
from torchsparse.io.tables.bulk import Converter
from torchsparse.io.tables.dialect import find_delimiter, sample_rows, split
from torchsparse.io.tables.heading import Shape, find_names, find_start, without_footer
from torchsparse.io.tables.layout import Table, TableFormat, check_size, listed
from torchsparse.io.tables.lines import Line, Lines, content_lines
from torchsparse.io.text import read_utf8

MAX_TEXT_BYTES = 2**29
MAX_LINES = 10_000_000
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
# A column without values is empty, not a column of NaN, if nothing is written in this many rows.
_EMPTY_ROWS = 200
# With no comma to contradict it, this many cells show what a point means.
_CELLS_WITHOUT_COMMAS = 200


def read_delimited(file: Path, form: TableFormat) -> Table:
    """The table in a text file."""
    data = read_utf8(file, MAX_TEXT_BYTES, form.encoding)
    if data.startswith(b"# Created by Octave"):
        raise ValueError("it is in Octave's text format; save it with save -v7")
    lines, comments = content_lines(Lines.of(data, MAX_LINES), form)
    filled = without_footer(lines.filled())
    if not (sample := sample_rows(filled)):
        raise ValueError("it holds no numbers" + " outside its comments" * bool(comments))
    lines = lines.take(slice(lines.numbers.searchsorted(filled[-1].number, "right")))
    shape = Shape.of(sample, form.delimiter or find_delimiter(lines, sample, form))
    start = find_start(filled, shape, form)
    above, rows = filled.take(slice(start)), filled.take(slice(start, None))
    if start and len(rows) and rows[0] == (above[-1].number + 1, '""'):
        # This is a missing value, and also what a CSV writer puts under a title.
        lines.blank[lines.numbers.searchsorted(rows[0].number)] = True
        rows = rows.take(slice(1, None))
    if not len(rows):
        raise ValueError("it holds no rows of numbers")
    check_size(len(rows) * shape.width)
    _check_rows(rows, shape, form)
    _check_comments(comments, shape)
    names = find_names(
        list(above) or [c for c in comments if c.number < rows[0].number][-1:], shape
    )

    decimal = form.decimal or _find_decimal(rows, shape, form)
    converter = Converter(shape.delimiter, shape.width, decimal, form, shape.labels)
    values = converter.values(rows)

    def text(which: slice) -> Iterator[list[str]]:
        return (split(line.text, shape.delimiter) for line in rows.take(which))

    gaps = np.flatnonzero(np.isnan(values[0])).tolist()
    valueless = {column for column in gaps if np.isnan(values[:, column]).all()}
    remarks = {c for c in valueless & {*converter.faults} if cells.is_label(converter.faults[c][0])}
    faults = {c: converter.fault(c) for c in converter.faults.keys() - remarks}
    empty = valueless - shape.labels - {*converter.faults}
    for row in text(slice(_EMPTY_ROWS if empty else 0)):
        empty = {column for column in empty if not row[column]}
    if len(empty) == shape.width:
        raise ValueError("it holds no rows of numbers")
    blanks = _doubtful_blanks(lines, rows, shape, above[-1].number if start else rows[0].number)
    labels = shape.labels | remarks
    return Table(values, names, rows.numbers, labels, faults, frozenset(empty), blanks, text)


def _check_comments(comments: list[Line], shape: Shape) -> None:
    """Say which comments have the cells of a row, as one does whose label starts with ``#``."""
    rows = ((number, split(text, shape.delimiter)) for number, text in comments)
    whole = ((number, shape.numeric(row)) for number, row in rows if len(row) == shape.width)
    if found := [str(n) for n, row in whole if any(row) and not any(map(cells.is_text, row))]:
        warnings.warn(
            f"line {listed(found)} looks like a row but is left out as a comment; to read it, "
            "remove its first character or quote its label",
            stacklevel=2,
        )


def _check_rows(rows: Lines, shape: Shape, form: TableFormat) -> None:
    """Refuse a total under the table, and stray quotes that make one row of several."""
    if any(_TOTAL.fullmatch(cell) for cell in split(rows[-1].text, shape.delimiter)):
        raise ValueError(
            f"line {rows[-1].number} is a summary, not data; "
            f"drop it with {form.flag('skip-end')} {form.skip_end + 1}"
        )
    if b'"' not in rows.data:
        return
    for index in [*np.flatnonzero(np.diff(rows.numbers) > 1), -1]:
        parts = [split(p.replace('"', ""), shape.delimiter) for p in rows.raw(index).split("\n")]
        whole = [p for p in parts if len(p) == shape.width]
        if sum(any(map(cells.is_number, shape.numeric(part))) for part in whole) > 1:
            raise ValueError(
                f"a quote on line {rows[index].number} runs on over what may be further rows; "
                "pair up the quotes on each line"
            )


def _find_decimal(rows: Lines, shape: Shape, form: TableFormat) -> str:
    comma = b'"' if shape.delimiter == "," else b","  # what a cell with a comma needs
    if rows.data.find(comma, int(rows.starts[0])) < 0 and shape.delimiter != ";":
        rows = rows.take(slice(1 + _CELLS_WITHOUT_COMMAS // shape.width))
    marked = map(rows.__getitem__, rows.containing(b'."' if shape.delimiter == "," else b".,"))
    numeric = (
        (line.number, cell)
        for line in marked
        for cell in shape.numeric(split(line.text, shape.delimiter))
    )
    return cells.find_decimal(numeric, shape.delimiter, form)


def _doubtful_blanks(lines: Lines, rows: Lines, shape: Shape, after: int) -> list[int]:
    """The blank lines below line ``after`` that a row of missing values would also have left."""
    if not lines.blank.any() or (len(rows) > 2 and (np.diff(rows.numbers) == 2).all()):
        return []  # the latter is double spacing
    return [
        line.number
        for line in lines.take(lines.blank & (lines.numbers > after))
        if shape.width == 1 or (shape.delimiter != " " and shape.delimiter in line.text)
    ]
