"""One window of one region: plain arrays in physical units in, and the same out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsparse.ocean import coverage, currents, report
from torchsparse.ocean.analysis import Settings, analyse
from torchsparse.ocean.analysis.grid import Grid
from torchsparse.ocean.quantity import Quantity


@dataclass(frozen=True)
class Scene:
    """Images and where and when they were taken.

    Attributes:
        values: ``(time, y, x)``, NaN where not observed. Some pixel at sea must be observed.
        water: ``(y, x)``, true at sea.
        seconds: The increasing times of the images.
        dy: The spacing of rows in metres. It broadcasts to ``(y, x)``, as the next two do.
        dx: The spacing of columns.
        latitude: In degrees, if known.
        periodic: For y and x, whether opposite edges join, or None to let the values tell.
    """

    values: np.ndarray
    water: np.ndarray
    seconds: np.ndarray
    dy: np.ndarray
    dx: np.ndarray
    latitude: np.ndarray | None = None
    periodic: tuple[bool | None, bool | None] = (None, None)


@dataclass(frozen=True)
class Completion:
    """The analysis of a scene.

    Attributes:
        images: By name, each ``(..., time, y, x)`` with NaN on land.
        source: Where the currents come from.
        report: What was chosen and how the solves ended; see ``report.pooled``.
    """

    images: dict[str, np.ndarray]
    source: str
    report: dict[str, Any]


def _extent(wet: np.ndarray, wraps: bool) -> slice:
    lines = np.flatnonzero(wet)
    return slice(None) if wraps else slice(lines[0], lines[-1] + 1)


def complete(scene: Scene, quantity: Quantity, settings: Settings) -> Completion:
    """Fill the gaps of a scene. Nothing is warned of here; ``report.warn`` does that."""
    values = np.where(scene.water, scene.values, np.nan)
    wrap_y, wrap_x = (
        coverage.wraps(values, axis) if given is None else given
        for axis, given in enumerate(scene.periodic, 1)
    )
    box = (..., _extent(scene.water.sum(1), wrap_y), _extent(scene.water.sum(0), wrap_x))
    water, values = scene.water[box], values[box]
    spacings = np.stack(np.broadcast_arrays(scene.dy, scene.dx, scene.water)[:2])[:, None][box]
    latitude = scene.latitude
    if latitude is not None:
        latitude = np.broadcast_to(latitude, scene.water.shape)[box]
    dy, dx = spacings.mean((1, 2, 3))
    grid = Grid.around(water.shape, dy / dx, (wrap_y, wrap_x))
    lengths = spacings / np.reshape(grid.spacing, (2, 1, 1, 1))
    inside = (..., slice(water.shape[0]), slice(water.shape[1]))

    mean, spread = float(np.nanmean(values)), float(np.nanstd(values))
    # The upper quartile is the day, also where passes come in pairs or there is a long pause.
    intervals = np.diff(scene.seconds)
    usual = float(np.quantile(intervals, 0.75, method="higher")) if len(intervals) else report.DAY
    height, times = quantity.kind == "height", (scene.seconds - scene.seconds[0]) / usual
    analysis = analyse((values - mean) / (spread or 1.0), water, times, grid, height, settings)

    unit = currents.unit_velocity(analysis.field, grid, height)[inside].numpy(force=True)
    flow = analysis.flow.numpy(force=True) / usual
    if height and latitude is not None:
        found = currents.geostrophic(quantity.metres * spread * unit, lengths, latitude)
    elif flow.any():
        found = currents.fitted(unit, lengths, flow)
    elif quantity.kind == "temperature" and latitude is not None:
        found = currents.nominal(spread * unit, latitude)
    else:
        found = currents.Currents(0 * unit[0], 0 * unit[0], "zero, since no motion was fitted")
    field = mean + spread * analysis.field[inside].numpy(force=True)
    images = {}
    for name, image in {"field": field, "u": found.u, "v": found.v}.items():
        images[name] = np.full(scene.values.shape, np.nan)
        images[name][box] = np.where(water, image, np.nan)
    figures = report.describe(analysis, spread, math.sqrt(dy * dx), usual, quantity.kind, grid)
    return Completion(images, found.source, figures)
