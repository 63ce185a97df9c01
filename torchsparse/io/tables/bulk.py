"""Converts the rows of a text table to numbers: pandas reads all that is plainly written."""

import io
import math
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from torchsparse.io.tables import cells
from torchsparse.io.tables.dialect import split
from torchsparse.io.tables.layout import TableFormat, quoted
from torchsparse.io.tables.lines import Line, Lines

_BLOCK_CELLS = 2**17  # few enough for the processor's cache
_NARROW = 16  # starting a column costs pandas as much as hundreds of cells
_NO_DELIMITER = "\x1f"
_USUAL_GAPS = ["", "NaN", "nan", "NA", "N/A", "#N/A"]


@dataclass
class Converter:
    """Reads rows of one width, and notes what in them is not a number.

    Attributes:
        labels: The columns to leave unread.
        faults: For each other column, its first unreadable cell and that cell's line.
    """

    delimiter: str
    width: int
    decimal: str
    form: TableFormat
    labels: Collection[int] = ()
    faults: dict[int, tuple[str, int]] = field(default_factory=dict)

    def values(self, rows: Lines) -> np.ndarray:
        """``(rows, width)``, NaN wherever a cell holds no number."""
        values = np.empty((len(rows), self.width))
        step = max(1, _BLOCK_CELLS // self.width)
        for start in range(0, len(rows), step):
            block = rows.take(slice(start, start + step))
            found = self._plain(block) if self.delimiter.isascii() else None
            if found is None or found.size != len(block) * self.width:
                found = np.array([self._numbers(line) for line in block])
            values[start : start + step] = found.reshape(-1, self.width)
        return values

    def fault(self, column: int) -> str:
        """What is wrong with a column that has a fault, and the remedy."""
        (cell, number), flag = self.faults[column], self.form.flag
        remedy = "correct it, or write NaN for a missing value"
        if cells.is_number(cell):
            remedy = f"use one decimal mark, and give it with {flag('decimal')} point or comma"
        elif "\ufffd" in cell:
            remedy = f"name the file's code page, as in {flag('encoding')} cp1252"
        elif re.search(r"\d[ij]\)?$", cell):
            remedy = "save complex values as .npy or .mat"
        return f"{quoted(cell)} on line {number}, column {column + 1}, is not a number; {remedy}"

    def _plain(self, rows: Lines) -> np.ndarray | None:
        """The values, if every row is full and pandas reads all its cells but the labels."""
        text = rows.joined()
        if self.width <= _NARROW and not self.labels:
            found = _read(text, self.decimal, self.delimiter, self.width)
            if found is None or not np.isnan(found[:, -1]).any():  # pandas pads a short row
                return found
        # Otherwise the cells are counted here, and pandas gets them as one long column.
        codes = np.frombuffer(text, np.uint8)
        breaks = codes == ord("\n")
        stop = breaks | (codes == ord(self.delimiter))
        if self.delimiter == " ":
            stop |= codes == ord("\t")
            stop &= ~np.roll(stop, 1)
        if b'"' in text:
            stop &= ~np.logical_xor.accumulate(codes == ord('"'))
        stops = np.flatnonzero(stop)
        ends = np.cumsum(rows.ends - rows.starts + 1)
        firsts, lasts = stops[self.width :: self.width], stops[self.width - 1 :: self.width]
        full = len(stops) == len(rows) * self.width
        full = full and bool((lasts < ends).all() and (firsts >= ends[:-1]).all())
        if not full or _NO_DELIMITER.encode() in text:
            return None
        codes[breaks], codes[stops] = ord(" "), ord("\n")
        if self.labels:
            wanted = np.tile(np.isin(range(self.width), [*self.labels], invert=True), len(rows))
            kept = np.repeat(wanted, np.diff(stops, prepend=-1))
            codes = codes[np.flatnonzero(kept | stop[: len(kept)])]
        return _read(codes.tobytes().rstrip(b" \t"), self.decimal, _NO_DELIMITER, 1)

    def _numbers(self, line: Line) -> list[float]:
        """A row's values, also those such as ``1.5D+02`` or ``1 234,5``."""
        row, flag = split(line.text, self.delimiter), self.form.flag
        if len(row) < self.width or any(row[self.width :]):
            remedy = (
                f"write NaN for a missing value, or see {flag('delimiter')}, {flag('skip-rows')} "
                f"and {flag('skip-end')}"
            )
            remedy = "pair up its quotes" if line.text.count('"') % 2 else remedy
            raise ValueError(
                f"line {line.number}, {quoted(line.text)}, has {len(row)} cells where most have "
                f"{self.width}; {remedy}"
            )
        values = []
        for column, cell in enumerate(row[: self.width]):
            value = math.nan if column in self.labels else cells.parse_number(cell, self.decimal)
            if value is None:
                self.faults.setdefault(column, (" ".join(cell.split()), line.number))
            values.append(math.nan if value is None else value)
        return values


def _read(text: bytes | bytearray, decimal: str, delimiter: str, width: int) -> np.ndarray | None:
    """The table as pandas reads it, if that is all numbers."""
    import pandas as pd

    # Before version 3.1 the default conversion may lose the last digit.
    exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    with suppress(pd.errors.ParserError):
        frame = pd.read_csv(
            # This first row sets the number of columns, and rules out integers and booleans.
            io.BytesIO(f"{delimiter.join(['0e0'] * width)}\n".encode() + text),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            decimal=decimal,
            skipinitialspace=b" " in text,  # it rules out the fastest way to split cells
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=_USUAL_GAPS,
            low_memory=False,
            **({} if exact else {"float_precision": "round_trip"}),
        )
        return frame.to_numpy()[1:] if all(dtype.kind == "f" for dtype in frame.dtypes) else None
    return None
