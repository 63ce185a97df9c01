"""Labelled fields in, labelled fields out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from torchsparse.core.checks import check_count, check_memory
from torchsparse.core.runtime.spelling import also_spelled
from torchsparse.io.atomic import PathLike
from torchsparse.io.jobs import Runner
from torchsparse.io.parts import PartStore
from torchsparse.ocean import attributes, land, report
from torchsparse.ocean.analysis import Settings
from torchsparse.ocean.geometry import Geometry
from torchsparse.ocean.quantity import Quantity
from torchsparse.ocean.tiles import Tiling, analyse_tiles, totals

_IMAGES = 7  # in the result: the field, its error and interval, two currents, and the flags
_COPIES_IN_MEMORY = 3  # the overlapping parts, and their blend
_SMALLEST_TILE = 12
_REMEDY = "take a part of the field (--region, --period)"


@also_spelled(bounds="limits")
def assimilate(
    field: xr.DataArray | Sequence[xr.DataArray],
    *,
    sea: xr.DataArray | np.ndarray | bool | None = None,
    dynamics: bool = True,
    dynamics_grid: int = 128,
    quantity: str | None = None,
    transform: str | None = None,
    limits: Sequence[float | None] | None = None,
    samples: int = 0,
    keep_observed: bool = False,
    periodic: bool | None = None,
    resolution: float | None = None,
    time_step: float | None = None,
    region: Sequence[float] | None = None,
    tile: int | None = None,
    workers: int = 1,
    scheduler: Any = None,
    parts: PathLike | PartStore | None = None,
    attrs: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> xr.Dataset:
    """Fill the gaps of a sequence of sea-surface images by weak-constraint sparse 4D-Var.

    The states obey ``s_l = m + ρ_l (f_l(s_{l-1}) - m) + H_l c_l``, where ``f_l`` is SQG advection
    and the coefficients ``c_l`` are a dense plus a sparse part. The spectra behind ``m``, ``ρ`` and
    ``H`` and the noise are fitted to the observed pixels. The sparse weight and the trust in ``f``
    are chosen on pixels hidden under borrowed clouds, and ``f`` is dropped if it does not help.
    A large field is analysed in overlapping tiles and windows, each with its own prior.

    Args:
        field: Images along time, latitude and longitude (or y and x in metres or kilometres), in
            any order, with NaN where not observed. A single image needs no time. With
            ``resolution``, any values with latitudes and longitudes, or a list of such fields.
        sea: Nonzero at sea, on the field's grid or on its own; True if there is no land. By default
            land is what is never observed, apart from patches that the clouds explain.
        dynamics: Whether to try SQG advection.
        dynamics_grid: Advection runs on about the square of this many points, and on at least
            one pixel in nine. Raise it if the flow moves detail that this grid misses.
        quantity: ``"temperature"``, ``"height"`` or ``"tracer"``. By default units and names tell.
        transform: ``"log"`` to analyse the logarithm, or ``"linear"``. By default concentrations
            are analysed as logarithms.
        limits: The least and the greatest value, either of which may be None. It may be given as
            ``bounds``. By default fractions and concentrations keep their range.
        samples: How many plausible fields to draw from the posterior.
        keep_observed: Leave the observed pixels as they are, unless they are rejected.
        periodic: Whether opposite edges join. By default the data tell, for each axis.
        resolution: Average the values over the cells of a regular grid, of this many degrees.
        time_step: And over periods of this many days; for tracks and swaths, by default one.
        region: ``(west, east, south, north)`` of that grid; by default that of the values.
        tile: The longest side of a tile, in pixels. By default 384, and less on coarse grids.
        workers: The number of local processes that analyse tiles and windows.
        scheduler: The address of a Dask scheduler, or a ``distributed.Client``, in their place.
        parts: A folder that keeps each finished part, and from which a repeated call resumes. The
            result is then read from it on demand, so save the result before removing the folder.
        attrs: The global attributes of the field's dataset, such as its licence, to keep.
        seed: Of the held-out clouds, the pixels that the prior is fitted to, and the samples.
        device: Where to compute.
        progress: Show the stage that is running.

    Returns:
        On the field's coordinates, with NaN on land: the completed field under its own name; its
        standard error ``NAME_error``; ``NAME_low`` and ``NAME_high``, between which a clear-sky
        measurement would fall nine times in ten; the currents ``u`` and ``v`` in m/s; the flags
        ``observed`` and ``rejected``; and any ``NAME_samples``. The attributes hold what was
        chosen, such as ``coupling``, and the ``cross_validated_error``.

    Example:
        >>> from torchsparse.datasets.clouds import cloudy_sea
        >>> cloudy = cloudy_sea(16, 2, cloud=0.3).to_xarray().sst
        >>> filled = assimilate(cloudy, sea=True, dynamics=False)
        >>> bool(filled.sst.notnull().all()), bool((filled.sst_low < filled.sst_high).all())
        (True, True)
    """
    field, sea = land.on_grid(field, sea, resolution, time_step, region)
    if field.name in attributes.RESERVED:
        raise ValueError(f"the output has its own {field.name!r}; rename the field")
    measured = Quantity.of(field, quantity, transform, limits)
    settings = Settings(
        dynamics=dynamics,
        dynamics_grid=check_count("dynamics_grid", dynamics_grid, minimum=8),
        seed=check_count("seed", seed, minimum=0),
        device=torch.device(device),
        samples=check_count("samples", samples, minimum=0),
        keep_observed=keep_observed,
    )
    side = None if tile is None else check_count("tile", tile, minimum=_SMALLEST_TILE)
    store = parts if parts is None or isinstance(parts, PartStore) else PartStore(parts)
    runner = Runner(workers, scheduler, store)
    size = field.size * (_IMAGES + settings.samples) * np.result_type(field.dtype, "f4").itemsize
    if store is None:
        what = f"a field of {field.size:,} values"
        check_memory(what, _COPIES_IN_MEMORY * size, f"give a folder for its parts, or {_REMEDY}")
    else:
        store.check_room(size, _REMEDY)

    geometry = Geometry(field)
    water = None if sea is None else geometry.mask(sea)
    tiling = Tiling(geometry, water, side, periodic)
    land.check_sea(water, tiling.counts, field.name or "field")
    if water is None:
        water = land.inferred_sea(tiling.counts, len(geometry.seconds))
    mosaic, reports, sources = analyse_tiles(tiling, water, measured, settings, runner, progress)

    tiles = len({(id(y), id(x)) for (_, y, x), _ in mosaic.pieces})
    pooled = report.pooled(reports) | {"tiles": tiles}
    if len(reports) > 1:
        pooled |= totals(mosaic, geometry.shape)
    report.warn(pooled)
    currents = "; in other windows ".join(dict.fromkeys(sources))
    result = attributes.dataset(
        geometry, mosaic, measured, settings.samples, currents, pooled, attrs or {}
    )
    return result.load() if store is None else result
