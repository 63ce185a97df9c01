"""The search over the number of spikes: add, fit, prune, and keep the best model seen."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import dot, ratio
from torchsparse.spikes.search.proposals import propose
from torchsparse.spikes.search.pruning import prune, significance
from torchsparse.spikes.search.refinement import Fit, refine
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import SpikeSet, slot_numbers

# Rounds without a better model before the search gives up. With few measurements, spikes rise
# out of the interference only as others are fitted, so the first ones look like noise.
_PATIENCE = 4
# While that may be so, a spike stays if it gains this many variances of the residual. When k
# spikes share n measurements, each gains about n / k at first, so the level is capped for k = 16.
_ON_TRIAL, _TRIAL_SPIKES = 9.0, 16
_PROGRESS = 0.9  # a round that lowers the least cost seen by this factor is not wasted
# A model this many thresholds behind one that already explains the data is fitting noise.
_LOST = 20
_PHASE_PRICE = 3  # an imaginary part gains one variance by chance, so it must cost more than that
_MOSTLY = 0.05  # the share of the data's energy that a model leaves if it explains most of them
_NOISE_ERROR = 1.25  # the factor by which a given noise level may be too low
_DEVIATIONS = 5  # by which noise can raise a chi-squared cost, or a correlation
# A correlation between neighbouring residuals counts from this size, at which it changes standard
# errors by a third.
_CORRELATED = 0.3
_QUIET = 0.75  # thresholds; a peak between the grid's points loses under a quarter of its gain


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
    if task.snapshots > 1:  # each spike takes a large part of the freedom
        prices = task.log_prices.gather(1, fit.spikes.sizes[:, None])[:, 0]
        return task.freedom * (share.log() + prices)
    price = task.threshold + (_PHASE_PRICE if task.kind == "complex" else 0)
    return task.spare(fit.spikes) * share.log() + price * fit.spikes.sizes


def score(task: Task, fit: Fit) -> Tensor:
    """The criterion to minimise."""
    if not task.known:
        return information_criterion(task, fit)
    return ratio(fit.cost, task.variance) + task.limit() * fit.spikes.sizes


def is_exact(task: Task, fit: Fit) -> Tensor:
    """Whether only rounding is left in the residual."""
    return fit.cost <= task.floor * task.freedom


def is_mostly_explained(task: Task, fit: Fit) -> Tensor:
    return fit.cost < _MOSTLY * task.whole


def at_noise_level(task: Task, fit: Fit) -> Tensor:
    """Whether the given noise accounts for the residual."""
    spare = task.spare(fit.spikes)
    return fit.cost <= _NOISE_ERROR**2 * task.variance * (spare + _DEVIATIONS * (2 * spare).sqrt())


def independence(task: Task, fit: Fit) -> Tensor:
    """The share of the measurements that are independent evidence: ``(1 - ρ) / (1 + ρ)``.

    ``ρ`` is the correlation of neighbouring residuals, as in the Durbin-Watson test, if it counts.
    """
    misfit, operator = task.misfit, task.misfit.operator
    if not operator.is_sampled:
        return torch.ones_like(fit.cost)
    whitened = (misfit.weights.sqrt() * fit.residual).unflatten(1, (task.snapshots, -1))
    coordinates = operator.coordinates(misfit.weights)
    if coordinates.shape[1] == 1:
        whitened = whitened[..., coordinates[:, 0].argsort()]
    rho = ratio(dot(whitened[..., 1:], whitened[..., :-1]), fit.cost)
    counts = rho > (_DEVIATIONS / task.freedom.sqrt()).clamp(min=_CORRELATED)
    return ((1 - rho) / (1 + rho)).where(counts, 1.0)


def search(
    task: Task, max_rounds: int, start: SpikeSet | None = None, polish: bool = True
) -> Outcome:
    """Grow each item's model until nothing more is gained, then polish the best one."""
    fit = _empty(task) if start is None else settle(task, refine(task, start), final=False)
    best = by_criterion = fit
    waited = torch.zeros_like(fit.cost, dtype=torch.long)
    going, lowest = ~is_exact(task, fit), fit.cost
    for _ in range(max_rounds):
        items = going.nonzero()[:, 0]
        if len(items) == 0:
            break
        part, before = task.take(items), fit.take(items)
        spikes, top = propose(part, before, waited[items] % 2 == 1)
        quiet = _is_quiet(part, before, top)
        # With many measurements, no peak means no spike.
        ample = task.snapshots > 1 or not (task.geometry.small or task.known)
        hopeful = (spikes.sizes > before.spikes.sizes) & ~(quiet & ample)
        last_try = torch.zeros_like(going).index_put((items,), quiet & task.geometry.shaped)
        going[items] = hopeful
        if not hopeful.any():
            break
        items, part = items[hopeful], part.take(hopeful)
        previous = fit
        fit = fit.put(items, settle(part, refine(part, spikes.take(hopeful)), final=False))
        # A gain under one variance is only a closer fit of the same model.
        record = score(task, fit) < score(task, best) - 1
        recovering = score(task, fit) < score(task, previous) - task.threshold
        recovering |= ~_is_credible(task, best) & (fit.cost < _PROGRESS * lowest)
        waited = torch.where(record, 0, waited + ~recovering)
        lowest = lowest.minimum(fit.cost)
        best = _better(task, score, best, fit)
        by_criterion = _better(task, information_criterion, by_criterion, fit)
        # Shaped spikes are split only in the round after one that failed.
        patience = torch.where(at_noise_level(task, best), 1 + task.geometry.shaped, _PATIENCE)
        patience = patience.masked_fill(last_try, 1)
        behind = information_criterion(task, fit) - information_criterion(task, by_criterion)
        going &= ~((behind > _LOST * task.threshold) & _is_credible(task, by_criterion))
        going &= (waited < patience) & ~is_exact(task, fit)
    rough = (~is_exact(task, best) & (best.spikes.sizes > 0)).nonzero()[:, 0]
    if polish and len(rough):
        part = task.take(rough)
        polished = refine(part, best.spikes.take(rough), precise=True)
        best = best.put(rough, _without_makeshifts(part, settle(part, polished, final=True)))
    return Outcome(best, by_criterion, going)


def _without_makeshifts(task: Task, fit: Fit) -> Fit:
    """Hold spikes of the widest shape allowed to a test that allows for a correlated residual.

    Where the atoms cannot fit the data, such spikes grow tall and cancel against the background,
    because together they take a part of what the atoms leave.
    """
    while True:
        spikes = fit.spikes
        wide = task.geometry.domain.widest(spikes.positions) & spikes.active
        if not wide.any():
            return fit
        share = independence(task, fit)
        level = task.limit() * task.unexplained(spikes, fit.cost) / share
        rise, weakest = significance(task, fit, level).where(wide, torch.inf).min(1)
        items = ((rise < level) & (share < 1)).nonzero()[:, 0]
        if len(items) == 0:
            return fit
        part, rest = task.take(items), spikes.only(slot_numbers(spikes) != weakest[:, None])
        fit = fit.put(items, settle(part, refine(part, rest.take(items), precise=True), final=True))


def _empty(task: Task) -> Fit:
    y, low = task.misfit.y, task.geometry.domain.low
    dtype = low.dtype.to_complex() if task.kind == "complex" else low.dtype
    shape = (len(y), 1, task.snapshots) if task.shared else (len(y), 1)
    spikes = SpikeSet(low.expand(len(y), 1, -1), y.new_zeros(shape, dtype=dtype))
    return Fit(spikes, task.misfit.project(y), task.whole)


def _is_credible(task: Task, fit: Fit) -> Tensor:
    """Whether a model is good enough to make a long search for a very different one pointless.

    Where such a search is dear, it is enough that the spikes stand well clear of the residual.
    """
    price = task.limit(2) * fit.spikes.sizes * task.unexplained(fit.spikes, fit.cost)
    clear = (task.whole - fit.cost > price) & (fit.spikes.sizes > 0)
    dear = task.geometry.shaped or task.snapshots > 1 or not task.geometry.small
    return is_mostly_explained(task, fit) | (clear & dear)


def _is_quiet(task: Task, fit: Fit, top: Tensor) -> Tensor:
    """Whether a credible model leaves no significant peak."""
    quiet = top < task.limit(_QUIET) * task.noise(fit.spikes, fit.cost)
    return quiet & _is_credible(task, fit)


def _better(task: Task, criterion: Callable[[Task, Fit], Tensor], old: Fit, new: Fit) -> Fit:
    items = (criterion(task, new) < criterion(task, old)).nonzero()[:, 0]
    return old.put(items, new.take(items))


def settle(task: Task, fit: Fit, final: bool) -> Fit:
    """Prune and fit again until every spike is significant: at the threshold if ``final``."""
    result, items = fit, torch.arange(len(fit.cost), device=fit.cost.device)
    while True:
        if final:
            level = task.limit() * task.noise(fit.spikes, fit.cost)
        else:
            trial = task.chance + (task.freedom / _TRIAL_SPIKES).clamp(max=_ON_TRIAL)
            level = task.limit() * task.variance
            if not (task.known and task.geometry.overlapping):
                level = level.maximum(trial * task.unexplained(fit.spikes, fit.cost))
        spikes, changed = prune(task, fit, level, thorough=final)
        rest = changed.nonzero()[:, 0]
        if len(rest) == 0:
            return result
        task, items = task.take(rest), items[rest]
        fit = refine(task, spikes.take(rest), precise=final)
        result = result.put(items, fit)
