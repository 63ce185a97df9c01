"""Movies made by scalar diffraction and real cameras' noise, which no Gaussian spot describes."""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_number, check_shape

__all__ = ["DiffractionMovie", "diffraction_movie"]

_AIRY = 1.3238  # the Airy pattern (2 J₁(v) / v)² with v = 1.3238 r / σ is nearest to a Gaussian σ
_PUPIL = 48  # samples across the pupil; the pattern then repeats after 110 σ
_SUBPIXELS = 3
_REACH = 16  # σ around an emitter that receive its light


class DiffractionMovie(NamedTuple):
    """Camera frames and the emitters in them.

    Attributes:
        frames: ``(batch, rows, columns)``, in camera counts.
        positions: ``(batch, k, 2)``: row and column, in pixels from the frame's corner.
        defocus: ``(batch, k)``, in radians at the pupil's rim.
    """

    frames: Tensor
    positions: Tensor
    defocus: Tensor


def diffraction_movie(
    batch: int = 10,
    shape: tuple[int, int] = (64, 64),
    *,
    spacing: float = 16.0,
    photons: float | Tensor = 3000.0,
    background: float | Tensor = 20.0,
    sigma: float | tuple[float, float] = 1.1,
    angle: float = 0.0,
    defocus: float | Tensor = 0.0,
    astigmatism: float = 0.0,
    camera: Literal["ideal", "emccd", "scmos"] = "scmos",
    jitter: float = 2.0,
    seed: int = 0,
) -> DiffractionMovie:
    """Draw frames of isolated emitters, each ``|∫ exp(i (k · r + phase(k))) dk|²`` over the pupil.

    Args:
        batch: Frames.
        shape: Rows and columns.
        spacing: Pixels between the points of the square grid that holds the emitters.
        photons: Of each emitter: a number, or a tensor that broadcasts to ``(batch, k)``.
        background: Photons per pixel: a number, or a tensor that broadcasts to the frames.
        sigma: The Gaussian width of the spot in focus, in pixels, or one for the rows and one for
            the columns.
        angle: Turns the spot, in degrees.
        defocus: The phase at the pupil's rim, in radians: each emitter's is uniform within plus
            or minus this number, or a tensor that broadcasts to ``(batch, k)`` gives them.
        astigmatism: The phase that a cylindrical lens adds at the rim, in radians.
        camera: All have an offset of 100. ``"ideal"`` counts photons. ``"emccd"`` multiplies each
            by 30 on average and adds a noise of 5 counts. ``"scmos"`` has 2 counts per photon and
            a log-normal read noise of about 1.3 photons; 0.5% of its pixels have 15, and 0.2% are
            hot, with 20 to 200 photons of dark current.
        jitter: Emitters lie up to this many pixels from their grid point, anew in each frame.
        seed: Fixes the draw.

    Example:
        >>> movie = diffraction_movie(2, (32, 48), defocus=2.0, camera="emccd")
        >>> movie.frames.shape, movie.positions.shape
        (torch.Size([2, 32, 48]), torch.Size([2, 6, 2]))
    """
    if camera not in ("ideal", "emccd", "scmos"):
        raise ValueError(f"camera must be ideal, emccd or scmos, found {camera!r}")
    rng, shape_ = np.random.default_rng(seed), check_shape("shape", shape)
    axes = [np.arange(check_number("spacing", spacing) / 2, size, spacing) for size in shape_]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    size = check_count("batch", batch), len(grid)
    positions = grid + rng.uniform(-jitter, jitter, (*size, 2))
    flux = np.broadcast_to(np.asarray(photons), size)
    if isinstance(defocus, Tensor):
        phases = np.array(np.broadcast_to(np.asarray(defocus), size), float)
    else:
        phases = rng.uniform(-defocus, defocus, size)
    light = np.zeros((batch, *shape_)) + np.asarray(background)
    optics = _Optics(np.broadcast_to(np.asarray(sigma, float), 2), angle, astigmatism)
    for frame, k in zip(*np.nonzero(flux), strict=True):
        optics.shine(light[frame], positions[frame, k], flux[frame, k], phases[frame, k])
    counts = np.round(100 + _read_out(rng, light, camera))
    return DiffractionMovie(*(torch.from_numpy(a).float() for a in (counts, positions, phases)))


class _Optics:
    """An elliptical pupil on a grid of spatial frequencies."""

    def __init__(self, sigmas: np.ndarray, angle: float, astigmatism: float) -> None:
        self.reach = _REACH * sigmas.max()
        self.frequencies = np.linspace(-1.05, 1.05, _PUPIL) * _AIRY / sigmas.min()
        down, across = self.frequencies[:, None], self.frequencies
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        u = (cos * down - sin * across) * sigmas[0] / _AIRY
        v = (sin * down + cos * across) * sigmas[1] / _AIRY
        self.squares = u**2 + v**2
        rim = np.clip((1 - np.sqrt(self.squares)) * _PUPIL / 2.1 + 0.5, 0, 1)
        self.pupil = rim * np.exp(1j * astigmatism * (u**2 - v**2))
        step = self.frequencies[1] - self.frequencies[0]
        self.total = np.sum(rim) * (2 * math.pi * _SUBPIXELS / step) ** 2  # by Parseval

    def shine(self, image: np.ndarray, position: np.ndarray, flux: float, defocus: float) -> None:
        waves, box = [], []
        for centre, size in zip(position, image.shape, strict=True):
            start, stop = max(int(centre - self.reach), 0), min(int(centre + self.reach) + 1, size)
            points = (np.arange(start * _SUBPIXELS, stop * _SUBPIXELS) + 0.5) / _SUBPIXELS
            waves.append(np.exp(1j * np.outer(points - centre, self.frequencies)))
            box.append(slice(start, stop))
        field = waves[0] @ (self.pupil * np.exp(1j * defocus * self.squares)) @ waves[1].T
        fine = np.abs(field).reshape(len(field) // _SUBPIXELS, _SUBPIXELS, -1, _SUBPIXELS) ** 2
        image[tuple(box)] += flux / self.total * fine.sum((1, 3))


def _read_out(rng: np.random.Generator, light: np.ndarray, camera: str) -> np.ndarray:
    if camera == "ideal":
        return rng.poisson(light)
    if camera == "emccd":
        return rng.gamma(rng.poisson(light), 30) + rng.normal(0, 5, light.shape)
    pixels = light.shape[1:]
    read = np.where(rng.random(pixels) < 0.005, 15, rng.lognormal(math.log(1.3), 0.5, pixels))
    dark = np.where(rng.random(pixels) < 0.002, rng.uniform(20, 200, pixels), 0)
    return 2 * (rng.poisson(light + dark) + read * rng.normal(size=light.shape))
