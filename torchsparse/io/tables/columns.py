"""Takes a signal or a matrix out of a :class:`Table`, leaving index and time columns behind."""

import re
import warnings

import numpy as np

from torchsparse.io.tables.layout import Table, TableFormat, listed, quoted

_ROW_NUMBERS = {"index", "idx", "id", "row", "unnamed", "no", "nr"}
_AXES = _ROW_NUMBERS | {"t", "time", "timestamp", "date", "datetime", "seconds", "zeit", "temps"}
# These name an index as often as a signal, so the column's values have to agree.
_PERHAPS_AXES = {"i", "n", "k", "sample", "step", "frame"}


def take_signal(table: Table, form: TableFormat) -> np.ndarray:
    """The one signal in a table, with NaN for its missing samples."""
    used = _used_columns(table)
    numeric = [column for column in used if column not in table.labels]
    if form.column is None and (row := _signal_row(table, numeric)) is not None:
        return _checked(table, numeric, slice(row, row + 1), allow_missing=True)[0]
    axes = [column for column in numeric if _is_axis(table, column, alone=len(numeric) == 1)]
    if form.column is not None:
        chosen = _find_column(table, form.column, form)
    else:
        candidates = [column for column in numeric if column not in axes]
        # A signal may itself be a ramp, beside an index that is named as one.
        candidates = candidates or [c for c in numeric if _first_word(table, c) not in _AXES]
        if len(candidates) != 1:
            cause = "several columns" if candidates else "only index or time columns"
            raise ValueError(f"it has {cause}; {_choices(table, numeric, form)}")
        (chosen,) = candidates
    signal = _checked(table, [chosen], slice(None), allow_missing=True)[:, 0]
    axes = [column for column in axes if column != chosen]
    if table.blanks and form.blank_rows == "missing" and table.lines is not None:
        return np.insert(signal, np.searchsorted(table.lines, table.blanks), np.nan)
    if axes:
        _check_spacing(table, axes[0], chosen, form)
    elif table.blanks and form.blank_rows is None:
        raise ValueError(
            f"line {table.blanks[0]} is blank, and may be a missing sample; "
            f"give {form.flag('blank-rows')} missing or skip"
        )
    return signal


def take_matrix(table: Table, form: TableFormat) -> np.ndarray:
    """The matrix in a table, without its row labels."""
    used = _used_columns(table)
    index = _labels_rows(table, used, form) if form.index is None else form.index
    if index and len(used) == 1:
        raise ValueError(f"it has only an index column; give {form.flag('index')} no to read it")
    return _checked(table, used[1:] if index else used, slice(None), allow_missing=False)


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
    rising = len(values) > 1 and bool((np.diff(values) > 0).all())
    return _even(values) or (rising and (name == "" or name in _PERHAPS_AXES))


def _signal_row(table: Table, numeric: list[int]) -> int | None:
    """The row that holds the signal, in a table laid out sideways."""
    rows = len(table.values)
    if any(_first_word(table, column) in _AXES for column in numeric) or len(numeric) < 2:
        return None
    if rows == 1:
        return 0
    if rows == 2 and len(numeric) > 3 and _even(table.values[0, numeric]):
        return 1
    return None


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
    warnings.warn(f"{cause}; the rows are taken as they are", stacklevel=4)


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
    whole = len(columns) == table.values.shape[1]
    values = table.values[rows] if whole else table.values[rows, columns]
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
