"""Checks of the model itself: do the data prefer a baseline, or atoms of another shape?

Extra spikes can explain either down to the noise, so the residual alone does not tell. A more
general model that needs fewer unknowns for the same fit does.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.spikes.domain import Domain
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.polynomials import polynomials
from torchsparse.spikes.search.geometry import Geometry
from torchsparse.spikes.search.pruning import COUPLED, significance
from torchsparse.spikes.search.refinement import Fit, refine
from torchsparse.spikes.search.selection import independence, is_exact, search
from torchsparse.spikes.search.task import Task

# The degrees that the rival's polynomial adds along one axis; one fewer with several axes.
_EXTRA_DEGREES = 3
_UNKNOWN_PRICE = 2  # variances for each further unknown, as in Akaike's criterion
_LARGEST_SHARE = 0.25  # of the freedom that a rival's background may take


def prefers_baseline(task: Task, fit: Fit, max_rounds: int) -> tuple[Tensor, Task, Fit]:
    """The items that a further polynomial explains better, with their tasks and fits under it."""
    misfit, operator = task.misfit, task.misfit.operator
    nothing = misfit.y.new_zeros(0, dtype=torch.long), task, fit
    if not operator.is_sampled:
        return nothing
    coordinates = operator.coordinates(misfit.weights)
    degree = operator.baseline if isinstance(operator.baseline, int) else 0
    trend = polynomials(coordinates, degree + _EXTRA_DEGREES - (coordinates.shape[1] > 1))
    rival = task.with_misfit(misfit.with_patterns(trend))
    affordable = task.freedom - rival.freedom <= _LARGEST_SHARE * task.freedom
    items = (affordable & ~is_exact(task, fit)).nonzero()[:, 0]
    if len(items) == 0:
        return nothing
    task, rival, fit = task.take(items), rival.take(items), fit.take(items)
    # A search is needed only if the polynomial improves the fit or makes a spike dispensable, or
    # if spikes are as wide as they may be, like those that stand for a baseline.
    refit = refine(rival, fit.spikes)
    level = task.limit(2) * rival.unexplained(refit.spikes, refit.cost)
    weak = significance(rival, refit, level, thorough=False) < level[:, None]
    hopeful = (weak & refit.spikes.active).any(1)
    hopeful |= (task.geometry.domain.widest(fit.spikes.positions) & fit.spikes.active).any(1)
    hopeful |= _advantage(task, fit, rival, refit) > -task.threshold / 2
    if not hopeful.any():
        return nothing
    items, fit = items[hopeful], fit.take(hopeful)
    task, rival = task.take(hopeful), rival.take(hopeful)
    other = search(rival, max_rounds).best
    # A complex polynomial can stand for true spikes near zero frequency, so it must fit better.
    count = not misfit.y.is_complex()
    # A polynomial takes a part of any smooth residual, such as wrong atoms leave.
    better = _advantage(task, fit, rival, other, count, independence(rival, other)) > 0
    return items[better], rival.take(better), other.take(better)


def atoms_advantage(
    operator: SpikeOperator, task: Task, fit: Fit, doubted: Tensor, max_rounds: int
) -> Tensor:
    """How much better another operator explains each item; positive if significantly.

    It is tried on the ``doubted`` items, and on those whose spikes overlap. The others get zero.
    """
    geometry, lead = task.geometry, torch.zeros_like(fit.cost)
    overlap = task.gaps(fit.spikes, task.widths(fit.spikes)).amin((1, 2)) < 2 * COUPLED
    items = ((overlap | doubted) & ~is_exact(task, fit) & (fit.spikes.sizes > 0)).nonzero()[:, 0]
    if len(items):
        own = geometry.domain
        box = own.box[: own.dimension]
        domain = Domain(box, own.dimension, own.period, own.low, operator.shapes)
        task, fit = task.take(items), fit.take(items)
        misfit = replace(task.misfit, operator=operator)
        rival = task.with_misfit(misfit, Geometry.of(operator, domain, geometry.separation))
        lead[items] = _advantage(task, fit, rival, search(rival, max_rounds).best)
    return lead.nan_to_num()


def _advantage(
    task: Task,
    fit: Fit,
    rival: Task,
    other: Fit,
    count: bool = True,
    evidence: Tensor | float = 1.0,
) -> Tensor:
    """The rival's lead in an information criterion, less one threshold for proposing it."""
    floor = task.floor * task.freedom
    likelihood = evidence * rival.spare(other.spikes) * (fit.cost / other.cost.maximum(floor)).log()
    saved = fit.spikes.sizes - other.spikes.sizes
    unknowns = task.freedom - rival.freedom + (rival.unknowns - task.unknowns) * other.spikes.sizes
    saved = saved if count else saved.clamp(max=0)
    return likelihood + task.limit() * saved - _UNKNOWN_PRICE * unknowns - task.threshold
