"""Opens a user's file and decodes its text. Importing this loads no numerical library."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsparse.io.atomic import PathLike

_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive; export the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; export the table as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x89HDF": "an HDF5 or NetCDF file; save the values as CSV or .npy",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the values with numpy.save",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the values with numpy.save",
}


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Require a regular file, and put its name before any complaint about its content."""
    file = Path(path)
    try:
        if not file.is_file():
            raise ValueError("not a regular file" if file.exists() else "no such file")
        yield file
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def read_text(file: Path, limit: int, encoding: str | None = None) -> str:
    """What :func:`read_utf8` gives, as a string."""
    return read_utf8(file, limit, encoding).decode()


def read_utf8(file: Path, limit: int, encoding: str | None = None) -> bytes:
    """The text of a file of at most ``limit`` bytes, in UTF-8 and with line feeds as line ends.

    Without ``encoding``, a byte that is not Unicode becomes U+FFFD. Digits and separators are the
    same in all legacy code pages, so no code page has to be guessed to read the numbers.
    """
    size = file.stat().st_size
    if size > limit:
        raise ValueError(f"it has {size:,} bytes and the limit for such text is {limit:,}")
    raw = file.read_bytes()
    for magic, what in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise ValueError(f"it is {what}")
    if encoding or not raw.isascii() or b"\0" in raw:
        text = decode(raw, encoding)
        if "\0" in text or "" < text < "\t":
            raise ValueError(
                "it is a binary file of an unknown kind, or text that needs --encoding"
            )
        raw = text.replace("\ufeff", "").encode(errors="replace")
    # A Windows line end that went through text mode twice is still one line end.
    for ending in (b"\r\r\n", b"\r\n", b"\r"):
        raw = raw.replace(ending, b"\n") if b"\r" in raw else raw
    return raw.removesuffix(b"\x1a")


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Text in ``encoding``, or else in the form of Unicode that its first bytes show."""
    try:
        return raw.decode(
            encoding or json.detect_encoding(raw), "strict" if encoding else "replace"
        )
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it cannot be read as {encoding} ({error})") from error
