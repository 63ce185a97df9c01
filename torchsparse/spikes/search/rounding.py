"""A second search in single precision, for spikes that the rounding of stronger ones has hidden.

A search ends once the residual is as small as the rounding of the positions could make it. That
rounding spoils only the measurements where a strong atom is steep, and a weak spike elsewhere may
be far above the noise. So each measurement is weighted by its own rounding, as if that were noise.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import energy
from torchsparse.spikes.search.proposals import top_gain
from torchsparse.spikes.search.refinement import refine
from torchsparse.spikes.search.selection import is_exact
from torchsparse.spikes.search.task import ROUNDING, Task
from torchsparse.spikes.search.verdict import Answer


def beyond_rounding(
    task: Task, answer: Answer, solve: Callable[[Task, int], list[Answer]], max_iter: int
) -> Answer:
    """The answer to a task of one item, or that of a second search if it finds more spikes."""
    fit = answer.fit
    if fit.cost.dtype != torch.float32 or not is_exact(answer.task, fit) or not fit.cost:
        return answer
    weights = task.misfit.weights * _shares(answer)
    trial = _reweighted(answer.task, weights)
    refit = refine(trial, fit.spikes, precise=True)
    if top_gain(trial, refit.residual) <= trial.limit() * trial.noise(refit.spikes, refit.cost):
        return answer
    (other,) = solve(_reweighted(task, weights), max_iter)
    return other if other.fit.spikes.sizes > fit.spikes.sizes else answer


def _shares(answer: Answer) -> Tensor:
    """The share of noise in the variance of each measurement, of which the rest is rounding."""
    task, (spikes, residual, _) = answer.task, answer.fit
    misfit, eps = task.misfit, torch.finfo(residual.dtype).eps
    sizes = torch.nn.functional.pad(spikes.positions.abs(), (1, 0), value=ROUNDING)
    errors = eps * misfit.split(spikes.amplitudes.movedim(1, -1))[..., None].abs() * sizes
    rounding = torch.einsum(
        "skq,skqm->sm", errors, misfit.expand(spikes.positions).columns().abs()
    ).reshape_as(residual)
    # The median square of a difference is about one variance, whatever spikes are left.
    steps = energy((misfit.weights.sqrt() * residual)[misfit.weights > 0].diff())
    noise = (task.given if task.known else steps.median()).maximum(task.data_floor)
    return noise / (noise + misfit.weights * rounding**2)


def _reweighted(task: Task, weights: Tensor) -> Task:
    basis = task.misfit.basis
    if basis is not None and task.shared:
        basis = basis[0]
    misfit = replace(task.misfit, weights=weights, basis=None).with_patterns(basis)
    floor = task.data_floor
    return replace(task, floor=floor, variance=task.given.maximum(floor)).with_misfit(misfit)
