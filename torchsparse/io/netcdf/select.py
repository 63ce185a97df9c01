"""Cut a region, a period and single levels out of a dataset, before its values are read."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from torchsparse.io.netcdf.axes import Axes, coordinate, eastwards, is_dated, kind_of

_DATE = re.compile(r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?Z?)?)?)?")
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_LARGEST = (9999, 12, 31, 23, 59, 59)


def select_levels(data: xr.Dataset, levels: str) -> xr.Dataset:
    """Keep one index along each dimension of ``name=index,...``."""
    for part in levels.split(","):
        name, _, index = (text.strip() for text in part.partition("="))
        if name not in data.sizes or not index.isdecimal() or int(index) >= data.sizes[name]:
            sizes = ", ".join(f"{dim} ({size})" for dim, size in data.sizes.items())
            raise ValueError(
                f"--select {part} must be DIMENSION=INDEX, counting from 0; the file has {sizes}"
            )
        data = data.isel({name: [int(index)]})
    return data


def parse_region(region: str) -> list[float]:
    """The numbers of ``west,east,south,north``."""
    try:
        _, _, south, north = limits = [float(part) for part in region.split(",")]
    except ValueError:
        raise ValueError(f"--region must be WEST,EAST,SOUTH,NORTH, found {region}") from None
    if not np.isfinite(limits).all() or south > north:
        raise ValueError(f"--region needs finite limits with SOUTH below NORTH, found {region}")
    return limits


def select_region(data: xr.Dataset, name: str, axes: Axes, region: str) -> xr.Dataset:
    """Keep ``west,east,south,north``. Longitudes may follow either convention, or cross a seam."""
    west, east, south, north = parse_region(region)
    y, x = (coordinate(data[name], dim) for dim in (axes.y, axes.x))
    slack = 1e-4  # coordinates in single precision miss round numbers
    rows = np.flatnonzero((y.values >= south - slack) & (y.values <= north + slack))
    geographic = kind_of(x) == "longitude"
    if geographic:
        span = 360 if east - west >= 360 else (east - west) % 360
        columns = np.flatnonzero((x.values.astype(float) - west + slack) % 360 <= span + 2 * slack)
    else:
        columns = np.flatnonzero((x.values >= west - slack) & (x.values <= east + slack))
    if not (len(rows) and len(columns)):
        covered = ",".join(f"{float(end):g}" for c in (x, y) for end in (c.min(), c.max()))
        raise ValueError(f"--region {region} holds no pixel; the file covers {covered}")
    data = data.isel({axes.y: rows, axes.x: columns})
    if geographic and (np.diff(columns) > 1).any():
        order, longitudes = eastwards(x.values[columns])
        data = data.isel({axes.x: order})
        if data[x.name].ndim == 1:
            longitudes += 360 * round((west - longitudes[0]) / 360)
            data = data.assign_coords({x.name: (axes.x, longitudes, x.attrs)})
    return data


def _parse_date(text: str, period: str) -> tuple[int, ...]:
    match = _DATE.fullmatch(text)
    date = tuple(int(part) for part in match.groups() if part) if match else ()
    if text and (not date or 0 in date[1:3] or any(map(int.__gt__, date, _LARGEST))):
        raise ValueError(f"--period must be START,END as in 2017-05-14,2017-05-20, found {period}")
    return date


def within_period(times: xr.DataArray, period: str) -> np.ndarray:
    """Which times lie in ``start,end``, ends included. An end may be a year, a month, or empty."""
    first, comma, last = (text.strip() for text in period.replace("/", ",").partition(","))
    start, end = _parse_date(first, period), _parse_date(last if comma else first, period)
    if not is_dated(times):
        raise ValueError(f"--period needs dates, and {times.name} has none; leave it out")

    # A date as one number, such as 201705, compares rightly in every calendar.
    def digits(date: Sequence[Any]) -> Any:
        return sum(part * 100.0 ** (len(date) - 1 - n) for n, part in enumerate(date))

    parts = [getattr(times.dt, part).values for part in _PARTS[: max(len(start), len(end))]]
    after, before = (
        digits(parts[: len(start)]) >= digits(start),
        digits(parts[: len(end)]) <= digits(end),
    )
    return np.broadcast_to(after & before, times.shape)
