"""Outputs that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace another file."""
    taken = [(Path(path), "input") for path in inputs if path is not None]
    for path in (Path(output) for output in outputs if output is not None):
        if path.exists() and not path.is_file():
            raise ValueError(f"the output {path} is not a regular file; give a file name")
        if not path.parent.is_dir():
            raise ValueError(f"the folder of the output {path} does not exist; create it first")
        if not os.access(path.parent, os.W_OK):
            raise ValueError(f"the folder of the output {path} is read-only; choose another")
        for other, role in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise ValueError(f"{path} would overwrite the {role} {other}; choose another name")
        taken.append((path, "output"))


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, and move it to ``path`` on success.

    Nest the blocks of a command's outputs, so that a failure in any leaves none.
    """
    target = Path(path).resolve()
    partial = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        yield partial
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
