"""The paper's update rule: a line-searched step in the amplitudes, then one in the positions.

It sees the objective only through two functions, so the solver and the optimiser share it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, dot, per_item, ratio
from torchsparse.spikes.spike_set import SpikeSet

_GROWTH = 4.0  # of the step length, where the cost is not convex along the line
_CHANGE = 1e3  # the most by which one parabola may lengthen or shorten the step


class Objective(Protocol):
    """The paper's ``g``, with one value per item."""

    def value(self, spikes: SpikeSet) -> Tensor: ...

    def gradient(self, spikes: SpikeSet) -> tuple[Tensor, SpikeSet]:
        """The value, and its gradient in the positions and the amplitudes."""


class Lengths(NamedTuple):
    """The step lengths ``τ`` to try next, ``(batch,)``; zero before the first step."""

    positions: Tensor
    amplitudes: Tensor


def line_search(
    cost: Callable[[Tensor], Tensor],
    x: Tensor,
    value: Tensor,
    gradient: Tensor,
    length: Tensor,
    reach: float = torch.inf,
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimise along ``-gradient`` through a parabola, which is exact for a quadratic cost.

    Returns the best of the points tried, its cost, and the length to try next. No entry moves
    further than ``reach``.
    """
    slope = dot(gradient, gradient)
    longest = reach / gradient.abs().flatten(1).amax(1)
    # A first guess that suits any scale: the step at which a linear cost would reach zero.
    guess = ratio(value.abs(), slope).where(value != 0, 1.0)
    trial = length.where(length > 0, guess).minimum(longest)
    first = x - per_item(trial, x) * gradient
    at_first = cost(first).nan_to_num(torch.inf)
    curvature = at_first - value + trial * slope
    vertex = trial * ratio(trial * slope, 2 * curvature, _GROWTH).clamp(1 / _CHANGE, _CHANGE)
    vertex = vertex.minimum(longest)
    second = x - per_item(vertex, x) * gradient
    at_second = cost(second)
    for point, level in ((first, at_first), (second, at_second)):
        x, value = choose(level < value, point, x), level.where(level < value, value)
    return x, value, vertex.where(at_second <= value, vertex.minimum(trial) / 2)


def alternate(
    objective: Objective, spikes: SpikeSet, lengths: Lengths, reach: float
) -> tuple[SpikeSet, Lengths, Tensor]:
    """The descent in equation (8): the new spikes, the next step lengths and the new cost."""
    value, gradient = objective.gradient(spikes)
    amplitudes, _, amplitude_length = line_search(
        lambda a: objective.value(SpikeSet(spikes.positions, a)),
        spikes.amplitudes,
        value,
        gradient.amplitudes * spikes.active,
        lengths.amplitudes,
    )
    value, gradient = objective.gradient(SpikeSet(spikes.positions, amplitudes))
    positions, value, position_length = line_search(
        lambda t: objective.value(SpikeSet(t, amplitudes)),
        spikes.positions,
        value,
        gradient.positions * spikes.active[..., None],
        lengths.positions,
        reach,
    )
    return SpikeSet(positions, amplitudes), Lengths(position_length, amplitude_length), value
