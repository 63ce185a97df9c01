"""What an operator can resolve in a domain, and the grids on which spikes are sought."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import ratio
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.expansion import Expansion, Scan

# Up to this many real measurements, a Cholesky solve costs about as much as an iterative one.
_SMALL = 2048
# Spikes closer than this many widths make the normal equations ill conditioned.
_OVERLAP = 1.8
_PROBES = 16  # positions over which a width is averaged
# The atoms of successive scales have about this correlation, so that one between them loses under
# a tenth of its gain. For a width it means a factor of about three.
_CORRELATION = 0.8
_MOST_SCALES = 12
# Shapes tried between the bounds: evenly spaced, and evenly in the logarithm over five decades.
_CANDIDATES, _DECADES = 48, 5


def atom_widths(operator: SpikeOperator, domain: Domain, shape: Tensor | None = None) -> Tensor:
    """``||φ|| / ||∂_j φ||`` for each axis: the length over which an atom of this shape changes."""
    low, high = domain.low[: domain.dimension], domain.high[: domain.dimension]
    size = operator.sample(low).numel()
    # Multiples of irrational numbers spread evenly without falling on a pixel grid.
    steps = (torch.arange(len(low), device=low.device).to(low) + 1.5).log()
    shares = torch.arange(1, _PROBES + 1, device=low.device)[:, None] * steps % 1
    points = low + shares * (high - low)
    if shape is not None:
        points = torch.cat([points, shape.expand(_PROBES, -1)], 1)
    energy = Expansion(operator, points[None], size).energies(low.new_ones(1, size))[0].mean(0)
    if not bool(energy.isfinite().all() and (energy[: 1 + len(low)] > 0).all()):
        raise ValueError(
            "operator's atoms must be finite and change with every coordinate inside the "
            f"domain {domain.box}; check the operator and the units of the domain"
        )
    return (energy[0] / energy[1 : 1 + len(low)]).sqrt()


class Scale(NamedTuple):
    """The atoms of one ``shape``, on a grid with one point per ``width`` along its ``axes``."""

    shape: Tensor
    width: Tensor
    axes: list[Tensor]
    scan: Scan

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)


@dataclass(frozen=True)
class Geometry:
    """The scales of a search, and how its fits are solved.

    Attributes:
        scales: One, unless there are shape parameters. Wider atoms have coarser grids, so the
            scales of a width together cost less than twice the finest.
        width: The least width along each axis.
        overlapping: Whether spikes at the separation overlap.
        small: Whether there are few measurements.
        direct: Whether the normal equations are factorised.
    """

    domain: Domain
    scales: list[Scale]
    width: Tensor
    separation: float
    overlapping: bool
    small: bool
    direct: bool

    @classmethod
    def of(cls, operator: SpikeOperator, domain: Domain, separation: float) -> "Geometry":
        scales = []
        for shape in _shapes_to_scan(operator, domain):
            width = atom_widths(operator, domain, shape)
            axes = domain.grid(width.tolist())
            scan = operator.scan([*axes, *shape[:, None]], torch.float32)
            scales.append(Scale(shape, width, axes, scan))
        widths, atom = torch.stack([scale.width for scale in scales]), operator.sample(domain.low)
        overlapping = separation < _OVERLAP * float(widths.max())
        small = atom.numel() * (2 if atom.is_complex() and not operator.real_part else 1) <= _SMALL
        # The slope in a shape parameter, or in a phase and a frequency, is far from orthogonal to
        # the atom, which slows conjugate gradients down.
        direct = small or overlapping or bool(operator.shapes) or operator.has_phases
        return cls(domain, scales, widths.amin(0), separation, overlapping, small, direct)

    @property
    def shaped(self) -> bool:
        return len(self.domain.box) > self.domain.dimension

    @property
    def cells(self) -> int:
        return sum(math.prod(scale.grid) for scale in self.scales)


def _shapes_to_scan(operator: SpikeOperator, domain: Domain) -> Tensor:
    """A few shapes along the diagonal of their bounds, whose atoms stand for all the others."""
    low, high, dimension = domain.low, domain.high, domain.dimension
    if len(low) == dimension:
        return low.new_zeros(1, 0)
    even = torch.linspace(0, 1, _CANDIDATES, dtype=low.dtype, device=low.device)
    shares = torch.cat([even, 10 ** (-_DECADES * even)]).sort().values
    points = low + shares[:, None] * (high - low)
    points[:, :dimension] = ((low + high) / 2)[:dimension]
    points[:, dimension:] = operator.first_shapes(points[:, dimension:])
    atoms = Expansion(operator, points[None], operator.sample(low).numel(), 0).columns()[0, :, 0]
    atoms = ratio(atoms, atoms.norm(dim=1, keepdim=True))
    correlations = (atoms @ atoms.mH).abs().tolist()
    chosen = [0]
    for index, row in enumerate(correlations):
        last = index == len(correlations) - 1
        if index and row[chosen[-1]] < (math.sqrt(_CORRELATION) if last else _CORRELATION):
            chosen.append(index)
    return points[chosen[:: math.ceil(len(chosen) / _MOST_SCALES)], dimension:]
