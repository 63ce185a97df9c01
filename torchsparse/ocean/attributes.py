"""The attributes of the output: what the CF conventions ask for."""

from typing import Any

import xarray as xr

from torchsparse.io.netcdf.axes import kind_of

# These describe the input's storage, or point to variables that the output does not have.
_STALE = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "actual_range"),
    *("valid_min", "valid_max", "valid_range", "_ChunkSizes"),
    *("bounds", "coordinates", "grid_mapping", "ancillary_variables", "cell_measures"),
}


def fresh(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The input's attributes that still hold for the output."""
    return {key: value for key, value in attrs.items() if key not in _STALE}


def with_cf_coordinates(data: xr.Dataset) -> xr.Dataset:
    """The dataset with standard units and names on latitude and longitude."""
    data = data.copy()  # the attributes must not be those of the caller's coordinates
    for name in data.coords:
        variable, kind = data.variables[name], kind_of(data[name])
        variable.attrs = fresh(variable.attrs)
        if kind in ("latitude", "longitude"):
            units = "degrees_north" if kind == "latitude" else "degrees_east"
            variable.attrs |= {"units": units, "standard_name": kind}
    return data
