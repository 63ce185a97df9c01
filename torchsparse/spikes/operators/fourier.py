"""Weighted Fourier measurements, on Rᵈ and on the torus."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_count, check_number
from torchsparse.spikes.operators.base import Chunks, Scan, SpikeOperator, Table, grid_points


class Fourier(SpikeOperator):
    """``y_l = c_l Σ_i a_i exp(-j <ω_l, t_i>)``: complex measurements, ``(batch, m)``.

    Args:
        frequencies: ``ω``, ``(m, d)``, in radians per unit of length. May be a parameter.
        weights: ``c``, ``(m,)``, real or complex; ones by default. May be a parameter.
        period: The side of the torus, on which distances and merges wrap. Every frequency must
            be a multiple of ``2π / period``. Multiples of ``2π`` are recognised without it.

    Spikes are sought in the unit cube, or on the whole torus, unless a solver is given a domain.

    Example:
        >>> operator = Fourier(torch.tensor([[0.0], [torch.pi]]))
        >>> operator(torch.tensor([[[1.0]]]), torch.tensor([[2.0]])).real
        tensor([[ 2., -2.]])
    """

    frequencies: Tensor
    weights: Tensor

    def __init__(self, frequencies: Any, weights: Any = None, *, period: float | None = None):
        frequencies = as_constant("frequencies", frequencies)
        if frequencies.ndim != 2 or frequencies.is_complex() or frequencies.numel() == 0:
            raise ValueError(
                f"frequencies must be real with shape (m, d), found {frequencies.dtype} "
                f"{tuple(frequencies.shape)}; in one dimension use frequencies[:, None]"
            )
        count, dimension = frequencies.shape
        weights = as_constant(
            "weights", frequencies.new_ones(count) if weights is None else weights
        )
        if weights.shape != (count,):
            raise ValueError(
                f"weights must have shape ({count},), one per frequency, "
                f"found {tuple(weights.shape)}"
            )
        if period is None:
            period = 1.0 if _harmonic(frequencies, 1.0) else None
        elif not _harmonic(frequencies, check_number("period", period)):
            raise ValueError(f"frequencies must be multiples of 2π / period, with period {period}")
        super().__init__(dimension, [(0.0, period or 1.0)] * dimension, period)
        for name, value in (("frequencies", frequencies), ("weights", weights)):
            if isinstance(value, torch.nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value.to(frequencies.device))

    @classmethod
    def regular(
        cls, cutoff: int, dimension: int = 1, *, period: float = 1.0, device: Any = "cpu"
    ) -> "Fourier":
        """The Fourier coefficients of orders ``-cutoff`` to ``cutoff`` along each axis.

        Example:
            >>> Fourier.regular(3, dimension=2).frequencies.shape
            torch.Size([49, 2])
        """
        cutoff = check_count("cutoff", cutoff)
        orders = torch.arange(-cutoff, cutoff + 1, dtype=torch.float64, device=device)
        lattice = grid_points([orders] * check_count("dimension", dimension))
        return cls(lattice * (2 * math.pi / check_number("period", period)), period=period)

    def sample(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.frequencies), dtype=like.dtype.to_complex())

    # A table holds real cosines and sines: they are several times faster to evaluate than
    # complex exponentials, and the slopes differ from the atoms only by a factor per frequency.
    def tabulate(self, positions: Tensor, order: int) -> Table:
        frequencies = self.frequencies.to(positions.dtype).mT
        weights = self.weights.to(positions.dtype.to_complex())[None]
        factors = torch.cat([weights, -1j * frequencies * weights]) if order else weights
        return *_waves(positions, frequencies), factors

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

    def energies(self, table: Table, weights: Tensor) -> Tensor:
        cos, _, factors = table
        energy = weights @ (factors.conj() * factors).real.mT
        return energy[:, None].expand(-1, cos.shape[1], -1)

    def scan(self, axes: Sequence[Tensor], dtype: torch.dtype) -> Scan:
        return _FourierScan(self, axes, dtype)

    def spectral_weights(self, like: Tensor) -> Tensor:
        """``d_l / conj(c_l)``, with ``d_l`` from Lemma 3.1 on the torus and Lemma 3.2 on Rᵈ."""
        power = self.weights.abs().square().to(like.dtype)
        window = torch.ones_like(power)
        if self.period is not None:
            orders = self.frequencies.to(like.dtype).abs() * (self.period / (2 * math.pi))
            window = (1 - orders / (orders.amax(0) + 1)).prod(1)
        return torch.where(power > 0, window / power, 0.0)

    def redundancy(self, y: Tensor) -> Tensor:
        """Two for the spectrum of a real signal, whose noise at ``-ω`` repeats that at ``ω``."""
        # Sorting along a generic direction puts ω and -ω at mirrored places.
        direction = torch.arange(self.dimension, device=y.device).to(self.frequencies).exp()
        order = (self.frequencies @ direction).argsort()
        frequencies, y = self.frequencies[order], y[:, order]
        paired = (frequencies + frequencies.flip(0)).abs().max() <= 1e-6 * frequencies.abs().max()
        asymmetry = (y - y.flip(1).conj()).abs().amax(1)
        mirrored = asymmetry <= 100 * torch.finfo(y.dtype).eps * y.abs().amax(1)
        return 1 + (paired & mirrored).to(y.real.dtype)


def _harmonic(frequencies: Tensor, period: float) -> bool:
    orders = frequencies.detach() * (period / (2 * math.pi))
    return bool(((orders - orders.round()).abs() <= 1e-6 * orders.abs()).all())


def _waves(points: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    phase = points @ frequencies
    return phase.cos(), phase.sin() if phase.requires_grad else phase.sin_()


def _project(cos: Tensor, sin: Tensor, rows: Tensor, real: bool) -> Tensor:
    """``Σ_l rows_l exp(j phase_l)`` for each row and each wave, or its real part."""
    x, y = rows.real.contiguous(), rows.imag.contiguous()
    first = x @ cos.mT - y @ sin.mT
    return first if real else torch.complex(first, y @ cos.mT + x @ sin.mT)


class _FourierScan(Scan):
    """Each grid point is a sum ``coarse + fine``, so a back-projection is a matrix product."""

    def __init__(self, operator: Fourier, axes: Sequence[Tensor], dtype: torch.dtype) -> None:
        self.shape = tuple(len(axis) for axis in axes)
        frequencies = operator.frequencies.to(axes[0].dtype).mT
        # Phases are taken from the grid's corner, so a distant domain costs no precision.
        corner = torch.stack([axis[0] for axis in axes])
        self._shift = operator.weights.conj() * torch.complex(*_waves(corner, frequencies))
        *others, last = (axis - axis[0] for axis in axes)
        stride = min(len(last), math.isqrt(math.prod(self.shape)) + 1)
        coarse = grid_points([*others, last[::stride]]).to(dtype)
        frequencies = frequencies.to(dtype)
        self._fine = torch.complex(*_waves(last[:stride, None].to(dtype), frequencies[-1:]))
        self._coarse = Chunks(
            lambda part: _waves(coarse[part], frequencies), len(coarse), 2 * frequencies.shape[1]
        )

    def correlate(self, y: Tensor, real: bool) -> Tensor:
        rows = (y * self._shift).to(self._fine.dtype)[:, None] * self._fine
        inner = torch.cat([_project(*waves, rows, real) for _, waves in self._coarse], 2)
        grid = inner.mT.reshape(len(y), *self.shape[:-1], -1)[..., : self.shape[-1]]
        return grid.to(y.real.dtype if real else y.dtype)

    def energy(self, weights: Tensor) -> Tensor:
        energy = weights @ self._shift.abs().square().to(weights.dtype)
        return energy.reshape(-1, *[1] * len(self.shape))
