"""Weighted Fourier measurements, on Rᵈ and on the torus."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_count, check_number
from torchsparse.core.numerics.batch import cast
from torchsparse.spikes.operators.base import Background, derived
from torchsparse.spikes.operators.expansion import Scan, Table
from torchsparse.spikes.operators.polynomials import grid_points
from torchsparse.spikes.operators.waves import Waves, WaveScan, waves

_SAME_FREQUENCY = 1e-6  # relative; a little above the rounding of single precision


class Fourier(Waves):
    """``y_l = c_l Σ_i a_i exp(-j <ω_l, t_i>)``: complex measurements, ``(batch, m)``.

    Args:
        frequencies: ``ω``, ``(m, d)``, in radians per unit of length. May be a parameter.
        weights: ``c``, ``(m,)``, real or complex; ones by default. May be a parameter.
        period: The side of the torus, on which distances and merges wrap. Every frequency must
            be a multiple of ``2π / period``. Multiples of ``2π`` are recognised without it.
        background: What the data hold besides the spikes; see :class:`SpikeOperator`. A polynomial
            is one in ``ω``.

    Spikes are sought in the unit cube, or on the whole torus, unless a solver is given a domain.

    Example:
        >>> operator = Fourier(torch.tensor([[0.0], [torch.pi]]))
        >>> operator(torch.tensor([[[1.0]]]), torch.tensor([[2.0]])).real
        tensor([[ 2., -2.]])
    """

    frequencies: Tensor
    weights: Tensor
    is_sampled = False
    _side = 1.0

    def __init__(
        self,
        frequencies: Any,
        weights: Any = None,
        *,
        period: float | None = None,
        background: Background = None,
    ) -> None:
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
        if period is not None and not _harmonic(frequencies, check_number("period", period)):
            raise ValueError(f"frequencies must be multiples of 2π / period, with period {period}")
        super().__init__(dimension, [(0.0, period or 1.0)] * dimension, background=background)
        self._side = period or 1.0
        for name, value in (("frequencies", frequencies), ("weights", weights)):
            if isinstance(value, torch.nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value.to(frequencies.device))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._side = vars(self).pop("period", None) or self._side  # pickled by release 0.2

    def _period(self) -> float | None:
        """The side of the torus, for as long as the frequencies are its harmonics."""
        return self._side if _harmonic(self.frequencies, self._side) else None

    period = derived(_period)

    @classmethod
    def regular(
        cls,
        cutoff: int,
        dimension: int = 1,
        *,
        period: float = 1.0,
        device: Any = "cpu",
        background: Background = None,
    ) -> "Fourier":
        """The Fourier coefficients of orders ``-cutoff`` to ``cutoff`` along each axis.

        Example:
            >>> Fourier.regular(3, dimension=2).frequencies.shape
            torch.Size([49, 2])
        """
        cutoff = check_count("cutoff", cutoff)
        orders = torch.arange(-cutoff, cutoff + 1, dtype=torch.float64, device=device)
        lattice = grid_points([orders] * check_count("dimension", dimension))
        frequencies = lattice * (2 * math.pi / check_number("period", period))
        return cls(frequencies, period=period, background=background)

    def sample(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.frequencies), dtype=like.dtype.to_complex())

    def coordinates(self, like: Tensor) -> Tensor:
        return cast(self.frequencies, like)

    def tabulate(self, positions: Tensor, order: int) -> Table:
        frequencies = cast(self.frequencies, positions).mT
        weights = self.weights.to(positions.device, positions.dtype.to_complex())[None]
        factors = torch.cat([weights, -1j * frequencies * weights]) if order else weights
        return *waves(positions, frequencies), factors

    def energies(self, table: Table, weights: Tensor) -> Tensor:
        cos, _, factors = table
        energy = weights @ (factors.conj() * factors).real.mT
        return energy[:, None].expand(-1, cos.shape[1], -1)

    def scan(self, axes: Sequence[Tensor], dtype: torch.dtype) -> Scan:
        return WaveScan(cast(self.frequencies, axes[0]), cast(self.weights, axes[0]), axes, dtype)

    def spectral_weights(self, like: Tensor) -> Tensor:
        """``d_l / conj(c_l)``, with ``d_l`` from Lemma 3.1 on the torus and Lemma 3.2 on Rᵈ."""
        power = cast(self.weights, like).abs().square()
        window = torch.ones_like(power)
        if self.period is not None:
            orders = cast(self.frequencies, like).abs() * (self.period / (2 * math.pi))
            window = (1 - orders / (orders.amax(0) + 1)).prod(1)
        return torch.where(power > 0, window / power, 0.0)

    def redundancy(self, y: Tensor) -> Tensor:
        """Two for the spectrum of a real signal, whose noise at ``-ω`` repeats that at ``ω``."""
        # Sorting along a generic direction puts ω and -ω at mirrored places.
        frequencies = cast(self.frequencies, y)
        direction = torch.arange(self.dimension, device=y.device).to(frequencies).exp()
        order = (frequencies @ direction).argsort()
        frequencies, y = frequencies[order], y[:, order]
        mismatch = (frequencies + frequencies.flip(0)).abs().max()
        paired = mismatch <= _SAME_FREQUENCY * frequencies.abs().max()
        asymmetry = (y - y.flip(1).conj()).abs().amax(1)
        mirrored = asymmetry <= 100 * torch.finfo(y.dtype).eps * y.abs().amax(1)
        return 1 + (paired & mirrored).to(y.real.dtype)


def _harmonic(frequencies: Tensor, period: float) -> bool:
    orders = frequencies.detach() * (period / (2 * math.pi))
    return bool(((orders - orders.round()).abs() <= _SAME_FREQUENCY * orders.abs()).all())
