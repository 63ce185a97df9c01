"""Tells the lines of a text table from its comments, without a Python loop over all of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsparse.io.tables.cells import SPREADSHEET_ERROR
from torchsparse.io.tables.layout import TableFormat

_COMMENT = re.compile(r"\s*(#+|%+|//|!|```)")
_COMMENT_MARKS = b"#%/!`"
_TRAILING_COMMENT = re.compile(r"(?<=[\d.])[ \t]+(#|%|//|!) *[^\W\d].*")
_OPENS_CELL = re.compile(r'(?:^|[,;|\t ])"(?:[^"]|"")*+$')
_CLOSES_CELL = re.compile(r'(?:[^"]|"")*+"(?:$|[,;|\t ])')
_SEPARATORS = " \t\xa0\f,;|"
_IN_BLANK_LINE = np.isin(np.arange(256), list(f"{_SEPARATORS}\n".encode()))
_SCAN_BYTES = 2**18  # small enough for the processor's cache


class Line(NamedTuple):
    """A line of the file, numbered from 1."""

    number: int
    text: str


@dataclass(frozen=True)
class Lines:
    """Some lines of a file, as spans of its UTF-8 bytes, which end in a line feed.

    Attributes:
        blank: Which hold only separators. ``""`` is how pandas writes a missing value, not a blank.
    """

    data: bytes
    starts: np.ndarray
    ends: np.ndarray
    numbers: np.ndarray
    blank: np.ndarray

    @classmethod
    def of(cls, data: bytes, limit: int) -> "Lines":
        """All the lines of a text, if there are at most ``limit``."""
        data = data if data.endswith(b"\n") else data + b"\n"
        codes, found, blank, count = np.frombuffer(data, np.uint8), [], [], 0
        index = np.int32 if len(data) < 2**31 else np.int64
        for at in range(0, len(data), _SCAN_BYTES):
            breaks = at + np.flatnonzero(codes[at : at + _SCAN_BYTES] == ord("\n"))
            if (count := count + len(breaks)) > limit:
                raise ValueError(f"it has more than {limit:,} lines; save the values as .npy")
            found.append(breaks.astype(index))
            blank.append(_IN_BLANK_LINE.take(codes.take(breaks + 1, mode="wrap")))
        ends: np.ndarray = np.concatenate(found)
        starts = np.roll(ends, 1)
        starts[0] = -1
        starts += 1
        numbers = np.arange(1, count + 1, dtype=index)
        lines = cls(data, starts, ends, numbers, np.roll(np.concatenate(blank), 1))
        perhaps = np.flatnonzero(lines.blank)
        lines.blank[perhaps] = _IN_BLANK_LINE[codes[ends[perhaps] - 1]]
        for i in np.flatnonzero(lines.blank & (ends > starts)).tolist():
            lines.blank[i] = not lines.raw(i).strip(_SEPARATORS)
        return lines

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> Line:
        return Line(int(self.numbers[index]), self.raw(index).replace("\n", " "))

    def __iter__(self) -> Iterator[Line]:
        return map(self.__getitem__, range(len(self)))

    def raw(self, index: int) -> str:
        """A line's text, with any line breaks that its quoted cells hold."""
        return self.data[self.starts[index] : self.ends[index]].decode()

    def take(self, which: slice | np.ndarray) -> "Lines":
        """The lines that a slice, a mask or indices choose."""
        if isinstance(which, np.ndarray) and which.dtype == bool and which.any():
            first, count = int(which.argmax()), np.count_nonzero(which)
            which = slice(first, first + count) if which[first : first + count].all() else which
        parts = (self.starts, self.ends, self.numbers, self.blank)
        return Lines(self.data, *(part[which] for part in parts))

    def filled(self) -> "Lines":
        """The lines that are not blank."""
        return self.take(~self.blank)

    def containing(self, marks: bytes) -> Iterator[int]:
        """In order, the indices of the lines that hold any of these bytes."""
        if not len(self):
            return
        stop = int(self.ends[-1])
        ahead = {mark: self.data.find(mark, int(self.starts[0]), stop) for mark in marks}
        while ahead := {mark: at for mark, at in ahead.items() if at >= 0}:
            first = min(ahead.values())
            index = int(self.ends.searchsorted(self.ends.dtype.type(first), "right"))
            resume = int(self.starts[index])
            if resume <= first:
                yield index
                resume = int(self.ends[index])
            for mark, at in ahead.items():
                ahead[mark] = at if at >= resume else self.data.find(mark, resume, stop)

    def joined(self) -> bytearray:
        """The text of these lines alone."""
        breaks = np.flatnonzero(self.starts[1:] != self.ends[:-1] + 1)
        starts, ends = self.starts[np.r_[0, breaks + 1]], self.ends[np.r_[breaks, -1]]
        view = memoryview(self.data)
        return bytearray(b"\n").join([*(view[a:b] for a, b in zip(starts, ends, strict=True)), b""])


def content_lines(lines: Lines, form: TableFormat) -> tuple[Lines, list[Line]]:
    """The lines that are not comments, up to the last that is not blank; and the comments.

    A row whose quoted cells hold line breaks becomes one line.
    """
    lines = lines.take(slice(form.skip_rows, None))
    kept = _join_quoted(lines)
    if len(lines) and lines[0].number == 1 and re.fullmatch(r'"?sep=."?\s*', lines[0].text):
        kept[0] = False
    lines = lines.take(kept)
    kept, comments = np.ones(len(lines), bool), []
    for index in list(lines.containing(_COMMENT_MARKS)):
        number, text = lines[index]
        if comment := _comment(text):
            kept[index] = False
            comments.append(Line(number, text[comment.end() :]))
        elif '"' not in text:
            remark = _TRAILING_COMMENT.search(text)
            if remark and not SPREADSHEET_ERROR.match(remark[0].strip()):
                lines.ends[index] -= len(remark[0].encode())
    lines = lines.take(kept)
    stop, remaining = len(lines), form.skip_end
    while stop and (remaining or lines.blank[stop - 1]):
        stop -= 1
        remaining -= not lines.blank[stop]
    return lines.take(slice(stop)), comments


def _comment(text: str) -> re.Match[str] | None:
    return None if SPREADSHEET_ERROR.match(text.strip()) else _COMMENT.match(text)


def _join_quoted(lines: Lines) -> np.ndarray:
    """Extend each line that leaves a cell open to where it closes; which lines remain."""
    kept = np.ones(len(lines), bool)
    if b'"' not in lines.data or not len(lines):
        return kept
    quotes = np.flatnonzero(np.frombuffer(lines.data, np.uint8) == ord('"'))
    counts = quotes.searchsorted(lines.ends) - quotes.searchsorted(lines.starts)
    opened = None
    for index in np.flatnonzero(counts % 2).tolist():
        text = lines.raw(index)
        if opened is not None and _closes(lines, opened, index):
            lines.ends[opened], kept[opened + 1 : index + 1] = lines.ends[index], False
            opened = None
        else:
            opened = index if _OPENS_CELL.search(text) and not _comment(text) else None
    return kept


def _closes(lines: Lines, opened: int, index: int) -> bool:
    rest = lines.data[lines.starts[opened + 1] : lines.ends[index]]
    return bool(_CLOSES_CELL.match(rest.decode().replace("\n", " ")))
