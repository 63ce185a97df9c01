"""Transforms between a periodic grid and the Fourier modes that the 2/3 rule keeps.

Each basis lays out spectra and grid values as its transforms run fastest. Small fields go through
a transform together, stacked along a first axis, which saves calls; large ones go one by one, which
keeps them in cache.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, fft

from torchsparse.core.runtime.devices import HOST

# Grid values of the partial derivatives (ψ_x, b_x, ψ_y, b_y), as one stack or as four tensors.
Partials = Sequence[Tensor] | Tensor
PARTIALS = 4


@dataclass(frozen=True)
class Grid:
    """A doubly periodic rectangle; ``shape`` and ``size`` list y, then x."""

    shape: tuple[int, int]
    size: tuple[float, float]

    @property
    def cut(self) -> tuple[int, int]:
        """The highest mode numbers whose products do not alias onto kept modes."""
        return (self.shape[0] - 1) // 3, (self.shape[1] - 1) // 3

    def wavenumbers(self) -> tuple[Tensor, Tensor]:
        """``ky`` as a column and ``kx`` as a row, in the order of ``rfft2``, in float64."""
        (ny, nx), (ly, lx) = self.shape, self.size
        ky = fft.fftfreq(ny, ly / (2 * math.pi * ny), dtype=torch.float64, device=HOST)
        kx = fft.rfftfreq(nx, lx / (2 * math.pi * nx), dtype=torch.float64, device=HOST)
        return ky[:, None], kx


def inverse_of(modulus: Tensor, stratification: float) -> Tensor:
    """``1 / (N |k|)``, and zero for the mean, which drives no flow."""
    return torch.where(modulus > 0, 1 / (stratification * modulus), 0.0)


class Basis(ABC):
    """The kept modes of a grid, for one dtype and device.

    Attributes:
        modulus: ``|k|`` of each mode, in float64 on the host; it broadcasts against spectra.
        inversion: ``1 / (N |k|)``, which turns buoyancy into stream function.
    """

    modulus: Tensor
    inversion: Tensor

    def with_work_buffers(self, field: Tensor) -> "Basis":
        """A faster equivalent for one run on ``field``'s batch, with nothing to differentiate."""
        return self

    @abstractmethod
    def analyse(self, field: Tensor) -> Tensor:
        """The spectrum of ``(batch, ny, nx)`` fields."""

    @abstractmethod
    def synthesise(self, spectrum: Tensor) -> Tensor:
        """The ``(batch, ny, nx)`` fields of a spectrum."""

    @abstractmethod
    def gradient(self, spectrum: Tensor) -> Sequence[Tensor]:
        """Grid values of ``∂f/∂x`` and ``∂f/∂y``."""

    @abstractmethod
    def partials(self, spectrum: Tensor) -> Partials:
        """The gradients of buoyancy and of its stream function."""

    @abstractmethod
    def project(self, values: Tensor) -> Tensor:
        """The spectrum of grid values, or the stacked spectra of a stack of two."""
