"""One search for spikes: its data, its settings and the scales that follow from them."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchsparse.core.batch import ratio
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import Misfit, normalise
from torchsparse.spikes.operators.base import Expansion, Scan, SpikeOperator
from torchsparse.spikes.spike_set import SpikeSet

Amplitudes = Literal["positive", "real", "complex"]

# Up to this many real measurements, a Cholesky solve costs about as much as an iterative one.
_SMALL = 2048
# Spikes closer than this many widths make the normal equations ill conditioned.
_OVERLAP = 1.8
_PROBES = 16


def atom_widths(operator: SpikeOperator, domain: Domain) -> Tensor:
    """``||φ|| / ||∂_j φ||`` for each axis: the scale on which an atom changes."""
    low, atom = domain.low, operator.sample(domain.low)
    # Multiples of irrational numbers spread evenly without falling on a pixel grid.
    steps = (torch.arange(len(low), device=low.device).to(low) + 1.5).log()
    shares = torch.arange(1, _PROBES + 1, device=low.device)[:, None] * steps % 1
    probes = Expansion(operator, (low + shares * (domain.high - low))[None], atom.numel())
    energy = probes.energies(low.new_ones(1, atom.numel()))[0].mean(0)
    if not bool(energy.isfinite().all() and (energy > 0).all()):
        raise ValueError(
            "operator's atoms must be finite and change with every coordinate inside the "
            f"domain {domain.box}; check the operator and the units of the domain"
        )
    return (energy[0] / energy[1:]).sqrt()


@dataclass(frozen=True)
class Geometry:
    """What an operator can resolve in a domain.

    Attributes:
        width: See :func:`atom_widths`.
        axes: A grid with one point per width, on which ``scan`` back-projects.
    """

    domain: Domain
    width: Tensor
    axes: list[Tensor]
    scan: Scan
    separation: float
    overlapping: bool
    small: bool

    @classmethod
    def of(cls, operator: SpikeOperator, domain: Domain, separation: float) -> "Geometry":
        width, atom = atom_widths(operator, domain), operator.sample(domain.low)
        axes = domain.grid(width.tolist())
        scan = operator.scan(axes, torch.float32)
        overlapping = separation < _OVERLAP * float(width.max())
        small = atom.numel() * (2 if atom.is_complex() else 1) <= _SMALL
        return cls(domain, width, axes, scan, separation, overlapping, small)

    @property
    def direct(self) -> bool:
        """Whether the normal equations are factorised."""
        return self.small or self.overlapping

    @property
    def cells(self) -> int:
        return math.prod(self.scan.shape)


@dataclass(frozen=True)
class Task:
    """Data to explain. Variances are those of one real measurement of unit weight.

    Attributes:
        variance: The given noise variance or, if that is smaller or not ``known``, the ``floor``.
        floor: The variance that rounding alone would leave.
        freedom: The number of independent real measurements.
        whole: The cost with no spike.
        threshold: The drop in cost, in variances, that a spike must earn.
    """

    misfit: Misfit
    geometry: Geometry
    kind: Amplitudes
    known: bool
    variance: Tensor
    floor: Tensor
    freedom: Tensor
    whole: Tensor
    threshold: float

    @classmethod
    def of(
        cls,
        operator: SpikeOperator,
        y: Tensor,
        noise: Tensor | None,
        geometry: Geometry,
        kind: Amplitudes,
        false_alarm: float,
    ) -> tuple["Task", Tensor]:
        """The task for data scaled to at most one, and the factors that undo the scaling.

        ``noise`` is the standard deviation of each measurement, shaped as ``y``.
        """
        y, scale = normalise(y)
        weights, least = None, torch.zeros_like(scale)
        if noise is not None:
            noise = noise.flatten(1) / scale[:, None]
            least = noise.nan_to_num(torch.inf).amin(1).nan_to_num(posinf=0)
            weights = ratio(least[:, None], noise, 1.0).square()
        misfit = Misfit.of(operator, y, weights)
        redundancy = operator.redundancy(misfit.y)
        freedom = misfit.freedom() / redundancy
        # A position is rounded to eps times its size, which matters in units of the width.
        domain = geometry.domain
        reach = (torch.maximum(domain.low.abs(), domain.high.abs()) / geometry.width).norm()
        rounding = torch.finfo(reach.dtype).eps * (8 + reach)
        floor = rounding**2 * ratio(misfit.cost(misfit.y), freedom)
        variance = (least.square() * redundancy / (2 if y.is_complex() else 1)).maximum(floor)
        threshold = 2 * math.log(geometry.cells / false_alarm)
        whole, known = misfit.cost(misfit.flatten(misfit.y)), noise is not None
        return cls(misfit, geometry, kind, known, variance, floor, freedom, whole, threshold), scale

    def take(self, items: Tensor) -> "Task":
        names = "variance", "floor", "freedom", "whole"
        parts = {name: getattr(self, name)[items] for name in names}
        return replace(self, misfit=self.misfit.take(items), **parts)

    @property
    def unknowns(self) -> int:
        """Real unknowns per spike."""
        return len(self.geometry.axes) + (2 if self.kind == "complex" else 1)

    def spare(self, spikes: SpikeSet) -> Tensor:
        """The degrees of freedom that the spikes leave to the residual."""
        return (self.freedom - self.unknowns * spikes.sizes).clamp(min=1)

    def room(self, spikes: SpikeSet) -> Tensor:
        """How many more spikes fit. Past half the freedom, two sets can give the same data."""
        return (self.freedom / (2 * self.unknowns)).long() - spikes.sizes

    def unexplained(self, spikes: SpikeSet, cost: Tensor) -> Tensor:
        """The variance of the residual, no lower than that of the noise or of rounding."""
        return (cost / self.spare(spikes)).maximum(self.variance)

    def noise(self, spikes: SpikeSet, cost: Tensor) -> Tensor:
        """The noise variance, as given or else as estimated from the residual."""
        return self.variance if self.known else self.unexplained(spikes, cost)
