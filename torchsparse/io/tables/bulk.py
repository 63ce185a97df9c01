"""Converts the rows of a text table to numbers: pandas reads all that is plainly written."""

import io
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsparse.io.tables import cells
from torchsparse.io.tables.dialect import split
from torchsparse.io.tables.layout import TableFormat, quoted
from torchsparse.io.tables.lines import Line, Lines

# Rows are read in blocks small enough for the cache, yet long enough to repay starting a column.
_BLOCK_CELLS, _BLOCK_ROWS = 2**18, 1024
# Starting a column costs pandas as much as hundreds of cells, so wider rows go as one column.
_WIDEST = 4096
# Plain rows already gain from that at this width, in pieces that stay in the cache.
_WIDE, _COLUMN_CELLS = 256, 2**16
# A first row of these sets the number of columns, and keeps them from being integers or booleans.
_FIRST_ROW = "0e0"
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
        step = max(_BLOCK_ROWS if self.width <= _WIDEST else 1, _BLOCK_CELLS // self.width)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            if not self._read_plain(rows.take(block), values[block]):
                self._read_block(rows.take(block), values[block])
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

    def _read_plain(self, rows: Lines, out: np.ndarray) -> bool:
        """Read wide rows as one long column, if they are all full and hold nothing but numbers."""
        one_byte = self.delimiter != " " and self.delimiter.isascii()
        if self.width < _WIDE or self.labels or not one_byte:
            return False
        step = max(1, _COLUMN_CELLS // self.width)
        for start in range(0, len(rows), step):
            part, into = rows.take(slice(start, start + step)), out[start : start + step]
            text = bytearray(part.joined(_FIRST_ROW.encode()))
            codes = np.frombuffer(text, np.uint8)
            marks = np.flatnonzero(codes == ord(self.delimiter))
            ends = len(_FIRST_ROW) + np.cumsum(part.ends - part.starts + 1)
            full = (np.diff(marks.searchsorted(ends), prepend=0) == self.width - 1).all()
            if not full or b'"' in text or _NO_DELIMITER.encode() in text:
                return False
            codes[marks] = ord("\n")
            column = self._pandas(text, _NO_DELIMITER)[0]
            if column.dtype != float or len(column) != into.size:
                return False
            into[:] = column.to_numpy().reshape(into.shape)
        return True

    def _read_block(self, rows: Lines, out: np.ndarray) -> None:
        frame = self._as_table(rows) if self.width <= _WIDEST and self.delimiter.isascii() else None
        if frame is None:
            found = [cell for line in rows for cell in self._cells(line)]
            text = "\n".join([_FIRST_ROW, *found, ""]).replace('"', "?").replace(_NO_DELIMITER, "?")
            column = self._pandas(text.encode(), _NO_DELIMITER)[0]
            plain = column.dtype == float and len(column) == len(found)
            entries = column.to_numpy() if plain else np.array(found, object)
            out[:] = self._numbers(entries.reshape(out.shape), range(self.width), rows)
            return
        plain = np.array([dtype.kind == "f" for dtype in frame.dtypes])
        if plain.all():
            out[:] = frame.to_numpy()
        else:
            out[:, plain] = frame.loc[:, plain].to_numpy()
            odd = [c for c in np.flatnonzero(~plain).tolist() if c not in self.labels]
            out[:, odd] = self._numbers(frame[odd].to_numpy(object, na_value=""), odd, rows)
        if self.labels:
            out[:, list(self.labels)] = np.nan

    def _as_table(self, rows: Lines) -> Any:
        """The rows as pandas splits them; ``None`` if some are too long or leave a quote open."""
        from pandas import isna
        from pandas.errors import ParserError

        text = rows.joined(self.delimiter.join([_FIRST_ROW] * self.width).encode())
        try:
            frame = self._pandas(text, self.delimiter)
        except ParserError:
            return None
        if len(frame) != len(rows):
            return None
        # pandas pads a short row in silence.
        padded = np.flatnonzero(isna(frame[self.width - 1].to_numpy()))
        countable = self.delimiter != " " and b'"' not in text
        if padded.size and not (
            countable and text.count(self.delimiter.encode()) == (len(rows) + 1) * (self.width - 1)
        ):
            for line in rows.take(padded):
                self._cells(line)
        return frame

    def _pandas(self, text: bytes | bytearray, delimiter: str) -> Any:
        import pandas as pd

        # Before version 3.1 the default conversion may lose the last digit.
        exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
        return pd.read_csv(
            io.BytesIO(text),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            decimal=self.decimal,
            skipinitialspace=b" " in text,  # it rules out the fastest way to split cells
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=_USUAL_GAPS,
            low_memory=False,
            **({} if exact else {"float_precision": "round_trip"}),
        ).iloc[1:]

    def _cells(self, line: Line) -> list[str]:
        """The cells of a row of the right width, with the labels emptied."""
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
        for column in self.labels:
            row[column] = ""
        return row[: self.width]

    def _numbers(self, entries: np.ndarray, columns: Any, rows: Lines) -> np.ndarray:
        """The values of the cells that pandas left as text, such as ``1.5D+02`` or ``1 234,5``."""
        if entries.dtype == float:
            return entries
        values = [cells.parse_number(str(cell).strip(), self.decimal) for cell in entries.flat]
        for index in (index for index, value in enumerate(values) if value is None):
            row, position = divmod(index, len(columns))
            cell = " ".join(entries[row, position].split())
            self.faults.setdefault(columns[position], (cell, int(rows.numbers[row])))
            values[index] = math.nan
        return np.reshape(np.array(values, float), entries.shape)
