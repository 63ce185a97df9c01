"""Microscope stacks in TIFF files, read one frame at a time."""

import itertools
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from torchsparse.io.atomic import PathLike

__all__ = ["TiffStack"]

MAX_PIXELS = 5120**2  # in one frame; the number of frames has no limit


class TiffStack:
    """The frames of a TIFF file, or of a folder's TIFF files in the natural order of their names.

    Iterating yields ``(rows, columns)`` float32 arrays of the stored values, and holds one page
    in memory. Every file's layout is checked at once; its pixels are checked as they are read.

    Args:
        path: The file or folder.
        channel: Which channel or colour to read, from 1, if there are several.
        plane: Which focal plane to read, from 1, if each time point has several.

    Attributes:
        files: The files, in the order of their frames.
        shape: Each frame's rows and columns.
    """

    def __init__(self, path: PathLike, channel: int | None = None, plane: int | None = None):
        self.files = _files(Path(path))
        self._channel, self._plane = channel, plane
        self._length = 0
        self.shape: tuple[int, ...] = ()
        for file in self.files:
            with _opened(file) as tiff:
                for series in _images(tiff):
                    self._check_frame(series)
                    self._length += sum(1 for _ in self._frames_of(tiff, series))
        if self._length == 0:
            raise ValueError(f"{path} holds no image, or is cut short")

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[np.ndarray]:
        for file in self.files:
            with _opened(file) as tiff:
                for series in _images(tiff):
                    for number, within in self._frames_of(tiff, series):
                        page = _read_page(tiff, series, number)
                        yield _grey(page.reshape(series.shape[-len(within) :])[within])

    def _check_frame(self, series: tifffile.TiffPageSeries) -> None:
        shape = tuple(series.sizes.get(axis, 1) for axis in ("height", "width"))
        if math.prod(shape) > MAX_PIXELS:
            raise ValueError(
                f"its frames of {shape[0]} × {shape[1]} pixels exceed the limit of "
                f"{MAX_PIXELS:,}; crop them"
            )
        if series.dtype.kind not in "uif" or min(shape) < 2:
            raise ValueError(f"it holds {series.dtype} data of shape {shape}, not camera frames")
        self.shape = self.shape or shape
        if shape != self.shape:
            raise ValueError(
                f"it has frames of {shape[0]} × {shape[1]} pixels after frames of "
                f"{self.shape[0]} × {self.shape[1]}; keep one size in a stack"
            )

    def _frames_of(
        self, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries
    ) -> Iterator[tuple[int, tuple[int | slice, ...]]]:
        """Each frame's page, and its index within the page."""
        shape, axes = series.shape, series.axes
        if self._channel is None and _mislabelled(tiff, series):
            axes = "TYX"
        if self._channel not in (None, 1) and not {"C", "S"} & set(axes):
            raise ValueError("it has one channel; leave out --channel")
        if self._plane not in (None, 1) and "Z" not in axes:
            raise ValueError("it has one focal plane; leave out --plane")
        choices = [self._choose(axis, size, axes) for axis, size in zip(axes, shape, strict=True)]
        if sum(len(choice) > 1 for choice in choices) > 1:
            raise ValueError(
                f"its array of shape {shape} does not say which axis is time; "
                "save it as (frames, rows, columns)"
            )
        outer = next(n for n in range(len(shape)) if math.prod(shape[n:]) <= series.keyframe.size)
        for index in itertools.product(*choices):
            number = int(np.ravel_multi_index(index[:outer], shape[:outer])) if outer else 0
            # OME metadata also list the pages of companion files, which are read in their turn.
            if not series.is_multifile or getattr(series[number], "parent", None) is tiff:
                yield number, index[outer:]

    def _choose(self, axis: str, size: int, axes: str) -> list:
        if axis in "YX" or (axis == "S" and axes[-1] == "S" and self._channel is None):
            return [slice(None)]
        if axis in "CS":
            flag, name, chosen = "--channel", "channels", self._channel
        elif axis == "Z" and ("T" in axes or self._plane is not None):
            flag, name, chosen = "--plane", "focal planes", self._plane
        else:  # ImageJ calls the frames of a plain stack slices
            return list(range(size))
        if not 1 <= (1 if chosen is None and size == 1 else chosen or 0) <= size:
            raise ValueError(f"it has {size} {name}; choose one with {flag} 1 to {size}")
        return [(chosen or 1) - 1]


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in path.iterdir()
        if file.suffix.lower() in (".tif", ".tiff") and file.is_file() and file.name[0] != "."
    ]
    if not files:
        raise ValueError(f"the folder {path} holds no .tif or .tiff file")

    def natural(file: Path) -> list[int | str]:
        # Without the suffixes, run.ome.tif comes before its continuation run_1.ome.tif.
        parts = re.split(r"(\d+)", file.stem.lower().removesuffix(".ome"))
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted(sorted(files), key=natural)


class _Complaints(logging.Handler):
    """tifffile logs a broken chain of pages and goes on without them; that must be an error."""

    def __init__(self) -> None:
        super().__init__()
        self.errors: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno >= logging.ERROR and re.search("page offset|corrupted|tag list", text):
            self.errors.append(text)


@contextmanager
def _opened(file: Path) -> Iterator[tifffile.TiffFile]:
    """The open file. Whatever goes wrong in the block becomes one ValueError that names it."""
    if not file.is_file():
        raise ValueError(f"{file} is not a regular file")
    with file.open("rb") as stream:
        if stream.read(2) not in (b"II", b"MM"):
            raise ValueError(f"{file} is not a TIFF file; export the frames as TIFF")
    complaints = _Complaints()
    tifffile.logger().addHandler(complaints)
    try:
        with tifffile.TiffFile(file) as tiff:
            yield tiff
        if complaints.errors:
            raise EOFError("pages are missing")
    except Exception as error:  # each codec raises a type of its own
        ours = type(error) is ValueError and str(error).startswith(("it ", "its "))
        cause = error if ours else f"it is damaged or cut short ({error}); copy or export it again"
        raise ValueError(f"cannot read {file}: {cause}") from error
    finally:
        tifffile.logger().removeHandler(complaints)


def _images(tiff: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    return [series for series in tiff.series if not series.keyframe.is_reduced]


def _mislabelled(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> bool:
    """Given a bare array of frames, tifffile labels them as colour planes or as channels."""
    if series.axes == "SYX":
        return tiff.is_shaped
    imagej = tiff.imagej_metadata or {}
    bare = imagej.get("mode") == "grayscale" and not {"LUTs", "Ranges"} & set(imagej)
    return series.axes == "CYX" and (bare or series.shape[0] > 4)


def _read_page(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries, number: int) -> np.ndarray:
    if series.is_truncated and series.dataoffset is not None:
        # Past 4 GB, ImageJ describes only the first page and puts the rest straight after it.
        tiff.filehandle.seek(series.dataoffset + number * series.keyframe.nbytes)
        return tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, series.keyframe.size)
    page = series[number]
    if page is None:
        raise EOFError(f"page {number + 1} is missing")
    return page.asarray()


def _grey(frame: np.ndarray) -> np.ndarray:
    if frame.ndim == 3:  # grey saved as colour is still one channel; alpha is not a colour
        colours = frame[..., : 3 if frame.shape[2] > 2 else 1]
        if (colours != colours[..., :1]).any():
            raise ValueError("it is in colour; choose red, green or blue with --channel 1 to 3")
        frame = frame[..., 0]
    if (np.abs(frame) > np.finfo(np.float32).max).any():
        raise ValueError("it holds infinite values; mark unusable pixels with NaN")
    return np.ascontiguousarray(frame, dtype=np.float32)
