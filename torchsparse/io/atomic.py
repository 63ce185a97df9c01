"""Outputs that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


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
    # The stem is cut so that the longest legal name still has a legal temporary one.
    name = f".{target.stem[:40]}.{secrets.token_hex(4)}.partial{Path(path).suffix}"
    partial = target.with_name(name)
    try:
        yield partial
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
