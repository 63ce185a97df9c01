"""Outputs that appear whole or not at all."""

import errno
import glob
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_PARTIAL = re.compile(r"\..*\.[0-9a-f]{8}\.partial(\.[^.]*)?")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def same_file(one: PathLike, other: PathLike) -> bool:
    """Whether two names lead to one file, through links or not, or would once it exists."""
    linked = os.path.exists(one) and os.path.exists(other) and os.path.samefile(one, other)
    return linked or os.path.realpath(one) == os.path.realpath(other)


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace another file."""
    taken = [(Path(path), "input") for path in inputs if path is not None]
    for path in (Path(output) for output in outputs if output is not None):
        if path.exists() and not path.is_file():
            raise ValueError(f"the output {path} is not a regular file; give a file name")
        folder = Path(os.path.realpath(path)).parent
        if not folder.is_dir():
            raise ValueError(f"the folder of the output {path} does not exist; create it first")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"the output {path} or its folder is read-only; choose another")
        for other, role in taken:
            if same_file(path, other):
                raise ValueError(f"{path} would overwrite the {role} {other}; choose another name")
        taken.append((path, "output"))


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, and move it to ``path`` on success.

    Nest the blocks of a command's outputs, so that a failure in any leaves none.
    """
    target = Path(os.path.realpath(path))
    if _PARTIAL.fullmatch(target.name):  # an outer block moves it
        yield target
        return
    with temporary_beside(path) as partial:
        yield partial
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)


@contextmanager
def temporary_beside(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name for ``path``, and remove that file and any that killed runs left."""
    target, suffix = Path(os.path.realpath(path)), Path(path).suffix
    # The stem is cut so that the longest legal name still has a legal temporary one.
    stem = target.stem
    stem = stem if len(stem) <= 40 else f"{stem[:32]}{zlib.crc32(os.fsencode(stem)):08x}"
    pattern = f".{glob.escape(stem)}.{'[0-9a-f]' * 8}.partial{glob.escape(suffix)}"
    with suppress(OSError):
        for left in target.parent.glob(pattern):
            left.unlink()
    partial = target.with_name(f".{stem}.{secrets.token_hex(4)}.partial{suffix}")
    try:
        yield partial
    except (OSError, RuntimeError) as error:
        # torch.save raises an error of its own while it handles the system's.
        cause = error if isinstance(error, OSError) else error.__context__
        if isinstance(cause, OSError) and cause.errno in _NO_ROOM:
            raise OSError(f"cannot write {path}: {cause.strerror}; make room for it") from error
        raise
    finally:
        partial.unlink(missing_ok=True)
