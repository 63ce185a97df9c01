"""Batches of spike sets of different sizes, and the merging projection."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.batch import choose, ratio
from torchsparse.spikes.domain import distances, shortest

# Spikes merge below this share of the separation, so that a true pair exactly at the
# separation survives the error of its estimate.
MERGE_SHARE = 0.7


class SpikeSet(NamedTuple):
    """Positions ``(batch, k, d)`` and amplitudes ``(batch, k)``. Zero marks an empty slot."""

    positions: Tensor
    amplitudes: Tensor

    @property
    def active(self) -> Tensor:
        return self.amplitudes != 0

    @property
    def sizes(self) -> Tensor:
        return self.active.sum(1)

    def take(self, items: Tensor) -> "SpikeSet":
        return SpikeSet(self.positions[items], self.amplitudes[items])

    def put(self, items: Tensor, other: "SpikeSet") -> "SpikeSet":
        """A copy with ``other`` in place of the given items."""
        slots = max(self.amplitudes.shape[1], other.amplitudes.shape[1])
        pairs = zip(self._padded(slots), other._padded(slots), strict=True)
        return SpikeSet(*(whole.index_put((items,), part) for whole, part in pairs))

    def unless(self, keep: Tensor, other: "SpikeSet") -> "SpikeSet":
        """These items where ``keep`` holds, and those of ``other`` elsewhere."""
        return SpikeSet(*(choose(keep, mine, its) for mine, its in zip(self, other, strict=True)))

    def join(self, other: "SpikeSet") -> "SpikeSet":
        return SpikeSet(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))

    def compact(self, slots: int | None = None) -> "SpikeSet":
        """Drop the slots that no item needs, keeping one. Giving ``slots`` spares a count."""
        order = (~self.active).byte().argsort(dim=1, stable=True)
        order = order[:, : max(1, int(self.sizes.max()) if slots is None else slots)]
        return SpikeSet(
            self.positions.take_along_dim(order[..., None], 1), self.amplitudes.gather(1, order)
        )

    def _padded(self, slots: int) -> "SpikeSet":
        extra = slots - self.amplitudes.shape[1]
        return SpikeSet(pad(self.positions, (0, 0, 0, extra)), pad(self.amplitudes, (0, extra)))


def spacings(spikes: SpikeSet, period: float | None, unit: Tensor | None = None) -> Tensor:
    """Distances ``(batch, k, k)`` between distinct spikes; infinite for every other pair."""
    gaps = distances(spikes.positions, spikes.positions, period, unit)
    gaps.diagonal(dim1=1, dim2=2).fill_(torch.inf)
    active = spikes.active
    return gaps.masked_fill_(~(active[:, None] & active[..., None]), torch.inf)


def leaders(score: Tensor, near: Tensor) -> Tensor:
    """For each spike, the one of highest score among itself and those ``near`` it."""
    itself = torch.eye(score.shape[1], dtype=torch.bool, device=score.device)
    return torch.where(near | itself, score[:, None], -torch.inf).argmax(2)


def slot_numbers(spikes: SpikeSet) -> Tensor:
    """``0, ..., k - 1`` for each item."""
    batch, slots = spikes.amplitudes.shape
    return torch.arange(slots, device=spikes.positions.device).expand(batch, slots)


def absorb(spikes: SpikeSet, target: Tensor, period: float | None) -> SpikeSet:
    """Add each spike to the one in slot ``target``, at their barycentre weighted by modulus."""
    positions, amplitudes = spikes
    mass = amplitudes.abs()
    index = target[..., None].expand_as(positions)
    moments = mass[..., None] * shortest(positions - positions.gather(1, index), period)

    def gathered(values: Tensor, index: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(1, index, values)

    shift = ratio(gathered(moments, index), gathered(mass, target)[..., None])
    return SpikeSet(positions + shift, gathered(amplitudes, target))


def merge_once(spikes: SpikeSet, radius: float, period: float | None) -> SpikeSet:
    """One sweep of Algorithm 1: each locally strongest spike absorbs those within ``radius``."""
    leader = leaders(spikes.amplitudes.abs(), spacings(spikes, period) < radius)
    settled = leader.gather(1, leader) == leader
    return absorb(spikes, torch.where(settled, leader, slot_numbers(spikes)), period)


def merge(spikes: SpikeSet, radius: float, period: float | None) -> SpikeSet:
    """Sweep until no two spikes are closer than ``radius``."""
    while (spacings(spikes, period) < radius).any():
        spikes = merge_once(spikes, radius, period)
    return spikes
