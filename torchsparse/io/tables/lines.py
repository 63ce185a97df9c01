"""Tells the lines of a text table from its comments, and finds what separates their cells."""

import csv
import re
from itertools import pairwise
from typing import NamedTuple

from torchsparse.io.tables.cells import SPREADSHEET_ERROR, is_number, is_text, parse_number
from torchsparse.io.tables.layout import TableFormat, quoted

MAX_LINES = 10_000_000
_COMMENT = re.compile(r"\s*(#+|%+|//|!|```)")
_TRAILING_COMMENT = re.compile(r"(?<=[\d.])[ \t]+(#|%|//|!) *[^\W\d].*")
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"[^"]*"|[^ \t]+')


class Line(NamedTuple):
    """A line of the file, numbered from 1."""

    number: int
    text: str


def content_lines(text: str, form: TableFormat) -> tuple[list[Line], list[Line]]:
    """The lines that are not comments, up to the last that is not blank; and the comments."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"it has more than {MAX_LINES:,} lines; save the values as .npy")
    if text.startswith("# Created by Octave"):
        raise ValueError("it is in Octave's text format; save it with save -v7")
    lines, comments = [], []
    for number, line in enumerate(text.split("\n")[form.skip_rows :], form.skip_rows + 1):
        comment = _COMMENT.match(line)
        if comment and not SPREADSHEET_ERROR.match(line.strip()):
            comments.append(Line(number, line[comment.end() :]))
        elif not (number == 1 and re.fullmatch(r'"?sep=."?\s*', line)):
            lines.append(Line(number, _without_remark(line)))
    remaining = form.skip_end
    while lines and (remaining or is_blank(lines[-1].text)):
        remaining -= not is_blank(lines.pop().text)
    return lines, comments


def _without_remark(text: str) -> str:
    marked = "#" in text or "%" in text or "//" in text or "!" in text
    remark = _TRAILING_COMMENT.search(text) if marked and '"' not in text else None
    if remark is None or SPREADSHEET_ERROR.match(remark[0].strip()):
        return text
    return text[: remark.start()]


def is_blank(text: str) -> bool:
    """Whether a line holds only separators. ``""`` is how pandas writes a missing value."""
    return not text.strip(" \t\xa0\f,;|")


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


def sample_rows(lines: list[Line]) -> list[Line]:
    """Some lines that are surely data: titles are at the top, and have more letters than digits."""
    sample, size = [], 0
    for line in reversed(lines):
        if re.search(r"\d", line.text):
            sample.append(line)
            size += len(line.text)
        if len(sample) == 200 or (size > 50_000 and len(sample) >= 5):
            break
    numeric = [
        line
        for line in sample
        if sum(map(str.isdecimal, line.text)) >= sum(map(str.isalpha, line.text))
    ]
    return (numeric if 2 * len(numeric) >= min(len(sample), 4) else sample)[::-1]


def find_delimiter(lines: list[Line], sample: list[Line], form: TableFormat) -> str:
    """The separator of the sampled rows; a space stands for any white space, or for none."""
    bare = [_QUOTED.sub("0", line.text) for line in sample]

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


def _comma_or_decimal(lines: list[Line], sample: list[Line], form: TableFormat) -> str:
    """Settle rows such as ``3,14``, which hold two whole numbers or one with decimals."""
    rows = [split(line.text, " ") for line in sample]
    if all(len(row) > 1 and all(map(is_number, row)) for row in rows):
        return " "
    if form.decimal == ".":
        return ","
    above = [line.text for line in lines[:50] if not is_blank(line.text)]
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
