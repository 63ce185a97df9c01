"""Labelled fields in, labelled fields out."""

import math
import warnings
from typing import Any

import numpy as np
import torch
import xarray as xr
from tqdm.auto import tqdm

from torchsparse import __version__
from torchsparse.core.checks import check_count, check_memory
from torchsparse.io.netcdf_axes import kind_of
from torchsparse.ocean import coverage, currents
from torchsparse.ocean.analysis import Analysis, analyse
from torchsparse.ocean.geometry import DAY, Geometry
from torchsparse.ocean.grid import Grid

_QUANTITIES = ("temperature", "height", "tracer")
_BYTES_PER_VALUE = 900
# These describe the input's storage, or point to variables that the output does not have.
_STALE = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "actual_range"),
    *("valid_min", "valid_max", "valid_range", "_ChunkSizes"),
    *("bounds", "coordinates", "grid_mapping", "ancillary_variables", "cell_measures"),
}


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

    moving = _currents(
        field,
        quantity,
        unit=cropped(currents.swirl(analysis.spectra, grid, quantity == "height")),
        spread=spread,
        flow=analysis.flow.numpy(force=True) / usual,
        lengths=spacings / np.reshape(grid.spacing, (2, 1, 1, 1)),
        latitude=None if geometry.latitude is None else geometry.latitude[rows],
    )
    completed = mean + spread * cropped(grid.images(analysis.spectra))
    variables = {name: labelled(completed, _fresh(field.attrs))}
    directions = ("eastward_sea_water", "northward_sea_water")
    if not geometry.x.angular:
        directions = ("sea_water_x", "sea_water_y")
    for key, part, direction in zip("uv", (moving.u, moving.v), directions, strict=True):
        attrs = {"units": "m s-1", "standard_name": f"{direction}_velocity"}
        variables[key] = labelled(part, attrs | {"comment": moving.source})
    flags = {"flag_values": np.int8([0, 1]), "flag_meanings": "not_observed observed"}
    variables["observed"] = geometry.labelled(np.isfinite(values).astype(np.int8), flags)

    report = _report(analysis, spread, math.sqrt(dy * dx), usual, quantity, grid)
    return _with_cf_coordinates(xr.Dataset(variables, attrs=report))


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
        if not water.all():
            warnings.warn(
                f"{1 - water.mean():.1%} of the pixels are never observed and are left as land; "
                "to say where the sea is, give a mask (--sea NAME) or no land (--sea all; in "
                "Python, sea=True)",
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


def _currents(
    field: xr.DataArray,
    quantity: str,
    *,
    unit: np.ndarray,
    spread: float,
    flow: np.ndarray,
    lengths: np.ndarray,
    latitude: np.ndarray | None,
) -> currents.Currents:
    """The best currents that the field allows. ``flow`` is in the grid's lengths a second."""
    if quantity == "height" and latitude is not None:
        return currents.balanced(
            spread * unit, lengths, latitude, currents.metres_per_unit(field) or 1.0
        )
    if flow.any():
        v, u = (flow[0] * unit + flow[1:, None, None, None]) * lengths
        return currents.Currents(u, v, "SQG and drift, fitted to the motion between the images")
    if quantity == "temperature" and latitude is not None:
        return currents.balanced(spread * unit, lengths, latitude, None)
    return currents.Currents(*np.zeros_like(unit), "zero, since no motion was fitted")


def _report(
    analysis: Analysis, spread: float, pixel: float, usual: float, quantity: str, grid: Grid
) -> dict[str, Any]:
    """The global attributes, in the field's units, metres and days."""
    coupling, drift_y, drift_x = (analysis.flow * pixel / usual).tolist()
    prior, used = analysis.prior, bool(analysis.flow.any())
    moving = prior.moving.flatten()[1:]

    def deviation(spectrum: torch.Tensor) -> float:
        field = torch.fft.irfft2(spectrum, grid.shape)[0, 0] - spectrum[0, 0] / math.prod(
            grid.shape
        )
        return spread * field.clamp(min=0).sqrt().item()

    return {
        "Conventions": "CF-1.8",
        "source": f"torchsparse {__version__}, weak-constraint sparse 4D-Var",
        "quantity": quantity,
        "dynamics": "on" if used else "off",
        "coupling": coupling * (pixel if quantity == "height" else 1) / (spread or 1.0),
        "drift_u": drift_x,
        "drift_v": drift_y,
        "model_error": analysis.model_error,
        "sparse_weight": analysis.cost.weight,
        "sparse_eps": analysis.cost.eps,
        "noise_std": spread * prior.noise.sqrt().item(),
        "cloud_edge_noise_std": spread * prior.edge_noise.sqrt().item(),
        "steady_std": deviation(prior.steady),
        "moving_std": deviation(prior.moving),
        "passing_std": deviation(prior.passing),
        "memory_days": usual / DAY * (moving.sum() / (moving @ prior.rate.flatten()[1:])).item(),
        "held_out_pixels": analysis.held_out,
        "cross_validated_error": spread * (analysis.error_moving if used else analysis.error_still),
        "cross_validated_error_dynamics_off": spread * analysis.error_still,
        "cross_validated_error_dynamics_on": spread * analysis.error_moving,
    }


def _fresh(attrs: dict[Any, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in _STALE}


def _with_cf_coordinates(data: xr.Dataset) -> xr.Dataset:
    data = data.copy()  # the attributes must not be those of the caller's coordinates
    for name in data.coords:
        variable, kind = data.variables[name], kind_of(data[name])
        variable.attrs = _fresh(variable.attrs)
        if kind in ("latitude", "longitude"):
            units = "degrees_north" if kind == "latitude" else "degrees_east"
            variable.attrs |= {"units": units, "standard_name": kind}
    return data
