"""Batches of spike sets of different sizes, and the merging projection."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.numerics.batch import choose, ratio
from torchsparse.spikes.domain import distances, shortest

# Spikes merge below this share of the separation, so that a true pair exactly at the
# separation survives the error of its estimate.
MERGE_SHARE = 0.7


class SpikeSet(NamedTuple):
    """A batch of sets of spikes, padded to one size. A zero amplitude marks an empty slot.

    Attributes:
        positions: ``(batch, k, d)``. Any shape parameters follow the coordinates, and functions
            that measure distances are then told the ``dimension``.
        amplitudes: ``(batch, k)``, or ``(batch, k, snapshots)`` if snapshots share the positions.
    """

    positions: Tensor
    amplitudes: Tensor

    @property
    def active(self) -> Tensor:
        nonzero = self.amplitudes != 0
        return nonzero if nonzero.ndim == 2 else nonzero.any(2)

    @property
    def moduli(self) -> Tensor:
        moduli = self.amplitudes.abs()
        return moduli if moduli.ndim == 2 else moduli.norm(dim=2)

    @property
    def sizes(self) -> Tensor:
        return self.active.sum(1)

    def take(self, items: Tensor | slice) -> "SpikeSet":
        return SpikeSet(self.positions[items], self.amplitudes[items])

    def put(self, items: Tensor, other: "SpikeSet") -> "SpikeSet":
        """A copy with ``other`` in place of the given items."""
        slots = max(self.amplitudes.shape[1], other.amplitudes.shape[1])
        pairs = zip(self._padded(slots), other._padded(slots), strict=True)
        return SpikeSet(*(whole.index_put((items,), part) for whole, part in pairs))

    def unless(self, keep: Tensor, other: "SpikeSet") -> "SpikeSet":
        """These items where ``keep`` holds, and those of ``other`` elsewhere."""
        return SpikeSet(*(choose(keep, mine, its) for mine, its in zip(self, other, strict=True)))

    def per_spike(self, values: Tensor) -> Tensor:
        """View ``(batch, k)`` values so that they broadcast against the amplitudes."""
        return values if self.amplitudes.ndim == 2 else values[..., None]

    def only(self, kept: Tensor) -> "SpikeSet":
        """Empty the slots outside a ``(batch, k)`` mask."""
        return SpikeSet(self.positions, self.amplitudes * self.per_spike(kept))

    def select(self, slots: Tensor) -> "SpikeSet":
        """The spikes in the given ``(batch, count)`` slots."""
        return SpikeSet(
            self.positions.take_along_dim(slots[..., None], 1),
            self.amplitudes.take_along_dim(self.per_spike(slots), 1),
        )

    def join(self, other: "SpikeSet") -> "SpikeSet":
        return SpikeSet(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))

    def compact(self, slots: int | None = None) -> "SpikeSet":
        """Drop the slots that no item needs, keeping one. Giving ``slots`` spares a count."""
        order = (~self.active).byte().argsort(dim=1, stable=True)
        return self.select(order[:, : max(1, int(self.sizes.max()) if slots is None else slots)])

    def _padded(self, slots: int) -> "SpikeSet":
        extra = slots - self.amplitudes.shape[1]
        # Atoms are evaluated in empty slots too, and may be undefined at zero, as for a width.
        positions = torch.cat([self.positions, self.positions[:, :1].expand(-1, extra, -1)], 1)
        sides = (0, 0) * (self.amplitudes.ndim - 2) + (0, extra)
        return SpikeSet(positions, pad(self.amplitudes, sides))


def spacings(
    spikes: SpikeSet,
    period: float | None,
    unit: Tensor | None = None,
    dimension: int | None = None,
) -> Tensor:
    """Distances ``(batch, k, k)`` between distinct spikes; infinite for every other pair."""
    positions = spikes.positions[..., :dimension]
    gaps = distances(positions, positions, period, None if unit is None else (unit, unit))
    gaps.diagonal(dim1=1, dim2=2).fill_(torch.inf)
    active = spikes.active
    return gaps.masked_fill_(~(active[:, None] & active[..., None]), torch.inf)


def leaders(score: Tensor, near: Tensor) -> Tensor:
    """For each spike, the one of highest score among itself and those ``near`` it."""
    itself = torch.eye(score.shape[1], dtype=torch.bool, device=score.device)
    return torch.where(near | itself, score[:, None], -torch.inf).argmax(2)


def slot_numbers(spikes: SpikeSet) -> Tensor:
    """``0, ..., k - 1`` for each item."""
    batch, slots = spikes.amplitudes.shape[:2]
    return torch.arange(slots, device=spikes.positions.device).expand(batch, slots)


def absorb(
    spikes: SpikeSet, target: Tensor, period: float | None, dimension: int | None = None
) -> SpikeSet:
    """Add each spike to the one in slot ``target``, at their barycentre weighted by modulus."""
    (positions, amplitudes), mass = spikes, spikes.moduli
    offsets = positions - positions.take_along_dim(target[..., None], 1)
    offsets[..., :dimension] = shortest(offsets[..., :dimension], period)

    def gathered(values: Tensor) -> Tensor:
        index = target if values.ndim == 2 else target[..., None].expand_as(values)
        return torch.zeros_like(values).scatter_add(1, index, values)

    shift = ratio(gathered(mass[..., None] * offsets), gathered(mass)[..., None])
    return SpikeSet(positions + shift, gathered(amplitudes))


def merge_once(
    spikes: SpikeSet, radius: float, period: float | None, dimension: int | None = None
) -> SpikeSet:
    """One sweep of Algorithm 1: each locally strongest spike absorbs those within ``radius``."""
    leader = leaders(spikes.moduli, spacings(spikes, period, None, dimension) < radius)
    settled = leader.gather(1, leader) == leader
    return absorb(spikes, torch.where(settled, leader, slot_numbers(spikes)), period, dimension)


def merge(
    spikes: SpikeSet, radius: float, period: float | None, dimension: int | None = None
) -> SpikeSet:
    """Sweep until no two spikes are closer than ``radius``."""
    while (spacings(spikes, period, None, dimension) < radius).any():
        spikes = merge_once(spikes, radius, period, dimension)
    return spikes
