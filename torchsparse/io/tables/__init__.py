"""Signals, matrices and arrays from users' files, and CSV output. Arrays are NumPy's.

A file gives the values that its author meant, or a ``ValueError`` of one line that names the
file, the cause and the flag that settles it.
"""

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from torchsparse.io.atomic import PathLike, atomic_path, same_file
from torchsparse.io.tables.arrays import array_kind, load_array
from torchsparse.io.tables.columns import AxisChoice, take_matrix, take_signals
from torchsparse.io.tables.delimited import read_delimited
from torchsparse.io.tables.layout import Table, TableFormat
from torchsparse.io.text import reading

__all__ = [
    "TableFormat",
    "read_array",
    "read_matrix",
    "read_signal",
    "read_signals",
    "read_system",
    "write_rows",
    "write_table",
]


def read_signal(
    path: PathLike,
    form: TableFormat | None = None,
    *,
    usual_keys: Sequence[str] = (),
    warn_missing: bool = True,
) -> np.ndarray:
    """One signal, ``(n,)`` in float64 or complex128. Missing samples are NaN, with a warning.

    Args:
        path: A text, ``.npy``, ``.npz`` or ``.mat`` file with the signal as a column or a row.
        form: What the user stated about the file.
        usual_keys: Variables to take from a file that holds several, if no key is given.
        warn_missing: False for a caller that reports missing samples itself.
    """
    return _signals(path, form, usual_keys, warn=warn_missing)[0][0]


def read_signals(
    path: PathLike,
    form: TableFormat | None = None,
    *,
    usual_keys: Sequence[str] = (),
    choose_axis: AxisChoice | None = None,
) -> tuple[np.ndarray, list[str] | None]:
    """All the signals in a file, ``(signals, n)``, and their names if it has a header.

    Each column but an index or a time is a signal. In a table without names that is wider than it
    is tall, each row is, unless ``choose_axis`` decides. Otherwise this is :func:`read_signal`.
    """
    return _signals(path, form, usual_keys, several=True, choose=choose_axis)[:2]


def _signals(
    path: PathLike,
    form: TableFormat | None,
    usual_keys: Sequence[str],
    several: bool = False,
    choose: AxisChoice | None = None,
    warn: bool = True,
) -> tuple[np.ndarray, list[str] | None, tuple[int, ...]]:
    """The signals, their names, and the shape of their table."""
    form = form or TableFormat()
    with reading(path) as file:
        table = _read_table(file, form, usual_keys)
        signals, names = take_signals(table, form, several, choose)
    if warn and (missing := np.isnan(signals)).any():
        warnings.warn(
            f"{path}: {missing.sum()} of {missing.size} samples are missing, the first at index "
            f"{missing.any(0).argmax()}; they count as not observed",
            stacklevel=3,
        )
    return np.ascontiguousarray(signals), names, table.values.shape


def read_matrix(path: PathLike, form: TableFormat | None = None, *, sparse: bool = False) -> Any:
    """A finite matrix, ``(rows, columns)`` in float64 or complex128; see :func:`read_signal`.

    Columns of categories are coded as 0 and 1, with a warning. With ``sparse``, a matrix that the
    file stores as sparse comes as a ``scipy.sparse.csr_array``, and only its stored entries count
    towards the size limit. Any other is a NumPy array.
    """
    form = form or TableFormat()
    with reading(path) as file:
        return take_matrix(_read_table(file, form, ["A"], sparse), form)[0]


def read_system(
    matrix: PathLike, matrix_form: TableFormat, data: PathLike, data_form: TableFormat
) -> tuple[Any, np.ndarray, list[str] | None]:
    """``A`` and ``b``, and the names of the columns of ``A`` if one was coded or left out.

    A column that is ``b`` is left out, if one table holds both or the two have one name.
    """
    (b,), names, shape = _signals(data, data_form, ["b", "y"])
    shared = min(shape) > 1 and same_file(matrix, data) and matrix_form.key == data_form.key
    with reading(matrix) as file:
        table = _read_table(file, matrix_form, ["A"], not (shared and data_form.column))
        same = []
        if isinstance(table, Table):
            same = [c for c in range(table.values.shape[1]) if shared or [table.name(c)] == names]
            same = [c for c in same if np.array_equal(table.values[:, c], b, equal_nan=True)]
        A, names = take_matrix(table, matrix_form, same)
    return A, b, names


def read_array(path: PathLike, key: str | None = None, *, flag: str = "--key") -> np.ndarray:
    """An array of any shape from a ``.npy``, ``.npz`` or ``.mat`` file, in its stored type.

    Args:
        path: The file.
        key: The variable, if the file holds several.
        flag: How the user gives ``key``, for messages.
    """
    with reading(path) as file:
        kind = array_kind(file)
        if kind is None:
            raise ValueError("it is not a .npy, .npz or .mat file; save the array with numpy.save")
        return load_array(file, kind, TableFormat(key=key), flag)


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write CSV in UTF-8, whole or not at all, taking the rows one at a time.

    Numbers keep every digit. Text that a spreadsheet would run as a formula gets a leading ``'``.
    """
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, header, rows)


def write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """The same CSV as :func:`write_table`, to an open stream, which is set to UTF-8."""
    if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
        stream.reconfigure(encoding="utf-8", errors=stream.errors)
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = value.replace("\r", " ")
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return str(value.item() if hasattr(value, "detach") else value)


def _read_table(
    file: Path, form: TableFormat, usual_keys: Sequence[str], sparse: bool = False
) -> Any:
    """A :class:`Table`, or with ``sparse`` perhaps a sparse matrix."""
    kind = array_kind(file)
    if kind is None:
        if form.key is not None:
            raise ValueError(f"a text file has no variables; leave out {form.flag('key')}")
        return read_delimited(file, form)
    values = load_array(file, kind, form, form.flag("key"), usual_keys, sparse=sparse)
    values = values.astype(complex if np.iscomplexobj(values) else float, copy=False)
    if not isinstance(values, np.ndarray):
        return values
    if values.squeeze().ndim > 2:
        raise ValueError(f"its array has shape {values.shape}; save one with at most two axes")
    if values.ndim != 2:
        values = values.squeeze()
        values = values.reshape(len(values) if values.ndim else 1, -1)
    return Table(values)
