"""Microscope stacks in TIFF files, read one frame at a time."""

import copy
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchsparse.io.atomic import PathLike
from torchsparse.io.tiff_pages import Series, find_series, opened

__all__ = ["TiffStack"]

MAX_PIXELS = 5120**2  # in one frame; the number of frames has no limit


class TiffStack:
    """The frames of a TIFF file, or of a folder's TIFF files in the natural order of their names.

    Iterating yields ``(rows, columns)`` float32 arrays of the stored values, and holds one page
    in memory. Every file's layout is checked at once; its pixels are checked as they are read.
    A slice of a stack is a stack. An acquisition that stopped before the last frame that its header
    announces gives the frames it has, and a warning. The first file of an acquisition that is split
    over several stands for them all.

    Args:
        path: The file or folder.
        channel: Which channel or colour to read, from 1, if there are several.
        plane: Which focal plane to read, from 1, if each time point has several.
        position: Which stage position to read, from 1, if there are several.
        salvage: Also accept, with that warning, a last file that breaks off in mid-write.

    Attributes:
        files: The files, in the order of their frames.
        shape: Each frame's rows and columns.
    """

    def __init__(
        self,
        path: PathLike,
        channel: int | None = None,
        plane: int | None = None,
        *,
        position: int | None = None,
        salvage: bool = False,
    ):
        self.files = _files(Path(path))
        self._channel, self._plane, self._position = channel, plane, position
        self._counts: dict[Path, int] = {}
        self._window: tuple[slice, ...] = ()
        self.shape: tuple[int, ...] = ()
        stopped, positions, others = False, Counter[int](), dict[Path | None, None]()
        for file in self.files:
            self._counts[file], leads = 0, True
            with opened(file) as tiff:
                for series in self._series(tiff):
                    if series.broken and not (salvage and file == self.files[-1]):
                        raise EOFError("pages are missing")
                    self._check_frame(series)
                    for page, _ in self._frames_of(series):
                        if page in series.pages:
                            leads &= bool(self._counts[file] or not others)
                            self._counts[file] += 1
                            positions[series.position] += 1
                        elif page in series.elsewhere:
                            others[series.elsewhere[page]] = None
                    stopped |= series.broken or series.stopped
            if leads and self.files == [Path(path)] and any(others):
                self.files += filter(None, others)
                warnings.warn(
                    f"{path} goes on in {len(self.files) - 1} more files, which are read too",
                    stacklevel=2,
                )
        _check_parts(path, self.files, others, positions)
        self._selected = range(sum(self._counts.values()))
        if not self._selected:
            raise ValueError(f"{path} holds no image, or is cut short")
        if stopped:
            warnings.warn(
                f"{path} ends early, as when an acquisition is stopped or a copy is cut short; "
                f"its {len(self):,} whole frames are used",
                stacklevel=2,
            )

    def __len__(self) -> int:
        return len(self._selected)

    def __getitem__(self, frames: slice) -> "TiffStack":
        if not isinstance(frames, slice) or (frames.step or 1) < 1:
            raise TypeError(
                "a stack takes a forward slice, such as stack[10:20]; iterate for frames"
            )
        part = copy.copy(self)
        part._selected = self._selected[frames]
        return part

    def crop(self, rows: slice, columns: slice) -> "TiffStack":
        """The stack of this part of each stored frame."""
        part = copy.copy(self)
        part._window = rows, columns
        part.shape = np.broadcast_to(0, self.shape)[part._window].shape
        return part

    def __iter__(self) -> Iterator[np.ndarray]:
        stop = 0
        for file, count in self._counts.items():
            numbers = range(stop, stop := stop + count)
            if not any(number in self._selected for number in numbers):
                continue
            with opened(file) as tiff:
                frames = (
                    (series, page, within)
                    for series in self._series(tiff)
                    for page, within in self._frames_of(series)
                    if page in series.pages
                )
                # A file that is still being written may have grown since it was counted.
                for number, (series, page, within) in zip(numbers, frames, strict=False):
                    if number in self._selected:
                        values = series.read(page).reshape(series.shape[-len(within) :])
                        yield _grey(values[within][self._window])

    def _series(self, tiff: Any) -> list[Series]:
        """The file's images at the chosen position, or else those that it holds itself."""
        found = find_series(tiff)
        if self._position is None:
            return [series for series in found if series.pages or not series.position]
        chosen = [series for series in found if (series.position or 1) == self._position]
        if found and not chosen:
            raise ValueError(f"it has no stage position {self._position}; check --position")
        return chosen

    def _check_frame(self, series: Series) -> None:
        sizes = dict(zip(series.axes, series.shape, strict=True))
        shape = sizes.get("Y", 1), sizes.get("X", 1)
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

    def _frames_of(self, series: Series) -> Iterator[tuple[int, tuple[int | slice, ...]]]:
        """Each frame's page, and its index within the page."""
        shape, axes = series.shape, series.axes
        if self._channel is None and series.mislabelled:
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
        outer = next(n for n in range(len(shape)) if math.prod(shape[n:]) <= series.page_size)
        strides = [math.prod(shape[n + 1 : outer]) for n in range(outer)]
        for index in itertools.product(*choices):
            number = sum(i * stride for i, stride in zip(index, strides, strict=False))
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


def _check_parts(
    path: PathLike, files: list[Path], others: Iterable[Path | None], positions: Counter[int]
) -> None:
    """Speak up if the frames are several fields of view, or only a part of their acquisition."""
    if len(positions.keys() - {0}) > 1:
        cause = f"{path} has several stage positions or images"
        remedy = f"choose one with --position {min(positions)} to {max(positions)}"
        if max(positions.values()) > 1:
            raise ValueError(f"{cause}; {remedy}")
        warnings.warn(f"{cause} of one frame each, read as a movie; or {remedy}", stacklevel=3)
    read = {file.resolve() for file in files}
    if left := [file for file in others if file is None or file.resolve() not in read]:
        warnings.warn(
            f"{path} is read without the frames that its acquisition has in "
            + (f"{left[0].name}; give its first file or its folder" if left[0] else "lost files"),
            stacklevel=3,
        )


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


def _grey(frame: np.ndarray) -> np.ndarray:
    if frame.ndim == 3:  # grey saved as colour is still one channel; alpha is not a colour
        colours = frame[..., : 3 if frame.shape[2] > 2 else 1]
        if (colours != colours[..., :1]).any():
            raise ValueError("it is in colour; choose red, green or blue with --channel 1 to 3")
        frame = frame[..., 0]
    if (np.abs(frame) > np.finfo(np.float32).max).any():
        raise ValueError("it holds infinite values; mark unusable pixels with NaN")
    return np.ascontiguousarray(frame, dtype=np.float32)
