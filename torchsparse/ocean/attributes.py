"""The output's variables and attributes, as the CF conventions ask for them."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from torchsparse import __version__
from torchsparse.io.netcdf import axes, lazy
from torchsparse.io.netcdf.metadata import cf_coordinates, fresh, inherited
from torchsparse.io.tiling import Mosaic
from torchsparse.ocean.geometry import Geometry
from torchsparse.ocean.quantity import Quantity

RESERVED = ("u", "v", "observed", "rejected", "sample")
_BOUND = "{} end of the interval that holds nine clear-sky measurements in ten"


def dataset(
    geometry: Geometry,
    mosaic: Mosaic,
    quantity: Quantity,
    samples: int,
    currents: str,
    report: dict[str, Any],
    given: Mapping[Any, Any],
) -> xr.Dataset:
    """Every variable of the result, blended on demand, on the field's coordinates."""
    field = geometry.field
    name = "field" if field.name is None else str(field.name)
    variables = {
        key: geometry.labelled(partial(mosaic.mean, stored), geometry.dtype, attrs)
        for key, stored, attrs in _described(field, name, quantity, currents, geometry.eastward)
    }
    for key, meanings in ("observed", "not_observed observed"), ("rejected", "kept rejected"):
        attrs = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": meanings}
        attrs["long_name"] = f"whether the pixel was {key}"
        variables[key] = geometry.labelled(partial(mosaic.flag, key), np.int8, attrs)
    coords = cf_coordinates(field)
    if samples:
        limited = Quantity() if report["range_ignored"] else quantity
        attrs = variables[name].attrs | {"long_name": f"plausible fields of {name}"}
        variables[f"{name}_samples"] = _ensemble(geometry, mosaic, limited, samples, attrs)
        numbers = {"standard_name": "realization", "units": "1"}
        coords["sample"] = xr.Variable("sample", np.arange(samples, dtype=np.int32), numbers)
    ancillary = [f"{name}_error", f"{name}_low", f"{name}_high", "observed", "rejected"]
    variables[name].attrs["ancillary_variables"] = " ".join(ancillary)
    mappings = axes.grid_mappings(field)
    if mappings and all(mapping in coords for mapping in mappings):
        for variable in variables.values():
            variable.attrs["grid_mapping"] = (field.encoding | field.attrs)["grid_mapping"]
    attrs = inherited(given, report, f"torchsparse {__version__}: filled the gaps of {name}")
    return xr.Dataset(variables, coords, {"title": f"{name} with its gaps filled"} | attrs)


def _described(
    field: xr.DataArray, name: str, quantity: Quantity, currents: str, eastward: bool
) -> list[tuple[str, str, dict[str, Any]]]:
    """The name of each image in the output and in the analysis, and its attributes."""
    own = {"long_name": name} | fresh(field)
    units = {key: own[key] for key in ["units"] if key in own}
    error = units | {"long_name": f"standard error of {name}"}
    if re.fullmatch(r"\w+", str(own.get("standard_name", ""))):
        error["standard_name"] = f"{own['standard_name']} standard_error"
    described = [(name, "field", own)]
    directions = ("eastward", "northward") if eastward else ("x", "y")
    for key, direction in zip("uv", directions, strict=True):
        attrs = {"units": "m s-1", "long_name": f"{direction} current", "comment": currents}
        if quantity.anomaly and currents.startswith("anomal"):
            attrs["long_name"] += " anomaly"  # a standard name would claim the whole current
        else:
            form = "{}_sea_water_velocity" if eastward else "sea_water_{}_velocity"
            attrs["standard_name"] = form.format(direction)
        described.append((key, key, attrs))
    return [
        *described,
        (f"{name}_error", "error", error),
        (f"{name}_low", "low", units | {"long_name": _BOUND.format("lower")}),
        (f"{name}_high", "high", units | {"long_name": _BOUND.format("upper")}),
    ]


def _ensemble(
    geometry: Geometry, mosaic: Mosaic, quantity: Quantity, count: int, attrs: dict[Any, Any]
) -> xr.Variable:
    def read(at: dict[Any, np.ndarray]) -> np.ndarray:
        draws = (partial(mosaic.draw, f"sample {n}", "field") for n in at["sample"])
        members = (geometry.labelled(draw, geometry.dtype, {}) for draw in draws)
        return np.stack([quantity.clip(lazy.part(member, at).values) for member in members])

    return lazy.on_demand({"sample": count, **geometry.field.sizes}, geometry.dtype, read, attrs)
