"""The search over the number of spikes: add, fit, prune, and keep the best model seen."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.batch import ratio
from torchsparse.spikes.search.proposals import propose
from torchsparse.spikes.search.pruning import prune
from torchsparse.spikes.search.refinement import Fit, refine
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import SpikeSet

# Rounds without a better model before the search gives up. With few measurements, spikes rise
# out of the interference only as others are fitted, so the first ones look like noise.
_PATIENCE = 4
# While that may be so, a spike stays if it earns this many variances of the residual.
_ON_TRIAL = 9.0
# A model this many spikes' price behind one that already explains the data is fitting noise.
_LOST = 20


class Outcome(NamedTuple):
    """The best models of a search.

    Attributes:
        best: By :func:`score`.
        by_criterion: By :func:`information_criterion`, which trusts no given noise level.
        unfinished: Which items were still improving at the round limit.
    """

    best: Fit
    by_criterion: Fit
    unfinished: Tensor


def information_criterion(task: Task, fit: Fit) -> Tensor:
    """Minus twice the log-likelihood at the best noise level, plus a price for each spike."""
    share = ratio(fit.cost.maximum(task.floor * task.freedom), task.whole, 1.0).clamp(max=1)
    # An extra unknown gains one variance by chance, so it must cost more than that.
    price = task.threshold + (3 if task.kind == "complex" else 0)
    return task.spare(fit.spikes) * share.log() + price * fit.spikes.sizes


def score(task: Task, fit: Fit) -> Tensor:
    """The criterion to minimise."""
    if not task.known:
        return information_criterion(task, fit)
    return ratio(fit.cost, task.variance) + task.threshold * fit.spikes.sizes


def is_exact(task: Task, fit: Fit) -> Tensor:
    """Whether only rounding is left in the residual."""
    return fit.cost <= task.floor * task.freedom


def is_mostly_explained(task: Task, fit: Fit) -> Tensor:
    """Whether the residual holds under a twentieth of the data's energy."""
    return fit.cost < 0.05 * task.whole


def search(task: Task, max_rounds: int) -> Outcome:
    """Grow each item's model until nothing more is gained, then polish the best one."""
    y, low = task.misfit.y, task.geometry.domain.low
    dtype = low.dtype.to_complex() if task.kind == "complex" else low.dtype
    empty = SpikeSet(low.expand(len(y), 1, -1), y.new_zeros(len(y), 1, dtype=dtype))
    residual = task.misfit.flatten(y)
    best = by_criterion = fit = Fit(empty, residual, task.misfit.cost(residual))
    waited = torch.zeros(len(y), dtype=torch.long, device=y.device)
    going, lowest = ~is_exact(task, fit), fit.cost
    for _ in range(max_rounds):
        items = going.nonzero()[:, 0]
        if len(items) == 0:
            break
        part, before = task.take(items), fit.take(items)
        spikes, top = propose(part, before)
        hopeful = (spikes.sizes > before.spikes.sizes) & ~_plainly_finished(part, before, top)
        going[items] = hopeful
        if not hopeful.any():
            break
        items, part = items[hopeful], part.take(hopeful)
        previous = fit
        fit = fit.put(items, _settle(part, refine(part, spikes.take(hopeful)), final=False))
        # A gain under one variance is only a closer fit of the same model.
        record = score(task, fit) < score(task, best) - 1
        recovering = score(task, fit) < score(task, previous) - task.threshold
        recovering |= ~_is_credible(task, best) & (fit.cost < 0.9 * lowest)
        waited = torch.where(record, 0, waited + ~recovering)
        lowest = lowest.minimum(fit.cost)
        best, by_criterion = (
            _better(task, score, best, fit),
            _better(task, information_criterion, by_criterion, fit),
        )
        patience = torch.where(at_noise_level(task, best), 1, _PATIENCE)
        lost = (
            information_criterion(task, fit)
            > information_criterion(task, by_criterion) + _LOST * task.threshold
        )
        going &= ~(lost & _is_credible(task, by_criterion))
        going &= (waited < patience) & ~is_exact(task, fit)
    rough = (~is_exact(task, best) & (best.spikes.sizes > 0)).nonzero()[:, 0]
    if len(rough):
        part = task.take(rough)
        polished = refine(part, best.spikes.take(rough), precise=True)
        best = best.put(rough, _settle(part, polished, final=True))
    return Outcome(best, by_criterion, going)


def at_noise_level(task: Task, fit: Fit) -> Tensor:
    """Whether the given noise accounts for the residual, if it is right to within a quarter."""
    spare = task.spare(fit.spikes)
    return fit.cost <= 1.25**2 * task.variance * (spare + 5 * (2 * spare).sqrt())


def _is_credible(task: Task, fit: Fit) -> Tensor:
    """Whether a model is good enough to make a long search for a very different one pointless.

    Where such a search is dear, it is enough that the spikes stand well clear of the residual.
    """
    price = task.threshold * fit.spikes.sizes * task.unexplained(fit.spikes, fit.cost)
    clear = (task.whole - fit.cost > 2 * price) & (fit.spikes.sizes > 0)
    return is_mostly_explained(task, fit) | (clear & (not task.geometry.small))


def _plainly_finished(task: Task, fit: Fit, top: Tensor) -> Tensor:
    """With many measurements and a credible model, no peak means no spike."""
    quiet = top < 0.75 * task.threshold * task.noise(fit.spikes, fit.cost)
    return quiet & _is_credible(task, fit) & (not task.geometry.small and not task.known)


def _better(task: Task, criterion: Callable[[Task, Fit], Tensor], old: Fit, new: Fit) -> Fit:
    items = (criterion(task, new) < criterion(task, old)).nonzero()[:, 0]
    return old.put(items, new.take(items))


def _settle(task: Task, fit: Fit, final: bool) -> Fit:
    """Prune and fit again until every spike earns its place."""
    result, items = fit, torch.arange(len(fit.cost), device=fit.cost.device)
    while True:
        if final:
            level = task.threshold * task.noise(fit.spikes, fit.cost)
        else:
            # When k spikes share n measurements, each earns about n / k variances at first.
            trial = (task.freedom / 16).clamp(max=_ON_TRIAL) * task.unexplained(
                fit.spikes, fit.cost
            )
            level = task.threshold * task.variance
            if not (task.known and task.geometry.overlapping):
                level = level.maximum(trial)
        spikes, changed = prune(task, fit, level)
        rest = changed.nonzero()[:, 0]
        if len(rest) == 0:
            return result
        task, items = task.take(rest), items[rest]
        fit = refine(task, spikes.take(rest), precise=final)
        result = result.put(items, fit)
