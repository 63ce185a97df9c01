"""Drift by redundant cross-correlation (Wang et al., Optics Express 22, 2014)."""

import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from scipy import fft
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.spikes.microscopy.emitters import Emitters
from torchsparse.spikes.microscopy.spot import MAD_TO_STD

_BINS_PER_PIXEL = 5
_SIDE = 1024  # bins at most; a larger field is folded, which keeps the correlation's peak
_BLUR, _BACKDROP = 1.0, 20.0  # bins: the band of scales that is correlated
_Z_BINS = 64
_SEGMENTS, _PER_SEGMENT = 40, 500  # by default at most this many, of at least this many emitters
_LAGS = 1, 2, 3, 5, 8, 13, 21, 34  # between the segments that are compared
_SIGNIFICANCE = 6.5  # of a peak, in standard deviations of the correlation around it
_COINCIDENCES = 5  # of emitters, at least, behind a peak
_TOLERANCE = 1.5  # bins by which a pair's shift may disagree with the others
_WORST = 0.8  # pairs within this share of the largest misfit are dropped together


def estimate_drift(frames: Sequence[Emitters], segment: int | None = None) -> Tensor:
    """The sample's displacement since the first frame, to be subtracted from the positions.

    The movie is cut into segments, and the images of their emitters are cross-correlated in
    pairs. The displacements ``d`` minimise ``Σ |d_j - d_i - shift_ij|²`` over the pairs that agree,
    and are interpolated linearly. Segments that match no other are bridged, with a warning.

    Args:
        frames: The results of :func:`localize`, one for each frame in order.
        segment: Frames per segment. By default there are up to 40, of at least 500 emitters.

    Returns:
        ``(frames, 2)``: along the rows and the columns in pixels. If the emitters have a ``z``,
        a third column holds its drift.

    Example:
        >>> sites = 30 * torch.rand(200, 2, generator=torch.Generator().manual_seed(0))
        >>> frames = [Emitters(sites + 0.1 * t, *[torch.ones(200)] * 4, 1.1) for t in range(11)]
        >>> estimate_drift(frames)[-1].round(decimals=1)
        tensor([1., 1.])
    """
    if len(frames) == 0:
        raise ValueError("frames is empty; give the results of localize as a list")
    counts = np.array([len(frame.positions) for frame in frames])
    times = np.repeat(np.arange(len(frames)), counts)
    points = torch.cat([frame.positions for frame in frames]).numpy(force=True).astype(float)
    if segment is None:  # equal shares of the emitters, since their rate falls as dyes bleach
        number = np.clip(len(times) // _PER_SEGMENT, 2, _SEGMENTS)
        labels = (np.cumsum(counts) - counts)[times] * number // max(len(times), 1)
    else:
        labels = times // check_count("segment", segment)
    edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1))
    segments = [slice(*ends) for ends in pairwise(edges)]
    centres = np.array([times[part].mean() for part in segments])
    drift = _track(_lateral(points, segments), centres, len(frames), 2, "") / _BINS_PER_PIXEL
    depths = [frame.z for frame in frames if frame.z is not None]
    if len(depths) == len(frames):
        z = torch.cat(depths).numpy(force=True).astype(float)
        size = (np.ptp(z) if len(z) else 0.0) / (_Z_BINS - 1) or 1.0
        shift = _axial(points - drift[times], (z - z.min(initial=np.inf)) / size, segments)
        drift = np.hstack([drift, size * _track(shift, centres, len(frames), 1, " in z")])
    return torch.from_numpy(drift).to(frames[0].positions)


_Shift = Callable[[int, int], np.ndarray | None]


def _lateral(points: np.ndarray, segments: list[slice]) -> _Shift:
    """The shift in bins from one segment's image to another's, if they have a clear peak."""
    bins = np.floor(points * _BINS_PER_PIXEL).astype(int)
    extent = bins.max(initial=0) - bins.min(initial=0) + 1
    side = min(_SIDE, fft.next_fast_len(int(extent * 1.25 + 4 * _BACKDROP), True))
    squares = (2 * np.pi) ** 2 * (fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2)
    band = (np.exp(-squares * _BLUR**2) - np.exp(-squares * _BACKDROP**2)).astype(np.float32)
    coincidence = fft.irfft2(band, (side, side))[0, 0]
    spectra: dict[int, np.ndarray] = {}

    def shift(earlier: int, later: int) -> np.ndarray | None:
        spectra.pop(earlier - 1, None)  # pairs come in the order of their earlier segment
        for index in {earlier, later} - spectra.keys():
            flat = (bins[segments[index]] % side) @ [side, 1]
            image = np.bincount(flat, minlength=side**2).reshape(side, side)
            spectra[index] = fft.rfft2(image.astype(np.float32))
        correlation = fft.irfft2(band * spectra[later] * spectra[earlier].conj(), (side, side))
        row, column = np.unravel_index(correlation.argmax(), correlation.shape)
        near = np.arange(-_BACKDROP, _BACKDROP + 1, dtype=int)
        around = correlation[np.ix_((row + near) % side, (column + near) % side)]
        around = around - np.median(around)
        deviation = max(MAD_TO_STD * np.median(np.abs(around)), correlation.std())
        if around.max() < max(_SIGNIFICANCE * deviation, _COINCIDENCES * coincidence):
            return None
        peak = np.array([_peak(correlation[:, column]), _peak(correlation[row])])
        return (peak + side / 2) % side - side / 2

    return shift


def _axial(points: np.ndarray, depths: np.ndarray, segments: list[slice]) -> _Shift:
    """The shift in bins between the depths that two segments have in the same pixels."""
    pixels = np.unique(np.floor(points) @ [2.0**20, 1], return_inverse=True)[1]
    shape, bins = (pixels.max(initial=0) + 1, _Z_BINS), np.rint(depths).astype(int)
    tables = [
        coo_array((np.ones(len(bins[part])), (pixels[part], bins[part])), shape).tocsr()
        for part in segments
    ]

    def shift(earlier: int, later: int) -> np.ndarray | None:
        pairs = (tables[earlier].T @ tables[later]).tocoo()
        if pairs.sum() < _COINCIDENCES:
            return None
        correlation = np.bincount(pairs.col - pairs.row + _Z_BINS, pairs.data, 2 * _Z_BINS)
        return np.array([_peak(gaussian_filter1d(correlation, 2 * _BLUR)) - _Z_BINS])

    return shift


def _peak(values: np.ndarray) -> float:
    """Where the parabola through the largest value and its neighbours has its vertex."""
    index = int(values.argmax())
    before, top, after = values.take([index - 1, index, index + 1], mode="wrap").tolist()
    return index + (after - before) / (2 * (2 * top - before - after) or 1.0)


def _track(shift: _Shift, centres: np.ndarray, length: int, axes: int, where: str) -> np.ndarray:
    """The displacement at each of ``length`` frames that best explains the pairs' shifts."""
    count = len(centres)
    pairs = [(i, i + lag) for i in range(count) for lag in _LAGS if i + lag < count]
    shifts = {pair: value for pair in pairs if (value := shift(*pair)) is not None}
    linked = np.zeros(count, bool)
    while shifts:
        ends, values = np.array(list(shifts)), np.array(list(shifts.values()))
        rows = np.repeat(np.arange(len(ends)), 2)
        design = coo_array(
            (np.tile([-1.0, 1.0], len(ends)), (rows, ends.ravel())), (len(ends), count)
        )
        laplacian = (design.T @ design).toarray()
        # The small ridge fixes the constant that differences leave open.
        track = np.linalg.solve(laplacian + 1e-9 * np.eye(count), design.T @ values)
        misfits = np.linalg.norm(design @ track - values, axis=1)
        if misfits.max() <= _TOLERANCE:
            labels = connected_components(laplacian != 0)[1]
            linked = labels == np.bincount(labels).argmax()
            break
        for worst in ends[misfits >= max(_WORST * misfits.max(), _TOLERANCE)].tolist():
            del shifts[tuple(worst)]
    if not linked.any():
        warnings.warn(
            f"no drift{where} could be measured, since no two segments of the movie show the same "
            "structure; it is taken as zero. Try longer segments",
            stacklevel=3,
        )
        return np.zeros((length, axes))
    if not linked.all():
        warnings.warn(
            f"the drift{where} of {count - linked.sum()} of {count} segments could not be "
            "measured, and follows from the others; try longer segments",
            stacklevel=3,
        )
    drift = make_interp_spline(centres[linked], track[linked], 1)(np.arange(length))
    return drift - drift[0]
