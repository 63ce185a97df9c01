"""Finds where a segment of a path ends: the first constraint to break as ``t`` falls to zero."""

import math

import torch
from torch import Tensor

# Breakpoints closer than this, relatively, are one.
TIE = 1e-12
_TINY = 1e-300


class Boundary:
    """Constraints ``offset + side * value ≥ 0`` for ``side = ±1``, all affine in ``t``.

    The first ``fixed`` values belong to the problem's own constraints. The rest are slots for the
    nonzero unknowns, each of which must keep its sign. An event is numbered
    ``position + size * (side < 0)``.

    Attributes:
        values: ``(2, size)``, the value at ``t = 0`` and its slope, written by the caller.
        event: The event found, ``(1,)``, on the device.
        sides: Its side and the opposite, ``(2, 1)``, on the device.
        scale: The size that violations are measured against, written by the caller.
        extra: Values of the caller's that travel to the host in the same read.
    """

    def __init__(self, offset: Tensor, slope: Tensor, slots: int, extra: int) -> None:
        """``offset`` and ``slope`` broadcast to ``(2, fixed)``, the positive side first."""
        self.fixed = offset.shape[-1]
        self.size = size = self.fixed + slots
        self.values = offset.new_zeros(2, size)
        self._report = offset.new_zeros(6 + extra)
        self.event = offset.new_zeros(1, dtype=torch.long)
        self.plus_minus = offset.new_tensor([[1.0], [-1.0]])

        # Held as the violation at t = 0 and the rate at which t removes it.
        self._offsets = offset.new_zeros(2, 2, size)
        self._offsets[0] = -math.inf
        self._offsets[0, :, : self.fixed] = -offset
        self._offsets[1, :, : self.fixed] = slope
        self._switches = self._offsets[0].view(-1)
        self._signs = -self.plus_minus[:, :, None] * self.plus_minus
        self._values = self.values[:, None]

        # One gather from this table tells the host all that it needs about an event.
        self._table = offset.new_empty(5, 2 * size)
        self._table[2] = torch.arange(2 * size, device=offset.device)
        self._table[3:] = (self.plus_minus * self.plus_minus.T).repeat_interleave(size, 1)
        self._slack = self._table[:2].view(2, 2, size)
        self._violation, self._rate = self._table[:2]
        self._found = self._report[:5, None]
        self.sides = self._found[3:]
        self._crossing = self._report[5:6]
        self.scale = offset.new_zeros(())
        self.extra = self._report[6:]

    def number(self, position: int, side: int) -> int:
        """The number of an event."""
        return position + self.size * (side < 0)

    def require_sign(self, slot: int, side: int, *, on: bool = True) -> None:
        """Start or stop watching that the unknown in a slot keeps a sign."""
        self._switches[self.number(self.fixed + slot, side)] = 0.0 if on else -math.inf

    def search(self, t: float, tolerance: float, *, tie: bool, order: Tensor | None = None) -> None:
        """Find the next event, reading nothing back. The caller has set ``values`` and ``scale``.

        Only a constraint broken at ``t = 0`` by more than ``tolerance * scale`` counts, so those
        that stay tight along the segment, such as repeated rows, never do. After a ``tie``,
        the steepest of those that break at ``t`` itself is taken, or the first in ``order``.
        """
        torch.addcmul(self._offsets, self._signs, self._values, out=self._slack)
        crossing = torch.sub(self._violation, self.scale, alpha=tolerance)
        crossing.div_(self._rate.clamp_min(_TINY))
        torch.max(crossing, 0, keepdim=True, out=(self._crossing, self.event))
        if tie or order is not None:
            tied = (crossing > 0) & (self._violation >= self._rate * (t * (1 - TIE)))
            ranks = (-self._violation if order is None else order).where(tied, math.inf)
            self.event.copy_(ranks.argmin().where(tied.any(), self.event))
        torch.index_select(self._table, 1, self.event, out=self._found)

    def read(self) -> tuple[float, int, int, list[float]]:
        """The event's ``t`` (zero if there is none), its position and side, and the extras."""
        violation, rate, event, side, _, crossing, *extra = self._report.tolist()
        t = 0.0 if crossing <= 0 else violation / max(rate, _TINY)
        if math.isnan(crossing):
            t = math.nan
        return t, int(event) % self.size, int(side), extra
