"""Labelled fields in, labelled fields out."""

import math
import warnings
from typing import Any

import numpy as np
import torch
import xarray as xr
from tqdm.auto import tqdm

from torchsparse.core.checks import check_count, check_memory
from torchsparse.ocean import attributes, coverage, currents
from torchsparse.ocean.analysis import analyse
from torchsparse.ocean.geometry import DAY, Geometry
from torchsparse.ocean.grid import Grid

_QUANTITIES = ("temperature", "height", "tracer")
_BYTES_PER_VALUE = 900


def assimilate(
    field: xr.DataArray,
    *,
    sea: xr.DataArray | np.ndarray | bool | None = None,
    dynamics: bool = True,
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

    Args:
        field: Images along time, latitude and longitude (or y and x in metres or kilometres), in
            any order, with NaN where not observed. A single image needs no time.
        sea: Nonzero at sea; True if there is no land. By default land is what is never observed,
            apart from patches that the clouds explain.
        dynamics: Whether to try SQG advection.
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
    _check(field, quantity, device)
    name = "field" if field.name is None else field.name
    quantity = quantity or currents.quantity_of(field)
    geometry = Geometry(field)
    values = geometry.images()
    water = _water(geometry, np.isfinite(values), sea, name)
    values[:, ~water] = np.nan

    wraps = [coverage.wraps(values, axis) if periodic is None else periodic for axis in (1, 2)]
    wraps[1] |= periodic is None and geometry.circles_globe
    rows, columns = (_extent(water.any(1 - axis), wraps[axis]) for axis in (0, 1))
    inner = values[:, rows, columns]
    spacings = np.stack(np.broadcast_arrays(geometry.dy, geometry.dx))[:, None, rows, columns]
    dy, dx = spacings.mean((1, 2, 3))
    grid = Grid.around(inner.shape[1:], dy / dx, (wraps[0], wraps[1]))
    mean, spread = float(np.nanmean(inner)), float(np.nanstd(inner))
    intervals = np.diff(geometry.seconds)
    usual = float(np.quantile(intervals, 0.75, method="higher")) if len(intervals) else DAY

    with tqdm(desc="assimilate", bar_format="{desc} [{elapsed}]", disable=not progress) as bar:
        analysis = analyse(
            (inner - mean) / (spread or 1.0),
            water[rows, columns],
            (geometry.seconds - geometry.seconds[0]) / usual,
            grid,
            dynamics=dynamics and spread > 0,
            height=quantity == "height",
            seed=check_count("seed", seed, minimum=0),
            device=torch.device(device),
            report=bar.set_description_str,
        )

    def cropped(images: torch.Tensor) -> np.ndarray:
        return images[..., : inner.shape[1], : inner.shape[2]].numpy(force=True)

    def labelled(images: np.ndarray, attrs: dict[str, Any]) -> xr.DataArray:
        whole = np.full(values.shape, np.nan, np.result_type(field.dtype, np.float32))
        whole[:, rows, columns] = np.where(water[rows, columns], images, np.nan)
        return geometry.labelled(whole, attrs)

    moving = currents.best(
        field,
        quantity,
        unit=cropped(currents.swirl(analysis.spectra, grid, quantity == "height")),
        spread=spread,
        flow=analysis.flow.numpy(force=True) / usual,
        lengths=spacings / np.reshape(grid.spacing, (2, 1, 1, 1)),
        latitude=None if geometry.latitude is None else geometry.latitude[rows],
    )
    completed = mean + spread * cropped(grid.images(analysis.spectra))
    variables = {name: labelled(completed, attributes.fresh(field.attrs))}
    directions = ("eastward_sea_water", "northward_sea_water")
    if not geometry.x.angular:
        directions = ("sea_water_x", "sea_water_y")
    for key, part, direction in zip("uv", (moving.u, moving.v), directions, strict=True):
        attrs = {"units": "m s-1", "standard_name": f"{direction}_velocity"}
        variables[key] = labelled(part, attrs | {"comment": moving.source})
    flags = {"flag_values": np.int8([0, 1]), "flag_meanings": "not_observed observed"}
    variables["observed"] = geometry.labelled(np.isfinite(values).astype(np.int8), flags)

    report = attributes.report(analysis, spread, math.sqrt(dy * dx), usual, quantity, grid)
    return attributes.with_cf_coordinates(xr.Dataset(variables, attrs=report))


def _check(field: xr.DataArray, quantity: str | None, device: torch.device | str) -> None:
    if not isinstance(field, xr.DataArray):
        raise TypeError(
            f"field must be an xarray.DataArray, found {type(field).__name__}; "
            "from a dataset, take one variable as dataset['name']"
        )
    if field.dtype.kind not in "fiu":
        raise TypeError(f"field must hold real numbers, found {field.dtype}")
    if field.name in ("u", "v", "observed"):
        raise ValueError(f"the output has its own {field.name!r}; rename the field")
    if quantity is not None and quantity not in _QUANTITIES:
        raise ValueError(f"quantity must be one of {', '.join(_QUANTITIES)}, found {quantity!r}")
    if {"_FillValue", "scale_factor"} & field.attrs.keys() and field.dtype.kind != "f":
        raise ValueError("field is still packed; open its file with mask_and_scale=True")
    check_memory(
        f"a field of {field.size:,} values",
        _BYTES_PER_VALUE * field.size,
        "take a part of it (--region, --period)",
        torch.device(device),
    )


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


def _extent(wet: np.ndarray, wraps: bool) -> slice:
    """The lines from the first to the last that holds sea."""
    lines = np.flatnonzero(wet)
    return slice(None) if wraps else slice(lines[0], lines[-1] + 1)
