"""The terms of a convolution criterion, and their exact minima over intervals.

Minimising each term alone over a box loses its slope times the box's width, although at a minimum
the slopes cancel in the sum. For any multipliers ``μ`` the criterion also equals

    Σ_t [F_t(u_t) - μ_t u_t] + Σ_s [ψ(x_s) + (Hᵀμ)_s x_s],    u = Hx,

and with ``μ_t = F_t'(u_t)`` at a local minimum every bracket is flat there. The loss is then of
second order. This Lagrangian reparametrisation needs the brackets' minima in closed form, so it is
used with the library's saturation and penalties. Other functions need only be monotone.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.certified.criterion import Criterion
from torchsparse.core.penalty import NoPenalty
from torchsparse.penalties import L0, L1, L2, GemanMcClure, LogSum

_CONCAVE = (NoPenalty, L0, L1, GemanMcClure, LogSum)
# Steps in the base-2 logarithm of a screening radius: down to 2⁻³² of the range, to within 9%.
_BISECTION = (16, 8, 4, 2, 1, 0.5, 0.25, 0.125, 0)
# Floors of two divisors, small enough to change nothing and large enough for their cubes to exist.
_LEAST_SCALE, _LEAST_ROOT = 1e-50, 1e-100


def screening_radius(criterion: Criterion) -> Tensor:
    """Radii ``(2, batch, length)``, below and above zero, within which zero is the best value.

    Moving an unknown from zero to ``r`` lowers the misfit by at most ``slope |r|``, whatever the
    others are. A concave penalty that exceeds this at ``r`` exceeds it all the way. Unlike pruning
    by the gap, which grows with the length, this argument is local.
    """
    widths = torch.stack([criterion.low.clamp(max=0), criterion.high.clamp(min=0)])
    radius = torch.zeros_like(widths)
    if not criterion.rational or type(criterion.penalty) not in _CONCAVE:
        return radius
    least, most = (criterion.response(u) for u in criterion.reach(criterion.low, criterion.high))
    # The largest (d - φ) φ' as the filter's output falls, and as it rises.
    data = torch.stack([-criterion.data, criterion.data])
    floor, ceiling = torch.stack([-most, least]), torch.stack([-least, most])
    if criterion.knee is None:
        gain = data - floor
    else:
        level = ((2 * data - 1) / 3).clamp(max=0).clamp(floor, ceiling)
        gain = (data - level) * (1 - level.abs()) ** 2 / criterion.knee
    gain = pad(2 * criterion.weights * gain.clamp(min=0), (0, len(criterion.taps)))
    slope = torch.zeros_like(widths)
    for lag, tap in enumerate(criterion.taps):
        slope += abs(tap) * (gain if tap > 0 else gain.flip(0))[..., lag : lag + slope.shape[-1]]

    # Bisect on the logarithm of the radius, trying the whole side first.
    exponent, sites = torch.zeros_like(widths), criterion.sites
    for step in _BISECTION:
        trial = widths * exponent.exp2()
        safe = criterion.penalty_at(trial, sites) >= slope * trial.abs()
        radius = torch.maximum(radius, trial.abs() * safe)
        exponent = (exponent + step * (2 * safe - 1)).clamp(max=0)
    return radius * (criterion.nearest_zero == 0)


def _stationary_point(data: Tensor, half_slope: Tensor, knee: float) -> Tensor:
    """The only possible local minimiser of ``(φ(u) - d)² - 2 half_slope u / χ``, φ saturating.

    With ``s = 1 - |φ|`` and ``σ`` its side of zero, it is the largest root of
    ``s³ - (1 - σd) s² + σ half_slope``.
    """
    side = torch.ones_like(data).copysign(data + half_slope)
    third = (1 - side * data) / 3
    scale = third.abs().clamp(min=_LEAST_SCALE)
    z = (third**3 - side * half_slope / 2) / scale**3
    shape = (z.clamp(-1, 1).acos() / 3).cos() * (z.clamp(min=1).acosh() / 3).cosh()
    return side * knee * (1 / (third + 2 * scale * shape).clamp(min=_LEAST_ROOT) - 1)


class Terms:
    """A criterion laid out as ``(rows, batch)``, with ``margin`` rows of zeros at each end.

    A *cell* is a flat index into that layout.

    Args:
        criterion: The criterion.
        x: The point at which the reparametrisation makes the terms flat.
        flat: The unknowns whose terms are reparametrised.
    """

    def __init__(self, criterion: Criterion, x: Tensor, flat: Tensor) -> None:
        self.criterion = criterion
        self.taps = (*criterion.taps, 0.0)[: max(2, len(criterion.taps))]
        self.margin = len(self.taps) - 1
        self.batch = len(criterion.data)
        self._sites = self.rows(criterion.sites)
        self._inside = self.rows(torch.ones_like(x))
        self.reparametrized = criterion.rational and type(criterion.penalty) in (*_CONCAVE, L2)
        data, weights, knee = criterion.data, criterion.weights, criterion.knee
        constants = [data, weights]
        if self.reparametrized:
            value = criterion.response(criterion.convolve(x))
            half_slope = (value - data) * (criterion.with_taps(abs).convolve(flat.double()) > 0)
            if knee is None:
                slope, stationary = 2 * weights * half_slope, data + half_slope
            else:
                half_slope *= (1 - value.abs()) ** 2
                slope, stationary = (
                    2 * weights * half_slope / knee,
                    _stationary_point(data, half_slope, knee),
                )
            constants += [slope, stationary]
            self._linear = self.rows(criterion.correlate(slope))
        #: What :meth:`fit` and :meth:`least_fit` need to know of each sample.
        self.constants = [self.rows(constant) for constant in constants]

    def rows(self, values: Tensor) -> Tensor:
        """``(batch, length)`` values as ``(rows, batch)``."""
        return pad(values, (self.margin, self.margin)).T.contiguous()

    def signal(self, rows: Tensor) -> Tensor:
        """Undo :meth:`rows`."""
        return rows[self.margin : -self.margin].T.contiguous()

    def fit(self, u: Tensor, constants: list[Tensor]) -> Tensor:
        """The samples' terms at the filter outputs ``u``."""
        misfit = self.criterion.misfit(u, *constants[:2])
        return misfit.addcmul_(constants[2], u, value=-1) if self.reparametrized else misfit

    def least_fit(self, low: Tensor, high: Tensor, constants: list[Tensor]) -> Tensor:
        """Their minima for ``u`` between ``low`` and ``high``."""
        if self.reparametrized:
            ends = torch.minimum(self.fit(low, constants), self.fit(high, constants))
            return ends.clamp_(max=self.fit(constants[3].clamp(low, high), constants))
        data, weights = constants
        first, last = self.criterion.response(low), self.criterion.response(high)
        nearest = data.clamp(torch.minimum(first, last), torch.maximum(first, last))
        # The margins carry no weight, but may lie outside the nonlinearity's domain.
        return nearest.sub_(data).square_().mul_(weights).nan_to_num_(0, torch.inf)

    def penalty_at(self, x: Tensor, cell: Tensor) -> Tensor:
        """The unknowns' terms at the values ``x``."""
        penalty = self.criterion.penalty_at(x, self._sites.take(cell)) * self._inside.take(cell)
        return penalty.addcmul_(self._linear.take(cell), x) if self.reparametrized else penalty

    def least_penalty(self, low: Tensor, high: Tensor, cell: Tensor) -> Tensor:
        """Their minima over intervals that lie on one side of zero."""
        if not self.reparametrized:
            return self.penalty_at(torch.zeros_like(low).clamp(low, high), cell)
        if type(self.criterion.penalty) is L2:
            weight = self.criterion.penalty_at(torch.ones_like(low), self._sites.take(cell))
            vertex = (self._linear.take(cell) / (-2 * weight)).nan_to_num()
            return self.penalty_at(vertex.clamp(low, high), cell)
        return self.penalty_at(torch.stack([low, high]), cell).amin(0)
