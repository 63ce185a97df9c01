"""Runs a movie through the calibration and the fits, in blocks that any worker can take."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.io.jobs import Job, Runner
from torchsparse.spikes.microscopy.astigmatism import Astigmatism
from torchsparse.spikes.microscopy.calibration import Calibration, Calibrator
from torchsparse.spikes.microscopy.emitters import Emitters
from torchsparse.spikes.microscopy.movie import Movie
from torchsparse.spikes.microscopy.spot import Spot, check_sigma, widths_of


def localize(
    frames: Iterable[Tensor],
    sigma: float | None = None,
    *,
    fit_sigma: bool = True,
    false_alarm: float = 0.01,
    spot: Any = None,
    astigmatism: Astigmatism | None = None,
    workers: int = 1,
    scheduler: Any = None,
) -> Iterator[Emitters]:
    """Locate the emitters in each frame, fitting those that overlap jointly.

    The camera's noise, its hot and noisy pixels and the spot are learned from the frames, so the
    offset and the gain need not be known. Each emitter is then fitted by maximum likelihood,
    with its own widths. Saturated pixels and zero padding are left out. Frames are consumed a few
    at a time. The fits run on the CPU, and the results are on the frames' device.

    Args:
        frames: A ``(frames, rows, columns)`` tensor or array, or any iterable of frames of one
            shape. NaN marks a pixel to ignore.
        sigma: About the spot's standard deviation, in pixels. Not needed with ``spot`` or
            ``astigmatism``.
        fit_sigma: Replace ``sigma`` if the emitters clearly contradict it. Otherwise the spot's
            mean width stays, and only the rest is learned.
        false_alarm: A bound on the mean number of emitters that noise alone adds to a frame.
        spot: The image of one emitter, ``(rows, columns)``, or a :class:`Spot`, whose profile is
            used in place of a learned one.
        astigmatism: A calibration on beads, which gives each emitter a ``z``.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, or a ``distributed.Client``.

    Returns:
        An iterator over one :class:`Emitters` per frame.

    Example:
        >>> from torchsparse.datasets.spikes import emitter_frames
        >>> (found,) = localize(emitter_frames(3, (24, 24)).frames, sigma=1.1)
        >>> found.positions.shape
        torch.Size([3, 2])
    """
    settings = Settings.checked(sigma, fit_sigma, false_alarm, spot, astigmatism)
    return fit_movie(frames, settings, Runner(workers, scheduler))


@dataclass(frozen=True)
class Settings:
    """The arguments of :func:`localize` that decide its result."""

    sigma: float
    fit_sigma: bool
    false_alarm: float
    spot: Spot | None
    astigmatism: Astigmatism | None

    @classmethod
    def checked(
        cls,
        sigma: float | None,
        fit_sigma: bool = True,
        false_alarm: float = 0.01,
        spot: Any = None,
        astigmatism: Astigmatism | None = None,
    ) -> "Settings":
        """Refuse what is wrong or contradictory, and turn an image into a spot."""
        if check_number("false_alarm", false_alarm) >= 1:
            raise ValueError(f"false_alarm must be below 1, found {false_alarm}")
        if astigmatism is not None:
            if not isinstance(astigmatism, Astigmatism):
                raise TypeError("astigmatism must come from Astigmatism.from_beads")
            if spot is not None:
                raise ValueError("give spot or astigmatism, not both; the beads show the spot")
            spot = astigmatism.spot
        if spot is not None:
            spot = spot if isinstance(spot, Spot) else Spot.from_image(spot)
            sigma = spot.sigma
        if sigma is None:
            raise TypeError("give sigma, the spot's width in pixels, or its image as spot")
        return cls(check_sigma(sigma), fit_sigma, float(false_alarm), spot, astigmatism)


def fit_movie(
    frames: Iterable[Any],
    settings: Settings,
    runner: Runner,
    show: Callable[[Calibration], None] = lambda calibration: None,
) -> Generator[Emitters, None, None]:
    """The emitters of each frame. ``show`` sees each calibration before it is first used."""
    movie = Movie(frames)
    used: deque[Calibration] = deque()

    def jobs() -> Iterator[Job]:
        if movie.sample is None:
            return
        calibrator = Calibrator(settings.sigma, settings.fit_sigma, settings.spot, movie.length)
        calibration = calibrator.update(movie.sample)
        show(calibration)
        complete, movie.sample = len(movie.sample) == movie.length, None
        for block in movie.blocks():
            if not (complete or calibration.settled):  # the movie has been dark so far
                calibration = calibrator.update(block)
                show(calibration)
            used.append(calibration)
            yield partial(fit_block, block, calibration, settings.false_alarm, settings.astigmatism)

    with closing(runner.run(jobs())) as parts:
        for part in parts:
            calibration, counts = used.popleft(), part.pop("counts").tolist()
            columns = [torch.from_numpy(v).to(movie.like).split(counts) for v in part.values()]
            for values in zip(*columns, strict=True):
                fields = dict(zip(part, values, strict=True))
                yield Emitters(**fields, sigma=calibration.sigma, spot=calibration.spot)


def fit_block(
    block: np.ndarray, calibration: Calibration, false_alarm: float, astigmatism: Astigmatism | None
) -> dict[str, np.ndarray]:
    """The tensors of :class:`Emitters` for all the frames in a row, and the count in each."""
    noise = calibration.camera.noise
    unit = noise.base**0.5
    frames = []
    for fits in calibration.fit(block, false_alarm):
        backgrounds = noise.level + unit * fits.backgrounds
        fields = {
            "counts": np.array([len(backgrounds)]),
            "positions": fits.parameters[:, :2],
            "intensities": unit * fits.parameters[:, 2],
            "backgrounds": backgrounds,
            "background_noise": np.sqrt(noise(backgrounds)),
            "uncertainties": np.sqrt(fits.variances[:, :2].mean(1)),
            "widths": widths_of(fits.shapes),
            "chi2": fits.chi2,
        }
        if astigmatism is not None:
            depths = astigmatism.depths(fits.shapes, fits.shape_covariances)
            fields["z"], fields["z_uncertainties"] = depths
        frames.append(fields)
    return {name: np.concatenate([fields[name] for fields in frames]) for name in frames[0]}
