"""What a few frames tell about the whole movie: the camera, the spot and the crowding."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from torchsparse.spikes.microscopy.camera import Camera, mask_clipped, measure_camera
from torchsparse.spikes.microscopy.spot import GAUSSIAN, LEAST_SPREAD, Spot

if TYPE_CHECKING:
    from torchsparse.spikes.microscopy.frame import Fits
    from torchsparse.spikes.microscopy.learning import Shapes

_ENOUGH, _CLEAR = 30, 10  # so many emitters, of this signal-to-noise ratio, settle the spot
_SPARSE, _CROWDED = 0.15, 0.5  # the crowding below which most emitters are isolated, and overlap
_PLAIN_SPREAD, _VARIED = 0.02, 0.08  # of the widths: as good as fixed, and clearly not
_REAL_MISMATCH = 0.15  # at least, for a spot that is not one fixed Gaussian, unless in a crowd
_CORRECTION = 0.6, 2.0  # the factors by which the stated width may change
_WANTED = 200, 1000  # emitters to learn from, in a short movie and in a long one
_PASSES = 5
_TILE = 220  # widths along the side of the parts in which a large frame is sampled
_FIRST_SPREAD, _FIRST_MISMATCH = (0.25, 0.25, 0.15), 0.3  # so that no spot is split at first
_LEAST_CORRECTION = 0.03  # of the stated width; a smaller difference is not reported
_FALSE_ALARM = 0.01
_MISMATCH_KEPT = 0.9  # at least, from one pass to the next
_PLAIN_MISMATCH = 0.03  # below which another pass would sharpen nothing
# Passes end when profile and shape change by less than this, and the variances by such a factor.
_SAME_SPOT, _SAME_VARIANCE = 0.01, (0.6, 1.6)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The camera and the spot with which a movie is fitted.

    Attributes:
        camera: Its noise and its faulty pixels.
        spot: The point-spread function.
        sigma: The stated width in pixels, or the spot's if that clearly differs.
        crowding: The share of the emitters that have another within 2.5 widths.
        clutter: How much the background's texture multiplies the noise variance at a spot's scale.
        emitters: How many the sample held.
        settled: Whether they are enough for it to serve for the rest of the movie.
    """

    camera: Camera
    spot: Spot
    sigma: float
    crowding: float = 0.0
    clutter: float = 1.0
    emitters: int = 0
    settled: bool = False

    def fit(self, frames: np.ndarray, false_alarm: float = _FALSE_ALARM) -> Iterator["Fits"]:
        """Fit each of ``(frames, rows, columns)`` counts."""
        from torchsparse.spikes.microscopy.frame import Fitter

        frames, saturation = mask_clipped(frames)
        fitter = Fitter(self.spot, frames.shape[1:], self.crowding, self.clutter, false_alarm)
        return (fitter(frame, self.camera, saturation) for frame in frames)


class Calibrator:
    """Learns from one batch of frames after another, and keeps the frames that were of use.

    A ``given`` spot keeps its profile. ``length`` is that of the movie, if known.
    """

    def __init__(
        self, sigma: float, fit_sigma: bool, given: Spot | None, length: int | None
    ) -> None:
        self._sigma, self._fit_sigma, self._given = sigma, fit_sigma, given
        self._stated = given or Spot.gaussian(sigma)
        self._wanted = int(np.clip(length or math.inf, *_WANTED))
        self._lit: list[np.ndarray] = []
        self._faulty: Camera | None = None

    def update(self, frames: np.ndarray) -> Calibration:
        """The calibration from these frames, and from the earlier ones that held emitters."""
        fresh = [f for f in frames if not any(np.array_equal(f, g, True) for g in self._lit)]
        if self._lit:
            frames = np.stack([*self._lit, *fresh])
        # A blank frame, as behind a closed shutter in a processed movie, says nothing of the noise.
        varied = np.fmax.reduce(frames, (1, 2)) > np.fmin.reduce(frames, (1, 2))
        frames = frames[varied] if varied.any() and not varied.all() else frames
        masked, saturation = mask_clipped(frames)
        sound = np.where(masked < saturation, masked, np.nan) if saturation < math.inf else masked
        camera = measure_camera(sound, float(self._stated.widths.min()), self._faulty)
        self._faulty = camera if varied.any() else self._faulty
        sample = _Sample(masked, saturation, self._wanted, self._stated.scale)
        calibration = self._learn(sample, camera)
        self._lit = [] if calibration.settled else [frames[i].copy() for i in sample.lit()]
        return calibration

    def _learn(self, sample: "_Sample", camera: Camera) -> Calibration:
        """Fit the emitters and update the spot in turn, starting from a tolerant one."""
        from torchsparse.spikes.microscopy import learning

        spot = replace(self._stated, spread=np.diag(_FIRST_SPREAD) ** 2, mismatch=_FIRST_MISMATCH)
        result = Calibration(camera, spot, self._sigma)
        for number in range(_PASSES):
            fits = sample.fit(result)
            count = sum(len(fit.chi2) for fit in fits)
            clear = sum(
                np.sum(f.parameters[:, 2] ** 2 > _CLEAR**2 * f.variances[:, 2]) for f in fits
            )
            result = replace(
                result, emitters=count, settled=clear >= _ENOUGH or count >= _WANTED[0]
            )
            crowding = learning.measure_crowding(fits, spot.scale)
            shapes = learning.measure_shapes(fits, crowding) if fits else None
            if shapes is None:
                break
            new, reshaped = self._updated(spot, fits, shapes, crowding, first=number == 0)
            clutter = result.clutter
            if number == 0 and crowding < 2 * _SPARSE:  # later, emitters would absorb the bumps
                clutter = learning.measure_clutter(fits, spot.scale)
            new, sigma = self._sized(new, shapes.size_error)
            noise = (
                camera.noise
                if crowding > 2 * _SPARSE
                else learning.refine_noise(camera.noise, fits)
            )
            done = _alike(spot, new) or (not reshaped and _is_plain(new, crowding))
            done &= noise is camera.noise
            spot, camera = new, replace(camera, noise=noise)
            result = replace(
                result, camera=camera, spot=spot, sigma=sigma, crowding=crowding, clutter=clutter
            )
            if done:
                break
        return result

    def _updated(
        self, spot: Spot, fits: list["Fits"], shapes: "Shapes", crowding: float, first: bool
    ) -> tuple[Spot, bool]:
        """The spot that the fits call for, and whether its profile changed."""
        from torchsparse.spikes.microscopy.learning import refine_profile

        fixed = self._given is not None
        profile, mismatch = refine_profile(spot, fits, shapes.typical, crowding, fixed)
        new = replace(spot, shape=shapes.mean, spread=shapes.spread)
        if crowding > _CROWDED and np.linalg.eigvalsh(new.spread)[-1] < _VARIED**2:
            new = replace(new, spread=LEAST_SPREAD**2 * np.eye(3))  # unresolved pairs explain it
        if profile is not None:
            new = new.with_profile(profile).standardized()
        if not first and crowding < _SPARSE:  # emitters that absorb the misfit would hide it
            mismatch = max(mismatch, _MISMATCH_KEPT * spot.mismatch)
        if new.profile is not GAUSSIAN or new.spread.trace() > _VARIED**2:
            mismatch = max(mismatch, _REAL_MISMATCH * (1 - 2 * crowding))
        return replace(new, mismatch=mismatch), profile is not None

    def _sized(self, spot: Spot, error: float) -> tuple[Spot, float]:
        """The spot at a mean size that the settings allow, and the width to report."""
        growth = math.log(spot.scale / self._stated.scale)
        excess = growth - np.clip(growth, *np.log(_CORRECTION)) if self._fit_sigma else growth
        offset = excess * np.array([1, 1, 0])
        spot = replace(
            spot, shape=spot.shape - offset, spread=spot.spread + np.outer(offset, offset)
        )
        differs = abs(math.log(spot.sigma / self._sigma)) > max(_LEAST_CORRECTION, 3 * error)
        return spot, spot.sigma if differs and self._fit_sigma else self._sigma


def _is_plain(spot: Spot, crowding: float) -> bool:
    """Whether few pairs were merged, and the spot is already as sharply known as it can be."""
    return bool(
        crowding < _SPARSE
        and spot.spread.trace() < 3 * _PLAIN_SPREAD**2
        and spot.mismatch < _PLAIN_MISMATCH
    )


def _alike(old: Spot, new: Spot) -> bool:
    """Whether another pass would fit the emitters with much the same spot."""
    ratios = new.spread.trace() / old.spread.trace(), (new.mismatch / old.mismatch) ** 2
    reshaped = np.abs(new.profile - old.profile).max() > _SAME_SPOT * old.profile.max()
    moved = np.abs(new.shape - old.shape).max() > max(_SAME_SPOT, math.sqrt(new.spread.trace()) / 6)
    low, high = _SAME_VARIANCE
    return not (reshaped or moved) and all(low < ratio < high for ratio in ratios)


class _Sample:
    """Parts of frames, drawn in a fixed random order until they hold enough emitters."""

    def __init__(self, frames: np.ndarray, saturation: float, wanted: int, width: float) -> None:
        self._frames, self._saturation, self._wanted = frames, saturation, wanted
        counts = [max(1, round(size / (_TILE * width))) for size in frames.shape[1:]]
        self._shape = tuple(size // n for size, n in zip(frames.shape[1:], counts, strict=True))
        parts = list(np.ndindex(len(frames), *counts))
        self._parts = [parts[i] for i in np.random.default_rng(0).permutation(len(parts))]

    def lit(self) -> list[int]:
        """The frames in which emitters were found."""
        return sorted({part[0] for part in self._parts})

    def fit(self, calibration: Calibration) -> list["Fits"]:
        """The parts that hold any emitter. Later calls return to those parts alone."""
        from torchsparse.spikes.microscopy.frame import Fitter

        fitter = Fitter(
            calibration.spot, self._shape, calibration.crowding, calibration.clutter, _FALSE_ALARM
        )
        found, total = {}, 0
        for part in self._parts:
            box = tuple(
                slice(n * s, (n + 1) * s) for n, s in zip(part[1:], self._shape, strict=True)
            )
            camera = calibration.camera.crop(self._frames.shape[1:], box)
            fits = fitter(self._frames[part[0]][box], camera, self._saturation)
            if len(fits.chi2):
                found[part] = fits
            if (total := total + len(fits.chi2)) >= self._wanted:
                break
        self._parts = list(found)
        return list(found.values())
