"""Levenberg-Marquardt iterations, with damping and stopping for each item."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose
from torchsparse.core.numerics.damping import Damping
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import MERGE_SHARE, SpikeSet, merge

_FIRST_DAMPING = 1e-3
# Spikes start near their optimum, so a fit that needs more damping than this has ended.
_DAMPING = Damping(restart=_FIRST_DAMPING, most=1e5)
_ROUGH_STEPS, _PRECISE_STEPS = 50, 150
# A rough fit stops once a step gains this share of the cost, or of the gain so far.
_ROUGH = 0.1
# A precise one stops at a gain of this many variances: a step of 0.03 standard errors.
_PRECISE = 1e-3
_COST_ROUNDING = 10  # the relative error of a cost, in units of the precision
# A positive amplitude keeps this share in a step. At zero its spike could no longer move.
_LEAST_KEPT = 0.1


class Fit(NamedTuple):
    """Spikes with their residual ``(batch, m)`` and its cost ``(batch,)``."""

    spikes: SpikeSet
    residual: Tensor
    cost: Tensor

    def take(self, items: Tensor) -> "Fit":
        return Fit(self.spikes.take(items), self.residual[items], self.cost[items])

    def put(self, items: Tensor, other: "Fit") -> "Fit":
        return Fit(
            self.spikes.put(items, other.spikes),
            self.residual.index_put((items,), other.residual),
            self.cost.index_put((items,), other.cost),
        )


def refine(task: Task, spikes: SpikeSet, precise: bool = False) -> Fit:
    """Fit the spikes jointly, after merging those that break the separation.

    An item stops once a step gains little of what is at stake or, if ``precise``, only once the
    step is far below the error that noise causes. A failed linear solve counts as a rejected
    step. Whether a fit has converged is decided afterwards, from its gradient.
    """
    geometry, domain = task.geometry, task.geometry.domain
    radius = MERGE_SHARE * geometry.separation
    spikes = merge(spikes, radius, domain.period, domain.dimension).compact()
    spikes = spikes._replace(positions=domain.confine(spikes.positions))
    expansion = task.misfit.expand(spikes.positions)
    residual = task.misfit.residual(expansion, spikes.amplitudes)
    result = fit = Fit(spikes, residual, task.misfit.cost(residual))
    items = torch.arange(len(residual), device=residual.device)
    start, damping = fit.cost, torch.full_like(fit.cost, _FIRST_DAMPING)
    for number in range(_PRECISE_STEPS if precise else _ROUGH_STEPS):
        system = task.equations(fit.spikes, expansion, fit.residual)
        # Early steps are limited by the nonlinearity, later ones by the linear solve.
        iterations = None if geometry.direct else 2 + 2 * number
        change = system.solve(damping[:, None, None], iterations)
        spikes = _moved(task, fit.spikes, change, task.widths(fit.spikes, system.energies))
        del system
        expansion = task.misfit.expand(spikes.positions)
        residual = task.misfit.residual(expansion, spikes.amplitudes)
        cost = task.misfit.cost(residual)
        gain, better = fit.cost - cost, cost < fit.cost
        fit = Fit(
            spikes.unless(better, fit.spikes),
            choose(better, residual, fit.residual),
            cost.where(better, fit.cost),
        )
        damping = _DAMPING.update(damping, better)
        noise = task.noise(fit.spikes, fit.cost)
        stake = fit.cost.minimum(start - fit.cost)
        slight = _PRECISE * noise if precise else (_ROUGH * stake).maximum(noise)
        slight = slight + _COST_ROUNDING * torch.finfo(cost.dtype).eps * fit.cost
        done = torch.where(better, gain <= slight, (-gain <= slight.minimum(noise)))
        done |= (fit.cost <= task.floor * task.freedom) | (damping >= _DAMPING.most)
        result = result.put(items, fit)
        going, moved = torch.stack([~done, better]).tolist()
        if not any(going):
            break
        if not all(going):
            rest = items.new_tensor([i for i, flag in enumerate(going) if flag])
            task, fit = task.take(rest), fit.take(rest)
            items, start, damping = items[rest], start[rest], damping[rest]
        if not all(going + moved):
            expansion = task.misfit.expand(fit.spikes.positions)
    return result


def _moved(task: Task, spikes: SpikeSet, change: SpikeSet, widths: Tensor) -> SpikeSet:
    # The linearisation says nothing beyond a width, and the steps of weak spikes go far past it.
    length = (change.positions / widths).norm(dim=2, keepdim=True)
    # A user's atoms are never evaluated at NaN; the amplitudes of a failed solve still hold it.
    positions = spikes.positions + (change.positions / length.clamp(min=1)).nan_to_num()
    amplitudes = spikes.amplitudes + change.amplitudes
    if task.kind == "positive":
        # One snapshot's amplitude may vanish, since the others still move the spike.
        least = 0.0 if task.shared else _LEAST_KEPT
        amplitudes = amplitudes.maximum(least * spikes.amplitudes)
    return SpikeSet(task.geometry.domain.confine(positions), amplitudes)
