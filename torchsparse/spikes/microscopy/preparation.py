"""Readies a frame for fitting: corrects its faulty pixels and finds its background."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from torchsparse.spikes.microscopy.camera import Camera, NoiseCurve
from torchsparse.spikes.microscopy.kernels import filters
from torchsparse.spikes.microscopy.spot import NARROWEST, Spot

_LARGEST = 1e15  # in noise deviations, so that squares stay finite in single precision
_SPIKE = 3.3  # noise deviations by which a lone pixel must exceed what any spot could give
_SMOOTHING = 0.6  # widths; weighting a pixel by its own counts would bias the fit downwards
_OPENING, _CROWDED_OPENING = 5, 8  # half the square's side in widths, and what a crowd adds
_OPENING_BIAS = 1.8  # how far the opening of smoothed white noise lies below it, in deviations
_EDGE_ERROR = 0.35  # the background's error, as a share of its range over 3 × 3 pixels


class Prepared(NamedTuple):
    """A frame in units of the camera's least noise, above its darkest level."""

    counts: np.ndarray
    level: np.ndarray  # lightly smoothed
    background: np.ndarray
    excess: np.ndarray  # variance beyond the noise curve's; infinite at a pixel to ignore
    curve: NoiseCurve
    margin: int


def prepare(
    frame: np.ndarray, camera: Camera, spot: Spot, crowding: float, saturation: float
) -> Prepared:
    """Correct the faulty pixels, and find the background under the emitters.

    The background is a morphological opening, which keeps the edge of the illumination and drops
    whatever is narrower than its square. The square grows with the crowding, to reach the gaps.
    """
    unit, width = math.sqrt(camera.noise.base), spot.scale
    curve = NoiseCurve(0.0, 1.0, camera.noise.slope / unit)
    counts = ((frame - camera.noise.level) / unit).clip(-_LARGEST, _LARGEST)
    counts = np.ascontiguousarray(counts, np.float32)
    excess = np.zeros_like(counts)
    counts.ravel()[camera.faulty] -= camera.offsets / unit
    excess.ravel()[camera.faulty] = camera.variances / unit**2
    missing = np.isnan(counts)
    if missing.all():
        counts[:] = 0
    elif missing.any():
        counts = counts[tuple(distance_transform_edt(missing, None, False, True))]

    # A cosmic ray, or a faulty pixel not yet known, differs more from its neighbours than a spot.
    around = filters.neighbour_median(counts)
    narrowest = math.exp(spot.shape[:2].min() - np.sqrt(spot.spread.diagonal()[:2]).max())
    steepest = 2 * math.expm1(0.5 / max(narrowest, NARROWEST) ** 2)
    allowed = steepest * (around - filters.erode(around, math.ceil(2 * width)))
    variance = curve(np.maximum(counts, around))
    spikes = np.abs(counts - around) - allowed > _SPIKE * np.sqrt(variance)
    np.copyto(counts, around, where=spikes)
    level = filters.blur(np.where(excess > variance, around, counts), _SMOOTHING * width)
    excess[missing | spikes | (frame >= saturation)] = np.inf

    half = math.ceil(width * (_OPENING + _CROWDED_OPENING * crowding))
    # The square may hang over the frame's edge, to reach where a lit region meets it at a slant.
    pad = max(round((half - 1.5 * width) * (1 - 2 * crowding)), 0)
    opening = filters.dilate(filters.erode(np.pad(level, pad, "edge"), half), half)
    opening = opening[pad : pad + level.shape[0], pad : pad + level.shape[1]]
    # The opening follows the troughs of the noise, in steps. Keep only the steps that are real.
    smooth = filters.blur(opening, 2 * width)
    noise = np.sqrt(curve(smooth))
    residue = float(np.sum(filters.gaussian_taps(_SMOOTHING * width) ** 2)) * noise
    edges = opening - smooth
    edges -= np.minimum(np.maximum(edges, -residue), residue)
    background = smooth + edges + _OPENING_BIAS * residue
    step = filters.dilate(background, 1) - filters.erode(background, 1)
    excess += (_EDGE_ERROR * step) ** 2
    return Prepared(counts, level, background, excess, curve, half)
