"""Random head phantoms, and the lines of their spectra that an accelerated MRI scan takes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_count, check_number
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.operators import FFT
from torchsparse.penalties import TV

__all__ = ["UndersampledImages", "undersampled_images"]

# The share of all lines that lie at the centre and are always taken, times the acceleration:
# 8% at fourfold and 4% at eightfold.
_CENTRE = 0.32
_ELLIPSES = 14
_SMALLEST = 8  # pixels along a side


@dataclass(frozen=True, eq=False)
class UndersampledImages:
    """Real images ``x`` and their centred spectra ``y``, which are NaN off the sampled rows.

    Both are ``(batch, height, width)``.
    """

    x: Tensor
    y: Tensor

    def problem(self, penalty: Penalty | None = None) -> Problem:
        """The recovery of nonnegative images, by default with ``TV(0.005)``."""
        penalty = TV(0.005) if penalty is None else penalty
        return Problem(FFT(centered=True), self.y, penalty, bounds=(0, None))


def undersampled_images(
    batch: int = 8,
    size: int = 64,
    *,
    acceleration: float = 4.0,
    noise: float = 0.01,
    images: Tensor | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> UndersampledImages:
    """Draw ``y = F x + n`` on some rows of the spectrum: the central ones, and others at random.

    The chance of a row falls as the square of its frequency, which suits compressed sensing.
    A phantom is a bright rim around shaded, bent ellipses, with faint texture, a smooth gain and
    values in [0, 1]. Each image has its own rows.

    Args:
        batch: The number of images.
        size: The pixels along each side.
        acceleration: All rows over the sampled ones.
        noise: The standard deviation of the real and of the imaginary part of the noise.
        images: Real ``(batch, height, width)`` images to use in place of phantoms.
        seed: Gives the same draws on any device and at either precision.

    Example:
        >>> data = undersampled_images(2, 32)
        >>> data.x.shape, data.y[..., 0].isfinite().sum(1).tolist()
        (torch.Size([2, 32, 32]), [8, 8])
    """
    if check_number("acceleration", acceleration) < 1:
        raise ValueError(f"acceleration must be at least 1, found {acceleration}")
    check_number("noise", noise, allow_zero=True)
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    if images is None:
        size = check_count("size", size, minimum=_SMALLEST)
        drawn = [_phantom(size, random) for _ in range(check_count("batch", batch))]
        images = torch.from_numpy(np.stack(drawn))
    x = as_constant("images", images).to("cpu")
    if x.ndim != 3 or x.is_complex():
        raise ValueError(f"images must be real with three axes, found shape {tuple(x.shape)}")
    errors = torch.from_numpy(random.normal(0, noise, (*x.shape, 2)))
    y = FFT(centered=True)(x.double()) + torch.view_as_complex(errors)
    skipped = torch.from_numpy(~_sampled_rows(len(x), x.shape[1], acceleration, random))
    y = y.masked_fill(skipped[..., None], torch.nan)
    return UndersampledImages(x.to(device, dtype), y.to(device, dtype.to_complex()))


def _sampled_rows(
    batch: int, rows: int, acceleration: float, random: np.random.Generator
) -> np.ndarray:
    central = max(1, round(_CENTRE * rows / acceleration))
    first = rows // 2 - central // 2
    # The first arrivals of a race in which each row's rate falls as the square of its frequency.
    priority = random.exponential(size=(batch, rows)) * (np.arange(rows) - rows // 2) ** 2
    priority[:, first : first + central] = -1
    return priority.argsort(1).argsort(1) < max(1, round(rows / acceleration))


def _smooth_field(size: int, cycles: float, random: np.random.Generator) -> np.ndarray:
    """A Gaussian field with unit variance, and about so many ``cycles`` along a side."""
    k = np.fft.fftfreq(size, 1 / size)
    gain = np.exp(-(k[:, None] ** 2 + k[: size // 2 + 1] ** 2) / (2 * cycles**2))
    field = np.fft.irfft2(gain * np.fft.rfft2(random.normal(size=(size, size))), (size, size))
    return field / np.sqrt(np.mean(field**2))


def _phantom(size: int, random: np.random.Generator) -> np.ndarray:
    """One image of the square [-1, 1]², whose points are complex numbers."""
    axis = (2 * np.arange(size) + 1) / size - 1
    bend = _smooth_field(size, 2, random) + 1j * _smooth_field(size, 2, random)
    points = axis + 1j * axis[:, None] + 0.025 * bend

    def ellipse(centre: complex, axes: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
        """The share of each pixel that it covers, and a coordinate from -1 to 1 across it."""
        turned = (points - centre) * np.exp(-1j * angle)
        u, v = turned.real / axes[0], turned.imag / axes[1]
        radius = np.sqrt(u**2 + v**2)
        depth = (1 - radius) * radius / np.sqrt((u / axes[0]) ** 2 + (v / axes[1]) ** 2)
        return (0.5 + depth * size / 2).clip(0, 1), u

    outline, tilt = random.uniform(0.7, 0.92, 2), random.uniform(0, np.pi)
    tissue = np.full((size, size), random.uniform(0.25, 0.55))
    for _ in range(_ELLIPSES):
        centre = 0.65 * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
        axes = np.exp(random.uniform(np.log(0.04), np.log(0.4), 2))
        cover, across = ellipse(centre, axes, random.uniform(0, 2 * np.pi))
        tissue += cover * (random.uniform(0.05, 0.9) + random.uniform(0, 0.1) * across - tissue)
    tissue += 0.015 * _smooth_field(size, 8, random)
    head, inside = (ellipse(0, outline - rim, tilt)[0] for rim in (0, random.uniform(0.05, 0.1)))
    image = (head - inside) * random.uniform(0.6, 0.9) + inside * tissue
    return (image * (1 + 0.08 * _smooth_field(size, 1, random))).clip(0, 1)
