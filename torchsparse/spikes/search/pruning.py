"""Removal of the spikes that the data do not call for."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.core.batch import ratio
from torchsparse.spikes.domain import distances
from torchsparse.spikes.fitting.normal_equations import NormalEquations
from torchsparse.spikes.operators.base import CHUNK
from torchsparse.spikes.search.refinement import Fit, refine
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import (
    MERGE_SHARE,
    SpikeSet,
    absorb,
    leaders,
    slot_numbers,
    spacings,
)

_COUPLED = 2.5  # widths within which a neighbour takes over from a removed spike
_SAME_BLOB = 1.5  # widths within which it does so by merging
_NEIGHBOURS = 6


def significance(task: Task, fit: Fit, level: Tensor) -> Tensor:
    """How far the cost would rise without each spike, ``(batch, k)``.

    This is Wald's forecast, replaced by a trial wherever its error could wrongly put a spike
    under ``level``.
    """
    spikes, misfit = fit.spikes, task.misfit
    expansion = misfit.expand(spikes.positions, int(task.geometry.direct))
    power = spikes.amplitudes.abs().square()
    own = power * expansion.energies(misfit.weights)[..., 0]
    if not task.geometry.direct:  # atoms this far apart are nearly orthogonal
        return own
    root = NormalEquations(misfit, spikes, expansion, fit.residual).covariance_root()
    sign = spikes.amplitudes.sgn()
    radial = torch.view_as_real(sign) if sign.is_complex() else sign[..., None]
    variance = (radial[..., None] * root[:, :, : radial.shape[2]]).sum(2).square().sum(2)
    rise = ratio(power, variance)
    # Spikes that overlap, or lie at an image's edge, can trade amplitude against position. The
    # forecast is then far too low, even where the data plainly need the spike.
    # Separated spikes also share a little of their energy, which the forecast gets right.
    suspect = own > (2 if task.geometry.overlapping else 8) * level[:, None]
    items, slots = (suspect & (rise <= level[:, None])).nonzero().unbind(1)
    for part in torch.arange(len(items), device=items.device).split(_trials(task)):
        if len(part):
            item, slot = items[part], slots[part]
            rise[item, slot] = _measured_rise(task.take(item), fit.take(item), slot)
    return rise


def _trials(task: Task) -> int:
    return max(1, CHUNK // (task.misfit.y.shape[1] * _NEIGHBOURS * task.unknowns))


def prune(task: Task, fit: Fit, level: Tensor) -> tuple[SpikeSet, Tensor]:
    """The spikes without those that earn under ``level``, and which items need a new fit."""
    spikes, geometry = fit.spikes, task.geometry
    period = geometry.domain.period
    rise = significance(task, fit, level)
    gaps = spacings(spikes, period, geometry.width)
    # Two spikes may each be dispensable only because of the other: the weaker goes first.
    weakest = leaders(-rise, gaps < _COUPLED) == slot_numbers(spikes)
    doomed = spikes.active & (rise <= level[:, None]) & weakest
    crowded = spacings(spikes, period).amin((1, 2)) < MERGE_SHARE * geometry.separation
    return _without(task, spikes, doomed), doomed.any(1) | crowded


def _without(task: Task, spikes: SpikeSet, doomed: Tensor) -> SpikeSet:
    period = task.geometry.domain.period
    gap, nearest = spacings(spikes, period, task.geometry.width).min(2)
    target = torch.where(doomed & (gap < _SAME_BLOB), nearest, slot_numbers(spikes))
    merged = absorb(spikes, target, period)
    return merged._replace(amplitudes=merged.amplitudes * ~doomed)


def _measured_rise(task: Task, fit: Fit, slots: Tensor) -> Tensor:
    """Remove one spike from each item, and fit its nearest neighbours again."""
    positions, geometry = fit.spikes.positions, task.geometry
    centre = positions.take_along_dim(slots[:, None, None], 1)
    gaps = distances(centre, positions, geometry.domain.period, geometry.width)[:, 0]
    gaps = gaps.where(fit.spikes.active, torch.inf).scatter(1, slots[:, None], -1)
    reach, index = gaps.topk(min(1 + _NEIGHBOURS, gaps.shape[1]), largest=False)
    amplitudes = fit.spikes.amplitudes.gather(1, index) * (reach < 2 * _COUPLED)
    local = SpikeSet(fit.spikes.positions.take_along_dim(index[..., None], 1), amplitudes)
    y = fit.residual + task.misfit.expand(local.positions, 0).measure(amplitudes)
    task = replace(task, misfit=replace(task.misfit, y=y))
    return refine(task, _without(task, local, slot_numbers(local) == 0)).cost - fit.cost
