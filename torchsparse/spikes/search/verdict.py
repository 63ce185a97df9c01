"""The status of a search's answer, its standard errors, and what to do if it is in doubt."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import ratio
from torchsparse.core.result import Status
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.search.curve import Curve, search_with_curve
from torchsparse.spikes.search.proposals import top_gain
from torchsparse.spikes.search.pruning import significance
from torchsparse.spikes.search.refinement import Fit
from torchsparse.spikes.search.rivals import atoms_advantage, prefers_baseline
from torchsparse.spikes.search.selection import (
    Outcome,
    at_noise_level,
    independence,
    information_criterion,
    is_exact,
    is_mostly_explained,
    search,
)
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import SpikeSet

# In thresholds: a peak of the residual that should have become a spike; a lead by which a model
# that ignores the given noise level shows it to be wrong; a spike well above the detection limit.
_LEFTOVER, _OVERFITTED, _DISTINCT = 2, 5, 2.5
# A fit is stationary if a step with this damping would gain under one variance. The damping leaves
# out directions along which the cost is so flat that its linearisation fails.
_TEST_DAMPING, _TEST_ITERATIONS = 1e-4, 8
_MOST_JOINT = 4096  # unknowns whose covariance is still computed in full

_BASELINE = (
    "the data hold a baseline that the operator lacks, and the spikes were fitted on a "
    "polynomial in its place: give the operator a background, or a richer one"
)
_OTHER_ATOMS = "the atoms have the wrong shape, which extra spikes make up for: use {}"
_PRESSED = (
    "a spike or the background presses on a bound (see on_edge): widen the domain or the bounds "
    "of the shapes, or give the operator a background"
)
_COLOURED = (
    "neighbouring residuals are correlated, so spikes may be false and their errors too small: "
    "check the atoms' shape, the background and the separation, or whiten the noise"
)
_SINGULAR = "the normal equations are singular: raise the separation, or give y in float64"
_MOVING = (
    "the last fit stopped before its optimum, as spikes that nearly coincide can make it: "
    "raise the separation, or give y in float64"
)


class Answer(NamedTuple):
    """One item's task and fit, each a batch of one, with the variances of its parameters."""

    task: Task
    fit: Fit
    variances: SpikeSet
    status: Status
    reason: str | None
    curve: Curve | None = None


def solve_as_stated(task: Task, max_iter: int) -> list[Answer]:
    """Search with the task's kind of amplitudes, judge each item, and try more general models."""
    curve = None
    if isinstance(task.misfit.operator.baseline, SpikeOperator):
        task, outcome, curve = search_with_curve(task, max_iter)
    else:
        outcome = search(task, max_iter)
    fit, answers = judge(task, outcome, curve)
    items, rival, other = prefers_baseline(task, fit, max_iter)
    replaced = items.tolist()
    if replaced:
        other, found = judge(rival, Outcome(other, other, torch.zeros_like(items).bool()))
        for item, answer in zip(replaced, _check_atoms(rival, other, found, max_iter), strict=True):
            # A polynomial also gains from wrong atoms and from coloured noise; those are named.
            named = answer.reason not in (None, _PRESSED, _SINGULAR, _MOVING)
            reason = answer.reason if named else _BASELINE
            answers[item] = answer._replace(status=Status.UNDETERMINED, reason=reason)
    if rest := [item for item in range(len(answers)) if item not in replaced]:
        items, found = items.new_tensor(rest), [answers[item] for item in rest]
        checked = _check_atoms(task.take(items), fit.take(items), found, max_iter)
        for item, answer in zip(rest, checked, strict=True):
            answers[item] = answer
    return answers


def _check_atoms(task: Task, fit: Fit, answers: list[Answer], max_iter: int) -> list[Answer]:
    rivals = task.misfit.operator.alternatives()
    if not rivals:
        return answers
    doubted = fit.cost.new_tensor([a.status is not Status.CONVERGED for a in answers]).bool()
    leads = [atoms_advantage(operator, task, fit, doubted, max_iter) for operator, _ in rivals]
    winners = torch.stack([torch.zeros_like(fit.cost), *leads]).argmax(0).tolist()

    def flagged(answer: Answer, remedy: str) -> Answer:
        # Freer atoms also make up for a bound.
        first = f"{_PRESSED}; or else " if answer.reason == _PRESSED else ""
        return answer._replace(
            status=Status.UNDETERMINED, reason=first + _OTHER_ATOMS.format(remedy)
        )

    return [flagged(a, rivals[w - 1][1]) if w else a for a, w in zip(answers, winners, strict=True)]


def judge(task: Task, outcome: Outcome, curve: Curve | None = None) -> tuple[Fit, list[Answer]]:
    """The fit to return for each item, and its answer."""
    fit, determined = _determined(task, outcome)
    spikes, inexact = fit.spikes, ~is_exact(task, fit)
    variance = task.unexplained(spikes, fit.cost)
    variance = task.noise(spikes, fit.cost).where(at_noise_level(task, fit), variance)
    expansion = task.misfit.expand(spikes.positions)
    free = task.equations(spikes, expansion, fit.residual, bounded=False)
    # An exact fit's errors are those of rounding, which need no large matrix to bound them.
    affordable = spikes.positions.shape[1] * task.unknowns <= _MOST_JOINT
    unit = free.variances(task.geometry.direct or (affordable and bool(inexact.any())))
    singular = (unit.positions.isnan().any(2) & spikes.active).any(1)
    moving = pressed = coloured = torch.zeros_like(inexact)
    if inexact.any():
        iterations = None if task.geometry.direct else _TEST_ITERATIONS
        inside = task.equations(spikes, expansion, fit.residual)
        within = inside.decrement(_TEST_DAMPING, iterations)
        moving = inexact & ~(within <= variance)
        if (task.geometry.domain.on_edge(spikes.positions) & spikes.active).any():
            beyond = free.decrement(_TEST_DAMPING, iterations) - within
            pressed = beyond > task.limit() * variance
        if curve is not None:
            pressed = pressed | (curve.excess > task.limit() * variance)
        coloured = inexact & (independence(task, fit) < 1)
    findings = [
        (outcome.unfinished, Status.MAX_ITER, None),
        (pressed & inexact, Status.UNDETERMINED, _PRESSED),
        (coloured, Status.UNDETERMINED, _COLOURED),
        (~determined, Status.UNDETERMINED, None),
        (singular, Status.STALLED, _SINGULAR),
        (moving, Status.STALLED, _MOVING),
        (torch.ones_like(moving), Status.CONVERGED, None),
    ]
    firsts = torch.stack([found for found, *_ in findings]).byte().argmax(0).tolist()
    variances = _scaled(unit, variance)
    if task.snapshots > 1:
        variances = _with_amplitude_noise(spikes, variances)
    if curve is not None:
        curve = curve._replace(variances=_scaled(curve.variances, variance))
    each = torch.arange(len(firsts), device=variance.device).split(1)
    return fit, [
        Answer(
            task.take(i),
            fit.take(i),
            variances.take(i),
            findings[first][1],
            findings[first][2],
            None if curve is None else curve.take(i),
        )
        for i, first in zip(each, firsts, strict=True)
    ]


def _scaled(unit: SpikeSet, variance: Tensor) -> SpikeSet:
    scaled = (part * variance.reshape(-1, *[1] * (part.ndim - 1)) for part in unit)
    return SpikeSet(*(part.nan_to_num(torch.inf, torch.inf) for part in scaled))


def _with_amplitude_noise(spikes: SpikeSet, variances: SpikeSet) -> SpikeSet:
    """Widen the variances of positions that many noisy snapshots share.

    The fitted power ``P`` of a spike holds the variance ``V`` of its amplitudes, which adds to the
    gradient's noise and not to the curvature. So ``1 / P`` becomes ``P / (P - V)²``.
    """
    power = spikes.moduli.square()
    noise = variances.amplitudes.nan_to_num(posinf=0).sum(2)
    factor = ratio(power, power - noise, torch.inf).square()
    return variances._replace(positions=variances.positions * factor[..., None])


def _determined(task: Task, outcome: Outcome) -> tuple[Fit, Tensor]:
    """The fit that the data support, and whether they single it out."""
    fit, by_criterion, _ = outcome
    exact = is_exact(task, fit)
    if exact.all():
        return fit, task.freedom > 0
    unexplained = task.unexplained(fit.spikes, fit.cost)
    leftover = top_gain(task, fit.residual) > task.limit(_LEFTOVER) * unexplained
    sound = at_noise_level(task, fit)
    if task.known:
        # Enough false spikes reach any noise level; a criterion that ignores it tells.
        lead = information_criterion(task, fit) - information_criterion(task, by_criterion)
        sound &= lead <= _OVERFITTED * task.threshold
        items = (~sound & ~exact & (lead > 0)).nonzero()[:, 0]
        fit = fit.put(items, by_criterion.take(items))
    else:
        # Many weak spikes look like noise. They are the likelier cause of a large residual when
        # the spikes found reach down to the detection limit.
        level = task.limit(_DISTINCT) * unexplained
        rise = significance(task, fit, level).where(fit.spikes.active, torch.inf).amin(1)
        sound |= ((fit.spikes.sizes > 0) & (rise > level)) | is_mostly_explained(task, fit)
    return fit, (exact | (sound & ~leftover)) & (task.freedom > 0)
