"""Reads Matrix Market files. SciPy's reader takes ``1.5D+02``, ``1,5`` and ``1.5x`` in part."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchsparse.io.tables import cells
from torchsparse.io.tables.bulk import Converter
from torchsparse.io.tables.dialect import split
from torchsparse.io.tables.layout import MAX_VALUES, TableFormat, check_size, quoted
from torchsparse.io.tables.lines import Lines, content_lines
from torchsparse.io.text import read_utf8

_MAX_BYTES = 2**32
_BANNER = re.compile(
    r"\s*%%?matrixmarket\s+matrix\s+(coordinate|array)\s+"
    r"(real|double|(?:unsigned-)?integer|complex|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)(?:\s.*)?"
)
_NUMBERS_IN_VALUE = {"pattern": 0, "complex": 2}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}


def read_matrix_market(file: Path, form: TableFormat) -> Any:
    """A ``coo_array`` from a file of coordinates, and a dense array from one of all entries."""
    from scipy.sparse import coo_array

    everything = Lines.of(read_utf8(file, _MAX_BYTES, form.encoding), 2 * MAX_VALUES).filled()
    banner = _BANNER.fullmatch(everything[0].text.lower())
    if banner is None:
        raise ValueError(
            f"it begins with {quoted(everything[0].text)}; write a first line such as "
            "%%MatrixMarket matrix coordinate real general"
        )
    layout, kind, symmetry = banner.groups()
    indices = 2 if layout == "coordinate" else 0
    lines, _ = content_lines(everything, TableFormat())
    sizes = split(lines[0].text, " ") if len(lines) else []
    width = indices + _NUMBERS_IN_VALUE.get(kind, 1)
    if len(sizes) != (3 if indices else 2) or not all(map(str.isdecimal, sizes)) or not width:
        raise ValueError("its line of sizes is absent or damaged; save it again")
    rows, columns, *stated = map(int, sizes)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is called {symmetry} but is {rows} by {columns}; save it again")
    # A skew-symmetric array leaves out its diagonal.
    offset = int(symmetry == "skew-symmetric")
    full = rows * columns if symmetry == "general" else rows * (rows + 1) // 2 - offset * rows
    count = stated[0] if indices else full
    check_size(max(count, rows, columns) if indices else rows * columns)
    lines = lines.take(slice(1, None))
    if len(lines) != count:
        raise ValueError(
            f"it announces {count:,} entries and has {len(lines):,}: it is damaged or cut short; "
            "save it again"
        )
    table = _entries(lines, width, form)
    values = np.ones(count) if kind == "pattern" else table[:, indices]
    values = values + 1j * table[:, -1] if kind == "complex" else values
    if indices:
        i, j = _positions(table[:, :2], (rows, columns), lines)
    elif symmetry == "general":
        return values.reshape(columns, rows).T
    else:
        j, i = np.triu_indices(rows, offset)
    if symmetry != "general":
        off = i != j
        if np.isin(i[i > j] * rows + j[i > j], j[i < j] * rows + i[i < j]).any():
            raise ValueError(f"it is called {symmetry} but holds both triangles; call it general")
        values = np.r_[values, _MIRRORS[symmetry](values[off])]
        i, j = np.r_[i, j[off]], np.r_[j, i[off]]
    matrix = coo_array((values, (i, j)), shape=(rows, columns))
    return matrix if indices else matrix.toarray()


def _entries(lines: Lines, width: int, form: TableFormat) -> np.ndarray:
    marked = map(lines.__getitem__, lines.containing(b".,"))
    numbers = ((line.number, cell) for line in marked for cell in split(line.text, " "))
    converter = Converter(" ", width, form.decimal or cells.find_decimal(numbers, " ", form), form)
    table = converter.values(lines)
    if converter.faults:
        raise ValueError(converter.fault(min(converter.faults)))
    return table


def _positions(pairs: np.ndarray, shape: tuple[int, int], lines: Lines) -> np.ndarray:
    valid = ((pairs >= 1) & (pairs <= shape) & (pairs == pairs.round())).all(1)
    if not valid.all():
        number, text = lines[int(valid.argmin())]
        raise ValueError(
            f"line {number}, {quoted(text)}, is outside its {shape[0]} by {shape[1]} matrix; "
            "rows and columns count from 1"
        )
    return pairs.T.astype(np.int64) - 1
