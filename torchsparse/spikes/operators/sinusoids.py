"""Sums of sinusoids: damped or not, real or complex, at any times."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_untrained
from torchsparse.core.modules import store
from torchsparse.core.numerics.batch import cast, energy
from torchsparse.spikes.domain import check_box, check_range
from torchsparse.spikes.operators.base import Background, Box, SpikeOperator, derived
from torchsparse.spikes.operators.expansion import Scan, Table
from torchsparse.spikes.operators.samples import check_samples, extent, usual_step
from torchsparse.spikes.operators.waves import Waves, WaveScan, waves

_ON_LATTICE = 1e-9  # in steps; only then does a frequency wrap round with no change of its atom
# A band's formula is 0 / 0 for an undamped line on a bin, so a line decays by at least this much
# over the record.
_LEAST_DECAY = 1e-6


class Sinusoids(Waves):
    """A record ``y_l = Σ_i a_i exp((2πj f_i - α_i) (t_l - t₀))``, or its real part: ``(batch, m)``.

    A position is a frequency ``f``, in cycles per unit of time. The damping ``α``, if there is one,
    is the shape parameter; the line is ``α / π`` wide at half maximum. Amplitudes are complex, so
    a real sinusoid is ``|a| exp(-α (t - t₀)) cos(2π f (t - t₀) + arg a)``.

    Args:
        times: ``t``, ``(m,)``, in any order and at any spacing.
        damping: The least and the greatest ``α``, in inverse units of time. Undamped by default.
        real: Whether the record is real.
        origin: ``t₀``, at which amplitudes and phases are stated; the earliest time by default.
        domain: ``[(low, high)]`` for the frequencies. By default it reaches the Nyquist frequency
            of the median time step: on both sides for a complex record, and for a real one from
            zero or, if undamped, from half a cycle in the record.
        background: The degree of a polynomial in ``t`` (0 for a mean), a basis ``(count, m)``, or
            another operator, of which one atom at an unknown position is fitted.

    Example:
        >>> record = Sinusoids(torch.tensor([0.0, 0.25, 1.5]), real=True)
        >>> record(torch.tensor([[[1.0]]]), torch.tensor([[2 - 1j]]))
        tensor([[ 2.0000,  1.0000, -2.0000]])
    """

    times: Tensor
    unrounded = ("times",)
    has_phases = True

    def __init__(
        self,
        times: Any,
        *,
        damping: tuple[float, float] | None = None,
        real: bool = False,
        origin: float | None = None,
        domain: Box | None = None,
        background: Background = None,
    ) -> None:
        times = check_samples("times", times)
        check_untrained("origin", origin)
        if origin is not None and not math.isfinite(origin):
            raise ValueError(f"origin must be a finite time, found {origin}")
        damping = None if damping is None else check_range("damping", damping, allow_zero=True)
        box = None if domain is None else check_box(domain, 1)
        super().__init__(1, box, shapes=[damping] if damping else None, background=background)
        self.damping = damping
        if origin is not None:
            self.origin = float(origin)
        self.real = self.real_part = bool(real)
        store(self, "times", times)

    def _origin(self) -> float:
        """The time at which amplitudes and phases are stated."""
        return extent(self.times)[0]

    origin = derived(_origin)

    def _domain(self) -> Box:
        """Where the frequencies are sought."""
        (first, last), step = extent(self.times), usual_step(self.times)
        slowest = 0.0 if self.damping else min(0.5 / (last - first), 0.25 / step)
        return [(slowest if self.real else -0.5 / step, 0.5 / step)]

    domain = derived(_domain)

    def _period(self) -> float | None:
        """The sampling rate, if the record is complex and its times lie on a lattice."""
        step = usual_step(self.times)
        steps = (self.times.detach().cpu().double() - self.origin) / step
        wraps = not self.real and float((steps - steps.round()).abs().max()) <= _ON_LATTICE
        return 1 / step if wraps else None

    period = derived(_period)

    def sample(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.times), dtype=like.dtype.to_complex())

    def coordinates(self, like: Tensor) -> Tensor:
        origin = vars(self).get("origin", self.times.min())  # not read back to the host
        return cast(self.times - origin, like)[:, None]

    def tabulate(self, positions: Tensor, order: int) -> Table:
        elapsed = self.coordinates(positions).mT
        cos, sin = waves(positions[..., :1], -2 * math.pi * elapsed)
        factors = [torch.ones_like(elapsed), 2j * math.pi * elapsed]
        if self.damping:
            envelope = _envelope(positions[..., 1:], elapsed)
            cos, sin, factors = cos * envelope, sin * envelope, [*factors, -elapsed]
        return cos, sin, torch.cat(factors)[: len(factors) if order else 1]

    def energies(self, table: Table, weights: Tensor) -> Tensor:
        cos, sin, factors = table
        return torch.addcmul(cos * cos, sin, sin) @ (weights[:, None] * energy(factors)).mT

    def scan(self, axes: Sequence[Tensor], dtype: torch.dtype) -> Scan:
        frequencies, *dampings = axes
        if dampings and len(dampings[0]) > 1:
            return super().scan(axes, dtype)
        elapsed = self.coordinates(frequencies)[:, 0]
        envelope = _envelope(dampings[0], elapsed) if dampings else torch.ones_like(elapsed)
        return WaveScan(-2 * math.pi * elapsed[:, None], envelope, [frequencies], dtype)


def _envelope(damping: Tensor, elapsed: Tensor) -> Tensor:
    """``exp(-α t)``, cut below rounding: further down it would turn into slow subnormal numbers."""
    exponent = -damping * elapsed
    least = exponent.detach().amax(-1, keepdim=True) + math.log(torch.finfo(elapsed.dtype).eps) - 2
    return exponent.maximum(least).exp()


class Band(SpikeOperator):
    """Some bins of the unitary DFT of ``length`` even samples of a damped complex sinusoid.

    Frequencies are in bins, and dampings in inverse record lengths. With
    ``u = 2πj (f - bin) - α``, the geometric sum is ``(1 - exp u) / (1 - exp(u / N)) / √N``.
    The first sample lies ``offset`` record lengths after the time at which amplitudes are stated.
    """

    has_phases = True
    is_sampled = False

    def __init__(
        self,
        bins: Tensor,
        length: int,
        offset: float,
        damping: tuple[float, float],
        degree: int | None,
    ) -> None:
        domain = [(float(bins[0]), float(bins[-1]))]
        super().__init__(1, domain, shapes=[damping], background=degree)
        self.bins, self.length, self.offset = bins, length, offset
        self._turns = (-2j * math.pi / length * bins).exp()

    def sample(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.bins), dtype=like.dtype.to_complex())

    def tabulate(self, positions: Tensor, order: int) -> Table:
        frequency, damping = positions[..., None].unbind(2)
        rate = torch.complex(-damping.clamp(min=_LEAST_DECAY), 2 * math.pi * frequency)
        end, first = rate.exp(), (rate * self.offset).exp() / math.sqrt(self.length)
        # With v = 1 / (1 - exp(u / N)), the atom is c v and its slope in u is a quadratic in v.
        gap = 1 - (rate / self.length).exp() * self._turns
        scale = torch.addcmul(gap.real.square(), gap.imag, gap.imag).reciprocal()
        v, c = torch.complex(gap.real * scale, gap.imag * -scale), (1 - end) * first
        if not order:
            return ((c * v)[:, :, None],)
        linear = c * (self.offset - 1 / self.length) - end * first
        slope = torch.addcmul(linear, c / self.length, v) * v
        return (torch.stack([c * v, 2j * math.pi * slope, -slope], 2),)
