"""Spectral lines with a Gaussian, Lorentzian, Voigt or skewed profile."""

import math
from functools import cache
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.modules import store
from torchsparse.core.numerics.batch import cast
from torchsparse.core.runtime.devices import widened
from torchsparse.spikes.domain import check_box, check_range
from torchsparse.spikes.operators.base import Background, Box, SpikeOperator, derived
from torchsparse.spikes.operators.expansion import Table
from torchsparse.spikes.operators.samples import check_samples, extent, usual_step

_GAUSSIAN = 2 * math.sqrt(math.log(2))  # exp(-(_GAUSSIAN x)²) is one half at x = 1/2
# By default a line spans two samples at least, since a narrower one cannot be told from an
# outlier, and a quarter of the record at most, since a wider one cannot be told from a baseline.
_LEAST_STEPS, _GREATEST_SHARE = 2, 0.25
_FADDEEVA_TERMS = {torch.float32: 16, torch.float64: 36}  # enough for the precision
# The least and the greatest modulus of a skewness, at which τ / σ is 0.01 and 17.
_LEAST_SKEWNESS, _MOST_SKEWNESS = 2e-6, 1.99
_APEX_STEPS = 6  # of Newton's method, which then has reached rounding


class Lines(SpikeOperator):
    """A spectrum ``y_l = Σ_i a_i g(x_l - t_i, w_i)``, ``(batch, m)``, where ``g(0) = 1``.

    An amplitude is a line's height, and its shape parameters are full widths at half maximum:

    - ``"gaussian"``: ``g = exp(-4 ln 2 (x / w)²)``;
    - ``"lorentzian"``: ``g = 1 / (1 + 4 (x / w)²)``;
    - ``"voigt"``: their convolution, with the Gaussian width first and the Lorentzian second;
    - ``"skewed"``: the exponentially modified Gaussian of chromatography, placed by its apex. It is
      a Gaussian of deviation ``σ`` convolved with a decay of length ``τ``. Its parameters are the
      width ``√(8 ln 2) s`` of a Gaussian of the same variance ``s² = σ² + τ²``, and the skewness
      ``2 (τ / s)³``, which is positive for a tailing line and negative for a fronting one.

    Args:
        samples: ``x``, ``(m,)``, in any order and at any spacing.
        profile: One of the four above.
        widths: The least and the greatest width; by default two sample steps and a quarter of the
            range. The Lorentzian width of a Voigt line may fall to zero.
        domain: ``[(low, high)]`` for the centres; the range of the samples by default.
        background: The degree of a polynomial in ``x``, a basis ``(count, m)``, or another
            operator, of which one atom at an unknown position is fitted.

    Example:
        >>> lines = Lines(torch.arange(9.0), "lorentzian")
        >>> lines(torch.tensor([[[4.0]]]), torch.tensor([[3.0]]), torch.tensor([[[2.0]]]))[0, 3:6]
        tensor([1.5000, 3.0000, 1.5000])
    """

    samples: Tensor

    def __init__(
        self,
        samples: Any,
        profile: Literal["gaussian", "lorentzian", "voigt", "skewed"] = "gaussian",
        *,
        widths: tuple[float, float] | None = None,
        domain: Box | None = None,
        background: Background = None,
    ) -> None:
        if profile not in _PROFILES:
            raise ValueError(f"profile must be one of {', '.join(_PROFILES)}, found {profile!r}")
        samples = check_samples("samples", samples)
        super().__init__(1, None if domain is None else check_box(domain, 1), background=background)
        self.profile = profile
        if widths is not None:
            self.widths = check_range("widths", widths, allow_zero=False)
        store(self, "samples", samples)

    def _domain(self) -> Box:
        """Where the centres are sought."""
        return [extent(self.samples)]

    domain = derived(_domain)

    def _widths(self) -> tuple[float, float]:
        """The least and the greatest width."""
        least, (first, last) = _LEAST_STEPS * usual_step(self.samples), extent(self.samples)
        return least, max(_GREATEST_SHARE * (last - first), 2 * least)

    widths = derived(_widths)

    def _shapes(self) -> Box:
        """The bounds of the shape parameters."""
        second = {"voigt": (0.0, self.widths[1]), "skewed": (-_MOST_SKEWNESS, _MOST_SKEWNESS)}
        return [self.widths, *([second[self.profile]] if self.profile in second else [])]

    shapes = derived(_shapes)

    @property
    def shape_count(self) -> int:
        return 2 if self.profile in ("voigt", "skewed") else 1

    def sample(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.samples))

    def coordinates(self, like: Tensor) -> Tensor:
        return cast(self.samples, like)[:, None]

    def tabulate(self, positions: Tensor, order: int) -> Table:
        centres, *widths = positions[..., None].unbind(2)
        offsets = cast(self.samples, positions) - centres
        return (torch.stack(_PROFILES[self.profile](offsets, widths, order), 2),)

    def generalization(self) -> tuple[SpikeOperator, str] | None:
        return self._with_profile("voigt")

    def alternatives(self) -> list[tuple[SpikeOperator, str]]:
        return [*filter(None, [self.generalization(), self._with_profile("skewed")])]

    def _with_profile(self, profile: Any) -> tuple[SpikeOperator, str] | None:
        if profile == self.profile:
            return None
        other = Lines(self.samples, profile, widths=self.widths, domain=self.domain)
        return other, f'profile="{profile}"'

    def first_shapes(self, diagonal: Tensor) -> Tensor:
        return pad(diagonal[:, :1], (0, 1)) if self.profile == "skewed" else diagonal


# Each profile returns its value and, at order 1, its slopes in the centre and the widths.
def _gaussian(offsets: Tensor, widths: list[Tensor], order: int) -> list[Tensor]:
    (width,) = widths
    # Tails are cut below rounding; further out they would turn into slow subnormal numbers.
    reach = math.sqrt(2 - math.log(torch.finfo(offsets.dtype).eps))
    u = (offsets * (_GAUSSIAN / width)).clamp(-reach, reach)
    value = (-u * u).exp()
    if not order:
        return [value]
    slope = u * value * (2 / width)
    return [value, _GAUSSIAN * slope, u * slope]


def _lorentzian(offsets: Tensor, widths: list[Tensor], order: int) -> list[Tensor]:
    (width,) = widths
    u = offsets * (2 / width)
    value = 1 / (1 + u * u)
    if not order:
        return [value]
    slope = u * value * value * (2 / width)
    return [value, 2 * slope, u * slope]


def _voigt(offsets: Tensor, widths: list[Tensor], order: int) -> list[Tensor]:
    """``Re w(z) / w(j Im z)`` for Faddeeva's ``w``, at ``z = √(4 ln 2) (x + j w_L / 2) / w_G``."""
    gaussian, lorentzian = widths
    unit = _GAUSSIAN / gaussian
    # One more sample, at the centre, gives the height to divide by.
    x = pad(offsets, (0, 1))
    z = torch.complex(x * unit, (lorentzian / 2 * unit).expand_as(x))
    w, derivative = _faddeeva(z, order)
    height = w.real[..., -1:]
    value = w.real[..., :-1] / height
    if not order:
        return [value]
    by_widths = (-(derivative * z).real / gaussian, -derivative.imag * (unit / 2))
    slopes = [(slope[..., :-1] - value * slope[..., -1:]) / height for slope in by_widths]
    return [value, -derivative.real[..., :-1] * (unit / height), *slopes]


def _skewed(offsets: Tensor, widths: list[Tensor], order: int) -> list[Tensor]:
    """``exp(-u² / 2) R(λ - u)`` over its maximum, for Mills's ratio ``R`` and ``λ = σ / |τ|``.

    ``u`` is the distance from the Gaussian's centre in deviations ``σ``, towards the tail. The apex
    is at ``u = λ - z`` with ``λ R(z) = 1``. The slopes cancel too much for single precision.
    """
    x, width, skewness = map(widened, (offsets, *widths))
    side = 1 - 2 * (skewness < 0).to(x.dtype)
    size = side * skewness
    size = size + (_LEAST_SKEWNESS - size).relu().detach()  # the slope at zero is not zero
    tail = (size / 2) ** (1 / 3)  # τ / s
    core = (1 - tail**2).sqrt()  # σ / s
    sigma, rate = core * width / (math.sqrt(2) * _GAUSSIAN), core / tail
    z = (rate - 1 / rate).maximum(-(2 * (1 / rate).log1p()).sqrt())
    for _ in range(_APEX_STEPS):
        mills = _mills(z)
        z = z - (rate * mills).log() / (z - 1 / mills)
    apex, along = rate - z, side * x / sigma
    u = apex + along
    # Each form overflows on the other's side. Tails are cut below rounding, as a Gaussian's are.
    beyond, least = (u - rate).relu(), 2 * math.log(torch.finfo(offsets.dtype).eps)
    bell = (apex**2 - u**2) / 2
    gaussian = bell.clamp(min=least).exp()
    decay = (bell + beyond**2 / 2).clamp(min=least).exp() * math.sqrt(math.pi / 2)
    front = gaussian * _mills((rate - u).relu())
    value = rate * torch.where(u > rate, decay * (-beyond / math.sqrt(2)).erfc(), front)
    columns = [value]
    if order:
        by_u = rate * (gaussian - value)
        by_rate = (value - gaussian) / apex - along * value  # with the apex held in its place
        by_tail = along * by_u * tail / core**2 - by_rate / (tail**2 * core)
        columns += [-side * by_u / sigma, -along * by_u / width, side * by_tail / (6 * tail**2)]
    return [column.to(offsets.dtype).to(offsets.device) for column in columns]


def _mills(z: Tensor) -> Tensor:
    return math.sqrt(math.pi / 2) * torch.special.erfcx(z / math.sqrt(2))


def _faddeeva(z: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """``exp(-z²) erfc(-j z)`` in the upper half plane and, at order 1, its derivative.

    This is the rational series of Weideman (SIAM J. Numer. Anal. 31, 1994).
    """
    scale, coefficients = _weideman_series(_FADDEEVA_TERMS[z.real.dtype])
    inverse = 1 / (scale - 1j * z)
    variable = (scale + 1j * z) * inverse
    series = slope = torch.zeros_like(z)
    for coefficient in coefficients:
        if order:
            slope = torch.addcmul(series, slope, variable)
        series = series * variable + coefficient
    value = (2 * series * inverse + 1 / math.sqrt(math.pi)) * inverse
    if order:
        bracket = 4 * inverse * (series + scale * inverse * slope) + 1 / math.sqrt(math.pi)
        slope = 1j * inverse * inverse * bracket
    return value, slope


@cache
def _weideman_series(terms: int) -> tuple[float, list[float]]:
    """The paper's ``L``, and its coefficients from the highest power down."""
    scale = math.sqrt(terms / math.sqrt(2))
    angles = np.arange(1 - 2 * terms, 2 * terms) * (math.pi / (2 * terms))
    t = scale * np.tan(angles / 2)
    cosines = np.cos(np.arange(terms, 0, -1)[:, None] * angles)
    return scale, (cosines @ (np.exp(-t * t) * (scale**2 + t * t)) / (4 * terms)).tolist()


_PROFILES = {"gaussian": _gaussian, "lorentzian": _lorentzian, "voigt": _voigt, "skewed": _skewed}
