"""Which dimension of a labelled field is time, y or x, and where on Earth its pixels are."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import netCDF4
import numpy as np
import xarray as xr

MAX_PIXELS = 100_000_000  # in one image, whose mask and count of observations are held whole
FEWEST_LINES = 4
_NAMES = {
    "time": r"t|nt|times?|time_?\w+|\w+_time|xtime|mt|dates?|datetime|days?|months?|years?",
    "latitude": r"(n|nav_?|g|r|x|grid_?)?lat(itude)?s?(_\w+|\d+)?",
    "longitude": r"(n|nav_?|g|r|x|grid_?)?lon(g|gitude)?s?(_\w+|\d+)?",
    "y": r"n?[yj]|y[ct]|y_\w+|\w+_y|northing|rows?|lines?|eta_rho|south_north|projection_y_\w+",
    "x": r"n?[xi]|x[ct]|x_\w+|\w+_x|easting|col(umn)?s?|xi_rho|west_east|projection_x_\w+",
}
_UNITS = {
    "time": r"\w+ since .*|\w+ as %y.*",
    "latitude": r"deg(rees?)?[ _]?n(orth)?",
    "longitude": r"deg(rees?)?[ _]?e(ast)?",
}
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_SAME_DEGREES = 1e-4  # coordinates in single precision are no closer
_ROLES = {"time": "time", "latitude": "y", "longitude": "x", "y": "y", "x": "x"}


@dataclass(frozen=True)
class Axes:
    """The names of a field's dimensions. A single image may have no ``time``."""

    time: str | None
    y: str
    x: str


def units_of(variable: xr.DataArray) -> str:
    """The ``units`` attribute in lower case, or an empty string."""
    return str(variable.attrs.get("units", "")).strip().lower()


def metres_in(variable: xr.DataArray) -> float | None:
    """One of the variable's units in metres, if it is a length."""
    return _METRES.get(units_of(variable).removesuffix("s"))


def is_dated(variable: xr.DataArray) -> bool:
    """Whether the values are dates, of any calendar."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values.flat[0], "year")
    return variable.dtype.kind == "M"


def relative_times(times: xr.Variable) -> xr.Variable:
    """Times with CDO's absolute ones, such as ``day as %Y%m%d.%f``, counted as CF counts them."""
    form = re.fullmatch(r"\w+ as %Y%m(%d)?(\.%f)?", str(times.attrs.get("units", "")).strip())
    if form is None:
        return times
    units, calendar = "days since 1970-01-01", times.attrs.get("calendar", "standard")
    first = np.asarray(netCDF4.num2date([0], units, calendar))[0]

    def days(number: float) -> float:
        whole = int(number) if form[1] else 100 * int(number) + 1
        date = first.replace(year=whole // 10000, month=whole // 100 % 100, day=whole % 100)
        part = number % 1 * (1 if form[1] else date.daysinmonth)
        return (date - first).days + round(part * 86400) / 86400

    counted = np.vectorize(days, [float])(times.values)
    return xr.Variable(times.dims, counted, times.attrs | {"units": units})


def kind_of(variable: xr.DataArray) -> str | None:
    """``time``, ``latitude``, ``longitude``, ``y``, ``x`` or None: by units, then by names."""
    if is_dated(variable):
        return "time"
    labels = [
        (_UNITS, units_of(variable)),
        (_NAMES, variable.attrs.get("standard_name", "")),
        (_NAMES, variable.name),
        (_NAMES, variable.attrs.get("long_name", "")),
        (_NAMES, variable.attrs.get("axis", "")),
    ]
    for patterns, label in labels:
        for kind, pattern in patterns.items():
            if re.fullmatch(pattern, str(label).strip().lower()):
                if kind in "yx" and units_of(variable).startswith("deg"):
                    return "latitude" if kind == "y" else "longitude"
                return kind
    return None


def coordinate(field: xr.DataArray, dim: str) -> xr.DataArray:
    """The values along ``dim``. Geographic or dated ones win over a plain index of its name.

    A two-dimensional latitude or longitude counts if it varies along ``dim`` alone.
    """
    for candidate in sorted(field.coords.values(), key=lambda c: c.name != dim):
        kind = kind_of(candidate)
        if dim not in candidate.dims or kind not in _UNITS:
            continue
        if candidate.ndim == 1:
            return candidate
        others = {d: [0, n // 2, n - 1] for d, n in candidate.sizes.items() if d != dim}
        lines = candidate.variable.isel(others).compute()
        line = lines.isel(dict.fromkeys(others, 0))
        if kind != "time" and abs(lines - line).max() < _SAME_DEGREES:
            return xr.DataArray(line, name=candidate.name)
    return field[dim]


def find_axes(field: xr.DataArray, *, levels: bool = False) -> Axes:
    """The time, y and x dimensions of a field. Only with ``levels`` may another be long."""
    found: dict[str, str] = {}
    for dim in sorted(map(str, field.dims), key=lambda name: field.sizes[name] == 1):
        role = _ROLES.get(kind_of(coordinate(field, dim)) or "")
        if role is not None:
            found.setdefault(role, dim)
    if not {"y", "x"} <= found.keys():
        raise ValueError(
            f"cannot tell which of the dimensions {field.dims} of {field.name} are latitude and "
            "longitude; it must be a gridded field with dimensions named lat and lon, or y and x"
        )
    if not levels:
        check_levels(field, found.values())
    return Axes(found.get("time"), found["y"], found["x"])


def check_levels(field: xr.DataArray, known: Collection[object]) -> None:
    """Refuse a field with several levels along a dimension that is not ``known``."""
    for name, size in field.sizes.items():
        if size > 1 and name not in known:
            raise ValueError(
                f"{field.name} has {size} levels along {name}; choose one with --select {name}=0 "
                f"(in Python, isel({name}=0)), or rename the dimension to time if it is that"
            )


def check_pixels(count: int, remedy: str) -> None:
    """Refuse an image past the limit, before it is read."""
    if count > MAX_PIXELS:
        raise ValueError(f"an image has {count:,} pixels and the limit is {MAX_PIXELS:,}; {remedy}")


def frame_of(line: xr.DataArray) -> str:
    """``geographic``, ``rotated`` or ``projected``: what a horizontal coordinate measures."""
    if kind_of(line) not in ("latitude", "longitude"):
        return "projected"
    name = str(line.attrs.get("standard_name", line.name)).lower()
    return "rotated" if re.match(r"grid_l\w+itude|rl(at|on)", name) else "geographic"


def grid_mappings(field: xr.DataArray) -> list[str]:
    """The names of the field's CF grid mappings."""
    text = str(field.attrs.get("grid_mapping", field.encoding.get("grid_mapping", "")))
    return re.findall(r"(\S+):", text) or text.split()


def times_of(field: xr.DataArray) -> xr.DataArray | None:
    """The coordinate that says when the values were taken: an axis, or else the fullest."""
    found = [c for c in field.coords.values() if kind_of(c) == "time"]
    return max(
        found, key=lambda c: (c.name in field.dims, c.size, is_dated(c), c.ndim), default=None
    )


def positions(field: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The true latitudes and longitudes of the pixels, if the field has or implies them."""
    found = {
        (frame_of(c), kind_of(c)): c for c in sorted(field.coords.values(), key=lambda c: c.size)
    }
    pairs = {
        frame: (found[frame, "latitude"], found[frame, "longitude"])
        for frame in ("geographic", "rotated")
        if {(frame, "latitude"), (frame, "longitude")} <= found.keys()
    }
    poles = [field[name].attrs for name in grid_mappings(field) if name in field.coords]
    poles = [attrs for attrs in poles if "grid_north_pole_latitude" in attrs]
    if "geographic" in pairs or not (pairs and poles):
        return pairs.get("geographic")
    y, x = pairs["rotated"]
    turn = float(poles[0].get("north_pole_grid_longitude", 0))
    a, b, c = np.moveaxis(unit_vectors(y.values[:, None], x.values - turn), -1, 0)
    tilt = np.radians(float(poles[0]["grid_north_pole_latitude"]))
    latitude = np.arcsin((a * np.cos(tilt) + c * np.sin(tilt)).clip(-1, 1))
    longitude = np.arctan2(b, a * np.sin(tilt) - c * np.cos(tilt))
    origin, dims = float(poles[0].get("grid_north_pole_longitude", 0)) + 180, (*y.dims, *x.dims)
    return (
        xr.DataArray(np.degrees(latitude), dims=dims),
        xr.DataArray((np.degrees(longitude) + origin + 180) % 360 - 180, dims=dims),
    )


def located(field: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The :func:`positions` of a field that has to have them."""
    if (found := positions(field)) is None:
        raise ValueError(
            f"{field.name} has no latitudes and longitudes, which --resolution and a mask in "
            "degrees need; add them, or stay in its projection"
        )
    return found


def is_irregular(field: xr.DataArray) -> bool:
    """Whether the pixels are placed only by a latitude and a longitude for each.

    Tracks, swaths and curved grids are; a grid with axes in degrees or metres is not.
    """
    places = [c for c in field.coords.values() if kind_of(c) in ("latitude", "longitude")]
    dims = {str(dim) for c in places for dim in c.dims if field.sizes[dim] > 1}
    crossing = len({c.dims for c in places if c.ndim == 1}) > 1
    if len({kind_of(c) for c in places}) < 2 or not dims or crossing:
        return False
    lines = [coordinate(field, dim) for dim in dims]
    angular = {kind_of(line) for line in lines} == {"latitude", "longitude"}
    return not (len(lines) == 2 and (angular or all(map(metres_in, lines))))


def is_scanned(field: xr.DataArray) -> bool:
    """Whether time runs along the positions, as on a track, so that there are no whole images."""
    times, places = times_of(field), positions(field) or ()
    return times is not None and any(dim in times.dims for c in places for dim in c.dims)


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """``(..., 3)`` points on the unit sphere, from degrees."""
    y, x = np.broadcast_arrays(
        np.radians(latitude, dtype=float), np.radians(longitude, dtype=float)
    )
    return np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], -1)


def eastwards(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that runs from west to east across any seam, and the longitudes in that order."""
    order = np.argsort(longitudes, kind="stable")
    ordered = longitudes[order].astype(float)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    # A full circle has no gap to start from.
    first = int(gaps.argmax()) if gaps.max() > 1.5 * np.median(gaps) else 0
    ordered[:first] += 360
    return np.roll(order, -first), np.roll(ordered, -first)
