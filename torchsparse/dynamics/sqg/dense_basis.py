"""The kept modes by matrix products, for small grids."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.runtime.devices import HOST
from torchsparse.dynamics.sqg.spectral import Basis, Grid, Partials, inverse_of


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

    Attributes:
        matrices: The waves and their derivatives along y, as columns; the same along x, as rows;
            and the left and right factors of the projection.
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
        self._partials = constant(y.T, y.T, dy.T, dy.T), constant(dx, dx, x, x)
        self._gradient = constant(y.T, dy.T).flatten(0, 1), constant(dx, x)
        self._to_grid = constant(y.T), constant(x)
        self._pair_to_modes = constant(y, y)
        self._to_modes = constant(y)[0], constant(x.T)[0]
        self.matrices = *constant(y.T, dy.T), *constant(x, dx), *self._to_modes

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

    def gradient(self, spectrum: Tensor) -> Sequence[Tensor]:
        left, right = self._gradient
        half = left.mm(spectrum.reshape(self._rows, -1))
        return half.view(2, -1, self._columns).bmm(right).view(2, self._ny, -1).unbind()

    def partials(self, spectrum: Tensor) -> Partials:
        return (self._values(4, self._factors * spectrum, *self._partials),)
