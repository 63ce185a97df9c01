"""Seeded off-the-grid experiments: random Fourier measurements and microscope frames."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtr
from torch import Tensor

from torchsparse.core.checks import check_count, check_number, check_shape

__all__ = ["EmitterFrames", "FourierSpikes", "emitter_frames", "fourier_spikes"]

_ATTEMPTS = 1000


class FourierSpikes(NamedTuple):
    """Spikes and their Fourier measurements.

    Attributes:
        frequencies: ``(m, d)``, shared by the batch.
        positions: ``(batch, k, d)``, in the unit cube.
        amplitudes: ``(batch, k)``.
        y: ``(batch, m)``, complex.
        noise: The standard deviation of each item's noise, ``(batch, 1)``.
    """

    frequencies: Tensor
    positions: Tensor
    amplitudes: Tensor
    y: Tensor
    noise: Tensor


class EmitterFrames(NamedTuple):
    """Camera frames and the emitters in them.

    Attributes:
        frames: ``(batch, rows, columns)``, in camera counts.
        positions: ``(batch, k, 2)``: row and column, in pixels from the frame's corner.
        photons: ``(batch, k)``.
    """

    frames: Tensor
    positions: Tensor
    photons: Tensor


def fourier_spikes(
    count: int = 100,
    measurements: int = 2000,
    *,
    separation: float = 0.01,
    dimension: int = 2,
    batch: int = 1,
    amplitudes: Literal["positive", "real", "complex"] = "positive",
    snr: float | None = None,
    frequencies: Tensor | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: Any = "cpu",
) -> FourierSpikes:
    """Draw ``y_l = Σ_i a_i exp(-j <ω_l, t_i>) + e_l``. The defaults are the paper's large case.

    Args:
        count: Spikes per item, uniform in the unit cube.
        measurements: Gaussian frequencies, of standard deviation ``2 / separation``.
        separation: The least distance between spikes, measured round the torus.
        dimension: Coordinates per position.
        batch: Items, which share the frequencies.
        amplitudes: Moduli are uniform in [1, 2]; ``"real"`` adds random signs and ``"complex"``
            random phases.
        snr: Signal-to-noise ratio in dB, or ``None`` for no noise.
        frequencies: ``(m, d)`` frequencies to use in place of random ones.
        seed: Fixes the draw, on every device.
        dtype: The real type of the results.
        device: Where to put them.

    Example:
        >>> data = fourier_spikes(5, 120, separation=0.1, batch=3)
        >>> data.positions.shape, data.y.shape
        (torch.Size([3, 5, 2]), torch.Size([3, 120]))
    """
    count, batch = check_count("count", count), check_count("batch", batch)
    separation = check_number("separation", separation)
    if amplitudes not in ("positive", "real", "complex"):
        raise ValueError(f"amplitudes must be positive, real or complex, found {amplitudes!r}")
    rng = np.random.default_rng(seed)
    if frequencies is None:
        shape = check_count("measurements", measurements), check_count("dimension", dimension)
        frequencies = torch.from_numpy(rng.normal(0, 2 / separation, shape))
    omega = frequencies.cpu().to(dtype).numpy(force=True)
    points = np.stack([_separated(rng, count, omega.shape[1], separation) for _ in range(batch)])
    weights: np.ndarray = rng.uniform(1, 2, (batch, count))
    if amplitudes == "real":
        weights = weights * rng.choice([-1, 1], weights.shape)
    elif amplitudes == "complex":
        weights = weights * np.exp(2j * math.pi * rng.random(weights.shape))
    y = sum(weights[:, i, None] * np.exp(-1j * (points[:, i] @ omega.T)) for i in range(count))
    level = 0.0 if snr is None else 10 ** (-snr / 20)
    noise = level * np.sqrt(np.mean(np.abs(y) ** 2, axis=1, keepdims=True))
    real, imaginary = rng.normal(0, math.sqrt(0.5), (2, batch, len(omega)))
    y = y + noise * (real + 1j * imaginary)
    return FourierSpikes(*_tensors((omega, points, weights, y, noise), dtype, device))


def emitter_frames(
    count: int = 20,
    shape: tuple[int, int] = (32, 32),
    *,
    batch: int = 1,
    sigma: float = 1.1,
    photons: tuple[float, float] = (1500.0, 2500.0),
    background: float | Tensor = 50.0,
    gain: float = 1.0,
    offset: float = 100.0,
    read_noise: float = 2.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: Any = "cpu",
) -> EmitterFrames:
    """Draw frames ``offset + gain · Poisson(background + emitters) + read noise``, rounded.

    Args:
        count: Emitters per frame, placed uniformly and free to overlap.
        shape: Rows and columns.
        batch: Frames.
        sigma: The standard deviation of the Gaussian point-spread function, in pixels.
        photons: The range of an emitter's expected photons.
        background: Photons per pixel: a number or an image.
        gain: Counts per photon.
        offset: Counts in the dark.
        read_noise: The standard deviation of the camera's own noise, in counts.
        seed: Fixes the draw, on every device.
        dtype: The type of the results.
        device: Where to put them.

    Example:
        >>> emitter_frames(5, (16, 24), batch=2).frames.shape
        torch.Size([2, 16, 24])
    """
    rng = np.random.default_rng(seed)
    size = check_count("batch", batch), check_count("count", count, 0)
    points = rng.random((*size, 2)) * check_shape("shape", shape)
    flux = rng.uniform(*photons, size)
    rows, columns = (
        np.diff(ndtr((np.arange(n + 1) - points[..., j, None]) / check_number("sigma", sigma)))
        for j, n in enumerate(shape)
    )
    glow = background.numpy(force=True) if isinstance(background, Tensor) else background
    light = (flux[..., None] * rows).mT @ columns + glow
    frames = np.round(offset + gain * rng.poisson(light) + rng.normal(0, read_noise, light.shape))
    return EmitterFrames(*_tensors((frames, points, flux), dtype, device))


def _separated(rng: np.random.Generator, count: int, dimension: int, gap: float) -> np.ndarray:
    points = rng.random((count, dimension))
    for _ in range(_ATTEMPTS):
        crowded = KDTree(points, boxsize=1).query_pairs(gap, output_type="ndarray")[:, 1]
        if len(crowded) == 0:
            return points
        points[crowded] = rng.random((len(crowded), dimension))
    raise ValueError(f"could not place {count} spikes {gap} apart; lower count or separation")


def _tensors(arrays: tuple[np.ndarray, ...], dtype: torch.dtype, device: Any) -> list[Tensor]:
    return [
        torch.from_numpy(a).to(device, dtype.to_complex() if np.iscomplexobj(a) else dtype)
        for a in arrays
    ]
