"""The Jacobian of the SQG tendency as a matrix, for many directions on a tiny grid.

Modes ``p`` and ``q`` feed mode ``k = p + q`` with weight ``c(k, p) = (p × k)(A_p - A_q)``, where
``A = 1 / (N |k|)``. On the plane waves ``cos k·x + sin k·x`` the Jacobian is therefore

    ``T[k, p] = c(k, p) even[k - p] + c(k, -p) odd[k + p]``,

with the even and odd parts of the buoyancy's spectrum. One product with it replaces four
transforms per direction, and runs at the full speed of BLAS.
"""

import math

import torch
from torch import Tensor

from torchsparse.core.runtime.devices import HOST
from torchsparse.dynamics.sqg.spectral import Grid, inverse_of


def _parts(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Twice the even and odd plane-wave parts of a ``(ky, count, kx)`` spectrum of DenseBasis."""
    mirrored = spectrum.flip(0)
    return (spectrum.flip(2) + mirrored), (spectrum - mirrored.flip(2))


def to_plane_waves(spectrum: Tensor) -> Tensor:
    """From products of Hartley waves in x and y to plane ones, or back: it is its own inverse."""
    even, odd = _parts(spectrum)
    return (even + odd) / 2


class Triads:
    """The interaction coefficients of a grid, for one dtype and device."""

    def __init__(self, grid: Grid, stratification: float, like: Tensor) -> None:
        (cut_y, cut_x), (ly, lx) = grid.cut, grid.size
        self._rows, self._columns = 2 * cut_y + 1, 2 * cut_x + 1
        y, x, wide_y = (torch.arange(-c, c + 1, device=HOST) for c in (cut_y, cut_x, 2 * cut_y))
        unit_y, unit_x = 2 * math.pi / ly, 2 * math.pi / lx

        def inversion(number_y: Tensor, number_x: Tensor) -> Tensor:
            return inverse_of(torch.hypot(number_y * unit_y, number_x * unit_x), stratification)

        y64, x64 = y.double(), x.double()
        ky, kx, py, px = torch.meshgrid(y64, x64, y64, x64, indexing="ij")
        kept = ((ky - py).abs() <= cut_y) & ((kx - px).abs() <= cut_x)
        coefficient = (px * ky - py * kx) * (inversion(py, px) - inversion(ky - py, kx - px)) * kept
        coefficient = coefficient * unit_y * unit_x / (2 * math.sqrt(math.prod(grid.shape)))
        # Both spectra enter T symmetrically in k and p, so its transpose differs only in these.
        plain = coefficient, coefficient.flip(2, 3)
        swapped = tuple(part.permute(2, 3, 0, 1) for part in plain)
        self._coefficients = [
            [part.flatten(2).to(like).contiguous() for part in (even.flip(0), odd)]
            for even, odd in (plain, swapped)
        ]

        # Tables over (kx, sum of y numbers, px). Entries beyond the cut are multiplied by zero.
        row = (wide_y.clamp(-cut_y, cut_y)[:, None] + cut_y) * self._columns + cut_x
        even, odd = (row + (x + sign * x[:, None, None]).clamp(-cut_x, cut_x) for sign in (-1, 1))
        self._index = torch.stack([even, odd + len(y) * len(x)]).flatten().to(like.device)

    @staticmethod
    def parts(spectrum: Tensor) -> Tensor:
        """What ``jacobian`` needs of a ``(ky, batch, kx)`` spectrum: ``(batch, 2 * modes)``."""
        return torch.stack([part.transpose(0, 1) for part in _parts(spectrum)], 1).flatten(1)

    def jacobian(self, parts: Tensor, transposed: bool) -> Tensor:
        """``T`` or its transpose, ``(batch, modes, modes)``."""
        batch, modes = len(parts), self._rows * self._columns
        tables = parts.gather(1, self._index.expand(batch, -1)).view(batch, 2, self._columns, -1)
        # Each row of T is a window of a table, so that the products below read contiguous runs.
        # Windows can only advance with ky, and the even part's go the other way: hence the flip.
        even, odd = tables.unfold(3, modes, self._columns).transpose(2, 3).unbind(1)
        even_coefficient, odd_coefficient = self._coefficients[transposed]
        matrix = (even_coefficient * even).flip(1).addcmul_(odd_coefficient, odd)
        return matrix.reshape(batch, modes, modes)
