"""Labelled fields in, labelled fields out."""

import warnings
from typing import Any

import numpy as np
import torch
import xarray as xr
from tqdm.auto import tqdm

from torchsparse.core.checks import check_count, check_memory
from torchsparse.ocean import attributes, coverage, report, windows
from torchsparse.ocean.analysis import Settings
from torchsparse.ocean.geometry import Geometry
from torchsparse.ocean.quantity import Quantity
from torchsparse.ocean.scene import Scene, complete

_BYTES_PER_VALUE = 80
_BYTES_IN_WINDOW = 1000
_REMEDY = "take a part of the field (--region, --period)"


def assimilate(
    field: xr.DataArray,
    *,
    sea: xr.DataArray | np.ndarray | bool | None = None,
    dynamics: bool = True,
    dynamics_grid: int = 128,
    quantity: str | None = None,
    periodic: bool | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> xr.Dataset:
    """Fill the gaps of a sequence of sea-surface images by weak-constraint sparse 4D-Var.

    The states obey ``s_l = m + ρ_l (f_l(s_{l-1}) - m) + H_l c_l``, where ``f_l`` is SQG advection
    and the coefficients ``c_l`` are a dense plus a sparse part. The spectra behind ``m``, ``ρ`` and
    ``H`` and the noise are fitted to the observed pixels. The sparse weight and the trust in ``f``
    are chosen on pixels hidden under borrowed clouds, and ``f`` is dropped if it does not help.
    A long sequence is analysed in overlapping windows, each with its own weights.

    Args:
        field: Images along time, latitude and longitude (or y and x in metres or kilometres), in
            any order, with NaN where not observed. A single image needs no time.
        sea: Nonzero at sea; True if there is no land. By default land is what is never observed,
            apart from patches that the clouds explain.
        dynamics: Whether to try SQG advection.
        dynamics_grid: Advection runs on about the square of this many points, and on at least
            one pixel in nine. Raise it if the flow moves detail that this grid misses.
        quantity: ``"temperature"``, ``"height"`` or ``"tracer"``. By default units and names tell.
        periodic: Whether opposite edges join. By default the data tell, for each axis.
        seed: Of the held-out clouds and of the pixels that the prior is fitted to.
        device: Where to compute.
        progress: Show the stage that is running.

    Returns:
        The completed field under its own name, the currents ``u`` and ``v`` in m/s, and the flag
        ``observed``, on the field's coordinates with NaN on land. The attributes hold what was
        chosen, such as ``coupling``, and the ``cross_validated_error``.

    Example:
        >>> from torchsparse.datasets.clouds import cloudy_sea
        >>> cloudy = cloudy_sea(16, 2, cloud=0.3).to_xarray().sst
        >>> filled = assimilate(cloudy, sea=True, dynamics=False)
        >>> list(filled), bool(filled.sst.notnull().all())
        (['sst', 'u', 'v', 'observed'], True)
    """
    _check(field)
    dynamics_grid = check_count("dynamics_grid", dynamics_grid, minimum=8)
    seed, device = check_count("seed", seed, minimum=0), torch.device(device)
    name = "field" if field.name is None else field.name
    measured = Quantity.of(field, quantity)
    geometry = Geometry(field)
    values = geometry.images()
    water = _water(geometry, np.isfinite(values), sea, name)
    values[:, ~water] = np.nan

    wraps = (periodic, geometry.circles_globe or None if periodic is None else periodic)
    parts = windows.split(np.isfinite(values).any((1, 2)), water.size)
    largest = max(len(weights) for _, weights in parts) * water.size
    check_memory(f"a window of {largest:,} values", _BYTES_IN_WINDOW * largest, _REMEDY, device)

    images = np.zeros((3, *values.shape), np.result_type(field.dtype, np.float32))
    sources, reports = [], []
    style = "{desc} [{n}/{total} windows, {elapsed}]"
    with tqdm(parts, "assimilate", bar_format=style, leave=False, disable=not progress) as bar:
        settings = Settings(dynamics, dynamics_grid, seed, device, report=bar.set_description_str)
        for part, weights in bar:
            place = geometry.dy, geometry.dx, geometry.latitude, wraps
            scene = Scene(values[part], water, geometry.seconds[part], *place)
            done = complete(scene, measured, settings)
            for image, key in zip(images, ("field", "u", "v"), strict=True):
                image[part] += weights[:, None, None] * done.images[key]
            sources.append(done.source)
            reports.append(done.report)
    pooled = report.pooled(reports)
    report.warn(pooled)

    variables = {name: geometry.labelled(images[0], attributes.fresh(field.attrs))}
    directions = ("eastward_sea_water", "northward_sea_water")
    if not geometry.x.angular:
        directions = ("sea_water_x", "sea_water_y")
    comment = "; in other windows ".join(dict.fromkeys(sources))
    for key, current, direction in zip("uv", images[1:], directions, strict=True):
        attrs = {"units": "m s-1", "standard_name": f"{direction}_velocity"}
        variables[key] = geometry.labelled(current, attrs | {"comment": comment})
    flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "not_observed observed"}
    variables["observed"] = geometry.labelled(np.isfinite(values).astype(np.int8), flags)

    return attributes.with_cf_coordinates(xr.Dataset(variables, attrs=pooled))


def _check(field: xr.DataArray) -> None:
    if not isinstance(field, xr.DataArray):
        raise TypeError(
            f"field must be an xarray.DataArray, found {type(field).__name__}; "
            "from a dataset, take one variable as dataset['name']"
        )
    if field.dtype.kind not in "fiu":
        raise TypeError(f"field must hold real numbers, found {field.dtype}")
    if field.name in ("u", "v", "observed"):
        raise ValueError(f"the output has its own {field.name!r}; rename the field")
    if {"_FillValue", "scale_factor"} & field.attrs.keys() and field.dtype.kind != "f":
        raise ValueError("field is still packed; open its file with mask_and_scale=True")
    check_memory(f"a field of {field.size:,} values", _BYTES_PER_VALUE * field.size, _REMEDY)


def _water(geometry: Geometry, seen: np.ndarray, sea: Any, name: object) -> np.ndarray:
    if not seen.any():
        raise ValueError(f"{name} is missing everywhere; take a longer period or a wider region")
    if sea is None:
        water = coverage.infer_sea(seen)
        if (never := ~seen.any(0)).any():
            warnings.warn(
                f"of {never.sum():,} pixels that are never observed, {(~water).sum():,} look like "
                "land and stay missing; to settle this, give a mask (--sea NAME) or say that there "
                "is no land (--sea all; in Python, sea=True)",
                stacklevel=3,
            )
        return water
    water = geometry.mask(sea)
    if not seen[:, water].any() or (
        not water.all() and seen[:, ~water].mean() > 3 * seen[:, water].mean()
    ):
        raise ValueError(
            f"{name} is observed mostly where the mask says land; if the mask marks land, name it "
            "with --land (in Python, sea=mask == 0)"
        )
    return water
