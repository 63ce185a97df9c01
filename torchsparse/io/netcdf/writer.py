"""Writes a dataset block by block, so that one computed on demand is never in memory whole."""

import errno
import math
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from torchsparse.io.atomic import PathLike
from torchsparse.io.netcdf import axes, lazy

_CHUNK_SIDE = 512  # along the two longest dimensions
_COMPRESSION = 1  # higher levels take longer and gain little on floating-point fields
# xarray reads CF's abbreviations, and writes only these names. Months and years become days.
_TIME_UNITS = {
    **dict.fromkeys(("h", "hr", "hour"), "hours"),
    **dict.fromkeys(("min", "minute"), "minutes"),
    **dict.fromkeys(("", "sec", "second"), "seconds"),  # "s" loses its only letter as a plural
    **dict.fromkeys(("m", "msec", "millisec", "millisecond"), "milliseconds"),
    **dict.fromkeys(("microsec", "microsecond"), "microseconds"),
    "nanosecond": "nanoseconds",
}


def write_dataset(data: xr.Dataset, path: PathLike) -> None:
    """Write compressed NetCDF-4. As CF asks, coordinates get no fill value and are not int64."""
    try:
        _write_all(data, path)
    except RuntimeError as error:
        if not str(error).startswith("NetCDF: HDF"):
            raise
        raise OSError(errno.ENOSPC, f"the disk or the quota may be full ({error})") from error


def _write_all(data: xr.Dataset, path: PathLike) -> None:
    mappings = {name for v in data.data_vars.values() for name in axes.grid_mappings(v)}
    images = {name: v for name, v in data.data_vars.items() if v.ndim and v.dtype.kind in "fiu"}
    frame = data.drop_vars(images).copy()
    for name, variable in frame.variables.items():
        dates = axes.is_dated(data[name])
        kept = {k: v for k, v in variable.encoding.items() if dates and k in ("units", "calendar")}
        if "units" in kept:
            unit, since = kept["units"].split(maxsplit=1)
            kept["units"] = f"{_TIME_UNITS.get(unit.lower().removesuffix('s'), 'days')} {since}"
        variable.encoding = kept | {"_FillValue": None}
        if dates or variable.dtype == np.int64:
            small = not dates and bool((abs(variable.values) < 2**31).all())
            variable.encoding["dtype"] = "int32" if small else "float64"
    auxiliary = [name for name in frame.coords if name not in frame.dims]
    frame.reset_coords(auxiliary).to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        for name, image in images.items():
            placed = [str(c) for c in auxiliary if c in image.coords and c not in mappings]
            _write(
                file, str(name), image.variable, {"coordinates": " ".join(placed)} if placed else {}
            )


def _write(file: Any, name: str, variable: xr.Variable, more: dict[str, str]) -> None:
    dims = list(map(str, variable.dims))
    for dim, size in zip(dims, variable.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    # Each chunk is a piece of one image, which is what a reader of maps asks for.
    plane = [n for n, dim in enumerate(dims) if not _is_time(file, dim)]
    plane = sorted(plane, key=lambda n: variable.shape[n])[-2:]
    chunks = [
        max(1, min(s, _CHUNK_SIDE)) if n in plane else 1 for n, s in enumerate(variable.shape)
    ]
    stored = file.createVariable(
        name,
        variable.dtype,
        dims,
        compression="zlib",
        complevel=_COMPRESSION,
        chunksizes=chunks,
        fill_value=np.nan if variable.dtype.kind == "f" else None,
    )
    stored.setncatts(variable.attrs | more)
    stored.set_var_chunk_cache(0)  # whole chunks are written, once
    steps = list(chunks)
    for n in reversed([n for n in range(len(dims)) if n not in plane]):
        steps[n] = max(1, min(variable.shape[n], lazy.BLOCK_VALUES // math.prod(steps)))
    for block in lazy.tiled(variable.sizes, steps):
        stored[tuple(block.values())] = lazy.part(variable, block).values


def _is_time(file: netCDF4.Dataset, dim: str) -> bool:
    return dim in file.variables and " since " in str(getattr(file[dim], "units", ""))
