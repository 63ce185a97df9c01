"""A background that is one atom of another operator, such as a decay of unknown rate.

At a given position the atom and its slopes are linear patterns. The spikes are fitted with these
projected out, and the slopes' amounts then give the atom's Gauss-Newton step.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import Misfit
from torchsparse.spikes.fitting.normal_equations import NormalEquations
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.foreign import as_operator
from torchsparse.spikes.operators.polynomials import polynomials
from torchsparse.spikes.search.geometry import Geometry
from torchsparse.spikes.search.proposals import best_spike
from torchsparse.spikes.search.refinement import Fit, refine
from torchsparse.spikes.search.selection import Outcome, search, settle
from torchsparse.spikes.search.task import Amplitudes, Task
from torchsparse.spikes.spike_set import SpikeSet

_STAND_IN = 5  # the degree of the polynomial that stands for the curve in a first search
_MOST_PASSES = 30
_SETTLED = 1e-8  # the fall in cost, in variances, of a pass that no longer moves the curve


class Curve(NamedTuple):
    """The background's atom and the variances of its parameters.

    ``excess`` is the cost of the atom itself over that of its patterns. It is large if the atom
    presses on a bound.
    """

    domain: Domain
    atom: SpikeSet
    variances: SpikeSet
    excess: Tensor

    def take(self, items: Tensor) -> "Curve":
        parts = self.atom.take(items), self.variances.take(items), self.excess[items]
        return Curve(self.domain, *parts)


def search_with_curve(task: Task, max_rounds: int) -> tuple[Task, Outcome, Curve]:
    """The task with the curve's final patterns, its search, and the curve."""
    plain = task.misfit
    alone = _curve_task(task)
    fixed = plain.with_patterns(alone.misfit.basis)
    trend = polynomials(plain.operator.coordinates(plain.weights), _STAND_IN)
    fit = search(task.with_misfit(fixed.with_patterns(trend)), max_rounds).best
    rest = replace(alone, misfit=_without_spikes(alone, task, fit))
    atom = refine(rest, best_spike(rest, rest.misfit.project(rest.misfit.y)), precise=True).spikes

    def linearised(atom: SpikeSet) -> Task:
        columns = alone.misfit.expand(atom.positions).columns()[:, 0]
        return task.with_misfit(fixed.with_patterns(columns))

    def alternate(atom: SpikeSet, fit: Fit) -> tuple[SpikeSet, Fit]:
        going = torch.ones_like(fit.cost, dtype=torch.bool)
        for _ in range(_MOST_PASSES):
            fit = refine(linearised(atom), fit.spikes, precise=True)
            rest = replace(alone, misfit=_without_spikes(alone, task, fit))
            before = rest.misfit.residual(rest.misfit.expand(atom.positions, 0), atom.amplitudes)
            moved = refine(rest, atom, precise=True)
            atom = SpikeSet(
                *(choose(going, *pair) for pair in zip(moved.spikes, atom, strict=True))
            )
            going &= rest.misfit.cost(before) - moved.cost > _SETTLED * task.noise(
                fit.spikes, fit.cost
            )
            if not going.any():
                break
        return atom, fit

    atom, _ = alternate(atom, fit)
    outcome = search(linearised(atom), max_rounds)
    atom, fit = alternate(atom, outcome.best)
    # A spike that only made up for the curve's earlier position is now dispensable.
    atom, fit = alternate(atom, settle(linearised(atom), fit, final=True))
    final = linearised(atom)
    fit = refine(final, fit.spikes, precise=True)
    return final, outcome._replace(best=fit), _with_errors(alone, atom, final, fit)


def _curve_task(task: Task) -> Task:
    """The search for the curve alone, with the curve's own linear background."""
    misfit = task.misfit
    if task.shared:
        raise ValueError("with shared=True the background must be a degree or a basis")
    curve = as_operator(misfit.operator.baseline, None, misfit.weights)
    atom, wanted = curve.sample(misfit.weights), misfit.operator.sample(misfit.weights).shape
    if atom.shape != wanted or (atom.is_complex() and not misfit.y.is_complex()):
        raise ValueError(
            f"background must give atoms of shape {tuple(wanted)}, real if y is, "
            f"found {atom.dtype} {tuple(atom.shape)}"
        )
    if isinstance(curve.baseline, SpikeOperator):
        raise ValueError("the background of a background must be a degree or a basis")
    domain = Domain(curve.domain, curve.dimension, curve.period, misfit.weights, curve.shapes)
    geometry = Geometry.of(curve, domain, task.geometry.separation)
    own = Misfit(curve, misfit.y, misfit.weights, None).with_patterns(curve.background(domain.low))
    kind: Amplitudes = "complex" if misfit.y.is_complex() else "real"
    return replace(task, kind=kind).with_misfit(own, replace(geometry, direct=True))


def _without_spikes(alone: Task, task: Task, fit: Fit) -> Misfit:
    spikes = task.misfit.expand(fit.spikes.positions, 0).measure(fit.spikes.amplitudes)
    return replace(alone.misfit, y=task.misfit.y - spikes)


def _with_errors(alone: Task, atom: SpikeSet, task: Task, fit: Fit) -> Curve:
    """The spikes' parameters count as further patterns of the curve's background."""
    system = NormalEquations(
        task.misfit, fit.spikes, task.misfit.expand(fit.spikes.positions), fit.residual
    )
    occupied = fit.spikes.active.repeat_interleave(task.unknowns, 1)[..., None]
    misfit = _without_spikes(alone, task, fit)
    expansion = misfit.expand(atom.positions)
    residual = misfit.residual(expansion, atom.amplitudes)
    joint = misfit.with_patterns(system.jacobian() * occupied)
    variances = NormalEquations(joint, atom, expansion, residual).variances()
    return Curve(alone.geometry.domain, atom, variances, misfit.cost(residual) - fit.cost)
