"""Read a gridded field from NetCDF files, and write a dataset."""

import glob
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from torchsparse.io.atomic import PathLike
from torchsparse.io.netcdf.axes import Axes, coordinate, find_axes, is_dated, kind_of, units_of
from torchsparse.io.netcdf.select import select_levels, select_region, within_period
from torchsparse.io.netcdf.values import mask_invalid, sea_from

MAX_VALUES = 100_000_000
_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")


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


@contextmanager
def _opened(path: Path, group: str) -> Iterator[xr.Dataset]:
    """A file's variables, unread. Faults that show while they are read name the file too."""
    try:
        with netCDF4.Dataset(path) as raw:
            # The library reads zeros past the end of a classic file.
            if raw.data_model.startswith("NETCDF3"):
                size = sum(v.size * v.dtype.itemsize for v in raw.variables.values())
                if size > path.stat().st_size:
                    raise OSError("it is cut short")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            options = {"decode_times": False, "decode_timedelta": False, "cache": False}
            with xr.open_datatree(path, engine="netcdf4", **options) as tree:  # type: ignore[arg-type]
                if f"/{group}" not in tree.groups:
                    raise ValueError(f"{path.name} has no group {group}; check --var")
                data = tree[f"/{group}"].to_dataset()
                if not data.data_vars and tree.children:
                    names = [f"{n.path[1:]}/{v}" for n in tree.descendants for v in n.data_vars]
                    raise ValueError(f"choose --var from {', '.join(names)}")
                yield data
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"cannot read {path.name} as NetCDF ({cause}); unpack it or download it again"
        ) from error


def _variable(data: xr.Dataset, name: str | None, flag: str, path: Path) -> str:
    if name in data.variables:
        return str(name)
    images = [
        str(key)
        for key, v in data.data_vars.items()
        if v.ndim >= 2 and not str(key).endswith(("bnds", "bounds"))
    ]
    if name is None and len(images) == 1:
        return images[0]
    cause = "has several variables" if name is None else f"has no variable {name!r}"
    if not images:
        raise ValueError(f"{path.name} has no gridded variable")
    raise ValueError(f"{path.name} {cause}; choose {flag} from {', '.join(images)}")


def _with_coordinates(data: xr.Dataset) -> xr.Dataset:
    """Attach times, latitudes and longitudes that are stored as plain variables; decode dates."""
    kinds = {name: kind_of(data[name]) for name in data.variables}
    most = {"time": 1, "latitude": 2, "longitude": 2}
    data = data.set_coords(
        [n for n, kind in kinds.items() if data[n].ndim <= most.get(kind or "", -1)]
    )
    for name in [n for n in data.coords if kinds[n] == "time"]:
        stored = data[name].variable.to_base_variable()
        # Months and years have no fixed length, and stay numbers.
        with suppress(ValueError, OverflowError):
            if stored.dtype.kind in "OSU":
                dates = stored.copy(data=_dates(stored.values))
            else:
                dates = xr.coders.CFDatetimeCoder().decode(stored, name).load()
            data = data.assign_coords({name: dates})
    return data


def _dates(text: object) -> np.ndarray:
    return np.char.rstrip(np.asarray(text, dtype=str), "Z").astype("datetime64[ns]")


def _with_time(field: xr.DataArray, axes: Axes, data: xr.Dataset) -> tuple[xr.DataArray, Axes]:
    """Give a single image the time that its file states in some other way, if it does."""
    if axes.time is not None:
        return field, axes
    stated = [v.values.ravel() for v in data.coords.values() if v.size == 1 and is_dated(v)]
    with suppress(KeyError, ValueError):
        stated.append(_dates([data.attrs["time_coverage_start"]]))
    if not stated:
        return field, axes
    field = field.drop_vars("time", errors="ignore").expand_dims(time=stated[0])
    return field, Axes("time", axes.y, axes.x)


def _cut(data: xr.Dataset, wanted: Selection, path: Path) -> tuple[xr.Dataset, str, Axes]:
    name = _variable(data, wanted.var and wanted.var.rpartition("/")[2], "--var", path)
    data = _with_coordinates(data)
    if wanted.select is not None:
        data = select_levels(data, wanted.select)
    axes = find_axes(data[name])
    if wanted.region is not None:
        data = select_region(data, name, axes, wanted.region)
    if wanted.period is not None:
        field, timed = _with_time(data[name][dict.fromkeys((axes.y, axes.x), slice(1))], axes, data)
        if timed.time is None:
            raise ValueError(f"--period needs dates, and {path.name} has none; leave it out")
        inside = within_period(coordinate(field, timed.time), wanted.period)
        if axes.time is not None:
            data = data.isel({axes.time: np.flatnonzero(inside)})
        elif not inside.all():
            data = data.isel({axes.y: slice(0)})
    return data, name, axes


def _read_sea(data: xr.Dataset, wanted: Selection, axes: Axes, path: Path) -> xr.DataArray:
    flag = "--sea" if wanted.land is None else "--land"
    mask = data[_variable(data, wanted.land or wanted.sea, flag, path)]
    if not {axes.y, axes.x} <= set(mask.dims):
        raise ValueError(f"{flag} {mask.name} must have the dimensions {axes.y} and {axes.x}")
    sea = sea_from(mask.load(), marks_land=wanted.land is not None)
    return sea.any([dim for dim in sea.dims if dim not in (axes.y, axes.x)])


def _join(fields: dict[Path, xr.DataArray]) -> xr.DataArray:
    (first_path, first), *others = fields.items()
    if not others:
        return first
    axes = find_axes(first)
    for path, field in fields.items():
        own = find_axes(field)
        if own.time is None or coordinate(field, own.time).name not in field.coords:
            raise ValueError(f"{path.name} states no time, so the files cannot be put in order")
        same = own == axes and units_of(field) == units_of(first)
        for dim in (axes.y, axes.x, own.time) if same else ():
            a, b = coordinate(first, dim), coordinate(field, dim)
            if dim == own.time:
                same &= a.dtype.kind == b.dtype.kind and units_of(a) == units_of(b)
            else:
                same &= a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-4)
        if not same:
            raise ValueError(
                f"{path.name} and {first_path.name} differ in grid, calendar or units; "
                "give the files of one product"
            )
    assert axes.time is not None
    joined = xr.concat(
        list(fields.values()), axes.time, coords="minimal", compat="override", join="override"
    )
    return joined.sortby(coordinate(joined, axes.time))


def read_field(
    files: Sequence[Path], wanted: Selection
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The field, joined along time with NaN where missing, and its sea mask if one is named."""
    group = (wanted.var or "").rpartition("/")[0].strip("/")
    total = 0
    for path in files:
        with _opened(path, group) as data:
            data, name, _ = _cut(data, wanted, path)
            total += data[name].size
        if total > MAX_VALUES:
            raise ValueError(
                f"{name} has more than {MAX_VALUES:,} values; take a part with --region or --period"
            )
    if total == 0:
        cause = "" if wanted.period is None else f" in --period {wanted.period}"
        raise ValueError(f"the input has no image{cause}")

    fields, sea = {}, None
    for path in files:
        with _opened(path, group) as data:
            data, name, axes = _cut(data, wanted, path)
            if data[name].size == 0:
                continue
            field = mask_invalid(data[name].load())
            if wanted.min_quality is not None:
                if "quality_level" not in data:
                    raise ValueError(f"{path.name} has no quality_level; leave out --min-quality")
                field = field.where(data["quality_level"].load() >= wanted.min_quality)
            fields[path] = _with_time(field, axes, data)[0] if len(files) > 1 else field
            if sea is None and (wanted.sea or wanted.land):
                sea = _read_sea(data, wanted, axes, path)
    return _join(fields), sea


def write_dataset(data: xr.Dataset, path: PathLike) -> None:
    """Write compressed NetCDF-4. As CF asks, coordinates get no fill value."""
    data = data.copy()
    for name, variable in data.variables.items():
        kept = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar")}
        if name not in data.coords:
            variable.encoding = {"zlib": True}
        elif is_dated(data[name]):
            variable.encoding = kept | {"_FillValue": None, "dtype": "float64"}
        else:
            variable.encoding = {"_FillValue": None}
    data.to_netcdf(path, engine="netcdf4")
