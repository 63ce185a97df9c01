"""Removal of the spikes that the data do not call for."""

import torch
from torch import Tensor

from torchsparse.core.batch import ratio
from torchsparse.spikes.cloud import MERGE_SHARE, Cloud, absorb, leaders, slot_numbers, spacings
from torchsparse.spikes.domain import shortest
from torchsparse.spikes.fitting import Fit
from torchsparse.spikes.refinement import NormalEquations
from torchsparse.spikes.task import Task

_COUPLED = 2.5  # widths within which a neighbour takes over from a removed spike
_SAME_BLOB = 1.5


def significance(task: Task, fit: Fit) -> Tensor:
    """How far the cost would rise without each spike, the others refitted: ``(batch, k)``."""
    cloud, misfit = fit.cloud, task.misfit
    if not task.geometry.direct:  # atoms this far apart are nearly orthogonal
        energy = misfit.expand(cloud.positions, 0).energies(misfit.weights)[..., 0]
        return cloud.amplitudes.abs().square() * energy
    system = NormalEquations(misfit, cloud, misfit.expand(cloud.positions), fit.residual)
    # The variance of a linear function g of the unknowns is ||root g||².
    root = system.covariance_root()
    sign, modulus = cloud.amplitudes.sgn(), cloud.amplitudes.abs()
    radial = torch.view_as_real(sign) if sign.is_complex() else sign[..., None]
    spread = (radial[..., None] * root[:, :, : radial.shape[2]]).sum(2)
    rise = ratio(modulus.square(), spread.square().sum(2))
    if task.geometry.overlapping:
        rise = rise.maximum(_pair_significance(task, cloud, spread, root[:, :, radial.shape[2] :]))
    # With no factor the spikes are degenerate; their own energies still rank them.
    own = ratio(modulus.square(), system.scale[..., 0].square())
    return rise.minimum(own).where(spread[..., 0].isfinite(), own)


def _pair_significance(task: Task, cloud: Cloud, spread: Tensor, movement: Tensor) -> Tensor:
    """Wald's statistic for the second moment of each spike and its nearest neighbour.

    A close pair can trade amplitude against distance, so each amplitude looks uncertain even
    when one spike plainly cannot do. The data are linear in ``a b |s - t|² / (a + b)``.
    """
    period, width = task.geometry.domain.period, task.geometry.width
    gap, other = spacings(cloud, period, width).min(2)
    items = torch.arange(len(other), device=other.device)[:, None]
    offset = shortest(cloud.positions - cloud.positions[items, other], period) / width
    a, b = cloud.amplitudes.abs(), cloud.amplitudes.abs()[items, other]
    relative = ratio(spread, a[..., None])
    by_amplitude = (b[..., None] * relative + a[..., None] * relative[items, other]) / (a + b)[
        ..., None
    ]
    slope = 2 * offset / width / gap[..., None].square()
    by_position = (slope[..., None] * (movement - movement[items, other])).sum(2)
    alike = (cloud.amplitudes * cloud.amplitudes[items, other].conj()).real > 0
    rise = 1 / (by_amplitude + by_position).square().sum(2)
    return rise.where(alike & (gap < _COUPLED) & rise.isfinite(), 0)


def prune(task: Task, fit: Fit, level: Tensor) -> tuple[Cloud, Tensor]:
    """The spikes without those under ``level``, and which items need a new fit."""
    cloud, geometry = fit.cloud, task.geometry
    period, slots = geometry.domain.period, slot_numbers(fit.cloud)
    rise = significance(task, fit)
    gaps = spacings(cloud, period, geometry.width)
    # Two spikes may each be dispensable only because of the other: the weaker goes first.
    doomed = cloud.active & (rise <= level[:, None]) & (leaders(-rise, gaps < _COUPLED) == slots)
    gap, other = gaps.min(2)
    merged = absorb(cloud, torch.where(doomed & (gap < _SAME_BLOB), other, slots), period)
    crowded = spacings(cloud, period).amin((1, 2)) < MERGE_SHARE * geometry.separation
    return merged._replace(amplitudes=merged.amplitudes * ~doomed), doomed.any(1) | crowded
