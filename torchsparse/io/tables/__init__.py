"""Signals, matrices and arrays from users' files, and CSV output. Arrays are NumPy's.

A file gives the values that its author meant, or a ``ValueError`` of one line that names the
file, the cause and the flag that settles it.
"""

import csv
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from torchsparse.io.atomic import PathLike, atomic_path
from torchsparse.io.tables.arrays import array_kind, load_array
from torchsparse.io.tables.columns import take_matrix, take_signal
from torchsparse.io.tables.delimited import read_delimited
from torchsparse.io.tables.layout import Table, TableFormat
from torchsparse.io.text import reading

__all__ = ["TableFormat", "read_array", "read_matrix", "read_signal", "write_rows", "write_table"]


def read_signal(
    path: PathLike, form: TableFormat | None = None, *, usual_keys: Sequence[str] = ()
) -> np.ndarray:
    """One signal, ``(n,)`` in float64 or complex128. Missing samples are NaN, with a warning.

    Args:
        path: A text, ``.npy``, ``.npz`` or ``.mat`` file with the signal as a column or a row.
        form: What the user stated about the file.
        usual_keys: Variables to take from a file that holds several, if no key is given.
    """
    form = form or TableFormat()
    with reading(path) as file:
        signal = np.ascontiguousarray(take_signal(_read_table(file, form, usual_keys), form))
    missing = np.flatnonzero(np.isnan(signal))
    if missing.size:
        warnings.warn(
            f"{path}: {missing.size} of {signal.size} samples are missing, the first at index "
            f"{missing[0]}; they count as not observed",
            stacklevel=2,
        )
    return signal


def read_matrix(
    path: PathLike, form: TableFormat | None = None, *, usual_keys: Sequence[str] = ()
) -> np.ndarray:
    """A finite matrix, ``(rows, columns)`` in float64 or complex128; see :func:`read_signal`."""
    form = form or TableFormat()
    with reading(path) as file:
        return np.ascontiguousarray(take_matrix(_read_table(file, form, usual_keys), form))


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
        return load_array(file, kind, key, flag)


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write CSV in UTF-8, whole or not at all, taking the rows one at a time.

    Numbers keep every digit. Text that a spreadsheet would run as a formula gets a leading ``'``.
    """
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, header, rows)


def write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """The same CSV as :func:`write_table`, to an open stream."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = value.replace("\r", " ")
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return str(value.item() if hasattr(value, "detach") else value)


def _read_table(file: Path, form: TableFormat, usual_keys: Sequence[str]) -> Table:
    kind = array_kind(file)
    if kind is None:
        if form.key is not None:
            raise ValueError(f"a text file has no variables; leave out {form.flag('key')}")
        return read_delimited(file, form)
    values = load_array(file, kind, form.key, form.flag("key"), usual_keys)
    if values.squeeze().ndim > 2:
        raise ValueError(f"its array has shape {values.shape}; save one with at most two axes")
    if values.ndim != 2:
        values = values.squeeze()
        values = values.reshape(len(values) if values.ndim else 1, -1)
    return Table(values.astype(complex if np.iscomplexobj(values) else float, copy=False))
