"""Depth from the shape of a spot, calibrated on beads (Huang et al., Science 319, 2008)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchsparse.core.checks import check_memory, check_number
from torchsparse.spikes.microscopy.calibration import Calibration, Calibrator
from torchsparse.spikes.microscopy.camera import NoiseCurve
from torchsparse.spikes.microscopy.movie import Movie
from torchsparse.spikes.microscopy.spot import Spot, check_sigma

_FEWEST_PLANES = 7
_POINTS = 401  # of the tabulated curve
_SMOOTHING = 0.05  # of the stack's depth: the width of the local quadratic fit to the curve
_CURVE_ERROR = 0.018  # of a width: fitted widths vary this much with brightness and background
_LEAST_ELONGATION = 0.1  # of the log ratio of the widths, on both sides of the focus
_PHOTONS, _BACKGROUND = 3000.0, 25.0  # of a usual emitter


@dataclass(frozen=True, eq=False)
class Astigmatism:
    """How a spot behind a cylindrical lens changes its shape with depth.

    Attributes:
        z: Evenly spaced depths, ``(n,)``. Zero is where the spot is round.
        shapes: The ``(a, b, h)`` of :class:`Spot` at each, ``(n, 3)``.
        spot: The profile that those shapes stretch.
    """

    z: np.ndarray
    shapes: np.ndarray
    spot: Spot

    @classmethod
    def from_beads(cls, frames: Iterable[Any], step: float, sigma: float) -> "Astigmatism":
        """Calibrate on a stack of beads, taken at depths that rise by ``step`` from frame to frame.

        The calibration covers the depths around the focus over which the spot keeps elongating.

        Args:
            frames: ``(planes, rows, columns)``, from one side of the focus to the other.
            step: In the units that ``z`` is to have. It may be negative.
            sigma: About the standard deviation of the spot in focus, in pixels.

        Example:
            >>> import torch
            >>> from torchsparse.datasets import diffraction_movie
            >>> depths = torch.linspace(-2, 2, 11)[:, None]
            >>> beads = diffraction_movie(11, (32, 32), defocus=depths, astigmatism=1.2)
            >>> calibration = Astigmatism.from_beads(beads.frames, step=0.4, sigma=1.2)
            >>> round(calibration.z[0]), round(calibration.z[-1])
            (-2, 2)
        """
        check_number("the size of step", abs(step))
        blocks, size = [], 0
        for block in Movie(frames).blocks():
            blocks.append(block)
            check_memory("the bead stack", 4 * (size := size + block.nbytes), "crop it")
        if sum(map(len, blocks)) < _FEWEST_PLANES:
            raise ValueError(f"a bead stack needs at least {_FEWEST_PLANES} planes")
        beads = np.concatenate(blocks)
        calibration = Calibrator(check_sigma(sigma), True, None, None).update(beads)
        planes, shapes = _shape_by_plane(beads, calibration)
        grid = np.linspace(planes[0], planes[-1], _POINTS)
        curve = _local_quadratic(planes, shapes, grid)
        kept, focus = _working_range(curve)
        z = (grid[kept] - np.interp(focus, np.arange(_POINTS), grid)) * step
        order = np.argsort(z)
        return cls(z[order], curve[kept][order], calibration.spot)

    def depths(self, shapes: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point of the curve nearest each ``(k, 3)`` shape, and its standard error.

        A shape beyond the curve gets the depth of its end, and an error as large as the excess.
        """
        precision = np.linalg.inv(covariances + _CURVE_ERROR**2 * np.eye(3))
        squares = (self.shapes[:, :, None] * self.shapes[:, None]).reshape(-1, 9)
        pulls = (precision @ shapes[:, :, None])[:, :, 0]
        nearest = (precision.reshape(-1, 9) @ squares.T - 2 * pulls @ self.shapes.T).argmin(1)
        tangents = np.gradient(self.shapes, self.z, axis=0)[nearest]
        weighted = (precision @ tangents[:, :, None])[:, :, 0]
        variances = 1 / (weighted * tangents).sum(1)
        z = self.z[nearest] + variances * (weighted * (shapes - self.shapes[nearest])).sum(1)
        inside = z.clip(self.z[0], self.z[-1])
        return inside, np.sqrt(variances + (z - inside) ** 2)


def _shape_by_plane(beads: np.ndarray, calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """The planes that show beads, and the median shape in each."""
    noise = calibration.camera.noise
    brightest = [f.parameters[:, 2].max() for f in calibration.fit(beads) if len(f.chi2)]
    if len(brightest) >= _FEWEST_PLANES:
        # Fitted widths depend a little on the weights, so the beads get a usual emitter's.
        gain = max(float(np.median(brightest)) * math.sqrt(noise.base) / _PHOTONS, noise.slope)
        noise = NoiseCurve(noise.level, max(_BACKGROUND * gain**2, noise.base), gain)
        calibration = replace(calibration, camera=replace(calibration.camera, noise=noise))
    shapes = {}
    for plane, fits in enumerate(calibration.fit(beads)):
        if len(fluxes := fits.parameters[:, 2]):
            shapes[plane] = np.median(fits.shapes[fluxes > np.median(fluxes) / 2], 0)
    if len(shapes) < _FEWEST_PLANES:
        raise ValueError(
            f"only {len(shapes)} planes of the bead stack show a bead, and {_FEWEST_PLANES} are "
            "needed; check sigma"
        )
    return np.array(list(shapes), float), np.array(list(shapes.values()))


def _local_quadratic(planes: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    width = max(_SMOOTHING * np.ptp(planes), np.diff(planes).max())
    offsets = (planes - grid[:, None]) / width
    roots = np.exp(-(offsets**2) / 4)[:, :, None]
    return (np.linalg.pinv(roots * offsets[:, :, None] ** np.arange(3)) @ (roots * values))[:, 0]


def _working_range(curve: np.ndarray) -> tuple[slice, float]:
    """The points between the two extremes of elongation, and the index at which it vanishes."""
    # The lens may lie at any angle to the pixels; its axis is the one along which spots vary.
    elongation = np.column_stack([curve[:, 0] - curve[:, 1], 2 * curve[:, 2]])
    elongation = elongation @ np.linalg.svd(elongation - elongation.mean(0), False)[2][0]
    if min(elongation.max(), -elongation.min()) < _LEAST_ELONGATION:
        raise ValueError(
            "the beads do not change from wide to tall; take the stack with the cylindrical lens "
            "in place, from one side of the focus to the other"
        )
    first, last = sorted([int(elongation.argmin()), int(elongation.argmax())])
    rising = np.maximum.accumulate(elongation[first : last + 1] * np.sign(elongation[last]))
    return slice(first, last + 1), first + float(np.interp(0, rising, np.arange(len(rising))))
