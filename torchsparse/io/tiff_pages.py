"""The pages of one TIFF file, and which of them are whole."""

import json
import logging
import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from struct import error as StructError
from typing import Any, NamedTuple

import numpy as np
import tifffile


class Series(NamedTuple):
    """An array that a file stores in pages."""

    shape: tuple[int, ...]  # as announced
    axes: str
    dtype: np.dtype
    page_size: int  # in values
    pages: Container[int]  # those that this file holds whole
    read: Callable[[int], np.ndarray]
    mislabelled: bool = False  # its frames are called colours or channels
    stopped: bool = False  # the file is sound, and has fewer pages than announced
    broken: bool = False  # the file ends in mid-write
    position: int = 0  # of the stage, from 1, if the acquisition has several
    elsewhere: Mapping[int, Path | None] = {}  # the file of each other page, unless it is lost


@contextmanager
def opened(file: Path) -> Iterator[tifffile.TiffFile]:
    """The open file.

    Whatever goes wrong in the block becomes one ValueError that names the file.
    """
    if not file.is_file():
        raise ValueError(f"{file} is not a regular file")
    with file.open("rb") as stream:
        if stream.read(2) not in (b"II", b"MM"):
            raise ValueError(f"{file} is not a TIFF file; export the frames as TIFF")
    quiet = logging.NullHandler()  # without any handler, Python prints what tifffile logs
    tifffile.logger().addHandler(quiet)
    try:
        with tifffile.TiffFile(file) as tiff:
            yield tiff
    except Exception as error:  # each codec raises a type of its own
        ours = type(error) is ValueError and str(error).startswith(("it ", "its "))
        cause = error if ours else f"it is damaged or cut short ({error}); copy or export it again"
        raise ValueError(f"cannot read {file}: {cause}") from error
    finally:
        tifffile.logger().removeHandler(quiet)


def find_series(tiff: tifffile.TiffFile) -> list[Series]:
    """The file's images, without its thumbnails."""
    try:
        broken = _chain_breaks(tiff)
        found = [series for series in tiff.series if not series.keyframe.is_reduced]
    except (tifffile.TiffFileError, StructError, IndexError):
        return [_from_pages(tiff, True)]
    if len(found) == 1 and found[0].kind in ("generic", "uniform", "shaped"):
        # tifffile drops the announced axes when the pages do not fill them.
        announced = _announced(tiff)
        if announced and math.prod(announced[0]) > found[0].size:
            return [_from_pages(tiff, broken)]
    acquired = any(series.kind in ("ome", "mmstack") for series in found)
    if broken and not acquired:
        return [_from_pages(tiff, True)]
    parts = [_from_series(tiff, one, pages, broken) for one in found for pages in _positions(one)]
    # Other writers start a series whenever frames are appended; an OME image is a field of view.
    several = len(parts) > (1 if acquired else len(found))
    return [part._replace(position=several * n) for n, part in enumerate(parts, 1)]


def _chain_breaks(tiff: tifffile.TiffFile) -> bool:
    """Whether the last page points to another, which tifffile only logs."""
    if tiff.is_scanimage and not tiff.is_bigtiff:  # its pages are computed, not followed
        return False
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    return tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize)


def _positions(series: tifffile.TiffPageSeries) -> list[Sequence[int]]:
    """The pages at each of Micro-Manager's stage positions, the axis ``R``."""
    count = series.size // series.keyframe.size
    if "R" not in series.axes[: -series.keyframe.ndim]:
        return [range(count)]
    pages = np.arange(count).reshape(series.shape[: -series.keyframe.ndim])
    return [part.ravel().tolist() for part in np.moveaxis(pages, series.axes.index("R"), 0)]


def _from_series(
    tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries, numbers: Sequence[int], broken: bool
) -> Series:
    first, count, axes = series.keyframe, len(numbers), series.axes.replace("R", "")
    shape = tuple(size for size, axis in zip(series.shape, series.axes, strict=True) if axis != "R")

    def read(number: int) -> np.ndarray:
        page = series[numbers[number]]
        if page is None:
            raise EOFError(f"page {number + 1} is missing")
        return page.asarray()

    known = Series(shape, axes, series.dtype, first.size, (), read, _mislabelled(tiff, shape, axes))
    if series.is_truncated and series.dataoffset is not None:
        # Past 4 GB, ImageJ describes only the first page and puts the rest straight after it.
        return _contiguous(tiff, known, series.dataoffset, count)
    last = count
    while last and not _is_whole(page := series[numbers[last - 1]]):
        last, broken = last - 1, broken or page is not None
    known = known._replace(pages=range(last), stopped=last < count, broken=broken)
    if first.parent is tiff and not series.is_multifile:
        return known
    owners = {n: getattr(series[numbers[n]], "parent", None) for n in range(last)}
    elsewhere = {n: o and Path(o.filehandle.path) for n, o in owners.items() if o is not tiff}
    return known._replace(pages=owners.keys() - elsewhere.keys(), elsewhere=elsewhere)


def _from_pages(tiff: tifffile.TiffFile, broken: bool) -> Series:
    """The whole pages at the start of a file whose header cannot be taken at its word."""
    first = tiff.pages.first
    pages: list[tifffile.TiffPage | tifffile.TiffFrame] = []
    with suppress(tifffile.TiffFileError, StructError, IndexError):
        while (page := tiff.pages[len(pages)]).shape == first.shape and _is_whole(page):
            pages.append(page)
    shape, axes = _announced(tiff) or ((max(len(pages), 1), *first.shape), "I" + first.axes)
    count = math.prod(shape) // first.size
    known = Series(
        shape,
        axes,
        np.dtype(first.dtype),
        first.size,
        range(len(pages)),
        lambda number: pages[number].asarray(),
        _mislabelled(tiff, shape, axes),
        True,
        broken or len(pages) < len(tiff.pages),
    )
    # ImageJ and tifffile write all the pixels before the second page's description.
    handle, start = tiff.filehandle, first.dataoffsets[0]
    handle.seek(first.offset + tiff.tiff.tagnosize + len(first.tags) * tiff.tiff.tagsize)
    second = int.from_bytes(
        handle.read(tiff.tiff.offsetsize), "big" if tiff.byteorder == ">" else "little"
    )
    unlisted = first.is_final and first.offset < start and count > len(pages)
    if unlisted and (second == 0 or second >= start + count * first.nbytes):
        return _contiguous(tiff, known, start, count)
    return known


def _contiguous(tiff: tifffile.TiffFile, series: Series, start: int, count: int) -> Series:
    """The series, read from ``count`` pages that follow each other from byte ``start``."""
    size = series.page_size * series.dtype.itemsize

    def read(number: int) -> np.ndarray:
        tiff.filehandle.seek(start + number * size)
        return tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, series.page_size)

    whole = min(count, (tiff.filehandle.size - start) // size)
    return series._replace(pages=range(whole), read=read, broken=series.broken or whole < count)


def _announced(tiff: tifffile.TiffFile) -> tuple[tuple[int, ...], str] | None:
    """The shape and axes in the first page's description, as ImageJ or tifffile writes it."""
    first = tiff.pages.first
    if imagej := tiff.imagej_metadata:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        sizes = {axis: imagej[name] for axis, name in names.items() if imagej.get(name, 1) > 1}
        sizes = sizes or {"I": imagej.get("images", 1)}
        return (*sizes.values(), *first.shape), "".join(sizes) + first.axes
    if first.shaped_description and first.shaped_description.startswith("{"):
        description = json.loads(first.shaped_description)
        shape = tuple(description["shape"])
        if shape[-first.ndim :] == first.shape:
            return shape, description.get("axes", "Q" * (len(shape) - first.ndim) + first.axes)
    return None


def _is_whole(page: Any) -> bool:
    if page is None or not page.dataoffsets:
        return False
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    return bool(max(ends, default=math.inf) <= page.parent.filehandle.size)


def _mislabelled(tiff: tifffile.TiffFile, shape: tuple[int, ...], axes: str) -> bool:
    """Given a bare array of frames, tifffile labels them as colour planes or as channels."""
    if axes == "SYX":
        return tiff.is_shaped
    imagej = tiff.imagej_metadata or {}
    bare = imagej.get("mode") == "grayscale" and not {"LUTs", "Ranges"} & set(imagej)
    return axes == "CYX" and (bare or shape[0] > 4)
