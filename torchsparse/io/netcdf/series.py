"""Dates the field of each file, and joins the files of a product along time."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchsparse.io.netcdf import axes, lazy

_COVERAGE = (("time_coverage_start", "time_coverage_end"), ("start_time", "stop_time"))
# What each file's provider asks to be passed on, even where the files differ in it.
_CREDITS = ("licen", "acknowledg", "citation", "reference", "institution", "copyright", "source")
# Coordinates that agree as far as single precision does, or to 10 m in degrees, are the same.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-4


def dated(field: xr.DataArray, data: xr.Dataset) -> xr.DataArray:
    """Give an image without a time the one that its file states, or the middle of its coverage."""
    if (times := axes.times_of(field)) is not None and (times.ndim or axes.is_dated(times)):
        return field
    stated = [
        v.variable.squeeze() for v in data.coords.values() if v.size == 1 and axes.is_dated(v)
    ]
    for keys in _COVERAGE:
        with suppress(ValueError):
            if ends := [_instant(data.attrs[key]) for key in keys if key in data.attrs]:
                stated.append(xr.Variable((), ends[0] + (ends[-1] - ends[0]) / 2))
    if not stated or field.sizes.get("time", 1) > 1:
        return field
    time = stated[0].set_dims("time") if "time" in field.dims else stated[0]
    return field.assign_coords(time=time)


def _instant(text: object) -> np.datetime64:
    moment = datetime.fromisoformat(str(text).removesuffix("UTC").strip())
    return np.datetime64(
        moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment, "ns"
    )


def same_grid(one: xr.DataArray, other: xr.DataArray) -> bool:
    """Whether the pixels of two fields are at the same places."""
    ours, theirs = _places(one), _places(other)
    return len(ours) == len(theirs) and all(
        a.sizes == b.sizes and np.allclose(a.values, b.values, _RELATIVE, _ABSOLUTE, equal_nan=True)
        for a, b in zip(ours, theirs, strict=True)
    )


def turned_like(first: xr.DataArray, field: xr.DataArray) -> xr.DataArray:
    """The field, with each axis of its grid running the way that it does in ``first``."""
    if axes.is_irregular(first) or axes.is_irregular(field):
        return field
    for ours, theirs in zip(_places(first), _places(field), strict=True):
        if np.prod([np.median(np.diff(a.values)) if a.size > 1 else 0 for a in (ours, theirs)]) < 0:
            field = field.isel({theirs.dims[0]: slice(None, None, -1)})
    return field


def _places(field: xr.DataArray) -> Sequence[xr.DataArray]:
    if axes.is_irregular(field):
        return axes.positions(field) or ()
    found = axes.find_axes(field)
    return [axes.coordinate(field, dim) for dim in (found.y, found.x)]


def join(fields: Mapping[Path, xr.DataArray]) -> xr.DataArray:
    """The images of several files on one grid, in order of time, read on demand."""
    (first_path, first), *others = fields.items()
    if not others:
        return first
    stated, usual = [], axes.times_of(first)
    for path, field in fields.items():
        times = axes.times_of(field)
        if times is None or usual is None:
            raise ValueError(f"{path.name} states no time, so the files cannot be put in order")
        alike = times.dtype.kind == usual.dtype.kind and axes.units_of(times) == axes.units_of(
            usual
        )
        if not (alike and axes.units_of(field) == axes.units_of(first) and same_grid(first, field)):
            raise ValueError(
                f"{path.name} and {first_path.name} differ in grid, calendar or units; "
                "give the files of one product, or put them on one grid with --resolution"
            )
        stated.append(times)
    assert usual is not None
    dim = usual.dims[0] if usual.dims else usual.name
    values = np.concatenate([times.values.ravel() for times in stated])
    order, counts = np.argsort(values, kind="stable"), [times.size for times in stated]
    file = np.repeat(np.arange(len(counts)), counts)[order]
    image = np.concatenate([np.arange(count) for count in counts])[order]
    sources = [field.variable for field in fields.values()]
    sizes = dict(first.sizes) if dim in first.dims else {dim: 0, **first.sizes}
    sizes[dim] = len(order)
    dtype = np.result_type(*(source.dtype for source in sources))

    def read(at: dict[Any, np.ndarray]) -> np.ndarray:
        out = xr.Variable(sizes, np.empty([len(at[d]) for d in sizes], dtype))
        for number in np.unique(file[at[dim]]):
            places = np.flatnonzero(file[at[dim]] == number)
            own = (*stated[number].dims, dim)[0]
            taken = lazy.part(sources[number], at | {own: image[at[dim][places]]})
            out[{dim: places}] = xr.Variable(
                [dim if d == own else d for d in taken.dims], taken.values
            )
        return out.values

    coords = {name: c.variable for name, c in first.coords.items() if dim not in c.dims}
    coords[usual.name] = xr.Variable(dim, values[order], usual.attrs, usual.encoding)
    return xr.DataArray(lazy.on_demand(sizes, dtype, read, first.attrs), coords, name=first.name)


def common_attributes(each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The global attributes on which the files agree, and the licences and credits of them all."""
    merged = {}
    for key in dict.fromkeys(key for attrs in each for key in attrs):
        values = {str(attrs[key]): attrs[key] for attrs in each if key in attrs}
        if len(values) == 1 or key in ("title", "history"):
            merged[key] = next(iter(values.values()))
        elif key in _COVERAGE[0]:
            merged[key] = (min if key.endswith("start") else max)(values)
        elif any(word in key.lower() for word in _CREDITS):
            merged[key] = "\n".join(values)
    return merged
