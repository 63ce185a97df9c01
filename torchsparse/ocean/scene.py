"""One window of one region: plain arrays in physical units in, and the same out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsparse.ocean import coverage, currents, report, seas
from torchsparse.ocean.analysis import Settings, analyse
from torchsparse.ocean.analysis.calibration import GAUSSIAN_WIDTH
from torchsparse.ocean.analysis.grid import Grid
from torchsparse.ocean.quantity import Quantity

# This quantile of the intervals is the day, also where passes come in pairs or after a long pause.
_USUAL = 0.75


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
        images: By name, each ``(..., time, y, x)`` with NaN on land: ``field``, ``error``,
            ``low``, ``high``, ``u``, ``v``, ``rejected`` and, if asked for, ``samples``.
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
    fitting = quantity.fitting(values)
    usable = np.where(fitting.impossible(values), np.nan, values)
    wrap_y, wrap_x = (
        coverage.wraps(usable, axis) if given is None else given
        for axis, given in enumerate(scene.periodic, 1)
    )
    images: dict[str, np.ndarray] = {}
    sources, reports = [], []
    for sea, ponds in seas.separate(scene.water, np.isfinite(usable).sum(0), (wrap_y, wrap_x)):
        wet = sea | (ponds > 0)
        wraps = wrap_y and bool(wet[[0, -1]].any()), wrap_x and bool(wet[:, [0, -1]].any())
        box = (..., _extent(wet.sum(1), wraps[0]), _extent(wet.sum(0), wraps[1]))
        dy, dx, latitude = (
            None if a is None else np.broadcast_to(a, wet.shape)[box]
            for a in (scene.dy, scene.dx, scene.latitude)
        )
        assert dy is not None
        assert dx is not None
        part = Scene(np.where(wet, values, np.nan)[box], sea[box], scene.seconds, dy, dx, latitude)
        done = _complete_sea(part, ponds[box], wraps, fitting, settings)
        for name, image in done.images.items():
            if name not in images:
                images[name] = np.full((*image.shape[:-2], *wet.shape), np.nan)
            np.copyto(images[name][box], image, where=wet[box])
        sources.append(done.source)
        reports.append(done.report | {"range_ignored": int(fitting.limits != quantity.limits)})
    source = "; in other seas ".join(dict.fromkeys(sources))
    return Completion(images, source, report.pooled(reports, "seas"))


def _complete_sea(
    scene: Scene,
    ponds: np.ndarray,
    wraps: tuple[bool, bool],
    quantity: Quantity,
    settings: Settings,
) -> Completion:
    """One sea in its bounding box, with ponds that take from its analysis and give nothing."""
    impossible = quantity.impossible(scene.values)
    values = quantity.forward(np.where(impossible, np.nan, scene.values))
    at_sea = np.where(scene.water, values, np.nan)
    mean, spread = float(np.nanmean(at_sea)), float(np.nanstd(at_sea))
    intervals = np.diff(scene.seconds)
    usual = float(np.quantile(intervals, _USUAL, method="higher")) if len(intervals) else report.DAY
    height, times = quantity.kind == "height", (scene.seconds - scene.seconds[0]) / usual
    grid = Grid.around(scene.water.shape, scene.dy.mean() / scene.dx.mean(), wraps)
    analysis = analyse(
        (at_sea - mean) / (spread or 1.0), scene.water, times, grid, height, settings
    )

    field, inland = mean + spread * analysis.field, ponds > 0
    if inland.any():
        field[:, inland] += seas.pond_departures((values - field)[:, inland], ponds[inland])
    rejected, error = analysis.rejected | impossible, spread * analysis.error
    kept = np.isfinite(values) & ~rejected
    inverse, width, noise = quantity.inverse, spread * analysis.width, spread * analysis.noise
    own = kept & inland  # measured, though the sea's analysis took them for gaps
    error[own], width[own] = noise[own], GAUSSIAN_WIDTH * math.sqrt(2) * noise[own]
    if settings.keep_observed:
        field[kept], error[kept] = values[kept], noise[kept]
    images = {
        "field": inverse(field),
        "error": quantity.deviation(field, error),
        "low": inverse(field - width),
        "high": inverse(field + width),
        "rejected": rejected,
    }
    if settings.samples:
        images["samples"] = inverse(field + error * analysis.draws)
    if settings.keep_observed:  # to the last digit, which a logarithm and back would lose
        images["field"][kept] = quantity.clip(scene.values[kept])

    lengths = np.stack([scene.dy, scene.dx])[:, None] / np.reshape(grid.spacing, (2, 1, 1, 1))
    unit, flow = analysis.unit_velocity, analysis.flow / usual
    if height and scene.latitude is not None and quantity.transform == "linear":
        found = currents.geostrophic(quantity.metres * spread * unit, lengths, scene.latitude)
    elif flow.any():
        found = currents.fitted(unit, lengths, flow)
    elif quantity.kind == "temperature" and scene.latitude is not None:
        found = currents.nominal(spread * unit, scene.latitude)
    else:
        found = currents.Currents(0 * unit[0], 0 * unit[0], "zero, since no motion was fitted")
    anomalous = quantity.anomaly and (not flow.any() or (height and scene.latitude is not None))
    source = f"anomalies, without the mean current: {found.source}" if anomalous else found.source

    pixel = math.sqrt(scene.dy.mean() * scene.dx.mean())
    figures = report.describe(analysis, quantity, mean, spread, pixel, usual)
    figures |= report.counts(kept, rejected, images["error"][(scene.water | inland) & ~kept])
    return Completion(images | {"u": found.u, "v": found.v}, source, figures)
