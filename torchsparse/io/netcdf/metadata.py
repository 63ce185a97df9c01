"""What an output takes over from its input's attributes, brought into line with CF."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from torchsparse.io.netcdf import axes
from torchsparse.io.netcdf.values import STORAGE

# These describe the input's storage, or point to variables that the output does not have.
_STALE = {
    *STORAGE,
    *("actual_range", "flag_values", "flag_masks", "flag_meanings", "formula_terms", "climatology"),
    *("bounds", "coordinates", "grid_mapping", "ancillary_variables", "cell_measures"),
}
# Names that widely used products give, and that CF's table lacks.
_STANDARD_NAMES = {
    "mass_concentration_chlorophyll_concentration_in_sea_water": (
        "mass_concentration_of_chlorophyll_in_sea_water"
    ),
}
_AXES = {
    ("geographic", "latitude"): {"units": "degrees_north", "standard_name": "latitude"},
    ("geographic", "longitude"): {"units": "degrees_east", "standard_name": "longitude"},
    ("rotated", "latitude"): {"units": "degrees", "standard_name": "grid_latitude"},
    ("rotated", "longitude"): {"units": "degrees", "standard_name": "grid_longitude"},
}
# These say how the input is laid out and where its names come from, or identify that very file.
_OF_THE_INPUT = (
    *("featureType", "external_variables", "standard_name_vocabulary"),
    *("id", "uuid", "tracking_id"),
)
_OF_THE_PERIOD = re.compile(r"time_coverage_(start|end|duration)|(start|stop)_time")
_OF_THE_GRID = re.compile(
    r"geospatial_(lat|lon|bounds).*|\w+most_\w+|(lat|long)itude_step|sw_point_\w+|"
    r"number_of_(lines|columns)|spatial_?resolution|cdm_data_type",
    re.IGNORECASE,
)


def fresh(variable: xr.DataArray) -> dict[str, Any]:
    """The variable's attributes that still hold for an output on the same coordinates."""
    attrs = {
        _legal(key): value
        for key, value in variable.attrs.items()
        if key not in _STALE and not str(key).startswith("_") and value is not None
    }
    if (name := str(attrs.get("standard_name"))) in _STANDARD_NAMES:
        attrs["standard_name"] = _STANDARD_NAMES[name]
    methods = re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")))
    if not set(re.findall(r"(\w+):", methods)) <= {"area", *variable.dims, *variable.coords}:
        del attrs["cell_methods"]
    return attrs


def _legal(name: object) -> str:
    return re.sub(r"\W", "_", str(name), flags=re.ASCII).lstrip("_") or "attribute"


def cf_coordinates(field: xr.DataArray) -> dict[Any, xr.Variable]:
    """The field's coordinates, with the standard names and units of what they are.

    A rotated grid gains its true latitudes and longitudes.
    """
    coords, true = {}, axes.positions(field)
    if true is not None and true[0].name is None and not {"lat", "lon"} & field.coords.keys():
        field = field.assign_coords(lat=true[0], lon=true[1])
    for name, coordinate in field.coords.items():
        kind, attrs = axes.kind_of(coordinate), fresh(coordinate)
        if axes.is_dated(coordinate):
            attrs = {"standard_name": "time"} | attrs
        elif kind in ("y", "x") and axes.metres_in(coordinate):
            attrs = {"standard_name": f"projection_{kind}_coordinate"} | attrs
        attrs |= _AXES.get((axes.frame_of(coordinate), kind or ""), {})
        if name in field.dims and kind in ("y", "x") and axes.metres_in(coordinate):
            attrs["axis"] = kind.upper()
        coords[name] = coordinate.variable.copy(deep=False)
        coords[name].attrs = attrs if "standard_name" in attrs else {"long_name": name} | attrs
    return coords


def after_cutting(attrs: Mapping[str, Any], *, period: bool, grid: bool) -> dict[str, Any]:
    """Global attributes, with those on a period or grid that has changed named ``input_NAME``."""

    def untrue(key: str) -> object:
        return (period and _OF_THE_PERIOD.fullmatch(key)) or (grid and _OF_THE_GRID.fullmatch(key))

    return {f"input_{key}" if untrue(key) else key: value for key, value in attrs.items()}


def inherited(given: Mapping[Any, Any], own: Mapping[str, Any], event: str) -> dict[str, Any]:
    """The input's global attributes and our own, with ``event`` added to the history.

    One of the input's that would be overwritten, or be untrue of the output, is kept as
    ``input_NAME``.
    """
    attrs = {}
    for key, value in given.items():
        displaced = (key in own and key not in ("Conventions", "source")) or key in _OF_THE_INPUT
        attrs[f"input_{key}" if displaced else _legal(key)] = value
    attrs["history"] = f"{str(attrs.get('history', '')).rstrip()}\n{event}".lstrip()
    source = f"{own['source']}, from: {given['source']}" if given.get("source") else own["source"]
    return attrs | dict(own) | {"source": source}
