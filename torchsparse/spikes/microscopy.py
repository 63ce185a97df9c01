"""Localisation microscopy: emitters from camera frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchsparse.core.checks import check_number, check_tensor
from torchsparse.spikes.base import CHUNK
from torchsparse.spikes.camera import NoiseCurve, measure_noise
from torchsparse.spikes.cloud import Cloud
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.psf import GaussianPSF
from torchsparse.spikes.refinement import coordinate_variances
from torchsparse.spikes.search import search
from torchsparse.spikes.task import Geometry, Task
from torchsparse.spikes.tiling import Tiling

_BLOCK = 2**19  # pixels of the frames that are read, calibrated and fitted together
_ROUNDS = 12
_SIGMAS = 0.5, 8.0
_SMALLEST = 5
# A real spot is not quite the Gaussian assumed. Counting this share of the signal as noise keeps
# bright emitters from being split to fit the difference.
_MODEL_ERROR = 0.04
_DEGREE = 1
_SEP = 0.5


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
    """

    positions: Tensor
    intensities: Tensor
    backgrounds: Tensor
    background_noise: Tensor
    uncertainties: Tensor


def localize(
    frames: Iterable[Tensor], sigma: float, *, false_alarm: float = 0.01
) -> Iterator[Emitters]:
    """Locate the emitters in each frame, fitting those that overlap jointly.

    The search of :func:`estimate` runs on overlapping tiles, each with its own smooth background
    and with pixels weighted by their noise. The noise is measured from the frames, so the
    camera's offset and gain need not be known. Frames are consumed a few at a time.

    Args:
        frames: A ``(frames, rows, columns)`` tensor, or any iterable of frames of one shape.
            NaN marks a pixel to ignore.
        sigma: The standard deviation of the Gaussian point-spread function, in pixels.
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
    if not _SIGMAS[0] <= check_number("sigma", sigma) <= _SIGMAS[1]:
        raise ValueError(f"sigma must be from {_SIGMAS[0]} to {_SIGMAS[1]} pixels, found {sigma:g}")
    if check_number("false_alarm", false_alarm) >= 1:
        raise ValueError(f"false_alarm must be below 1, found {false_alarm}")
    return (found for block in _blocks(frames) for found in _locate(block, sigma, false_alarm))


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


@torch.no_grad()
def _locate(frames: Tensor, sigma: float, false_alarm: float) -> list[Emitters]:
    curve = measure_noise(frames, sigma)
    tiling = Tiling(tuple(frames.shape[1:]), sigma, frames.device)
    operator = GaussianPSF(tiling.shape, sigma, background=_DEGREE).to(frames.device)
    # Emitters just outside a tile still shine into it.
    box = [(-1.5 * sigma, size + 1.5 * sigma) for size in tiling.shape]
    geometry = Geometry.of(operator, Domain(box, 2, None, frames), _SEP * sigma)
    smooth = _smooth(frames)
    tiles, levels = tiling.cut(frames), tiling.cut(smooth)
    dark = levels.flatten(1).nanquantile(0.1, dim=1).nan_to_num()[:, None, None]
    signal = (levels - dark).clamp(min=0)
    noise = (curve(dark + signal) + (_MODEL_ERROR * signal).square()).sqrt()
    lit = (signal > 3 * curve(dark).sqrt()).sum((1, 2))
    cloud = Cloud(frames.new_zeros(len(tiles), 1, 2), frames.new_zeros(len(tiles), 1))
    errors, backgrounds = cloud, torch.zeros_like(tiles)
    for items in _groups(lit / (20 * sigma**2), tiles[0].numel()):
        data = tiles[items] - dark[items]
        task, scale = Task.of(operator, data, noise[items], geometry, "positive", false_alarm)
        found = search(task, _ROUNDS).best.cloud.compact()
        difference = task.misfit.y - operator(*found).flatten(1)
        glow = scale[:, None] * task.misfit.background(difference)
        backgrounds[items] = dark[items] + glow.reshape_as(data)
        cloud = cloud.put(items, Cloud(found.positions, scale[:, None] * found.amplitudes))
        spread = coordinate_variances(task.misfit, found) * task.variance[:, None, None]
        errors = errors.put(items, Cloud(spread, found.amplitudes))
    parts = torch.arange(len(tiles), device=frames.device).split(len(tiling.corners))
    return [
        _emitters(tiling, cloud.take(i), errors.positions[i], backgrounds[i], curve) for i in parts
    ]


def _smooth(frames: Tensor) -> Tensor:
    """Each pixel's expected counts. Weighting by its own counts would bias the fit downwards."""
    taps = frames.new_tensor([1.0, 2.0, 1.0])
    window = torch.outer(taps, taps)[None, None]
    seen = (~frames.isnan()).to(frames.dtype)
    total, weight = (conv2d(x[:, None], window, padding=1) for x in (frames.nan_to_num(), seen))
    return (total / weight)[:, 0]


def _groups(emitters: Tensor, pixels: int) -> Iterator[Tensor]:
    """Tiles of like crowding, which waste little padding, in batches of bounded memory."""
    expected, order = emitters.sort(descending=True)
    counts, start = expected.tolist(), 0
    while start < len(order):
        size = max(1, int(CHUNK / (3 * pixels * (2 + 2 * counts[start]))))
        yield order[start : start + size]
        start += size


def _emitters(
    tiling: Tiling, cloud: Cloud, variances: Tensor, backgrounds: Tensor, curve: NoiseCurve
) -> Emitters:
    tile, slot, positions = tiling.stitch(cloud)
    local = cloud.positions[tile, slot].long().clamp(min=0)
    row, column = local.minimum(local.new_tensor(tiling.shape) - 1).unbind(1)
    background = backgrounds[tile, row, column]
    return Emitters(
        positions,
        cloud.amplitudes[tile, slot],
        background,
        curve(background).sqrt(),
        variances[tile, slot].mean(1).sqrt(),
    )
