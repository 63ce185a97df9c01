"""Whether complex data call for complex amplitudes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import ratio
from torchsparse.core.result import Status
from torchsparse.spikes.search.proposals import gains, top_gain
from torchsparse.spikes.search.pruning import significance
from torchsparse.spikes.search.refinement import refine
from torchsparse.spikes.search.selection import information_criterion, is_exact
from torchsparse.spikes.search.task import Amplitudes, Task
from torchsparse.spikes.search.verdict import Answer, solve_as_stated

_NEARLY_TOP = 0.9  # a peak with this share of the best gain counts even if it is not significant
_PLAINLY_COMPLEX = 10  # thresholds that an imaginary part gains if no real search need follow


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
        # The two may have different backgrounds, so both are measured against the same cost.
        task = replace(answer.task, whole=whole)
        return float(information_criterion(task, answer.fit)) + extra

    answers = [answer for answer in (real, phased) if answer is not None]
    whole = torch.stack([answer.task.whole for answer in answers]).amax(0)
    return min(answers, key=price)


def _looks_complex(task: Task) -> Tensor:
    """Whether the back-projection has a significant peak that is mostly imaginary."""
    found = gains(replace(task, kind="complex"), task.misfit.project(task.misfit.y))
    gain, amplitude = (torch.cat([pair[i].flatten(1) for pair in found], 1) for i in range(2))
    imaginary = (gain * (amplitude.imag.abs() > amplitude.real.abs())).amax(1)
    level = task.threshold * ratio(task.whole, task.freedom)
    return imaginary > level.minimum(_NEARLY_TOP * gain.amax(1))


def _is_complex(answer: Answer) -> bool:
    """Whether a sound complex answer has an imaginary part far beyond its error."""
    task, fit = answer.task, answer.fit
    level = task.limit(_PLAINLY_COMPLEX) * task.noise(fit.spikes, fit.cost)
    share = fit.spikes.amplitudes.sgn().imag.square()
    rise = share * significance(task, fit, torch.zeros_like(level))
    return answer.status is Status.CONVERGED and bool(rise.max() > level)


def _is_doubtful(answer: Answer) -> bool:
    """Whether a real answer failed, or imaginary parts would gain more than chance."""
    task, fit, failed = answer.task, answer.fit, answer.status is not Status.CONVERGED
    if failed or is_exact(task, fit):
        return failed
    spikes = fit.spikes._replace(amplitudes=fit.spikes.amplitudes + 0j)
    freed = refine(replace(task, kind="complex"), spikes)
    variance = task.noise(freed.spikes, freed.cost)
    at_spikes = fit.cost - freed.cost > (2 * spikes.sizes + task.limit(0.5)) * variance
    return bool(at_spikes | (top_gain(task, 1j * fit.residual) > task.limit() * variance))
