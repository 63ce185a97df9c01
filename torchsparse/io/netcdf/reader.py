"""Finds a field and its mask in NetCDF files. Values are read only when they are asked for."""

import glob
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path, PurePosixPath
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from torchsparse.io.atomic import PathLike, same_file
from torchsparse.io.netcdf import axes, lazy, quality, series
from torchsparse.io.netcdf.masks import sea_from
from torchsparse.io.netcdf.metadata import after_cutting
from torchsparse.io.netcdf.select import select_levels, select_region, within_period
from torchsparse.io.netcdf.values import decoded

MAX_VALUES = 10_000_000_000
_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_REMEDY = "take a part with --region or --period"


@dataclass(frozen=True)
class Selection:
    """What to read. The strings are those of the command line's options of the same names."""

    var: str | None = None
    sea: str | None = None
    land: str | None = None
    region: str | None = None
    period: str | None = None
    select: str | None = None
    min_quality: int | None = None
    resolution: float | None = None


def find_files(inputs: Sequence[PathLike]) -> list[Path]:
    """The local files that names, folders and patterns stand for, each once."""
    files: list[Path] = []
    for path in map(Path, inputs):
        if path.is_dir():
            found = [
                p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."
            ]
        else:
            found = [path] if path.exists() else list(map(Path, glob.glob(str(path))))
        if not found or not all(p.is_file() for p in found):
            raise ValueError(f"{path} is not a file, nor a folder or pattern of NetCDF files")
        files += sorted(p.resolve() for p in found)
    return list(dict.fromkeys(files))


def mask_file(spelling: str | None) -> tuple[Path, str | None] | None:
    """The file and the variable of ``FILE`` or ``FILE:NAME``; ``None`` for a variable's name."""
    file, _, name = (spelling or "").rpartition(":")
    for path, variable in (Path(spelling or ""), None), (Path(file), name):
        if path.is_file() and (variable or path.suffix):
            return path, variable
        if path.suffix.lower() in _SUFFIXES:
            raise ValueError(f"the mask file {path} does not exist")
    return None


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"cannot read {path.name} as NetCDF ({cause}); unpack it or download it again"
        ) from error


def _open(path: Path, variable: str | None) -> xr.Dataset:
    """The group that holds a variable, with coordinates decoded and everything else as stored."""
    group = "/" + (variable or "").rpartition("/")[0].strip("/")
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    opener: Any = netCDF4.Dataset
    file = CachingFileManager(opener, str(path), mode="r")  # opens it again when needed
    with _naming(path), closing(file):
        nodes = [raw := file.acquire()]
        # The library reads zeros past the end of a classic file.
        size = sum(v.size * np.dtype(v.dtype).itemsize for v in raw.variables.values())
        if raw.data_model.startswith("NETCDF3") and size > path.stat().st_size:
            raise OSError("it is cut short")
        groups = {}
        # A DataTree would refuse a group with its own dimension of a name that its parent uses.
        for node in nodes:
            nodes += node.groups.values()
            store = NetCDF4DataStore(file, node.path)
            groups[node.path] = xr.open_dataset(store, mask_and_scale=False, cache=False, **options)
        data = _with_coordinates(_in_group(groups, group, path), list(groups.values()), options)
    unread = {
        name: _closing(v, path, file.close)
        for name, v in data.variables.items()
        if v.ndim and name not in data.indexes and v.dtype.kind in "bfiu"
    }
    return data.assign(unread).set_coords(list(data.coords))


def _in_group(groups: dict[str, xr.Dataset], group: str, path: Path) -> xr.Dataset:
    """A group, with the axes that it inherits and the file's global attributes."""
    if group not in groups:
        raise ValueError(f"{path.name} has no group {group[1:]}; check --var")
    data = groups[group]
    if not data.data_vars and len(groups) > 1:
        names = [f"{key}/{v}".lstrip("/") for key, other in groups.items() for v in other.data_vars]
        raise ValueError(f"choose --var from {', '.join(names)}")
    for parent in (groups[str(key)] for key in PurePosixPath(group).parents):
        for name, index in parent.indexes.items():
            if name not in data.variables and data.sizes.get(name, len(index)) == len(index):
                data = data.assign_coords({name: parent[name].variable})
    return data.assign_attrs(groups["/"].attrs | data.attrs)


def _closing(variable: xr.Variable, path: Path, close: Callable[[], None]) -> xr.Variable:
    """The variable, with its file open only while it is read; each open file holds a cache."""

    def read(at: dict[Any, np.ndarray]) -> np.ndarray:
        try:
            with _naming(path):
                return lazy.part(variable, at).values
        finally:
            close()

    return lazy.on_demand(variable.sizes, variable.dtype, read, variable.attrs)


def _with_coordinates(data: xr.Dataset, groups: list[xr.Dataset], options: Any) -> xr.Dataset:
    """Attach and decode the times, positions and grid mappings that are plain variables."""
    most = {"time": 1, "latitude": 2, "longitude": 2}
    found: dict[Any, xr.Variable] = {}
    # The swaths of NASA keep their positions in a group of their own.
    for group in (data, *groups):
        known = {axes.kind_of(xr.DataArray(v, name=name)) for name, v in found.items()}
        for name, v in group.variables.items():
            kind = axes.kind_of(group[name])
            fits = v.ndim and all(data.sizes.get(dim) == n for dim, n in v.sizes.items())
            new = kind not in known and name not in data.variables
            counted = kind == "time" and "since" not in axes.units_of(group[name])  # as "year" is
            ours = group is data or (fits and new and not counted)
            mapping = not v.ndim and "grid_mapping_name" in v.attrs
            if ours and (v.ndim <= most.get(kind or "", -1) or mapping or name in data.coords):
                found[name] = v
    coords = xr.decode_cf(xr.Dataset(coords=found), **options)
    for name in list(coords.coords):
        stored = coords[name].variable.to_base_variable()
        if not stored.ndim:
            coords = coords.assign_coords({name: stored.load()})
        # Months and years have no fixed length, and stay numbers.
        with suppress(ValueError, OverflowError):
            if axes.kind_of(coords[name]) == "time":
                coords = coords.assign_coords({name: _dates(stored, name)})
    return data.drop_vars(found, errors="ignore").assign_coords(coords.coords)


def _dates(stored: xr.Variable, name: Any) -> xr.Variable:
    if stored.dtype.kind not in "OSU":
        stored = axes.relative_times(stored)
        with suppress(ValueError, OverflowError):  # NumPy's dates where they reach; xarray warns
            return xr.coders.CFDatetimeCoder(use_cftime=False).decode(stored, name).load()
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(stored, name).load()
    text = np.char.rstrip(np.asarray(stored.values, dtype=str), "Z")
    return xr.Variable(stored.dims, text.astype("datetime64[ns]"), stored.attrs)


def _variable(data: xr.Dataset, name: str | None, flag: str, path: Path) -> str:
    name = name and name.rpartition("/")[2]
    if name in data.variables:
        return str(name)
    fields = [
        str(key)
        for key, v in data.data_vars.items()
        if (v.ndim >= 2 or axes.is_irregular(v)) and not str(key).endswith(("bnds", "bounds"))
    ]
    placed = [key for key in fields if data[key].coords.keys() - _scalars(data)]
    if name is None and len(placed or fields) == 1:
        return (placed or fields)[0]
    cause = "has several variables" if name is None else f"has no variable {name!r}"
    if not fields:
        raise ValueError(f"{path.name} has no variable on a grid or along a track")
    raise ValueError(f"{path.name} {cause}; choose {flag} from {', '.join(fields)}")


def _scalars(data: xr.Dataset) -> set[Any]:
    return {name for name, c in data.coords.items() if not c.ndim}


def _cut(data: xr.Dataset, name: str, wanted: Selection, path: Path) -> xr.Dataset | None:
    """The part of a file that is wanted, or ``None`` if none of it is in the period."""
    if wanted.select is not None:
        data = select_levels(data, wanted.select)
    if wanted.period is not None:
        times = axes.times_of(series.dated(data[name], data))
        if times is None:
            raise ValueError(f"--period needs dates, and {path.name} has none; leave it out")
        inside = within_period(times, wanted.period)
        if not inside.any():
            return None
        for axis, dim in enumerate(times.dims):
            data = data.isel({dim: np.unique(np.nonzero(inside)[axis])})
    if wanted.resolution is None and not axes.is_irregular(data[name]):
        found = axes.find_axes(data[name])
        if wanted.region is not None:
            data = select_region(data, name, found, wanted.region)
        axes.check_pixels(data.sizes[found.y] * data.sizes[found.x], _REMEDY)
    return data if data[name].size else None


def _field(data: xr.Dataset, name: str, wanted: Selection, path: Path) -> tuple[xr.DataArray, int]:
    """The field of one file, and how many of its values the file calls bad."""
    values, bad = quality.screened(data, name, wanted.min_quality, path.name)
    return series.dated(xr.DataArray(values, data[name].coords, name=name), data), bad


def _sea(data: xr.Dataset, name: str | None, wanted: Selection, path: Path) -> xr.DataArray:
    flag = "--sea" if wanted.land is None else "--land"
    name = _variable(data, name, f"{flag} {path.name}:NAME" if name is None else flag, path)
    if data[name].ndim < 2:
        raise ValueError(f"{flag} {name} must have the dimensions of a grid, such as lat and lon")
    mask = xr.DataArray(decoded(data[name], measured=False), data[name].coords, name=name)
    sea, times = sea_from(mask, marks_land=wanted.land is not None), axes.times_of(mask)
    if times is None or not times.dims or axes.is_scanned(mask):
        return sea
    (dim,), first = times.dims, sea.isel({times.dims[0]: 0}, drop=True)

    def ever(at: dict[Any, np.ndarray]) -> np.ndarray:
        images = (lazy.part(sea.variable, at | {dim: n}).values for n in range(times.size))
        return reduce(np.logical_or, images)

    return xr.DataArray(lazy.on_demand(first.sizes, bool, ever), first.coords, name=name)


def read_field(files: Sequence[Path], wanted: Selection) -> tuple[Any, Any]:
    """The field, joined along time with NaN where missing, and its sea mask if one is named.

    Files that are to be regridded and differ in their positions give a list of each. The files'
    global attributes are in the ``encoding`` of the field, or of the first, as ``global_attrs``.
    """
    mask = wanted.land or wanted.sea
    sea: Any = None
    if (apart := mask_file(mask)) is not None:
        sea = _sea(_open(*apart), apart[1], wanted, apart[0])
    fields: dict[Path, xr.DataArray] = {}
    sources, total, left_out, shortened = {}, 0, 0, False
    for path in [p for p in files if apart is None or not same_file(p, apart[0])] or files:
        data = _open(path, wanted.var)
        alone = [key for key, v in data.data_vars.items() if v.ndim >= 2] == [mask]
        absent = wanted.var is not None and wanted.var.rpartition("/")[2] not in data.variables
        if len(files) > 1 and mask in data.variables and (absent or alone):
            sea = _sea(data, mask, wanted, path)
            continue
        name = _variable(data, wanted.var, "--var", path)
        if (cut := _cut(data, name, wanted, path)) is not None:
            if (total := total + cut[name].size) > MAX_VALUES:
                raise ValueError(f"{name} has more than {MAX_VALUES:,} values; {_REMEDY}")
            found, bad = _field(cut, name, wanted, path)
            fields[path] = series.turned_like(next(iter(fields.values()), found), found)
            sources[path], left_out = cut, left_out + bad
            if wanted.period is not None and (times := axes.times_of(cut[name])) is not None:
                shortened |= times.size < data[times.name].size
    if left_out:
        warnings.warn(
            f"{left_out:,} values that quality_level calls bad are left out; --min-quality sets "
            "another limit, and 0 keeps all",
            stacklevel=2,
        )
    if not fields:
        cause = "" if wanted.period is None else f" in --period {wanted.period}"
        raise ValueError(f"the input has no image{cause}")

    first, *others = fields.values()
    regridded = wanted.resolution is not None or axes.is_irregular(first)
    separate = regridded and (
        axes.is_scanned(first) or not all(series.same_grid(first, other) for other in others)
    )
    field = list(fields.values()) if separate else [series.join(fields)]
    if sea is None and mask is not None:
        seas = [_sea(sources[path], mask, wanted, path) for path in list(fields)[: len(field)]]
        sea = seas if len(seas) > 1 else seas[0]
    attrs = series.common_attributes([data.attrs for data in sources.values()])
    moved = regridded or wanted.region is not None
    field[0].encoding["global_attrs"] = after_cutting(attrs, period=shortened, grid=moved)
    return field if len(field) > 1 else field[0], sea
