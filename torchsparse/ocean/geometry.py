"""Between a labelled field and a plain ``(time, y, x)`` array with physical spacings."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchsparse.io.netcdf.axes import coordinate, eastwards, find_axes, is_dated, kind_of, units_of

_METRES_PER_DEGREE = 6.371e6 * np.pi / 180
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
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
        if values.dtype.kind not in "fiu" or not np.isfinite(values).all() or len(values) < 4:
            raise ValueError(f"{axis.name} must hold at least 4 numbers, none of them missing")
        order = np.argsort(values)
        order, values = eastwards(values) if kind == "longitude" else (order, values[order])
        steps = np.diff(values.astype(float))
        if steps.min() <= 0 or abs(np.diff(np.log(steps))).max() > 0.5:
            raise ValueError(
                f"{axis.name} has repeated values or jumps (steps from {steps.min():g} to "
                f"{steps.max():g}); put the field on a regular grid"
            )
        if kind == "latitude" and abs(values).max() > 90.001:
            raise ValueError(f"{axis.name} reaches {abs(values).max():g}; give it in degrees north")
        angular = kind in ("latitude", "longitude")
        scale = 1.0 if angular else _scale(axis, _METRES, "metre")
        # Rounded coordinates of an even grid would put stripes in the currents.
        even = np.linspace(float(values[0]), float(values[-1]), len(values))
        return cls(
            order,
            scale * (even if abs(even - values).max() < 0.2 * steps.min() else values),
            angular,
        )

    @property
    def metres(self) -> np.ndarray:
        """The spacing at each point; for a longitude, on the equator."""
        return np.gradient(self.values) * (_METRES_PER_DEGREE if self.angular else 1)


def _scale(axis: xr.DataArray, known: dict[str, float], assumed: str) -> float:
    words = units_of(axis).split()
    if words and words[0].removesuffix("s") in known:
        return known[words[0].removesuffix("s")]
    warnings.warn(
        f"{axis.name} has no known units and is taken to be in {assumed}s, which scales the "
        "currents but not the field; set its units attribute",
        stacklevel=5,
    )
    return known[assumed]


def _seconds(times: xr.DataArray) -> np.ndarray:
    if times.isnull().any():
        raise ValueError(f"{times.name} has missing values; drop those images")
    if len(times) == 1:
        return np.zeros(1)
    if is_dated(times) or times.dtype.kind == "m":
        return (times.values - times.values.min()).astype("m8[us]") / np.timedelta64(1, "s")
    if times.dtype.kind not in "fiu":
        raise ValueError(f"{times.name} must hold dates or numbers, found {times.values[0]!r}")
    numbers = times.values.astype(float)
    if ((numbers > 1e7) & (numbers < 1e8) & (numbers % 1 == 0)).all() and "since" not in units_of(
        times
    ):
        days = [f"{n // 10000:04}-{n // 100 % 100:02}-{n % 100:02}" for n in numbers.astype(int)]
        with suppress(ValueError):  # dates written as 20170514
            numbers = np.array(days, "M8[D]").astype(float)
            return (numbers - numbers.min()) * DAY
    return (numbers - numbers.min()) * _scale(times, _SECONDS, "day")


class Geometry:
    """Where and when the pixels of a field are.

    Attributes:
        seconds: The distinct times of the images, increasing.
        dy: The spacing of rows in metres, as a column.
        dx: The spacing of columns in metres, ``(y, x)``.
        latitude: In degrees, as a column; None if the field does not say.
    """

    def __init__(self, field: xr.DataArray) -> None:
        self._field, self.axes = field, find_axes(field)
        along = [coordinate(field, dim) for dim in (self.axes.y, self.axes.x)]
        latitudes = [c for c in field.coords.values() if kind_of(c) == "latitude"]
        regular = [kind_of(c) for c in along] == ["latitude", "longitude"]
        if any(c.ndim == 2 for c in latitudes) and not (regular or all(map(units_of, along))):
            raise ValueError(
                f"{field.name} is on a curved grid or a swath; put it on a grid of latitude "
                "and longitude, or give y and x in metres"
            )
        self.y, self.x = map(Line.of, along)
        times = None if self.axes.time is None else coordinate(field, self.axes.time)
        seconds = np.zeros(1) if times is None else _seconds(times)
        self.seconds, self._image = np.unique(seconds, return_inverse=True)

        self.latitude: np.ndarray | None = None
        if self.y.angular:
            self.latitude = self.y.values[:, None]
        elif latitudes:
            self.latitude = np.full((len(self.y.values), 1), float(latitudes[0].mean()))
        self.dy = self.y.metres[:, None]
        self.dx = self.x.metres * np.ones_like(self.dy)
        if self.x.angular and self.latitude is not None:
            self.dx *= np.cos(np.radians(self.latitude)).clip(1e-3)

    @property
    def circles_globe(self) -> bool:
        """Whether the last column is the neighbour of the first."""
        step = np.diff(self.x.values).mean()
        return self.x.angular and bool(abs(len(self.x.values) * step - 360) < step / 2)

    def _dims(self) -> list[str]:
        return [dim for dim in (self.axes.time, self.axes.y, self.axes.x) if dim is not None]

    def images(self) -> np.ndarray:
        """The field in double precision. Images of the same time are merged."""
        values = self._field.transpose(..., *self._dims()).values.astype(float)
        values = values.reshape(-1, *self.dx.shape)[:, self.y.order][:, :, self.x.order]
        if np.isinf(values).any():
            raise ValueError(f"{self._field.name} contains Inf; mark missing values with NaN")
        totals, counts = np.zeros((2, len(self.seconds), *self.dx.shape))
        for image, index in zip(values, self._image, strict=True):
            totals[index] += np.nan_to_num(image)
            counts[index] += np.isfinite(image)
        return totals / np.where(counts > 0, counts, np.nan)

    def mask(self, sea: xr.DataArray | np.ndarray | bool) -> np.ndarray:
        """``(y, x)`` booleans from a mask whose nonzero values are sea."""
        plane = self.axes.y, self.axes.x
        if isinstance(sea, bool):
            return np.full(self.dx.shape, sea)
        if not isinstance(sea, xr.DataArray):
            dims = [dim for dim in self._field.dims if dim in plane]
            wanted = tuple(self._field.sizes[dim] for dim in dims)
            if np.shape(sea) != wanted:
                raise ValueError(f"sea must have the shape {wanted}, found {np.shape(sea)}")
            sea = xr.DataArray(sea, dims=dims)
        for dim in plane:
            if dim in sea.indexes and dim in self._field.indexes:
                near = 0.1 * float(abs(self._field[dim].diff(dim)).min())
                with suppress(KeyError):
                    sea = sea.sel({dim: self._field[dim].values}, method="nearest", tolerance=near)
                    continue
            elif sea.sizes.get(dim) == self._field.sizes[dim]:
                continue
            raise ValueError(f"sea does not match the field along {dim}; put it on the same grid")
        if sea.dtype.kind not in "bfiu":
            raise TypeError(f"sea must hold booleans or numbers, found {sea.dtype}")
        marked = (sea.fillna(0) != 0).any([dim for dim in sea.dims if dim not in plane])
        return marked.transpose(*plane).values[self.y.order][:, self.x.order]

    def labelled(self, images: np.ndarray, attrs: dict[str, object]) -> xr.DataArray:
        """Undo :meth:`images`: the field's own dimensions, order and coordinates."""
        values = images[self._image][:, self.y.order.argsort()][:, :, self.x.order.argsort()]
        like = self._field.transpose(..., *self._dims())
        labelled = xr.DataArray(values.reshape(like.shape), like.coords, like.dims, attrs=attrs)
        return labelled.transpose(*self._field.dims)
