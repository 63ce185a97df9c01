"""Puts the input on a regular grid, and settles which of its pixels are sea."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from torchsparse.core.checks import check_number
from torchsparse.io.netcdf import axes, lazy, masks, regrid
from torchsparse.ocean import coverage

_SETTLE = (
    "to settle this, give a mask (--sea NAME or --sea FILE) or say that there is no land "
    "(--sea all; in Python, sea=True)"
)
# Satellites see lakes and stray coastal pixels, but not this many times more often than the sea.
_LAND_SEEN_MORE = 3


def on_grid(
    field: xr.DataArray | Sequence[xr.DataArray],
    sea: Any,
    resolution: float | None = None,
    time_step: float | None = None,
    region: Sequence[float] | None = None,
) -> tuple[xr.DataArray, Any]:
    """The arguments ``field`` and ``sea`` of ``assimilate``, for a field on a regular grid."""
    sources: list[Any] = list(field) if isinstance(field, list | tuple) and field else [field]
    first = sources[0]
    for source in sources:
        _check(source)
    if resolution is None:
        if axes.is_irregular(first):
            raise ValueError(
                f"{first.name} is along tracks, on a swath or on a curved grid, with points about "
                f"{regrid.spacing(first):.2g}° apart; give the side of a regular grid's cells in "
                "degrees with --resolution (in Python, resolution=...)"
            )
        if len(sources) > 1 or time_step is not None or region is not None:
            raise ValueError("several fields, a time step or a region need a resolution as well")
        return first, sea
    days = None if time_step is None else check_number("time_step", time_step)
    if region is not None and (len(region) != 4 or not np.isfinite(region).all()):
        raise ValueError(f"region must be (west, east, south, north), found {region!r}")
    grid = regrid.regrid(sources, check_number("resolution", resolution), days, region)
    if sea is None:
        return grid, _sea_around(sources, grid)
    if isinstance(sea, bool):
        return grid, sea
    each = sea if isinstance(sea, list | tuple) else [sea]
    found = (
        masks.mask_on(_placed(mask, sources[n % len(sources)]), grid) for n, mask in enumerate(each)
    )
    return grid, sum(found) > 0


def _check(field: Any) -> None:
    if not isinstance(field, xr.DataArray):
        raise TypeError(
            f"field must be an xarray.DataArray, found {type(field).__name__}; "
            "from a dataset, take one variable as dataset['name']"
        )
    if field.dtype.kind not in "fiu":
        raise TypeError(f"field must hold real numbers, found {field.dtype}")
    if {"_FillValue", "scale_factor"} & field.attrs.keys() and field.dtype.kind != "f":
        raise ValueError("field is still packed; open its file with mask_and_scale=True")


def _placed(mask: Any, source: xr.DataArray) -> xr.DataArray:
    """A mask with the positions of the source, if it has its pixels and no positions of its own."""
    places = axes.located(source)
    sizes = {d: n for d, n in source.sizes.items() if any(d in c.dims for c in places)}
    if not isinstance(mask, xr.DataArray):
        if np.shape(mask) != tuple(sizes.values()):
            raise ValueError(
                f"sea must have the shape {(*sizes.values(),)}, found {np.shape(mask)}"
            )
        mask = xr.DataArray(mask, dims=list(sizes))
    if axes.positions(mask) is None and sizes.items() <= mask.sizes.items():
        return mask.assign_coords(lat=places[0].variable, lon=places[1].variable)
    return mask


def _sea_around(sources: list[xr.DataArray], grid: xr.DataArray) -> np.ndarray | bool:
    """Land is judged on the sources' own pixels, since a finer grid has cells between them."""
    counts, images = np.zeros(grid.shape[-2:], np.int32), 0
    for source in sources:
        latitude, longitude = axes.located(source)
        plane = list(dict.fromkeys((*latitude.dims, *longitude.dims)))[-2:]
        if len(plane) < 2:
            warnings.warn(f"tracks do not show land, so it is filled too; {_SETTLE}", stacklevel=4)
            return True
        own = xr.Variable(plane, np.zeros([source.sizes[dim] for dim in plane], np.int32))
        others = [dim for dim in source.dims if dim not in plane]
        for block in lazy.blocks(source.sizes):
            own[{d: block[d] for d in plane}] += (
                lazy.part(source.variable, block).notnull().sum(others)
            )
        first = source.isel(dict.fromkeys(others, 0))
        dims, rows, columns = masks.nearest_cells(first, grid, whole=False)
        counts += np.where(
            (rows < 0) | (columns < 0), 0, own.transpose(*dims).values[rows, columns]
        )
        images += source.size // own.size
    # Swaths of one day cover a place about once between them.
    return inferred_sea(counts, max(min(images, grid.sizes.get("time", 1)), counts.max()))


def inferred_sea(counts: np.ndarray, images: int) -> np.ndarray:
    """The sea that the number of observations at each pixel suggests, with a warning."""
    if counts.all() or not counts.any():
        return np.ones(counts.shape, bool)
    water = coverage.sea_from_counts(counts, images)
    warnings.warn(
        f"of {(counts == 0).sum():,} pixels that are never observed, {(~water).sum():,} look like "
        f"land and stay missing; {_SETTLE}",
        stacklevel=3,
    )
    return water


def check_sea(water: np.ndarray | None, counts: np.ndarray, name: object) -> None:
    """Refuse a field with nothing to go on, and a mask that is the wrong way round."""
    if not counts.any():
        raise ValueError(f"{name} is missing everywhere; take a longer period or a wider region")
    if water is not None and (
        not counts[water].any()
        or (not water.all() and counts[~water].mean() > _LAND_SEEN_MORE * counts[water].mean())
    ):
        raise ValueError(
            f"{name} is observed mostly where the mask says land; if the mask marks land, name it "
            "with --land, and otherwise with --sea (in Python, sea=mask == 0)"
        )
