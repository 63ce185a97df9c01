"""Tells a text table's rows from the titles and the header above, and the settings below."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass

from torchsparse.io.tables import cells
from torchsparse.io.tables.dialect import split
from torchsparse.io.tables.layout import TableFormat, quoted
from torchsparse.io.tables.lines import Line, Lines

# A value with something stuck to it, or a placeholder for one; "PM2.5" and "channel 1" are names.
_SPOILT = re.compile(r"^\W*\d|(?<![\w.])\d+[.,]\d|^(approx|about|ca|circa)\W+\d|^[-–—?*.]+$")
# What instruments and people write in place of a reading. Under a header it is not a unit.
_NO_READING = re.compile(
    r"err(or)?|fail(ed)?|invalid|over(flow|load|range)|ovf|n\.?[ad]\.?|bdl|tbd|unknown|no data|",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"[-+]?\d+")
# How many rows and cells under a row of column numbers are examined.
_ROWS_BELOW, _CELLS_BELOW = 200, 5000
_FOOTER_LINES = 500


@dataclass(frozen=True)
class Shape:
    """What the sampled rows have in common.

    Attributes:
        labels: The columns of words or dates.
        numberless: Those, and the columns in which no sampled row has a number.
    """

    delimiter: str
    width: int
    labels: frozenset[int]
    numberless: frozenset[int]

    @classmethod
    def of(cls, sample: list[Line], delimiter: str) -> "Shape":
        """The shape of most of these rows."""
        rows = [split(line.text, delimiter) for line in sample]
        # On a tie the later rows win, since the earlier ones may be titles.
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
        numberless = [n for n, cs in enumerate(columns) if not any(map(cells.is_number, cs))]
        labels = [n for n in numberless if any(map(cells.is_label, columns[n][1:] or columns[n]))]
        if len(labels) == width:
            number, text = sample[-1]
            raise ValueError(f"it holds no column of numbers: line {number} is {quoted(text)}")
        numberless = labels if len(numberless) == width else numberless
        return cls(delimiter, width, frozenset(labels), frozenset(numberless))

    def numeric(self, row: list[str]) -> list[str]:
        """The cells of a row that may hold numbers."""
        return [cell for column, cell in enumerate(row) if column not in self.labels]

    def heading(self, line: Line) -> list[str]:
        """The cells of a line above the data; over a single column, spaces separate nothing."""
        single = self.width == 1 and self.delimiter == " "
        return [line.text.strip().strip('"')] if single else split(line.text, self.delimiter)


def without_footer(lines: Lines) -> Lines:
    """The lines, up to any text under three rows that begin with a number or a date.

    A blank line or a title sets such text apart; a single word may be a spoilt value.
    """
    rows, first = 0, len(lines)
    for index in range(len(lines))[:-_FOOTER_LINES:-1]:
        start = re.split(r"[\s,;|]", lines[index].text.lstrip(' \t"'), maxsplit=1)[0].strip('"')
        rows = 0 if cells.is_label(start) and not cells.is_date(start) else rows + 1
        if rows == 3:
            first = index + rows
            break
    if first == len(lines):
        return lines
    number, text = lines[first]
    if number == lines[first - 1].number + 1 and re.search(r"\d|^\w+$", text):
        return lines
    warnings.warn(
        f"the text under the table, from {quoted(text)} on line {number}, is left out", stacklevel=2
    )
    return lines.take(slice(first))


def find_start(lines: Lines, shape: Shape, form: TableFormat) -> int:
    """How many of the lines, none of which is blank, the titles and the header take."""
    if form.header is not None:
        return int(form.header)
    start = 0
    for position, line in enumerate(lines):
        row = split(line.text, shape.delimiter)
        numeric = shape.numeric(row)
        if _is_remarked(row, shape):
            break
        if any(map(cells.is_text, numeric)) or (len(row) < shape.width and cells.is_text(row[0])):
            start = position + 1
        elif any(map(cells.is_number, numeric)):
            break
    else:
        # Every row has a fault, which the conversion will name.
        return next((i for i in range(len(lines)) if _holds_value(lines, i, shape)), 0)
    first = start
    while first and _holds_value(lines, first - 1, shape):
        first -= 1
    if first < start:
        raise _header_or_data(lines[first], form)
    return start + _numbered_header(lines.take(slice(start, None)), shape, form)


def _is_remarked(row: list[str], shape: Shape) -> bool:
    """Whether a row has numbers wherever the others do, and words in a column they leave empty."""
    needed = [cell for column, cell in enumerate(row) if column not in shape.numberless]
    whole = len(row) == shape.width and shape.numberless != shape.labels
    return whole and any(map(cells.is_number, needed)) and not any(map(cells.is_text, needed))


def _holds_value(lines: Lines, index: int, shape: Shape) -> bool:
    """Whether a line that is not all numbers may still be a row of data."""
    row = shape.heading(lines[index])
    if len(row) != shape.width:
        labelled = 0 in shape.labels and (shape.delimiter != " " or cells.is_date(row[0]))
        return cells.is_number(row[0]) or (labelled and any(map(_SPOILT.search, row[1:])))
    numeric = shape.numeric(row)
    if any(_SPOILT.search(cell) or cells.SPREADSHEET_ERROR.match(cell) for cell in numeric):
        return True
    above = shape.heading(lines[index - 1]) if index else []
    if len(above) != shape.width or not all(shape.numeric(above)):
        return False
    dated = any(cells.is_date(row[column]) for column in shape.labels)
    # A single column called "error" may stand under a title, which has several words.
    titled = shape.width == 1 and " " in above[0]
    return dated or (all(map(_NO_READING.fullmatch, numeric)) and not titled)


def _numbered_header(body: Lines, shape: Shape, form: TableFormat) -> int:
    """The lines taken by a header of column numbers, as pandas writes for an array."""
    body = body.take(slice(min(_ROWS_BELOW, 2 + _CELLS_BELOW // shape.width)))
    if len(body) < 2:
        return 0
    first, *rest = (split(line.text, shape.delimiter) for line in body)
    from_zero, from_one = ([str(i + offset) for i in range(len(first))] for offset in (0, 1))
    if first[0] == "" and len(first) > 1 and first[1:] in (from_zero[:-1], from_one[:-1]):
        return int(all(row[0] for row in rest))
    fractional = not any(_WHOLE.fullmatch(cell) for row in rest for cell in row)
    wide = len(first) >= 4
    if (first == from_zero and (fractional or wide)) or (first == from_one and fractional and wide):
        raise _header_or_data(body[0], form)
    return 0


def _header_or_data(line: Line, form: TableFormat) -> ValueError:
    skip = f"{form.flag('skip-rows')} {line.number - 1} with " if line.number > 1 else ""
    return ValueError(
        f"line {line.number}, {quoted(line.text)}, may be a header or data; "
        f"give {skip}{form.flag('header')} yes or no"
    )


def find_names(above: list[Line], shape: Shape) -> list[str] | None:
    """The fullest of the last rows above the data: not a title, a row of groups or of units."""
    best: list[str] | None = None
    for line in above[-3:]:
        row = shape.heading(line)
        # R leaves out the name of its column of row labels.
        if len(row) == shape.width - 1 and line.text.startswith('"') and line is above[-1]:
            row = ["", *row]
        if len(row) < shape.width - 1 or any(row[shape.width :]) or not any(row):
            continue
        if len(row) < shape.width and len(row) == 1:
            continue
        row = [*row, ""][: shape.width]
        if best is None or shape.width == 1 or sum(map(bool, row)) > sum(map(bool, best)):
            best = row
    return best
