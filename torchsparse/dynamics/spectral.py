"""Transforms between a periodic grid and the Fourier modes that the 2/3 rule keeps.

Each basis lays out its spectra and grid values as its transforms run fastest. Both carry an item
axis and a direction axis, so that one trajectory broadcasts against many perturbations.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, fft


@dataclass(frozen=True)
class Grid:
    """A doubly periodic rectangle; ``shape`` and ``size`` list y, then x."""

    shape: tuple[int, int]
    size: tuple[float, float]

    @property
    def cut(self) -> tuple[int, int]:
        """The highest mode numbers whose products do not alias onto kept modes."""
        return (self.shape[0] - 1) // 3, (self.shape[1] - 1) // 3

    def wavenumbers(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """``ky`` as a column and ``kx`` as a row, in the order of ``rfft2``, in float64."""
        (ny, nx), (ly, lx) = self.shape, self.size
        ky = fft.fftfreq(ny, ly / (2 * math.pi * ny), dtype=torch.float64, device=device)
        kx = fft.rfftfreq(nx, lx / (2 * math.pi * nx), dtype=torch.float64, device=device)
        return ky[:, None], kx


# Constants are worked out on the host, since not every device has float64.
HOST = torch.device("cpu")


class Basis(ABC):
    """The kept modes of a grid, for one dtype and device.

    Attributes:
        modulus: ``|k|`` of each mode, in float64 on the host; it broadcasts against spectra.
        inversion: ``1 / (N |k|)``, which turns buoyancy into stream function.
    """

    modulus: Tensor
    inversion: Tensor

    @abstractmethod
    def analyse(self, field: Tensor) -> Tensor:
        """The spectrum of ``(batch, directions, ny, nx)`` fields."""

    @abstractmethod
    def synthesise(self, spectrum: Tensor) -> Tensor:
        """The ``(batch, directions, ny, nx)`` fields of a spectrum."""

    @abstractmethod
    def gradient(self, spectrum: Tensor) -> Sequence[Tensor]:
        """Grid values of ``∂f/∂x`` and ``∂f/∂y``."""

    @abstractmethod
    def slopes(self, spectrum: Tensor) -> Sequence[Tensor]:
        """Grid values of ``∂ψ/∂x``, ``∂ψ/∂y``, ``∂b/∂x`` and ``∂b/∂y``."""

    @abstractmethod
    def project(self, values: Tensor) -> Tensor:
        """The spectrum of grid values laid out as those of ``gradient``."""


def inverse_of(modulus: Tensor, stratification: float) -> Tensor:
    """``1 / (N |k|)``, and zero for the mean, which drives no flow."""
    return torch.where(modulus > 0, 1 / (stratification * modulus), 0.0)


class FourierBasis(Basis):
    """FFTs that skip the dropped columns. Spectra are ``(kx, batch, directions, ky)``."""

    def __init__(self, grid: Grid, stratification: float, like: Tensor) -> None:
        (ny, self._nx), (cut_y, cut_x) = grid.shape, grid.cut
        self._columns = cut_x + 1
        ky, kx = grid.wavenumbers(HOST)
        ky, kx = ky.flatten(), kx[: self._columns].view(-1, 1, 1, 1)
        rows = torch.arange(ny, device=HOST)
        kept = torch.minimum(rows, ny - rows) <= cut_y
        self.modulus = torch.hypot(kx, ky)
        inversion = inverse_of(self.modulus, stratification)

        def constant(value: Tensor) -> Tensor:
            # Complex, because a product of real and complex tensors converts the real one first.
            return value.to(like.device, like.dtype.to_complex())

        self.inversion = constant(inversion)
        self._keep = constant(kept.double() / (ny * self._nx))
        self._derivatives = [constant(1j * k) for k in (kx, ky)]
        self._velocities = [constant(1j * k * inversion) for k in (kx, ky)]

    def _values(self, spectrum: Tensor) -> Tensor:
        columns = fft.ifft(spectrum, norm="forward")
        return fft.irfft(columns, self._nx, dim=0, norm="forward").permute(1, 2, 3, 0)

    def project(self, values: Tensor) -> Tensor:
        columns = fft.rfft(values)[..., : self._columns].permute(3, 0, 1, 2)
        return fft.fft(columns) * self._keep

    def analyse(self, field: Tensor) -> Tensor:
        return self.project(field)

    def synthesise(self, spectrum: Tensor) -> Tensor:
        return self._values(spectrum)

    def gradient(self, spectrum: Tensor) -> Sequence[Tensor]:
        return [self._values(spectrum * factor) for factor in self._derivatives]

    def slopes(self, spectrum: Tensor) -> Sequence[Tensor]:
        return [self._values(spectrum * f) for f in self._velocities + self._derivatives]


def _waves(points: int, length: float, cut: int) -> tuple[Tensor, Tensor, Tensor]:
    """Wavenumbers, orthonormal Hartley waves ``cos + sin`` as rows, and their derivatives."""
    number = torch.arange(-cut, cut + 1, dtype=torch.float64, device=HOST)[:, None]
    angle = (number * torch.arange(points, device=HOST) % points) * (2 * math.pi / points)
    k = number * (2 * math.pi / length)
    cos, sin = angle.cos() / math.sqrt(points), angle.sin() / math.sqrt(points)
    return k.flatten(), cos + sin, k * (cos - sin)


class DenseBasis(Basis):
    """Products with matrices of Hartley waves, faster than FFTs on small grids.

    Spectra are real, ``(ky, batch, directions, kx)``, and grid values ``(y, batch, directions,
    x)``. With the two transformed axes outermost, each pass is one product for the whole batch.
    """

    def __init__(self, grid: Grid, stratification: float, like: Tensor) -> None:
        (ky, y, dy), (kx, x, dx) = map(_waves, grid.shape, grid.size, grid.cut)
        self.modulus = torch.hypot(ky.view(-1, 1, 1, 1), kx)
        inversion = inverse_of(self.modulus, stratification)
        one = torch.ones_like(inversion)

        def constant(value: Tensor) -> Tensor:
            return value.to(like.device, like.dtype).contiguous()

        self.inversion = constant(inversion)
        self._factors = constant(torch.stack([inversion, inversion, one, one]))
        self._to_grid = constant(y.T), constant(x)
        self._to_modes = constant(y), constant(x.T)
        self._left = constant(torch.stack([y.T, dy.T, y.T, dy.T]))
        self._right = constant(torch.stack([dx, x, dx, x]))
        self._pair = self._left[:2], self._right[:2]

    def project(self, values: Tensor) -> Tensor:
        left, right = self._to_modes
        ny, batch, directions, nx = values.shape
        half = left.mm(values.reshape(ny, -1))
        return half.view(-1, nx).mm(right).view(left.shape[0], batch, directions, -1)

    def analyse(self, field: Tensor) -> Tensor:
        return self.project(field.permute(2, 0, 1, 3))

    def synthesise(self, spectrum: Tensor) -> Tensor:
        left, right = self._to_grid
        values = left.mm((spectrum @ right).reshape(left.shape[1], -1))
        return values.view(left.shape[0], *spectrum.shape[1:3], -1).permute(1, 2, 0, 3)

    def _values(self, spectra: Tensor, left: Tensor, right: Tensor) -> Sequence[Tensor]:
        count, rows, batch, directions, columns = spectra.shape
        half = spectra.reshape(count, -1, columns).bmm(right)
        values = left.bmm(half.view(count, rows, -1))
        return values.view(count, left.shape[1], batch, directions, -1).unbind()

    def gradient(self, spectrum: Tensor) -> Sequence[Tensor]:
        return self._values(spectrum.expand(2, -1, -1, -1, -1), *self._pair)

    def slopes(self, spectrum: Tensor) -> Sequence[Tensor]:
        return self._values(self._factors * spectrum, self._left, self._right)
