"""Reads NumPy, MATLAB and Matrix Market files, checking sizes first and never unpickling."""

import inspect
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchsparse.io.tables.layout import TableFormat, check_size, listed, quoted
from torchsparse.io.tables.matrix_market import read_matrix_market
from torchsparse.io.text import decode

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")
_SPARSE_PARTS = {"format", "shape", "data"}
_WIDEST_NUMBER = 16  # bytes; longer items, such as text, count as several values


def array_kind(file: Path) -> str | None:
    """Which array format a file has, by its first bytes; ``None`` for anything else."""
    with file.open("rb") as stream:
        head = stream.read(128)
    if head.startswith(npy.MAGIC_PREFIX):
        return "npy"
    if head.startswith(b"PK") and (b".npy" in head or file.suffix.lower() == ".npz"):
        return "npz"
    # Version 4 files have no signature, but begin with a small binary integer.
    version_4 = file.suffix.lower() == ".mat" and head[:4].count(0) >= 2 and b"\0\0" in head[:4]
    if version_4 or (head.startswith(b"MATLAB") and head[126:] in (b"IM", b"MI")):
        return "mat"
    text = decode(head).lstrip("\ufeff \t\r\n").lower()
    return "mtx" if "%matrixmarket" in text.partition("\n")[0] else None


def load_array(
    file: Path,
    kind: str,
    form: TableFormat,
    flag: str,
    usual_keys: Sequence[str] = (),
    *,
    sparse: bool = False,
) -> Any:
    """The numeric array in a file of that ``kind``, in the machine's byte order.

    With ``sparse``, a matrix that is stored so comes as a ``csr_array``. ``flag`` gives the key.
    """
    values: Any
    if kind == "npz":
        values = _load_npz(file, form.key, flag, usual_keys)
    elif kind == "mat":
        values = _load_mat(file, form.key, flag, usual_keys)
    elif form.key is not None:
        raise ValueError(f"it holds one array without a name; leave out {flag}")
    elif kind == "mtx":
        values = read_matrix_market(file, form)
    else:
        with file.open("rb") as stream:
            values = _load_npy(stream)
    if 0 in values.shape:
        raise ValueError(f"its array is empty, of shape {values.shape}")
    if not isinstance(values, np.ndarray):
        from scipy.sparse import csr_array

        sparse = sparse and values.ndim == 2
        check_size(max(values.nnz, *values.shape) if sparse else math.prod(map(int, values.shape)))
        with _decoding():
            if hasattr(values, "check_format"):  # conversions trust the indices
                values.check_format(full_check=True)
            if sparse:
                return csr_array(values)
            values = values.toarray()
    return np.asarray(values, values.dtype.newbyteorder("="), order="C")


@contextmanager
def _decoding() -> Iterator[None]:
    """Turn the many ways in which the libraries fail on a broken file into one."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"it is damaged or cut short ({error}); save it again") from error


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    with _decoding():
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    stream.seek(0)
    return shape, dtype


def _load_npy(stream: IO[bytes]) -> np.ndarray:
    shape, dtype = _npy_header(stream)
    if dtype.kind not in "biufc":
        what = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise ValueError(f"it holds {what}; save a plain array of numbers")
    check_size(math.prod(shape))
    with _decoding():
        return npy.read_array(stream, allow_pickle=False)


def _load_npz(file: Path, key: str | None, flag: str, usual_keys: Sequence[str]) -> Any:
    with _decoding():
        archive = zipfile.ZipFile(file)

    def read(name: str, reader: Callable[[IO[bytes]], Any]) -> Any:
        with _decoding():
            stream = archive.open(f"{name}.npy")
        with stream:  # an open member keeps the file open after the archive is closed
            return reader(stream)

    with archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        headers = {name: read(name, _npy_header) for name in names}
        if key is None and _SPARSE_PARTS.issubset(names) and headers["format"][1].kind in "SU":
            from scipy.sparse import load_npz

            for shape, dtype in headers.values():
                check_size(math.prod(shape) * math.ceil(dtype.itemsize / _WIDEST_NUMBER))
            with _decoding():
                return load_npz(file)
        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
        if key in headers or (len(headers) == 1 and key is None):
            return read(key or names[0], _load_npy)
        return read(_choose(shapes, key, flag, usual_keys), _load_npy)


def _load_mat(file: Path, key: str | None, flag: str, usual_keys: Sequence[str]) -> Any:
    from scipy.io import loadmat, whosmat

    with file.open("rb") as stream:
        if stream.read(10) == b"MATLAB 7.3":
            raise ValueError("it is a version 7.3 MAT file; save it with save(..., '-v7')")
        stream.seek(0)
        with _decoding():
            variables = whosmat(stream)
        shapes = {
            name: shape for name, shape, kind in variables if kind.startswith(_MATLAB_NUMBERS)
        }
        # SciPy warns unless it is told which sparse class to give, which it can be from 1.15.
        own = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}
        outer = key and re.split(r"[.({]", key)[0]
        nested = {
            n: s for n, s, kind in variables if kind in ("struct", "cell") and outer in (n, None)
        }
        if nested and (key or all(math.prod(shape) <= 1 for shape in shapes.values())):
            check_size(sum(math.prod(map(int, shape)) for shape in nested.values()))
            with _decoding():
                loaded = loadmat(stream, variable_names=list(nested), **own)
                leaves = dict(leaf for name in nested for leaf in _leaves(name, loaded[name]))
            if leaves or key:
                shapes = {name: leaf.shape for name, leaf in leaves.items()}
                return leaves[_choose(shapes, None if key in nested else key, flag, ())]
        name = _choose(shapes, key, flag, usual_keys)
        # The number of entries of a sparse variable is known only once it is read.
        sparse = (name, "sparse") in ((name, kind) for name, _, kind in variables)
        check_size(max(shapes[name]) if sparse else math.prod(map(int, shapes[name])))
        with _decoding():
            return loadmat(stream, variable_names=[name], **own)[name]


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers within structs and cells, under the names that MATLAB gives them."""
    if value is not None and value.dtype.kind in "biufc":
        yield name, value
    elif type(value) is np.ndarray and value.dtype.kind in "OV":  # its subclasses are objects
        for n, item in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names or ():
                yield from _leaves(f"{name}{f'({n})' * (value.size > 1)}.{field}", item[field])
            if value.dtype.kind == "O":
                yield from _leaves(f"{name}{{{n}}}", item)


def _choose(
    shapes: Mapping[str, tuple[int, ...]], key: str | None, flag: str, usual_keys: Sequence[str]
) -> str:
    """The variable asked for, the only one that is not a scalar, or the one with a usual name."""
    if not shapes:
        raise ValueError("it holds no array of numbers")
    if named := [name for name in shapes if key in (name, name.replace("{1}", ""))]:
        return named[0]
    if key is None:
        arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
        for candidates in (list(shapes), [name for name in usual_keys if name in shapes], arrays):
            if len(candidates) == 1:
                return candidates[0]
    found = listed([f"{quoted(name)} {tuple(map(int, shape))}" for name, shape in shapes.items()])
    cause = "several arrays" if key is None else f"no array of numbers called {quoted(key)}"
    raise ValueError(f"it holds {cause}; choose with {flag} from {found}")
