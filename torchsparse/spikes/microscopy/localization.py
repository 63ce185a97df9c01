"""Localisation microscopy: emitters from camera frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import torch
from torch import Tensor

from torchsparse.core.checks import check_number, check_tensor
from torchsparse.spikes.microscopy.camera import clean
from torchsparse.spikes.microscopy.tile_fit import (
    Model,
    Tiles,
    choose_background,
    choose_sigma,
    fit_tiles,
)
from torchsparse.spikes.microscopy.tiling import Tiling

SIGMA_RANGE = 0.4, 8.0  # in pixels
_BLOCK = 2**19  # pixels of the frames that are read, calibrated and fitted together
_SMALLEST = 5


@dataclass(frozen=True, eq=False)
class Emitters:
    """The emitters of one frame, with values in the frame's own counts.

    Attributes:
        positions: Row and column in pixels from the frame's corner, ``(k, 2)``.
        intensities: The total signal of each, ``(k,)``.
        backgrounds: The background per pixel under each, camera offset included, ``(k,)``.
        background_noise: The standard deviation of a pixel at that background, ``(k,)``.
        uncertainties: The standard error of a coordinate in pixels, with the neighbours and the
            background unknown too, ``(k,)``.
        sigma: The width of the point-spread function that was used, in pixels.
    """

    positions: Tensor
    intensities: Tensor
    backgrounds: Tensor
    background_noise: Tensor
    uncertainties: Tensor
    sigma: float


def localize(
    frames: Iterable[Tensor], sigma: float, *, fit_sigma: bool = True, false_alarm: float = 0.01
) -> Iterator[Emitters]:
    """Locate the emitters in each frame, fitting those that overlap jointly.

    The search of :func:`estimate` runs on overlapping tiles, each with its own smooth background
    and with pixels weighted by their noise. The noise is measured from the frames, so the
    camera's offset and gain need not be known. Saturated pixels, hot pixels and zero padding are
    left out. Frames are consumed a few at a time.

    Args:
        frames: A ``(frames, rows, columns)`` tensor, or any iterable of frames of one shape.
            NaN marks a pixel to ignore.
        sigma: The standard deviation of the Gaussian point-spread function, in pixels.
        fit_sigma: Replace ``sigma``, by up to half, if the first emitters clearly contradict it.
            Too small a value would split each emitter into several.
        false_alarm: About how often noise alone adds an emitter to a tile, a square of about
            ``22 sigma``.

    Returns:
        An iterator over one :class:`Emitters` per frame.

    Example:
        >>> from torchsparse.datasets.spikes import emitter_frames
        >>> (found,) = localize(emitter_frames(3, (24, 24)).frames, sigma=1.1)
        >>> found.positions.shape
        torch.Size([3, 2])
    """
    if not SIGMA_RANGE[0] <= check_number("sigma", sigma) <= SIGMA_RANGE[1]:
        raise ValueError(
            f"sigma must be from {SIGMA_RANGE[0]} to {SIGMA_RANGE[1]} pixels, found {sigma:g}"
        )
    if check_number("false_alarm", false_alarm) >= 1:
        raise ValueError(f"false_alarm must be below 1, found {false_alarm}")
    return _stream(frames, sigma, false_alarm, fit_sigma)


def _blocks(frames: Iterable[Tensor]) -> Iterator[Tensor]:
    stream = iter(frames)
    shape = None
    for first in stream:
        shape = shape or check_tensor("frames", first, allow_nan=True).shape
        if len(shape) != 2 or min(shape) < _SMALLEST or first.is_complex():
            raise ValueError(
                f"each frame must be real, with at least {_SMALLEST} rows and columns, found "
                f"{tuple(shape)}; for a single frame use frame[None]"
            )
        block = list(chain([first], islice(stream, _BLOCK // first.numel())))
        if any(frame.shape != shape for frame in block):
            raise ValueError(f"frames must all have the shape of the first, {tuple(shape)}")
        yield check_tensor("frames", torch.stack(block), allow_nan=True)


def _stream(
    frames: Iterable[Tensor], sigma: float, false_alarm: float, fit_sigma: bool
) -> Iterator[Emitters]:
    for block in _blocks(frames):
        with torch.no_grad():
            block, curve = clean(block, sigma)
            tiling = Tiling(tuple(block.shape[1:]), sigma, block.device)
            tiles = Tiles.of(block, tiling, curve, sigma)
            model = choose_background(tiles, Model(sigma, false_alarm))
            if fit_sigma and (measured := choose_sigma(tiles, model)) is not None:
                sigma, fit_sigma = measured, False
            cloud, variances, backgrounds = fit_tiles(tiles, model._replace(sigma=sigma))
        for i in torch.arange(len(backgrounds), device=block.device).split(len(tiling.corners)):
            tile, slot, positions = tiling.stitch(cloud.take(i))
            tile = i[tile]
            pixel = cloud.positions[tile, slot].long().clamp(min=0)
            row, column = pixel.minimum(pixel.new_tensor(tiling.shape) - 1).unbind(1)
            background = backgrounds[tile, row, column]
            yield Emitters(
                positions,
                cloud.amplitudes[tile, slot],
                background,
                curve(background).sqrt(),
                variances[tile, slot].mean(1).sqrt(),
                sigma,
            )
