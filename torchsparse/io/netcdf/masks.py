"""Tells sea from land in a mask variable, and looks a mask up on another grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from torchsparse.io.netcdf import axes, lazy

_MARKS_LAND = {
    **dict.fromkeys(("land_binary_mask", "land_area_fraction"), True),
    **dict.fromkeys(("sea_binary_mask", "sea_area_fraction"), False),
}
# A point this many cells from the nearest centre is on the grid: half a diagonal, and a little.
_REACH = 0.75


def sea_from(mask: xr.DataArray, marks_land: bool) -> xr.DataArray:
    """True at sea, on demand, from CF flags that include ``land`` or from values from 0 to 1.

    Flags and a standard name say what the mask marks; without them ``marks_land`` does.
    """
    rule = _rule(mask, _MARKS_LAND.get(str(mask.attrs.get("standard_name")), marks_land))
    sea = lazy.on_demand(mask.sizes, bool, lambda at: rule(lazy.part(mask.variable, at).values))
    return xr.DataArray(sea, mask.coords, name=mask.name)


def _rule(mask: xr.DataArray, marks_land: bool) -> Callable[[np.ndarray], np.ndarray]:
    low, high, gaps = np.inf, -np.inf, False
    for block in lazy.blocks(mask.sizes):
        values = lazy.part(mask.variable, block).values
        low, high = (
            np.fmin.reduce(values, None, initial=low),
            np.fmax.reduce(values, None, initial=high),
        )
        gaps |= bool(np.isnan(values).any())
    if low > high:
        raise ValueError(
            f"the mask {mask.name!r} is empty: all its values are missing; take one from another "
            "file, or leave out --sea and --land"
        )
    meanings = str(mask.attrs.get("flag_meanings", "")).lower().split()
    flags = [np.ravel(mask.attrs.get(key, [])) for key in ("flag_masks", "flag_values")]
    bits, code = (
        int(numbers[meanings.index("land")])
        if "land" in meanings and len(numbers) == len(meanings) and numbers.dtype.kind in "fiu"
        else None
        for numbers in flags
    )

    def unflagged(values: np.ndarray) -> np.ndarray:
        whole = np.nan_to_num(values).astype(np.int64) & (-1 if bits is None else bits)
        return (whole == 0 if code is None else whole != code) & ~np.isnan(values)

    if bits is not None or code is not None:
        return unflagged
    whole = 100 if axes.units_of(mask) in ("%", "percent") else 1
    if low < 0 or high > whole:
        raise ValueError(
            f"{mask.name} is not a mask: it needs values from 0 to 1, or flag_meanings with "
            "'land'; name another variable, or leave out --sea and --land"
        )
    if gaps and high <= whole / 2:  # zero at sea, and missing on land
        return lambda values: ~np.isnan(values)
    return lambda values: (values > whole / 2) != marks_land


def mask_on(sea: xr.DataArray, field: xr.DataArray) -> np.ndarray:
    """Whether the cell of ``sea`` nearest to each pixel ``(y, x)`` of a grid is ever nonzero."""
    if sea.dtype.kind not in "bfiu":
        raise TypeError(f"sea must hold booleans or numbers, found {sea.dtype}")
    dims, rows, columns = nearest_cells(sea, field)
    water = np.zeros(np.broadcast_shapes(rows.shape, columns.shape), bool)
    if not (rows >= 0).any():
        return water
    wanted = {
        d: slice(i[i >= 0].min(), i.max() + 1) for d, i in zip(dims, (rows, columns), strict=True)
    }
    box, columns = sea.variable.isel(wanted), columns - wanted[dims[1]].start
    others = {dim: size for dim, size in box.sizes.items() if dim not in dims}
    for block in lazy.blocks(others | {dim: box.sizes[dim] for dim in dims}):
        values = lazy.part(box, block).transpose(..., *dims).values
        marked = (np.nan_to_num(values) != 0).any(tuple(range(len(others))))
        i, j = rows - wanted[dims[0]].start - block[dims[0]].start, columns - block[dims[1]].start
        here = (i >= 0) & (i < marked.shape[0]) & (j >= 0) & (j < marked.shape[1])
        water |= here & marked[i.clip(0, marked.shape[0] - 1), j.clip(0, marked.shape[1] - 1)]
    return water


def nearest_cells(
    source: xr.DataArray, field: xr.DataArray, whole: bool = True
) -> tuple[tuple[Any, Any], np.ndarray, np.ndarray]:
    """Two dimensions of ``source``, and its indices along them nearest to each pixel of a grid.

    The indices broadcast to ``(y, x)``. They are -1 off the ``source``; with ``whole``, a regular
    one must cover the grid.
    """
    own = axes.find_axes(field)
    plane, lines = (own.y, own.x), [axes.coordinate(field, dim) for dim in (own.y, own.x)]
    shared = all(source.sizes.get(dim) == field.sizes[dim] for dim in plane)
    if shared and not any(dim in c.dims for dim in plane for c in source.coords.values()):
        return plane, *np.ix_(*(np.arange(field.sizes[dim]) for dim in plane))  # type: ignore[return-value]
    if axes.is_irregular(source):
        return _nearest_on_sphere(source, _geographic(field, plane))
    try:
        theirs = axes.find_axes(source, levels=True)
    except ValueError:
        raise ValueError(
            f"the mask must have the dimensions {own.y} and {own.x}, or latitudes and longitudes "
            "of its own"
        ) from None
    dims = theirs.y, theirs.x
    along = [axes.coordinate(source, dim) for dim in dims]
    if any(line.name not in source.coords for line in along):
        raise ValueError(
            "the mask has no coordinates, and not the shape of the field; give it either"
        )
    points = [lines[0].values[:, None], lines[1].values[None]]
    if axes.frame_of(along[0]) != axes.frame_of(lines[0]):
        if axes.frame_of(along[0]) != "geographic":
            raise ValueError("the mask is in another projection; give it latitudes and longitudes")
        points = _geographic(field, plane)
    elif axes.frame_of(lines[0]) == "projected":
        pairs = zip(points, lines, along, strict=True)
        points = [p * (axes.metres_in(a) or 1) / (axes.metres_in(b) or 1) for p, a, b in pairs]
    rows, columns = map(_nearest_on_line, along, points)
    for line, indices in zip(along, (rows, columns), strict=True):
        if whole and (indices < 0).any():
            raise ValueError(
                f"the mask covers {line.name} from {line.values.min():g} to {line.values.max():g}, "
                "and the field reaches further; give a larger mask, or take a part with --region"
            )
    return dims, rows, columns


def _geographic(field: xr.DataArray, plane: tuple[str, str]) -> list[np.ndarray]:
    return [c.variable.compute().set_dims(plane).values for c in axes.located(field)]


def _nearest_on_line(line: xr.DataArray, points: np.ndarray) -> np.ndarray:
    order, points = np.argsort(line.values), points.astype(float)
    values = line.values[order].astype(float)
    if longitude := axes.kind_of(line) == "longitude":
        order, values = axes.eastwards(line.values)
    # A cell of either grid is the slack, for grids whose edges differ by less.
    step = max(np.median(abs(np.diff(a.ravel()))) if a.size > 1 else 0 for a in (values, points))
    if longitude:
        middle = (values[0] + values[-1]) / 2
        points = (points - middle + 180) % 360 - 180 + middle
    inside = (points >= values[0] - step) & (points <= values[-1] + step)
    return np.where(inside, order[np.searchsorted((values[1:] + values[:-1]) / 2, points)], -1)


def _nearest_on_sphere(
    source: xr.DataArray, points: list[np.ndarray]
) -> tuple[tuple[Any, Any], np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    latitude, longitude = (c.variable.compute() for c in axes.located(source))
    moving = dict.fromkeys(latitude.dims[:-2], 0)
    latitude, longitude = latitude.isel(moving), longitude.isel(moving, missing_dims="ignore")
    if latitude.ndim != 2:
        raise ValueError(
            "a mask along a track says nothing of the sea beside it; give a gridded one"
        )
    centres = axes.unit_vectors(latitude.values, longitude.set_dims(latitude.sizes).values)
    size = np.fmax(*(np.linalg.norm(np.gradient(centres, axis=n), axis=-1) for n in (0, 1))).ravel()
    known = np.flatnonzero(np.isfinite(centres).all(-1))
    size = np.nan_to_num(size[known], nan=np.nanmedian(size))
    tree = KDTree(centres.reshape(-1, 3)[known])
    targets = np.nan_to_num(axes.unit_vectors(*points))
    distance, index = tree.query(targets, distance_upper_bound=_REACH * size.max())
    index = index.clip(max=len(known) - 1)
    rows, columns = np.divmod(known[index], latitude.shape[1])
    off = distance > _REACH * size[index]
    return (latitude.dims[0], latitude.dims[1]), np.where(off, -1, rows), np.where(off, -1, columns)
