"""Takes a signal or a matrix out of a :class:`Table`, leaving index and time columns behind."""

import re
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from torchsparse.io.tables.cells import is_number
from torchsparse.io.tables.labels import coded, date_order
from torchsparse.io.tables.layout import Table, TableFormat, listed, quoted

_ROW_NUMBERS = {"index", "idx", "id", "row", "unnamed", "no", "nr"}
_AXES = _ROW_NUMBERS | {"t", "time", "timestamp", "date", "datetime", "seconds", "zeit", "temps"}
# These name an index as often as a signal, so the column's values have to agree.
_PERHAPS_AXES = {"i", "n", "k", "sample", "step", "frame"}
#: From a table's values and the time axis that its shape suggests, the one to take.
AxisChoice = Callable[[np.ndarray, int], int]


def take_signals(
    table: Table, form: TableFormat, several: bool, choose: AxisChoice | None = None
) -> tuple[np.ndarray, list[str] | None]:
    """The signals in a table, ``(signals, n)`` with NaN for missing samples, and their names."""
    numeric = [column for column in _used_columns(table) if column not in table.labels]
    if form.column is None and (sideways := _signal_rows(table, numeric, form, several, choose)):
        return _checked(table, *sideways, allow_missing=True), None
    axes = [column for column in numeric if _is_axis(table, column, alone=len(numeric) == 1)]
    if form.column is not None:
        chosen = [_find_column(table, form.column, form)]
    else:
        chosen = _candidates(table, numeric, axes)
        if not chosen or (len(chosen) > 1 and not several):
            cause = "several columns" if chosen else "only index or time columns"
            raise ValueError(f"it has {cause}; {_choices(table, numeric, form)}")
        left = [c for c in numeric if c not in chosen and c not in axes]
        if several and _unnamed(table, numeric):  # only its place tells which signal a column is
            chosen = sorted(chosen + left)
        elif several and left:
            warnings.warn(
                f"column {listed([*map(table.column, left)])} has no values and is left out",
                stacklevel=4,
            )
    signals = _checked(table, chosen, slice(None), allow_missing=True).T
    axes = [column for column in axes if column not in chosen]
    if table.blanks and form.blank_rows == "missing" and table.lines is not None:
        signals = np.insert(signals, np.searchsorted(table.lines, table.blanks), np.nan, axis=1)
    elif axes:
        _check_spacing(table, axes[0], chosen[0], form)
    elif table.blanks and form.blank_rows is None:
        raise ValueError(
            f"line {table.blanks[0]} is blank, and may be a missing sample; "
            f"give {form.flag('blank-rows')} missing or skip"
        )
    # One signal goes with the rows of a matrix or is a filter, so only traces are turned.
    signals = signals[:, :: date_order(table, turn=several)]
    return signals, table.names and [table.names[column] for column in chosen]


def take_matrix(
    table: Any, form: TableFormat, response: Collection[int] = ()
) -> tuple[Any, list[str] | None]:
    """The matrix in a table or a sparse array, without its row labels and its ``response`` columns.

    Returns:
        It, and the names of its columns if one was coded or left out, so that they have moved.
    """
    if not isinstance(table, Table):
        return _take_sparse(table, form), None
    used = _used_columns(table)
    empty = [c for c in used if c in table.empty and len(table.values) > 1]
    used = [column for column in used if column not in empty]
    index = used[0] not in response and (
        _labels_rows(table, used, form) if form.index is None else form.index
    )
    words = [c for c in used[bool(form.index) :] if c in table.labels]
    codes = coded(table, form, words, used[0] if index else None)
    used = [c for c in used[index and used[0] not in codes :] if c not in response]
    for what, columns in ("its empty", empty), ("the data, its", response):
        if columns:
            shown = listed([*map(table.column, columns)])
            warnings.warn(f"the matrix is read without {what} column {shown}", stacklevel=3)
    numeric = [column for column in used if column not in codes]
    if not numeric:
        raise ValueError(f"it has no numbers but an index or the data; see {form.flag('index')} no")
    values = _checked(table, numeric, slice(None), allow_missing=False)
    if not response:
        date_order(table, turn=False)
    if not (codes or empty or response):
        return np.ascontiguousarray(values), None
    parts = {c: {table.name(c): v} for c, v in zip(numeric, values.T, strict=True)} | codes
    names, vectors = zip(*(item for column in used for item in parts[column].items()), strict=True)
    return np.stack(vectors, 1), list(names)


def _take_sparse(matrix: Any, form: TableFormat) -> Any:
    """A ``csr_array`` with each entry stored once, if all are finite."""
    matrix = matrix[:, 1:] if form.index else matrix
    matrix.sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        entry = finite.argmin()
        row, column = matrix.indptr.searchsorted(entry, "right"), matrix.indices[entry] + 1
        cause = "infinite" if np.isinf(matrix.data[entry]) else "missing"
        raise ValueError(f"the value on row {row}, column {column}, is {cause}; correct it")
    return matrix


def _candidates(table: Table, numeric: list[int], axes: list[int]) -> list[int]:
    """The columns that could be the signal. One without values is the last choice."""
    others = [column for column in numeric if column not in axes]
    filled = [c for c in others if c in table.faults or not np.isnan(table.values[:, c]).all()]
    # A signal may itself be a ramp, beside dates or an index that is named as one.
    ramps = [column for column in axes if _first_word(table, column) not in _AXES]
    indexed = bool(table.labels) or len(ramps) < len(axes)
    return filled or (ramps if indexed else []) or others or ramps


def _used_columns(table: Table) -> list[int]:
    """All columns but the empty, unnamed ones that spreadsheets leave at either side."""
    rows, width = table.values.shape
    used = [c for c in range(width) if c not in table.empty or (table.names and table.names[c])]
    if rows == 1:  # a gap in a single row is a sample, unless it is a trailing separator
        return list(range(max(width - 1, used[-1] + 1)))
    return list(range(used[0], used[-1] + 1))


def _first_word(table: Table, column: int) -> str | None:
    """The name of a column without its unit: ``time`` for ``Time (s)`` and ``time_ms``."""
    if table.names is None:
        return None
    name = table.names[column].casefold()
    return re.sub(r"\s*([(\[/:].*|[ _](in )?[mnuµμ]?s(ec)?|\.)$", "", name)


def _even(values: np.ndarray) -> bool:
    """Whether values rise in equal steps, allowing for rounding when they were printed."""
    if len(values) < 3 or np.iscomplexobj(values) or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    # A few values are roughly even by chance, so they get less room.
    room = 0.15 if len(values) >= 6 else 0.04
    return bool(steps.min() > 0 and np.ptp(steps) <= room * steps.mean())


def _is_axis(table: Table, column: int, *, alone: bool) -> bool:
    name, values = _first_word(table, column), table.values[:, column]
    if name in _AXES:
        return True
    if alone or np.iscomplexobj(values):
        return False
    rising = len(values) > 1 and bool((values[1:] > values[:-1]).all())
    return rising and (name == "" or name in _PERHAPS_AXES or _even(values))


def _signal_rows(
    table: Table, numeric: list[int], form: TableFormat, several: bool, choose: AxisChoice | None
) -> tuple[list[int], slice] | None:
    """The columns and rows that hold the signals, in a table laid out sideways."""
    rows, stated = len(table.values), several and form.time_axis == 1
    timed = not stated and any(_first_word(table, column) in _AXES for column in numeric)
    if len(numeric) < 2 or timed or form.time_axis == 0:
        return None
    if rows == 1:
        return numeric, slice(0, 1)
    unnamed = _unnamed(table, numeric)
    many = stated or (several and unnamed and len(numeric) > rows)
    samples = numeric[1:] if _first_word(table, numeric[0]) in ("", *_AXES) else numeric
    times = len(samples) > 3 and _even(table.values[0, samples])
    if (
        choose
        and unnamed
        and samples[1:]
        and not (stated or times or _even(table.values[:, samples[0]]))
    ):
        many = choose(table.values[:, samples], int(many)) == 1
    if many or (rows == 2 and times):
        return samples, slice(int(times), rows)
    return None


def _unnamed(table: Table, numeric: list[int]) -> bool:
    """Numbers or times over the columns are no names of signals."""
    return table.names is None or all(is_number(table.names[c]) for c in numeric[1:])


def _choices(table: Table, columns: list[int], form: TableFormat) -> str:
    return f"choose with {form.flag('column')} from {listed([table.column(c) for c in columns])}"


def _find_column(table: Table, wanted: str | int, form: TableFormat) -> int:
    text, width = str(wanted).strip(), table.values.shape[1]
    names = table.names or []
    # A number is a position even under a header of numbers, as the messages list it.
    if text.isdecimal() and 1 <= int(text) <= width:
        return int(text) - 1
    matches = [c for c, name in enumerate(names) if name == text]
    matches = matches or [c for c, name in enumerate(names) if name.casefold() == text.casefold()]
    if len(matches) == 1:
        return matches[0]
    cause = f"it has {'several columns' if matches else 'no column'} {quoted(text)}"
    if any("\ufffd" in name for name in names):
        cause += f" (its names need a code page, as in {form.flag('encoding')} cp1252)"
    raise ValueError(f"{cause}; {_choices(table, list(range(width)), form)}")


def _check_spacing(table: Table, axis: int, chosen: int, form: TableFormat) -> None:
    """A skipped, repeated or misplaced row would shift every sample after it."""
    values = table.values[:, axis].real
    with np.errstate(invalid="ignore"):
        steps = np.diff(values)
        if steps.size and steps.max() < 1.5 * steps.min():
            return
        known = steps[np.isfinite(steps)]
        usual = np.quantile(known, 0.5, method="lower") if known.size else np.nan
        uneven = np.flatnonzero(~(np.abs(steps - usual) < 0.6 * usual))
    if uneven.size == 0:
        return
    row = uneven[0]
    cause = (
        f"column {table.column(axis)} does not rise evenly: it goes from {values[row]:.10g} to "
        f"{values[row + 1]:.10g} on {table.row(row + 1)}"
    )
    if form.column is None:
        raise ValueError(
            f"{cause}; give every sample a row, in order and with NaN if it is missing, or take "
            f"the rows as they are with {form.flag('column')} {chosen + 1}"
        )
    warnings.warn(f"{cause}; the rows are taken as they are", stacklevel=5)


def _labels_rows(table: Table, used: list[int], form: TableFormat) -> bool:
    """Whether the first column is an index. A ramp may as well be a column of the matrix."""
    if table.lines is None or len(used) == 1:
        return False
    first = used[0]
    name, values = _first_word(table, first), table.values[:, first]
    if first in table.labels or (name in _ROW_NUMBERS and (values == values.round()).all()):
        return True
    counting = values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    if name == "" and counting:
        return True
    ramp = _even(values) and (counting or len(values) >= 6)
    if ramp or name == "" or name in _AXES:
        raise ValueError(
            f"column {table.column(first)} may be an index or a part of the matrix; "
            f"give {form.flag('index')} yes to drop it or no to keep it"
        )
    return False


def _checked(table: Table, columns: list[int], rows: slice, *, allow_missing: bool) -> np.ndarray:
    for column in columns:
        if column in table.faults:
            raise ValueError(table.faults[column])
        if column in table.labels:
            raise ValueError(f"column {table.column(column)} holds text, not numbers; remove it")
    adjacent = columns[-1] - columns[0] == len(columns) - 1
    values = table.values[rows, slice(columns[0], columns[-1] + 1) if adjacent else columns]
    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if bad.any():
        row, position = np.unravel_index(bad.argmax(), bad.shape)
        where = f"{table.row(int(row) + (rows.start or 0))}, column {columns[position] + 1},"
        if np.isinf(values[row, position]):
            raise ValueError(f"the value on {where} is infinite; correct it")
        raise ValueError(f"the value on {where} is missing; a matrix needs every entry")
    if np.isnan(values).all():
        raise ValueError(f"column {table.column(columns[0])} has no values")
    return values
