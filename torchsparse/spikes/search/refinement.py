"""Levenberg-Marquardt iterations, with damping and stopping for each item."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.batch import choose
from torchsparse.spikes.fitting.normal_equations import NormalEquations
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import MERGE_SHARE, SpikeSet, merge

_FIRST_DAMPING = 1e-3
_HOPELESS_DAMPING = 1e4
_MAX_STEPS = 50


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

    An item stops once a step gains less than a tenth of what is at stake or, if ``precise``,
    only once the step is far below the error that noise causes.
    """
    geometry, domain = task.geometry, task.geometry.domain
    spikes = merge(spikes, MERGE_SHARE * geometry.separation, domain.period).compact()
    spikes = spikes._replace(positions=domain.confine(spikes.positions))
    expansion = task.misfit.expand(spikes.positions)
    residual = task.misfit.residual(expansion, spikes.amplitudes)
    result = fit = Fit(spikes, residual, task.misfit.cost(residual))
    items = torch.arange(len(residual), device=residual.device)
    start, damping = fit.cost, torch.full_like(fit.cost, _FIRST_DAMPING)
    for number in range(_MAX_STEPS):
        system = NormalEquations(task.misfit, fit.spikes, expansion, fit.residual, domain)
        # Early steps are limited by the nonlinearity, later ones by the linear solve.
        change = system.solve(damping[:, None, None], None if geometry.direct else 2 + 2 * number)
        spikes = _moved(task, fit.spikes, change)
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
        damping = torch.where(better, damping / 10, (10 * damping).clamp(min=_FIRST_DAMPING))
        noise = task.unexplained(fit.spikes, fit.cost).minimum(task.noise(fit.spikes, fit.cost))
        stake = fit.cost.minimum(start - fit.cost)
        slight = 1e-3 * noise if precise else (0.1 * stake).maximum(noise)
        slight = slight + 10 * torch.finfo(cost.dtype).eps * fit.cost
        done = torch.where(better, gain <= slight, (-gain <= slight.minimum(noise)))
        done |= (fit.cost <= task.floor * task.freedom) | (damping > _HOPELESS_DAMPING)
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


def _moved(task: Task, spikes: SpikeSet, change: SpikeSet) -> SpikeSet:
    # The linearisation says nothing beyond a width, and the steps of weak spikes go far past it.
    length = (change.positions / task.geometry.width).norm(dim=2, keepdim=True)
    positions = spikes.positions + (change.positions / length.clamp(min=1)).nan_to_num()
    amplitudes = spikes.amplitudes + change.amplitudes
    if task.kind == "positive":
        amplitudes = amplitudes.maximum(0.1 * spikes.amplitudes)
    return SpikeSet(task.geometry.domain.confine(positions), amplitudes)
