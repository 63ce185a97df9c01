"""Between a labelled field and a plain ``(time, y, x)`` array with physical spacings."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from torchsparse.io.netcdf import axes, lazy
from torchsparse.io.netcdf.axes import coordinate, eastwards, is_dated, kind_of, units_of
from torchsparse.io.netcdf.masks import mask_on

_METRES_PER_DEGREE = 6.371e6 * np.pi / 180
_SMALLEST_COSINE = 1e-3  # keeps a row at the pole from having no width
_POLE = 90.001  # degrees, with room for rounding in single precision
_ROUNDING = 0.2  # of a step: coordinates this close to an even grid are taken as even
_WRITTEN_DATES = 1e7, 1e8  # numbers of eight digits may be dates, as 20170514 is
_ALL = slice(None)
DAY = 86400.0
_SECONDS = {
    **dict.fromkeys(("", "sec", "second"), 1.0),  # "s" loses its only letter as a plural
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), DAY),
    "week": 7 * DAY,
    "month": 365.25 / 12 * DAY,
    "year": 365.25 * DAY,
}


@dataclass(frozen=True)
class Line:
    """One horizontal axis, put in increasing order.

    Attributes:
        order: The field's indices in that order.
        values: The coordinate there, in degrees or metres.
        angular: Whether it is in degrees.
    """

    order: np.ndarray
    values: np.ndarray
    angular: bool

    @classmethod
    def of(cls, axis: xr.DataArray) -> "Line":
        """Check and order a coordinate."""
        kind, values = kind_of(axis), axis.values
        if (
            values.dtype.kind not in "fiu"
            or not np.isfinite(values).all()
            or len(values) < axes.FEWEST_LINES
        ):
            raise ValueError(
                f"{axis.name} must hold at least {axes.FEWEST_LINES} numbers, none of them missing"
            )
        order = np.argsort(values)
        order, values = eastwards(values) if kind == "longitude" else (order, values[order])
        steps = np.diff(values.astype(float))
        if steps.min() <= 0 or abs(np.diff(np.log(steps))).max() > 0.5:
            raise ValueError(
                f"{axis.name} has repeated values or jumps (steps from {steps.min():g} to "
                f"{steps.max():g}); put the field on a regular grid, as --resolution does"
            )
        if kind == "latitude" and abs(values).max() > _POLE:
            raise ValueError(f"{axis.name} reaches {abs(values).max():g}; give it in degrees north")
        angular = kind in ("latitude", "longitude")
        scale = 1.0 if angular else axes.metres_in(axis) or _assumed(axis, "metre", 1.0)
        # Rounded coordinates of an even grid would put stripes in the currents.
        even = np.linspace(float(values[0]), float(values[-1]), len(values))
        return cls(
            order,
            scale * (even if abs(even - values).max() < _ROUNDING * steps.min() else values),
            angular,
        )

    @property
    def metres(self) -> np.ndarray:
        """The spacing at each point; for a longitude, on the equator."""
        return np.gradient(self.values) * (_METRES_PER_DEGREE if self.angular else 1)


def _assumed(axis: xr.DataArray, unit: str, scale: float) -> float:
    warnings.warn(
        f"{axis.name} has no known units and is taken to be in {unit}s, which scales the "
        "currents but not the field; set its units attribute",
        stacklevel=5,
    )
    return scale


def _seconds(times: xr.DataArray) -> np.ndarray:
    if times.isnull().any():
        raise ValueError(f"{times.name} has missing values; drop those images")
    if len(times) == 1:
        return np.zeros(1)
    if is_dated(times) or times.dtype.kind == "m":
        return (times.values - times.values.min()).astype("m8[us]") / np.timedelta64(1, "s")
    if times.dtype.kind not in "fiu":
        raise ValueError(f"{times.name} must hold dates or numbers, found {times.values[0]!r}")
    times = xr.DataArray(axes.relative_times(times.variable), name=times.name)
    numbers = times.values.astype(float)
    written = (numbers > _WRITTEN_DATES[0]) & (numbers < _WRITTEN_DATES[1]) & (numbers % 1 == 0)
    if written.all() and "since" not in units_of(times):
        days = [f"{n // 10000:04}-{n // 100 % 100:02}-{n % 100:02}" for n in numbers.astype(int)]
        with suppress(ValueError):
            numbers = np.array(days, "M8[D]").astype(float)
            return (numbers - numbers.min()) * DAY
    words = units_of(times).split()
    scale = _SECONDS.get(words[0].removesuffix("s")) if words else None
    return (numbers - numbers.min()) * (scale or _assumed(times, "day", DAY))


class Geometry:
    """Where and when the pixels of a field are. Its values are read only in the parts asked for.

    Times, rows and columns count in increasing order, with images of the same time as one.

    Attributes:
        seconds: The distinct times of the images.
        dtype: That of results.
        eastward: Whether x points east, and not along a projection or a rotated grid.
    """

    def __init__(self, field: xr.DataArray) -> None:
        self.field, self.axes = field, axes.find_axes(field)
        along = [coordinate(field, dim) for dim in (self.axes.y, self.axes.x)]
        axes.check_pixels(along[0].size * along[1].size, "take a part with --region")
        self.y, self.x = map(Line.of, along)
        times = None if self.axes.time is None else coordinate(field, self.axes.time)
        seconds = np.zeros(1) if times is None else _seconds(times)
        self.seconds, self._image = np.unique(seconds, return_inverse=True)
        self.shape = len(self.seconds), along[0].size, along[1].size
        self.dtype = np.result_type(field.dtype, np.float32)
        self.eastward = axes.frame_of(along[1]) == "geographic"
        self._dims = [dim for dim in (self.axes.time, self.axes.y, self.axes.x) if dim is not None]

        latitudes = [
            c
            for c in field.coords.values()
            if kind_of(c) == "latitude" and axes.frame_of(c) != "rotated"
        ]
        if axes.frame_of(along[0]) == "geographic":
            latitudes = [xr.DataArray(self.y.values[self.y.order.argsort()], dims=self.axes.y)]
        self._latitude = next(iter(latitudes or axes.positions(field) or ()), None)

    @property
    def circles_globe(self) -> bool:
        """Whether the last column is the neighbour of the first."""
        step = np.diff(self.x.values).mean()
        return self.x.angular and bool(abs(len(self.x.values) * step - 360) < step / 2)

    def _at(self, rows: Any, columns: Any) -> dict[Any, np.ndarray]:
        return {self.axes.y: self.y.order[rows], self.axes.x: self.x.order[columns]}

    def metrics(self, rows: Any = _ALL, columns: Any = _ALL) -> tuple[Any, Any, np.ndarray | None]:
        """The spacings along y and x in metres, and the latitude; all broadcast to ``(y, x)``."""
        dy, dx = self.y.metres[rows, None], self.x.metres[None, columns]
        if self.x.angular and self.y.angular:
            dx = dx * np.cos(np.radians(self.y.values[rows, None])).clip(_SMALLEST_COSINE)
        if self._latitude is None:
            return dy, dx, None
        plane = self.axes.y, self.axes.x
        at = dict.fromkeys(self._latitude.dims, 0) | self._at(rows, columns)
        latitude = lazy.part(self._latitude.variable, at).set_dims(plane).values.astype(float)
        known = abs(latitude) <= 90  # models leave it out over land
        return dy, dx, np.where(known, latitude, latitude[known].mean()) if known.any() else None

    def batches(self) -> Iterator[np.ndarray]:
        """The times, in groups whose images can be held at once."""
        count = max(1, lazy.BLOCK_VALUES // (self.shape[1] * self.shape[2]))
        return (np.arange(self.shape[0])[n : n + count] for n in range(0, self.shape[0], count))

    def images(self, times: Any = _ALL, rows: Any = _ALL, columns: Any = _ALL) -> np.ndarray:
        """``(time, y, x)`` in double precision, at increasing ``times``."""
        times, at = np.arange(self.shape[0])[times], self._at(rows, columns)
        stored = np.flatnonzero(np.isin(self._image, times))
        values = lazy.part(self.field.variable, at | {self.axes.time: stored})
        images = values.transpose(..., *self._dims).values.reshape(-1, *map(len, at.values()))
        if np.isinf(images).any():
            raise ValueError(f"{self.field.name} contains Inf; mark missing values with NaN")
        if len(stored) == len(times):
            return images[self._image[stored].argsort()].astype(float)
        totals, counts = np.zeros((2, len(times), *images.shape[1:]))
        for image, index in zip(images, times.searchsorted(self._image[stored]), strict=True):
            totals[index] += np.nan_to_num(image)
            counts[index] += np.isfinite(image)
        return totals / np.where(counts > 0, counts, np.nan)

    def mask(self, sea: xr.DataArray | np.ndarray | bool) -> np.ndarray:
        """``(y, x)`` booleans from a mask, on any grid, whose nonzero values are sea."""
        if isinstance(sea, bool):
            return np.full(self.shape[1:], sea)
        if not isinstance(sea, xr.DataArray):
            dims = [dim for dim in self.field.dims if dim in (self.axes.y, self.axes.x)]
            wanted = tuple(self.field.sizes[dim] for dim in dims)
            if np.shape(sea) != wanted:
                raise ValueError(f"sea must have the shape {wanted}, found {np.shape(sea)}")
            sea = xr.DataArray(sea, dims=dims)
        return mask_on(sea, self.field)[np.ix_(self.y.order, self.x.order)]

    def labelled(
        self, images: Callable[[list[np.ndarray]], np.ndarray], dtype: Any, attrs: dict[str, Any]
    ) -> xr.Variable:
        """Undo :meth:`images` on demand: the field's own dimensions, in its own order.

        ``images`` gives the values at a list of times, rows and columns.
        """
        rows, columns = self.y.order.argsort(), self.x.order.argsort()

        def read(at: dict[Any, np.ndarray]) -> np.ndarray:
            times = self._image[at.get(self.axes.time, _ALL)]
            values = images([times, rows[at[self.axes.y]], columns[at[self.axes.x]]])
            found = xr.Variable(self._dims, values if self.axes.time else values[0])
            return found.set_dims(self.field.dims).values

        return lazy.on_demand(self.field.sizes, dtype, read, attrs)
