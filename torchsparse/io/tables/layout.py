"""What a user can state about a file of numbers, and what a reader finds in one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

MAX_VALUES = 2**27


@dataclass(frozen=True)
class TableFormat:
    """Answers to the questions that a file can leave open. ``None`` lets the file decide.

    Attributes:
        column: The signal's column, by name or by number from 1.
        key: The variable of a ``.npz`` or ``.mat`` file.
        delimiter: One character; a space stands for any run of spaces and tabs.
        decimal: The decimal mark.
        encoding: A Python codec name.
        header: Whether the first line read holds column names.
        index: Whether the first column of a matrix labels its rows.
        blank_rows: Whether a blank row inside a signal is nothing or a missing sample.
        skip_rows: Lines to ignore at the top of the file.
        skip_end: Lines to ignore at its end, not counting blank ones.
        time_axis: 0 if each column is a signal, 1 if each row is.
        prefix: What precedes these names in the command's flags, such as ``"data-"``.
    """

    column: str | int | None = None
    key: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header: bool | None = None
    index: bool | None = None
    blank_rows: Literal["skip", "missing"] | None = None
    skip_rows: int = 0
    skip_end: int = 0
    prefix: str = ""
    time_axis: int | None = None

    def __post_init__(self) -> None:
        if self.skip_rows < 0 or self.skip_end < 0:
            name = "skip-rows" if self.skip_rows < 0 else "skip-end"
            raise ValueError(f"{self.flag(name)} must be zero or more")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(
                f"{self.flag('delimiter')} must be one character, or comma, semicolon, tab or "
                f"space; found {self.delimiter!r}"
            )

    def flag(self, name: str) -> str:
        """The flag that sets ``name``, for messages."""
        return f"--{self.prefix}{name}"


@dataclass(frozen=True)
class Table:
    """The cells of a file, before any column is chosen.

    Attributes:
        values: ``(rows, columns)``, NaN wherever a cell holds no number.
        names: The header, if there is one.
        lines: The line of the file that each row is on; ``None`` for binary files.
        labels: The columns that hold words or dates.
        faults: For each other column, what is wrong with its first unreadable cell.
        empty: The columns in which nothing is written.
        blanks: The lines among the rows that may be missing samples.
        text: Gives the cells of these rows as they are written.
    """

    values: np.ndarray
    names: list[str] | None = None
    lines: np.ndarray | None = None
    labels: frozenset[int] = frozenset()
    faults: dict[int, str] = field(default_factory=dict)
    empty: frozenset[int] = frozenset()
    blanks: list[int] = field(default_factory=list)
    text: Callable[[slice], Iterable[list[str]]] = lambda rows: ()

    def row(self, row: int) -> str:
        """Where a row is, for messages."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def name(self, column: int) -> str:
        """A column's name, or else its number, for outputs."""
        return (self.names and self.names[column]) or f"column {column + 1}"

    def column(self, column: int) -> str:
        """A column's number and name, for messages."""
        named = f" ({quoted(self.names[column])})" if self.names and self.names[column] else ""
        return f"{column + 1}{named}"


def quoted(text: str) -> str:
    """Text from a file, cut to a length that suits a one-line message."""
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def listed(items: list[str]) -> str:
    """The first few items, for a one-line message."""
    return ", ".join(items[:12]) + (f" and {len(items) - 12:,} more" if len(items) > 12 else "")


def check_size(count: int) -> None:
    """Refuse an array past the limit, before it is loaded."""
    if count > MAX_VALUES:
        raise ValueError(f"it holds {count:,} values and the limit is {MAX_VALUES:,}; split it")
