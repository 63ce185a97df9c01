"""Averages tracks, swaths and curved grids over the cells of a regular grid, on demand."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from torchsparse.io.netcdf import axes, lazy

_GRANULE_VALUES = 2**20  # read at once; a granule is skipped if it is far from what is asked for
_BEARINGS = 36_000  # round the globe, to find the widest span of longitudes without data
_SMALLEST_GAP = 30  # degrees; data that leave no wider one get a grid that circles the globe
_SPILL = 0.05  # days; the file of one day of tracks may reach this far into the next or the last
_MICROSECONDS_A_DAY = 86_400_000_000


@dataclass(frozen=True)
class _Granule:
    """A block of one source, with the latitudes and the times that it holds."""

    source: xr.DataArray
    block: dict[Any, slice]
    south: float
    north: float
    stamps: np.ndarray


def spacing(field: xr.DataArray) -> float:
    """About how many degrees lie between neighbouring pixels of a swath or a curved grid."""
    found = axes.located(field)
    middle = {dim: slice(max(0, n // 2 - 8), n // 2 + 8) for dim, n in field.sizes.items()}
    latitude, longitude = xr.broadcast(
        *(xr.DataArray(lazy.part(c.variable, middle)) for c in found)
    )
    points = axes.unit_vectors(latitude.values, longitude.values)
    steps = [np.linalg.norm(np.diff(points, axis=n), axis=-1) for n in range(latitude.ndim)]
    usual = [np.median(step[step > 0]) for step in steps if (step > 0).any()]
    return math.degrees(max(usual, default=math.radians(1)))


def regrid(
    sources: Sequence[xr.DataArray],
    resolution: float,
    days: float | None = None,
    region: Sequence[float] | None = None,
) -> xr.DataArray:
    """The mean of the values in each cell of ``(time, lat, lon)``, and NaN in cells without any.

    Args:
        sources: Fields with latitudes and longitudes, along any of their dimensions.
        resolution: The side of a cell, in degrees.
        days: The length of an image in time, counted from midnight. By default one source of whole
            images keeps its times, and anything else is gathered by days.
        region: West, east, south and north of the grid; by default those of the values.
    """
    first = sources[0]
    clock = _Clock(sources, days)
    granules, bearings, highest = [], np.zeros(_BEARINGS, bool), -np.inf
    for source in sources:
        for block in lazy.blocks(source.sizes, _GRANULE_VALUES):
            _, latitude, longitude, stamps = _points(source, block, clock, placed_only=True)
            if len(latitude):
                span = float(latitude.min()), float(latitude.max())
                granules.append(_Granule(source, block, *span, np.unique(stamps)))
                bearings[(longitude % 360 * (_BEARINGS / 360)).astype(int) % _BEARINGS] = True
                highest = max(highest, longitude.max())
    if not granules:
        raise ValueError(f"no value of {first.name} has a position and a time")
    stamps = np.unique(np.concatenate([granule.stamps for granule in granules]))
    region = region or _extent(granules, bearings, highest > 180, resolution)
    south, west, rows, columns = _cells(region, resolution)

    def read(at: dict[Any, np.ndarray]) -> np.ndarray:
        wanted = [at.get("time", np.zeros(1, int)), at["lat"], at["lon"]]
        unique = [np.unique(indices, return_inverse=True) for indices in wanted]
        shape = [len(indices) for indices, _ in unique]
        totals, counts = np.zeros((2, math.prod(shape)))
        low, high = south + resolution * (unique[1][0][[0, -1]] + [0, 1])
        for granule in granules:
            timely = np.isin(granule.stamps, stamps[wanted[0]]).any()
            if not timely or granule.north < low or granule.south > high:
                continue
            values, latitude, longitude, when = _points(granule.source, granule.block, clock)
            cells = (
                np.searchsorted(stamps, when),
                _cell(latitude - south, resolution, rows),
                _cell((longitude - west) % 360, resolution, columns),
            )
            place, inside = np.zeros(len(values), int), np.ones(len(values), bool)
            for cell, (indices, _) in zip(cells, unique, strict=True):
                position = np.searchsorted(indices, cell).clip(max=len(indices) - 1)
                place, inside = (
                    place * len(indices) + position,
                    inside & (indices[position] == cell),
                )
            totals += np.bincount(place[inside], values[inside], len(totals))
            counts += np.bincount(place[inside], minlength=len(totals))
        means = (totals / np.where(counts > 0, counts, np.nan)).reshape(shape)
        return means[np.ix_(*(inverse for _, inverse in unique))]

    coords: dict[str, Any] = {} if clock.times is None else {"time": clock.coordinate(stamps)}
    for name, start, count, units in ("lat", south, rows, "north"), ("lon", west, columns, "east"):
        centres = (start + resolution * (np.arange(count) + 0.5)).round(10)
        coords[name] = xr.Variable(name, centres, {"units": f"degrees_{units}"})
    attrs = {k: v for k, v in first.attrs.items() if k not in ("grid_mapping", "cell_methods")}
    sizes = {name: line.size for name, line in coords.items()}
    variable = lazy.on_demand(sizes, np.result_type(first.dtype, np.float32), read, attrs)
    return xr.DataArray(variable, coords, name=first.name)


def _cell(offset: np.ndarray, resolution: float, count: int) -> np.ndarray:
    """The cell at each distance from the grid's edge; the far edge belongs to the last."""
    position = (offset / resolution).round(9)
    return np.where(position == count, count - 1, np.floor(position)).astype(int)


def _extent(
    granules: list[_Granule], bearings: np.ndarray, from_zero: bool, resolution: float
) -> list[float]:
    """The smallest region of whole cells, counted from the equator and Greenwich, with all data."""
    step, start = 360 / _BEARINGS, 0 if from_zero else -180
    _, longitudes = axes.eastwards(np.flatnonzero(bearings) * step)
    west = (longitudes[0] - start) % 360 + start
    east = west + longitudes[-1] - longitudes[0] + step
    if east - west > 360 - _SMALLEST_GAP:
        west, east = start, start + 360
    else:
        west = math.floor(west / resolution) * resolution
    south = math.floor(min(granule.south for granule in granules) / resolution) * resolution
    return [west, east, max(south, -90), max(granule.north for granule in granules)]


def _cells(region: Sequence[float], resolution: float) -> tuple[float, float, int, int]:
    """The grid's southern and western edges, and its numbers of rows and columns."""
    west, east, south, north = region
    south, width = max(south, -90), 360 if east - west >= 360 else (east - west) % 360
    rows, columns = (math.ceil(round(span / resolution, 6)) for span in (north - south, width))
    rows = min(rows, math.floor((90 - south) / resolution + 0.5))
    columns = min(columns, round(360 / resolution))
    if min(rows, columns) < axes.FEWEST_LINES:
        raise ValueError(
            f"--resolution {resolution:g} gives a grid of only {rows} by {columns} cells; give a "
            "finer one, or a wider --region"
        )
    axes.check_pixels(rows * columns, "give a coarser --resolution, or a smaller --region")
    return south, west, rows, columns


def _points(
    source: xr.DataArray, block: dict[Any, slice], clock: "_Clock", placed_only: bool = False
) -> list[np.ndarray]:
    """The values of a block, with their latitudes, longitudes and time stamps, as flat arrays.

    With ``placed_only`` no value is read, and every pixel that has a position counts.
    """
    sizes = source.variable.isel(block).sizes
    values = xr.Variable((), 0.0) if placed_only else lazy.part(source.variable, block)
    places = (lazy.part(c.variable, block) for c in axes.located(source))
    parts = [v.set_dims(sizes).values for v in (values, *places, clock.stamps(source, block))]
    good = (
        ~np.isnan(parts[0]) & (abs(parts[1]) <= 90) & (abs(parts[2]) <= 720) & ~np.isnan(parts[3])
    )
    return [part[good].astype(float) for part in parts]


class _Clock:
    """Turns the times of the sources into stamps, one for each image, and those back into times."""

    def __init__(self, sources: Sequence[xr.DataArray], days: float | None) -> None:
        found = list(self._checked(sources))
        self.times, self.ends = found[0], (-np.inf, np.inf)
        whole = len(sources) == 1 and not axes.is_scanned(sources[0])
        self.step = None if whole and days is None else (days or 1) * _MICROSECONDS_A_DAY
        if self.step is None:
            return
        dated = [times for times in found if times is not None and axes.is_dated(times)]
        if all(times is None for times in found) and days is None:
            self.step = None
        elif len(dated) < len(found) or len({times.dtype.kind for times in dated}) > 1:
            raise ValueError(
                f"{sources[0].name} needs dates of one calendar to be gathered into images; give "
                "its times units such as 'days since 2000-01-01'"
            )
        else:
            start: Any = min(times.min().values[()] for times in dated)
            midnight = {"hour": 0, "minute": 0, "second": 0, "microsecond": 0}
            self.start = (
                start.replace(**midnight) if hasattr(start, "year") else start.astype("M8[D]")
            )
            if days is None and axes.is_scanned(sources[0]):
                first, last = map(self._steps, (start, max(t.max().values[()] for t in dated)))
                if last - first > 2 * _SPILL:
                    self.ends = np.floor(first + _SPILL), np.floor(last - _SPILL)

    def _steps(self, times: Any) -> Any:
        elapsed = np.asarray(times - self.start).astype("m8[us]")
        return elapsed / np.timedelta64(1, "us") / self.step

    @staticmethod
    def _checked(sources: Sequence[xr.DataArray]) -> Iterator[xr.DataArray | None]:
        for source in sources:
            found, times = axes.located(source), axes.times_of(source)
            if axes.units_of(source) != axes.units_of(sources[0]):
                raise ValueError(
                    f"the inputs differ in the units of {source.name}; give one product"
                )
            axes.check_levels(source, {d for c in (*found, times) if c is not None for d in c.dims})
            yield times

    def stamps(self, source: xr.DataArray, block: dict[Any, slice]) -> xr.Variable:
        """For a block, the number of each pixel's image."""
        times = axes.times_of(source)
        if times is None:
            return xr.Variable((), 0.0)
        if self.step is None:
            order = np.arange(times.size, dtype=float).reshape(times.shape)
            return lazy.part(xr.Variable(times.dims, order), block)
        here = lazy.part(times.variable, block)
        return xr.Variable(here.dims, np.floor(self._steps(here.values)).clip(*self.ends))

    def coordinate(self, stamps: np.ndarray) -> xr.Variable:
        """The times of these images: their own, or the middles of their periods."""
        assert self.times is not None
        if self.step is None:
            values = self.times.values.ravel()[stamps.astype(int)]
            return xr.Variable("time", values, self.times.attrs, self.times.encoding)
        elapsed = ((stamps + 0.5) * self.step).astype("m8[us]")
        calendar = hasattr(self.start, "year")
        return xr.Variable("time", self.start + (elapsed.astype(object) if calendar else elapsed))
