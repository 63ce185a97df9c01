"""Fast products with atoms that are complex exponentials of the position."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.expansion import Chunks, Scan, Table
from torchsparse.spikes.operators.polynomials import grid_points


class Waves(SpikeOperator):
    """Atoms ``cos - j sin``, whose slopes differ from them by a factor per measurement.

    A table is ``(cos, sin, factors)``, with shapes ``(batch, k, m)`` twice and ``(columns, m)``.
    Real cosines and sines are several times faster to evaluate than complex exponentials.
    """

    def columns(self, table: Table) -> Tensor:
        cos, sin, factors = table
        return torch.complex(cos, -sin)[:, :, None] * factors

    def synthesize(self, table: Table, coefficients: Tensor) -> Tensor:
        cos, sin, factors = table
        rows = coefficients.mT
        if rows.is_complex():
            rows = torch.cat([rows.real, rows.imag], 1)
        rows = rows.contiguous()
        sums = torch.complex(rows @ cos, -rows @ sin)
        if coefficients.is_complex():
            real, imaginary = sums.chunk(2, 1)
            sums = real + 1j * imaginary
        return (sums * factors[: coefficients.shape[2]]).sum(1)

    def analyze(self, table: Table, y: Tensor, real: bool) -> Tensor:
        cos, sin, factors = table
        return _project(cos, sin, factors.conj() * y[:, None], real).mT


def waves(points: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """The cosines and sines of ``points @ frequencies``."""
    phase = points @ frequencies
    return phase.cos(), phase.sin() if phase.requires_grad else phase.sin_()


def _project(cos: Tensor, sin: Tensor, rows: Tensor, real: bool) -> Tensor:
    """``Σ_l rows_l exp(j phase_l)`` for each row and each wave, or its real part."""
    x, y = rows.real.contiguous(), rows.imag.contiguous()
    first = x @ cos.mT - y @ sin.mT
    return first if real else torch.complex(first, y @ cos.mT + x @ sin.mT)


class WaveScan(Scan):
    """Back-projects on ``c_l exp(-j <ω_l, t>)``, for ``(m, d)`` frequencies and ``(m,)`` weights.

    Each grid point is a sum ``coarse + fine``, so a back-projection is a matrix product.
    """

    def __init__(
        self, frequencies: Tensor, weights: Tensor, axes: Sequence[Tensor], dtype: torch.dtype
    ) -> None:
        self.shape = tuple(len(axis) for axis in axes)
        frequencies = frequencies.mT
        # Phases are taken from the grid's corner, so a distant domain costs no precision.
        corner = torch.stack([axis[0] for axis in axes])
        self._shift = weights.conj() * torch.complex(*waves(corner, frequencies))
        *others, last = (axis - axis[0] for axis in axes)
        stride = min(len(last), math.isqrt(math.prod(self.shape)) + 1)
        coarse = grid_points([*others, last[::stride]]).to(dtype)
        frequencies = frequencies.to(dtype)
        self._fine = torch.complex(*waves(last[:stride, None].to(dtype), frequencies[-1:]))
        self._coarse = Chunks(
            lambda part: waves(coarse[part], frequencies), len(coarse), 2 * frequencies.shape[1]
        )

    def correlate(self, y: Tensor, real: bool) -> Tensor:
        rows = (y * self._shift).to(self._fine.dtype)[:, None] * self._fine
        inner = torch.cat([_project(*waves, rows, real) for _, waves in self._coarse], 2)
        grid = inner.mT.reshape(len(y), *self.shape[:-1], -1)[..., : self.shape[-1]]
        return grid.to(y.real.dtype if real else y.dtype.to_complex())

    def energy(self, weights: Tensor) -> Tensor:
        energy = weights @ self._shift.abs().square().to(weights.dtype)
        return energy.reshape(-1, *[1] * len(self.shape))
