"""The part of a field that holds sea, and its analysis in physical units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsparse.ocean import attributes, coverage, currents
from torchsparse.ocean.analysis import Settings, analyse
from torchsparse.ocean.geometry import DAY, Geometry
from torchsparse.ocean.grid import Grid


@dataclass(frozen=True)
class Completion:
    """``(3, time, y, x)`` field, ``u`` and ``v``; where the currents come from; what was chosen."""

    images: np.ndarray
    source: str
    report: dict[str, Any]


def _extent(wet: np.ndarray, wraps: bool) -> slice:
    lines = np.flatnonzero(wet)
    return slice(None) if wraps else slice(lines[0], lines[-1] + 1)


class Scene:
    """The smallest box around the sea, and the grid it is analysed on.

    Args:
        geometry: Of the whole field.
        values: Its images, ``(time, y, x)``.
        water: ``(y, x)``, true at sea.
        periodic: Whether opposite edges join, or None to let the values tell.
    """

    def __init__(
        self, geometry: Geometry, values: np.ndarray, water: np.ndarray, periodic: bool | None
    ) -> None:
        wraps = bool(periodic), bool(periodic)
        if periodic is None:
            wraps = coverage.wraps(values, 1), geometry.circles_globe or coverage.wraps(values, 2)
        self.rows, self.columns = (_extent(water.sum(1 - i), wraps[i]) for i in (0, 1))
        self.water = water[self.rows, self.columns]
        self.latitude = None if geometry.latitude is None else geometry.latitude[self.rows]
        spacings = np.stack(np.broadcast_arrays(geometry.dy, geometry.dx))
        spacings = spacings[:, None, self.rows, self.columns]
        dy, dx = spacings.mean((1, 2, 3))
        self.grid = Grid.around(self.water.shape, dy / dx, wraps)
        self.pixel = math.sqrt(dy * dx)
        self.lengths = spacings / np.reshape(self.grid.spacing, (2, 1, 1, 1))

    def _cropped(self, images: torch.Tensor) -> np.ndarray:
        return images[..., : self.water.shape[0], : self.water.shape[1]].numpy(force=True)

    def complete(
        self,
        values: np.ndarray,
        seconds: np.ndarray,
        quantity: str,
        metres: float,
        settings: Settings,
    ) -> Completion:
        """Analyse some images of the whole field. For a height, one unit is ``metres``."""
        values = values[:, self.rows, self.columns]
        mean, spread = float(np.nanmean(values)), float(np.nanstd(values))
        # The upper quartile is the day, also where passes come in pairs or there is a long pause.
        intervals = np.diff(seconds)
        usual = float(np.quantile(intervals, 0.75, method="higher")) if len(intervals) else DAY
        height, times = quantity == "height", (seconds - seconds[0]) / usual
        standardised = (values - mean) / (spread or 1.0)
        analysis = analyse(standardised, self.water, times, self.grid, height, settings)

        unit = self._cropped(currents.swirl(analysis.spectra, self.grid, height))
        flow = analysis.flow.numpy(force=True) / usual
        if height and self.latitude is not None:
            found = currents.geostrophic(metres * spread * unit, self.lengths, self.latitude)
        elif flow.any():
            found = currents.fitted(unit, self.lengths, flow)
        elif quantity == "temperature" and self.latitude is not None:
            found = currents.nominal(spread * unit, self.latitude)
        else:
            found = currents.Currents(0 * unit[0], 0 * unit[0], "zero, since no motion was fitted")
        completed = mean + spread * self._cropped(self.grid.images(analysis.spectra))
        report = attributes.report(analysis, spread, self.pixel, usual, quantity, self.grid)
        return Completion(np.stack([completed, found.u, found.v]), found.source, report)
