"""Whether the data single a search's answer out, and whether they call for complex amplitudes."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.batch import ratio
from torchsparse.core.result import Status
from torchsparse.spikes.search.proposals import gains
from torchsparse.spikes.search.pruning import significance
from torchsparse.spikes.search.refinement import Fit, refine
from torchsparse.spikes.search.selection import (
    at_noise_level,
    information_criterion,
    is_exact,
    is_mostly_explained,
    search,
)
from torchsparse.spikes.search.task import Amplitudes, Task


class Answer(NamedTuple):
    """One item's task and fit, each a batch of one, and the verdict."""

    task: Task
    fit: Fit
    status: Status


def solve_as_stated(task: Task, max_iter: int) -> list[Answer]:
    """Search with the task's kind of amplitudes, then judge each item."""
    fit, by_criterion, unfinished = search(task, max_iter)
    exact = is_exact(task, fit)
    trusted = exact.clone()
    if not exact.all():
        variance = task.noise(fit.spikes, fit.cost)
        peak = gains(task, fit.residual)[0].flatten(1).amax(1)
        leftover = peak > 2 * task.threshold * task.unexplained(fit.spikes, fit.cost)
        if task.known:
            # Enough false spikes reach any noise level; a criterion that ignores it tells.
            advantage = information_criterion(task, fit) - information_criterion(task, by_criterion)
            overfitted = advantage > 5 * task.threshold
            sound = at_noise_level(task, fit) & ~overfitted
            items = (~sound & ~exact & (advantage > 0)).nonzero()[:, 0]
            fit = fit.put(items, by_criterion.take(items))
        else:
            # Many weak spikes look like noise. They are the likelier cause of a large residual
            # when the spikes found reach down to the detection limit.
            level = 2.5 * task.threshold * variance
            rise = significance(task, fit, level).where(fit.spikes.active, torch.inf).amin(1)
            distinct = (fit.spikes.sizes > 0) & (rise > level)
            sound = distinct | is_mostly_explained(task, fit)
        trusted |= sound & ~leftover
    flags = torch.stack([unfinished, trusted & (task.freedom > 0)], 1).tolist()
    status = [
        Status.MAX_ITER if cut else Status.CONVERGED if good else Status.UNDETERMINED
        for cut, good in flags
    ]
    each = torch.arange(len(status), device=exact.device).split(1)
    return [Answer(task.take(i), fit.take(i), s) for i, s in zip(each, status, strict=True)]


def solve_either(task: Task, max_iter: int) -> list[Answer]:
    """Real amplitudes, unless complex ones explain an item significantly better."""

    def solve(kind: Amplitudes, items: list[int]) -> dict[int, Answer]:
        if not items:
            return {}
        part = replace(task.take(task.whole.new_tensor(items, dtype=torch.long)), kind=kind)
        return dict(zip(items, solve_as_stated(part, max_iter), strict=True))

    # A real search on complex spikes is long and fruitless, so plain cases skip it.
    phased = solve("complex", _looks_complex(task).nonzero()[:, 0].tolist())
    batch = range(len(task.whole))
    real = solve("real", [i for i in batch if i not in phased or not _is_complex(phased[i])])
    phased |= solve("complex", [i for i in real if i not in phased and _is_doubtful(real[i])])
    return [_choose(real.get(i), phased.get(i)) for i in batch]


def _choose(real: Answer | None, phased: Answer | None) -> Answer:
    def price(answer: Answer) -> float:
        extra = answer.task.threshold if answer is phased else 0
        return float(information_criterion(answer.task, answer.fit)) + extra

    return min((answer for answer in (real, phased) if answer is not None), key=price)


def _looks_complex(task: Task) -> Tensor:
    """Whether the back-projection has a significant peak that is mostly imaginary."""
    gain, amplitude = gains(replace(task, kind="complex"), task.misfit.flatten(task.misfit.y))
    imaginary = (gain * (amplitude.imag.abs() > amplitude.real.abs())).flatten(1).amax(1)
    level = task.threshold * ratio(task.whole, task.freedom)
    return imaginary > level.minimum(gain.flatten(1).amax(1) * 0.9)


def _is_complex(answer: Answer) -> bool:
    """Whether a sound complex answer has an imaginary part far beyond its error."""
    task, fit, status = answer
    level = 10 * task.threshold * task.noise(fit.spikes, fit.cost)
    share = fit.spikes.amplitudes.sgn().imag.square()
    rise = share * significance(task, fit, torch.zeros_like(level))
    return status is Status.CONVERGED and bool(rise.max() > level)


def _is_doubtful(answer: Answer) -> bool:
    """Whether a real answer failed, or imaginary parts would gain more than chance."""
    task, fit, status = answer
    if status is not Status.CONVERGED or is_exact(task, fit):
        return status is not Status.CONVERGED
    spikes = fit.spikes._replace(amplitudes=fit.spikes.amplitudes + 0j)
    freed = refine(replace(task, kind="complex"), spikes)
    variance = task.noise(freed.spikes, freed.cost)
    at_spikes = fit.cost - freed.cost > (2 * spikes.sizes + task.threshold / 2) * variance
    return bool(at_spikes | (gains(task, 1j * fit.residual)[0].max() > task.threshold * variance))
