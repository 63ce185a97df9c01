"""Keeps the finished parts of a long run on disk, so that a killed run can resume."""

import dataclasses
import hashlib
import os
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from torchsparse.core.runtime.version import VERSION
from torchsparse.io.atomic import PathLike, atomic_path

Part = dict[str, np.ndarray]

_KEY_LENGTH = 32
# A part, or what `atomic_path` leaves of one when the process is killed while it writes.
_OWN_FILE = re.compile(rf"\.?[0-9a-f]{{{_KEY_LENGTH}}}(\.\w+\.partial)?\.npz")


def fingerprint(value: Any) -> str:
    """A key that changes with any array, option or file in ``value``, and with the release.

    ``value`` nests arrays, tensors, scalars, text, slices, functions, sequences, mappings and
    dataclasses, whose fields count if they are compared. A ``Path`` stands for the file's name,
    size and time of last change.

    >>> fingerprint((np.zeros(2), 1.0)) == fingerprint((np.zeros(2), 1.5))
    False
    """
    digest = hashlib.sha256(VERSION.encode())
    for token in _tokens(value):
        digest.update(token.encode() + b"\0" if isinstance(token, str) else token)
    return digest.hexdigest()[:_KEY_LENGTH]


def _tokens(value: Any) -> Iterator[Any]:
    yield type(value).__name__
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape}"
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
        yield repr(value)
    elif isinstance(value, slice | range) or type(value).__module__ == "torch":
        yield repr(value)  # also a device or a dtype
    elif isinstance(value, Path):
        status = value.stat()
        yield f"{os.path.realpath(value)!r} {status.st_size} {status.st_mtime_ns}"
    elif isinstance(value, list | tuple):
        yield str(len(value))
        for item in value:
            yield from _tokens(item)
    elif isinstance(value, Mapping):
        yield from _tokens(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, partial):
        yield from _tokens((value.func, value.args, value.keywords))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        yield from _tokens({name: getattr(value, name) for name in names})
    elif callable(value) and "<" not in getattr(value, "__qualname__", "<"):
        yield f"{value.__module__}.{value.__qualname__}"
    else:
        raise TypeError(f"a job cannot hold a {type(value).__name__}; give arrays and options")


class PartStore:
    """A folder of finished parts, each a ``.npz`` file of plain arrays named by its key.

    As a context manager it removes the folder when the run succeeds, and keeps it when the run is
    interrupted. A run that ends on bad input leaves no folder, unless it found one.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.resumed = 0
        self._found = self.folder.exists()

    @classmethod
    def beside(cls, output: PathLike) -> "PartStore":
        """The store of the run that writes ``output``: the hidden folder ``.NAME.parts``."""
        target = Path(os.path.realpath(output))
        # The name is cut so that the longest legal one still has a legal folder.
        short = target.name if len(target.name) <= 60 else fingerprint(target.name)
        return cls(target.with_name(f".{short}.parts"))

    def load(self, key: str) -> Part | None:
        """The part, or ``None`` if it is absent or damaged. Nothing is unpickled."""
        try:
            with (self.folder / f"{key}.npz").open("rb") as stream:
                archive = np.lib.npyio.NpzFile(stream, allow_pickle=False)
                part = {name: archive[name] for name in archive.files}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        self.resumed += 1
        return part

    def array(self, key: str, name: str) -> np.ndarray:
        """One array of a part that is known to be there."""
        with np.load(self.folder / f"{key}.npz", allow_pickle=False) as archive:
            return archive[name]

    def check_room(self, size: int, remedy: str) -> None:
        """Refuse a run whose parts, of ``size`` bytes, the disk cannot hold."""
        held = sum(file.stat().st_size for file in self.folder.glob("*.npz"))
        room = shutil.disk_usage(self.folder.absolute().parent).free + held
        if size > room:
            raise ValueError(
                f"the run needs about {size / 2**30:,.1f} GB beside its output, and the disk has "
                f"{room / 2**30:,.1f} GB; {remedy}"
            )

    def save(self, key: str, part: Part) -> None:
        """Write the part, whole or not at all."""
        self.folder.mkdir(exist_ok=True)
        with atomic_path(self.folder / f"{key}.npz") as file:
            np.savez(file, **part)  # type: ignore[arg-type]

    def clear(self) -> None:
        """Remove the parts, and the folder unless it holds something else."""
        with suppress(OSError):
            for file in self.folder.iterdir():
                if _OWN_FILE.fullmatch(file.name):
                    file.unlink()
            self.folder.rmdir()

    def __enter__(self) -> "PartStore":
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        if error is None or (isinstance(error, ValueError | TypeError) and not self._found):
            self.clear()
