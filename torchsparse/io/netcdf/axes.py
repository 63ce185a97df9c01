"""Which dimension of a labelled field is time, which is y and which is x."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

_NAMES = {
    "time": r"t|nt|times?|time_?\w+|\w+_time|xtime|mt|dates?|datetime|days?|months?|years?",
    "latitude": r"(n|nav_?|g|x|grid_?)?lat(itude)?s?(_\w+|\d+)?",
    "longitude": r"(n|nav_?|g|x|grid_?)?lon(g|gitude)?s?(_\w+|\d+)?",
    "y": r"n?[yj]|y[ct]|y_\w+|\w+_y|northing|rows?|lines?|eta_rho|south_north|projection_y_\w+",
    "x": r"n?[xi]|x[ct]|x_\w+|\w+_x|easting|col(umn)?s?|xi_rho|west_east|projection_x_\w+",
}
_UNITS = {
    "time": r"\w+ since .*",
    "latitude": r"deg(rees?)?[ _]?n(orth)?",
    "longitude": r"deg(rees?)?[ _]?e(ast)?",
}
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


def is_dated(variable: xr.DataArray) -> bool:
    """Whether the values are dates, of any calendar."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values.flat[0], "year")
    return variable.dtype.kind == "M"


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
        line = candidate.isel({other: 0 for other in candidate.dims if other != dim}, drop=True)
        if candidate.ndim == 1 or (kind != "time" and abs(candidate - line).max() < 1e-4):
            return line
    return field[dim]


def find_axes(field: xr.DataArray) -> Axes:
    """The time, y and x dimensions of a field. Any other must have length one."""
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
    for name, size in field.sizes.items():
        if size > 1 and name not in found.values():
            raise ValueError(
                f"{field.name} has {size} levels along {name}; choose one with --select {name}=0 "
                f"(in Python, isel({name}=0)), or rename the dimension to time if it is that"
            )
    return Axes(found.get("time"), found["y"], found["x"])


def eastwards(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that runs from west to east across any seam, and the longitudes in that order."""
    order = np.argsort(longitudes, kind="stable")
    ordered = longitudes[order].astype(float)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    # A full circle has no gap to start from.
    first = int(gaps.argmax()) if gaps.max() > 1.5 * np.median(gaps) else 0
    ordered[:first] += 360
    return np.roll(order, -first), np.roll(ordered, -first)
