"""One search for spikes: its data, its settings and the statistics that follow from them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from scipy.special import betainccinv, chdtri
from torch import Tensor

from torchsparse.core.numerics.batch import energy, ratio
from torchsparse.spikes.fitting.misfit import Misfit, normalise
from torchsparse.spikes.fitting.normal_equations import NormalEquations
from torchsparse.spikes.fitting.snapshots import SharedEquations, SharedMisfit
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.expansion import BARELY_SEEN, Expansion
from torchsparse.spikes.search.geometry import Geometry, Scale
from torchsparse.spikes.spike_set import SpikeSet, spacings

Amplitudes = Literal["positive", "real", "complex"]

#: The error of evaluating an atom, in units of the precision.
ROUNDING = 8
# A background that mimics all but this share of an atom's energy is counted as leaving this much.
_LEAST_DISTINCT = 0.02


@dataclass(frozen=True)
class Task:
    """Data to explain. Variances are those of one real measurement of unit weight.

    Attributes:
        variance: The given noise variance or, if that is smaller or not ``known``, the ``floor``.
        given: The given noise variance, or zero.
        floor: The variance that rounding alone would leave.
        data_floor: The same without the rounding of the positions.
        redundancy: How many times the data repeat their information.
        freedom: The number of independent real measurements.
        whole: The cost with no spike.
        gain_factors: For each scale, what turns a squared inner product with a grid's atom into a
            fall in cost, ``(batch, snapshots, cells or 1)``.
    """

    misfit: Misfit
    geometry: Geometry
    kind: Amplitudes
    false_alarm: float
    known: bool
    variance: Tensor
    given: Tensor
    floor: Tensor
    data_floor: Tensor
    redundancy: Tensor
    freedom: Tensor
    whole: Tensor
    gain_factors: list[Tensor]

    @classmethod
    def of(
        cls,
        operator: SpikeOperator,
        y: Tensor,
        noise: Tensor | None,
        geometry: Geometry,
        kind: Amplitudes,
        false_alarm: float,
        shared: bool = False,
    ) -> tuple["Task", Tensor]:
        """The task for data scaled to at most one, and the factors that undo the scaling.

        ``noise`` is the standard deviation of each measurement, shaped as ``y``. A background that
        is an operator is left out.
        """
        y, scale = normalise(y)
        weights, least = None, torch.zeros_like(scale)
        if noise is not None:
            noise = noise.flatten(1) / scale[:, None]
            least = noise.nan_to_num(torch.inf).amin(1).nan_to_num(posinf=0)
            weights = ratio(least[:, None], noise, 1.0).square()
        misfit = Misfit.plain(operator, y, weights)
        if shared:
            misfit = SharedMisfit(operator, misfit.y, misfit.weights, None, y.shape[1])
        if not isinstance(operator.baseline, SpikeOperator):
            misfit = misfit.with_patterns(operator.background(y.real))
        redundancy = operator.redundancy(misfit.each.y).reshape(len(y), -1).amin(1)
        # A position is rounded to eps times its size, which matters in units of the width.
        domain = geometry.domain
        size = torch.maximum(domain.low.abs(), domain.high.abs())[: domain.dimension]
        freedom, whole, factors = _statistics(misfit, geometry, redundancy)
        # That error is a share of the spikes alone, and not of a background far above them.
        of_data = ROUNDING * misfit.cost(misfit.y).sqrt()
        floor, data_floor = (
            ratio((torch.finfo(size.dtype).eps * rounding) ** 2, misfit.freedom() / redundancy)
            for rounding in (of_data + (size / geometry.width).norm() * whole.sqrt(), of_data)
        )
        given = least.square() * redundancy / (2 if y.is_complex() else 1)
        settings = geometry, kind, false_alarm, noise is not None
        variances = given.maximum(floor), given, floor, data_floor
        return cls(misfit, *settings, *variances, redundancy, freedom, whole, factors), scale

    def with_misfit(self, misfit: Misfit, geometry: Geometry | None = None) -> "Task":
        """The same data under another background, or another operator and its geometry."""
        geometry = geometry or self.geometry
        freedom, whole, factors = _statistics(misfit, geometry, self.redundancy)
        return replace(
            self,
            misfit=misfit,
            geometry=geometry,
            freedom=freedom,
            whole=whole,
            gain_factors=factors,
        )

    def take(self, items: Tensor) -> "Task":
        names = "variance", "given", "floor", "data_floor", "redundancy", "freedom", "whole"
        parts = {name: getattr(self, name)[items] for name in names}
        factors = [factor[items] for factor in self.gain_factors]
        return replace(self, misfit=self.misfit.take(items), gain_factors=factors, **parts)

    @property
    def shared(self) -> bool:
        return isinstance(self.misfit, SharedMisfit)

    @property
    def snapshots(self) -> int:
        return self.misfit.snapshots if isinstance(self.misfit, SharedMisfit) else 1

    @property
    def linear_unknowns(self) -> int:
        """Real numbers in the amplitudes of one spike."""
        return self.snapshots * (2 if self.kind == "complex" else 1)

    @property
    def unknowns(self) -> int:
        """Real unknowns per spike."""
        return len(self.geometry.domain.box) + self.linear_unknowns

    @property
    def chance(self) -> int:
        """What a spike gains from noise at any position, in variances, where that is much."""
        return self.linear_unknowns if self.snapshots > 1 else 0

    @cached_property
    def threshold(self) -> float:
        """The gain beyond ``chance`` that noise reaches on the grid at the false-alarm rate."""
        rate = self.false_alarm / self.geometry.cells
        if self.snapshots == 1:
            return -2 * math.log(rate)
        return float(chdtri(self.unknowns, rate)) - self.chance

    def limit(self, thresholds: float = 1.0) -> float:
        """The fall in cost, in variances, that lies so many thresholds above chance."""
        return self.chance + thresholds * self.threshold

    @cached_property
    def capacity(self) -> Tensor:
        """How many spikes the data can identify: half the freedom, or nearly all with snapshots."""
        return (self.freedom / (self.unknowns * (1 + 1 / self.snapshots))).long()

    @cached_property
    def log_prices(self) -> Tensor:
        """How far noise lowers the logarithm of the cost with 0, 1, ... spikes, at the false-alarm
        rate. The share of the cost that one more spike takes has a beta distribution.
        """
        counts = np.arange(1, 2 + int(self.capacity.max()))
        spare = (self.freedom.numpy(force=True)[:, None] - self.unknowns * counts).clip(min=1)
        rate = self.false_alarm / self.geometry.cells
        shares = betainccinv(self.unknowns / 2, spare / 2, rate).clip(max=np.nextafter(1, 0))
        return self.freedom.new_tensor(np.pad(-np.log1p(-shares).cumsum(1), ((0, 0), (1, 0))))

    def spare(self, spikes: SpikeSet) -> Tensor:
        """The degrees of freedom that the spikes leave to the residual."""
        return (self.freedom - self.unknowns * spikes.sizes).clamp(min=1)

    def unexplained(self, spikes: SpikeSet, cost: Tensor) -> Tensor:
        """The variance of the residual, no lower than that of the noise or of rounding."""
        return (cost / self.spare(spikes)).maximum(self.variance)

    def noise(self, spikes: SpikeSet, cost: Tensor) -> Tensor:
        """The noise variance, as given or else as estimated from the residual."""
        return self.variance if self.known else self.unexplained(spikes, cost)

    def equations(
        self, spikes: SpikeSet, expansion: Expansion, residual: Tensor, bounded: bool = True
    ) -> NormalEquations | SharedEquations:
        """The normal equations; if ``bounded``, without the unknowns that press on a bound."""
        domain = self.geometry.domain if bounded else None
        if isinstance(self.misfit, SharedMisfit):
            positive = bounded and self.kind == "positive"
            return SharedEquations(self.misfit, spikes, expansion, residual, domain, positive)
        return NormalEquations(self.misfit, spikes, expansion, residual, domain)

    def widths(self, spikes: SpikeSet, energies: Tensor | None = None) -> Tensor:
        """``||φ|| / ||∂_j φ||`` of each spike, which broadcasts against its position and shape."""
        geometry, misfit = self.geometry, self.misfit
        if not geometry.shaped:
            return geometry.width[None, None]
        if energies is None:
            weights = misfit.weights.unflatten(1, (self.snapshots, -1)).sum(1)
            atoms = Expansion(misfit.operator, spikes.positions, weights.shape[1])
            energies = atoms.energies(weights)
        extent = geometry.domain.high - geometry.domain.low
        widths = (energies[..., :1] / energies[..., 1:]).sqrt()
        return widths.where((widths > 0) & (widths < extent), extent)

    def gaps(self, spikes: SpikeSet, widths: Tensor | None = None) -> Tensor:
        """The distances between the spikes' positions, in units of ``widths`` if given."""
        domain = self.geometry.domain
        return spacings(spikes, domain.period, widths, domain.dimension)


def _statistics(
    misfit: Misfit, geometry: Geometry, redundancy: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    factors = [_gain_factors(misfit, scale, geometry.shaped) for scale in geometry.scales]
    return misfit.freedom() / redundancy, misfit.cost(misfit.project(misfit.y)), factors


def _gain_factors(misfit: Misfit, scale: Scale, shaped: bool) -> Tensor:
    each, scan = misfit.each, scale.scan
    own = scan.energy(each.weights).flatten(1)
    exposure = scan.energy((each.weights > 0).to(each.weights.dtype)).flatten(1)
    seen = exposure > BARELY_SEEN * exposure.amax(1, keepdim=True)
    if shaped and each.basis is not None:
        # A background mimics much of a wide atom, which would otherwise lose to narrow ones.
        overlaps = scan.correlate((each.weights[:, None] * each.basis).flatten(0, 1), False)
        mimicked = energy(overlaps).reshape(*each.basis.shape[:2], -1).sum(1)
        own = (own - mimicked).maximum(_LEAST_DISTINCT * own)
    own = own / 2 if misfit.operator.real_part else own
    return ratio(seen, own).unflatten(0, (len(misfit.y), -1))
