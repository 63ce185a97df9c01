"""What the columns of words and dates in a :class:`Table` say: categories, and an order."""

import re
import warnings

import numpy as np

from torchsparse.io.tables import cells
from torchsparse.io.tables.layout import Table, TableFormat, check_size, listed, quoted

_ANSWERS = ("yes", "no", "true", "false")  # in any case; other words may differ in case alone
_FEW_LEVELS = 8  # or half of the rows; with more, a column names its rows
_DATES = 100  # those at each end of a table that show its order


def coded(
    table: Table, form: TableFormat, columns: list[int], index: int | None
) -> dict[int, dict[str, np.ndarray]]:
    """For each of these columns that has categories, the named indicators of all but the first.

    The column ``index`` may label the rows instead.
    """
    texts = [[row[c] for c in columns] for row in table.text(slice(None if columns else 0))]
    found, width = {}, table.values.shape[1]
    for column, words in zip(columns, zip(*texts, strict=True), strict=True):
        numbers: dict[str, int] = {}
        spelt = {word.lower(): word for word in words if word.lower() in _ANSWERS}
        code = np.array([numbers.setdefault(spelt.get(w.lower(), w), len(numbers)) for w in words])
        levels, where = sorted(numbers, key=lambda w: (w.lower(), w)), table.column(column)
        most = min(max(_FEW_LEVELS, len(words) // 2), len(words) - 1)
        if len(levels) > most or cells.is_date(words[0]):
            if column == index and len(levels) < len(words):
                warnings.warn(f"column {where} is taken to label the rows", stacklevel=2)
            continue
        for level in levels:
            if "\ufffd" in level or (cells.is_missing(level) and level.lower() != "none"):
                cause = f"needs {form.flag('encoding')}" if "\ufffd" in level else "is missing"
                cause += f"; {form.flag('index')} yes drops the column" * (column == index)
                raise ValueError(
                    f"the category on {table.row(words.index(level))}, column {where}, {cause}"
                )
        check_size(len(words) * (width := width + len(levels)))
        found[column] = {
            f"{table.name(column)}_{w}": 1.0 * (code == numbers[w]) for w in levels[1:]
        }
        warnings.warn(
            f"column {where} is coded as 0 for {quoted(levels[0])}, with a column of 1 for "
            f"{listed([*map(quoted, levels[1:])]) or 'no other, so it is left out'}",
            stacklevel=2,
        )
    return found


def date_order(table: Table, *, turn: bool) -> int:
    """The step to read the rows in: -1 if their dates run newest first and they may ``turn``."""
    import pandas as pd

    ends = slice(_DATES), slice(max(_DATES, len(table.values) - _DATES), None)
    rows = [row for part in ends if table.labels for row in table.text(part)]
    for column in sorted(table.labels):
        if not (cells.is_date(rows[0][column]) or re.search(r"\W\d{4}$", rows[0][column])):
            continue
        written = [re.sub(r"(?<=\d) [A-Z]{3,4}$", "", row[column]) for row in rows]  # a time zone
        signs = []
        for dayfirst in (False, True):
            dates = pd.to_datetime(written, "coerce", dayfirst, utc=True, format="mixed").dropna()
            signs.append(np.sign(np.diff(dates.asi8)))
        # The right reading of 01/02/2024 is the one in which more steps go the same way.
        steps = max(signs, key=lambda s: (abs(s.sum()), s.sum()))
        if steps.sum() < 0 and (steps < 0).sum() >= 9 * (steps > 0).sum():
            taken = "read from the last to the first" if turn else "taken as they are"
            warnings.warn(
                f"the dates of column {table.column(column)} run newest first; rows are {taken}",
                stacklevel=2,
            )
            return -1 if turn else 1
        if steps.any():
            break
    return 1
