"""Transforms between a periodic grid and the Fourier modes that the 2/3 rule keeps.

Each basis lays out spectra and grid values as its transforms run fastest, and transforms several
fields in one call, stacked along a first axis.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, fft

# Constants are worked out on the host, since not every device has float64.
HOST = torch.device("cpu")

# Up to this many bytes a field, the transforms' working set stays in a core's cache.
_CACHED = 2**17

# Grid values of (ψ_x, b_x, ψ_y, b_y), as one stack of four or two stacks of two.
Slopes = Sequence[Tensor]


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

    def for_run(self) -> Self:
        """The basis with work space of its own, for one run on one batch."""
        return self

    @abstractmethod
    def analyse(self, field: Tensor) -> Tensor:
        """The spectrum of ``(batch, ny, nx)`` fields."""

    @abstractmethod
    def synthesise(self, spectrum: Tensor) -> Tensor:
        """The ``(batch, ny, nx)`` fields of a spectrum."""

    @abstractmethod
    def gradient(self, spectrum: Tensor) -> Tensor:
        """Grid values of ``∂f/∂x`` and ``∂f/∂y``, stacked."""

    @abstractmethod
    def slopes(self, spectrum: Tensor) -> Slopes:
        """The gradients of buoyancy and of its stream function."""

    @abstractmethod
    def project(self, values: Tensor) -> Tensor:
        """The spectrum of grid values, or the stacked spectra of a stack of two."""


class FourierBasis(Basis):
    """FFTs that skip the dropped columns.

    Spectra are ``(batch, ny, kept kx)``, contiguous along y. Their dropped rows hold leftovers,
    which every factor on the way back to the grid wipes out; that saves a pass per projection.
    """

    def __init__(self, grid: Grid, stratification: float, like: Tensor) -> None:
        (ny, nx), (cut_y, cut_x) = grid.shape, grid.cut
        self._nx, self._columns = nx, cut_x + 1
        self._cached = _CACHED // (ny * nx * like.element_size())  # fields that fit
        ky, kx = grid.wavenumbers()
        kx = kx[: self._columns]
        rows = torch.arange(ny, device=HOST)[:, None]
        keep = (torch.minimum(rows, ny - rows) <= cut_y).double() / (ny * nx)
        self.modulus = torch.hypot(kx[:, None], ky.T).T
        inversion = inverse_of(self.modulus, stratification)

        def constant(value: Tensor) -> Tensor:
            # Complex, because a product of real and complex tensors converts the real one first.
            return value.to(like.device, like.dtype.to_complex()).mT.contiguous().mT

        self.inversion, self._keep = constant(inversion), constant(keep)
        factors = [1j * k * keep * f for k in (kx, ky) for f in (inversion, inversion**0)]
        self._factors = constant(torch.stack(factors)[:, None])
        self._halves, self._derivatives = self._factors.chunk(2), self._factors[1::2]
        self._padded: dict[int, tuple[Tensor, Tensor]] = {}

    def for_run(self) -> Self:
        other = copy.copy(self)
        other._padded = {}
        return other

    def _pad(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Zeros for all the columns of a real FFT, and the part of them that ``columns`` fill."""
        leading, width = columns.shape[:-1], self._nx // 2 + 1
        if self._cached:
            whole = columns.new_zeros(*leading, width)
        else:
            # The FFT transposes large fields faster than a copy does, provided that their columns
            # are not a power of two apart, where they would compete for the same cache lines.
            spaced = columns.new_zeros(width, leading.numel() + 64 // columns.element_size())
            whole = spaced.narrow(1, 0, leading.numel()).t().view(*leading, width)
        return whole, whole.narrow(-1, 0, self._columns)

    def _values(self, spectra: Tensor) -> Tensor:
        columns = fft.ifft(spectra, dim=-2, norm="forward")
        if columns.requires_grad:  # a graph through a reused buffer is slow to differentiate
            return fft.irfft(columns, self._nx, norm="forward")
        count = columns.shape[0]
        if count not in self._padded:
            self._padded[count] = self._pad(columns)
        whole, kept = self._padded[count]
        kept.copy_(columns)
        return fft.irfft(whole, self._nx, norm="forward")

    def project(self, values: Tensor) -> Tensor:
        return fft.fft(fft.rfft(values).narrow(-1, 0, self._columns), dim=-2)

    def analyse(self, field: Tensor) -> Tensor:
        return self.project(field)

    def synthesise(self, spectrum: Tensor) -> Tensor:
        return self._values((spectrum * self._keep)[None])[0]

    def gradient(self, spectrum: Tensor) -> Tensor:
        return self._values(self._derivatives * spectrum)

    def slopes(self, spectrum: Tensor) -> Slopes:
        if spectrum.shape[0] <= self._cached:
            return (self._values(self._factors * spectrum),)
        return [self._values(factors * spectrum) for factors in self._halves]


def _waves(points: int, length: float, cut: int) -> tuple[Tensor, Tensor, Tensor]:
    """Wavenumbers, orthonormal Hartley waves ``cos + sin`` as rows, and their derivatives."""
    number = torch.arange(-cut, cut + 1, dtype=torch.float64, device=HOST)[:, None]
    angle = (number * torch.arange(points, device=HOST) % points) * (2 * math.pi / points)
    k = number * (2 * math.pi / length)
    cos, sin = angle.cos() / math.sqrt(points), angle.sin() / math.sqrt(points)
    return k.flatten(), cos + sin, k * (cos - sin)


class DenseBasis(Basis):
    """Products with matrices of Hartley waves, faster than FFTs on small grids.

    Spectra are real, ``(ky, batch, kx)``, and grid values ``(ny, batch * nx)``. With the batch
    between the two transformed axes, each pass is one matrix product for all items.
    """

    def __init__(self, grid: Grid, stratification: float, like: Tensor) -> None:
        (ky, y, dy), (kx, x, dx) = map(_waves, grid.shape, grid.size, grid.cut)
        (self._ny, self._nx), self._rows, self._columns = grid.shape, len(ky), len(kx)
        self.modulus = torch.hypot(ky.view(-1, 1, 1), kx)
        inversion = inverse_of(self.modulus, stratification)

        def constant(*values: Tensor) -> Tensor:
            return torch.stack(values).to(like.device, like.dtype)

        self._factors = constant(inversion, inversion**0, inversion, inversion**0)
        self.inversion = self._factors[0]
        self._slopes = constant(y.T, y.T, dy.T, dy.T), constant(dx, dx, x, x)
        self._gradient = constant(y.T, dy.T).flatten(0, 1), constant(dx, x)
        self._to_grid = constant(y.T), constant(x)
        self._pair_to_modes = constant(y, y)
        self._to_modes = constant(y)[0], constant(x.T)[0]

    def _values(self, count: int, spectra: Tensor, left: Tensor, right: Tensor) -> Tensor:
        half = spectra.reshape(count, -1, self._columns).bmm(right)
        return left.bmm(half.view(count, self._rows, -1))

    def project(self, values: Tensor) -> Tensor:
        left, right = self._to_modes
        if values.ndim == 2:
            half = left.mm(values).view(-1, self._nx)
            return half.mm(right).view(self._rows, -1, self._columns)
        half = self._pair_to_modes.bmm(values).view(-1, self._nx)
        return half.mm(right).view(2, self._rows, -1, self._columns)

    def analyse(self, field: Tensor) -> Tensor:
        return self.project(field.transpose(0, 1).reshape(self._ny, -1))

    def synthesise(self, spectrum: Tensor) -> Tensor:
        values = self._values(1, spectrum, *self._to_grid)
        return values.view(self._ny, -1, self._nx).transpose(0, 1)

    def gradient(self, spectrum: Tensor) -> Tensor:
        left, right = self._gradient
        half = left.mm(spectrum.reshape(self._rows, -1))
        return half.view(2, -1, self._columns).bmm(right).view(2, self._ny, -1)

    def slopes(self, spectrum: Tensor) -> Slopes:
        return (self._values(4, self._factors * spectrum, *self._slopes),)
