"""Removal of the spikes that the data do not call for."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import energy
from torchsparse.spikes.operators.expansion import CHUNK
from torchsparse.spikes.search.refinement import Fit, refine
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import MERGE_SHARE, SpikeSet, absorb, leaders, slot_numbers

COUPLED = 2.5  # widths within which a neighbour takes over from a removed spike
_SAME_PEAK = 1.5  # widths within which it does so by merging
_LIKE_WIDTH = 2.0  # the factor by which the widths of spikes that merge may differ
_NEIGHBOURS = 6  # fitted again when a spike's removal is tried
_QUICK_TRIALS = 2
# Wald's statistic is doubted for a spike whose own energy is this many times the level asked for.
# Separated spikes also share a little of their energy, which the statistic gets right.
_DOUBT_OVERLAPPING, _DOUBT_SEPARATED = 2, 8


def significance(task: Task, fit: Fit, level: Tensor, thorough: bool = True) -> Tensor:
    """How far the cost would rise without each spike, ``(batch, k)``.

    This is Wald's statistic, replaced by a trial wherever its error could put a spike on the wrong
    side of ``level``. Unless ``thorough``, only the weakest of many shaped spikes are tried, and
    the others count as significant.
    """
    spikes, misfit, geometry = fit.spikes, task.misfit, task.geometry
    direct = geometry.direct or task.shared
    expansion = misfit.expand(spikes.positions, int(direct))
    energies = expansion.energies(misfit.each.weights)[..., 0].unflatten(0, (len(level), -1)).mT
    own = (energy(spikes.amplitudes).reshape_as(energies) * energies).sum(2)
    if not direct:  # atoms this far apart are nearly orthogonal
        return own
    rise = task.equations(spikes, expansion, fit.residual, bounded=False).wald()
    # Spikes that overlap, or lie at an image's edge, can trade amplitude against position. The
    # statistic is then far too low, even where the data plainly need the spike.
    doubt = _DOUBT_OVERLAPPING if geometry.overlapping else _DOUBT_SEPARATED
    suspect = (own > doubt * level[:, None]) & (rise <= level[:, None])
    if task.shared:  # summed over snapshots, it overlooks that a neighbour can move
        suspect |= task.gaps(spikes, task.widths(spikes)).amin(2) < COUPLED
    if geometry.shaped and not thorough:  # in a cluster of free widths, nearly all are suspect
        rank = own.where(suspect, torch.inf).argsort(1).argsort(1)
        rise = own.where(suspect, rise)
        suspect &= rank < _QUICK_TRIALS
    items, slots = suspect.nonzero().unbind(1)
    if len(items) == 0:
        return rise
    gaps = task.gaps(spikes, task.widths(spikes))[items, slots].scatter(1, slots[:, None], -1)
    trials = max(1, CHUNK // (misfit.y.shape[1] * _NEIGHBOURS * (2 + spikes.positions.shape[2])))
    for part in torch.arange(len(items), device=items.device).split(trials):
        item, slot = items[part], slots[part]
        rise[item, slot] = _measured_rise(task.take(item), fit.take(item), gaps[part])
    return rise


def prune(task: Task, fit: Fit, level: Tensor, thorough: bool) -> tuple[SpikeSet, Tensor]:
    """The spikes without those that gain under ``level``, and which items need a new fit."""
    spikes, widths = fit.spikes, task.widths(fit.spikes)
    rise = significance(task, fit, level, thorough)
    # Two spikes may each be dispensable only because of the other: the weaker goes first.
    weakest = leaders(-rise, task.gaps(spikes, widths) < COUPLED) == slot_numbers(spikes)
    removed = spikes.active & (rise <= level[:, None]) & weakest
    crowded = task.gaps(spikes).amin((1, 2)) < MERGE_SHARE * task.geometry.separation
    return _without(task, spikes, widths, removed), removed.any(1) | crowded


def _without(task: Task, spikes: SpikeSet, widths: Tensor, removed: Tensor) -> SpikeSet:
    domain, gaps = task.geometry.domain, task.gaps(spikes, widths)
    unlike = widths[..., None, 0] > _LIKE_WIDTH * widths[..., None, :, 0]
    gap, nearest = gaps.masked_fill(unlike | unlike.mT, torch.inf).min(2)
    target = torch.where(removed & (gap < _SAME_PEAK), nearest, slot_numbers(spikes))
    return absorb(spikes, target, domain.period, domain.dimension).only(~removed)


def _measured_rise(task: Task, fit: Fit, gaps: Tensor) -> Tensor:
    """Remove from each item the spike of negative gap, and fit its nearest neighbours again."""
    reach, index = gaps.topk(min(1 + _NEIGHBOURS, gaps.shape[1]), largest=False)
    local = fit.spikes.select(index).only(reach < 2 * COUPLED)
    y = fit.residual + task.misfit.expand(local.positions, 0).measure(local.amplitudes)
    task = replace(task, misfit=replace(task.misfit, y=y))
    rest = _without(task, local, task.widths(local), slot_numbers(local) == 0)
    return refine(task, rest).cost - fit.cost
