"""One step of Fuchs' algorithm: a primal ratio test, a dual ratio test and a pivot.

The path is that of ``min Σ cost |x|`` subject to ``|Ax - b| ≤ base + t * slope``. On a segment,
``p`` rows are tight, ``p`` unknowns are nonzero, ``x`` is affine in ``t`` and the dual ``d`` is
constant. The segment ends when another row becomes tight or an unknown reaches zero. That frees
one direction of ``d``, which moves until a column's correlation reaches its cost (it enters) or an
entry of ``d`` reaches zero (its row leaves).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.result import Status
from torchsparse.homotopy.boundary import Boundary
from torchsparse.homotopy.follow import Outlook, Segment
from torchsparse.homotopy.inputs import Precision, Scaled
from torchsparse.homotopy.inverse import ActiveInverse

# A step that magnifies rounding by more than this is taken with a fresh factorisation.
_GROWTH = 1e5


class _Views(NamedTuple):
    """The parts of the buffers that ``p`` slots use. Slicing costs as much as the arithmetic."""

    right: Tensor
    columns: Tensor
    rows: Tensor
    rows_and_new: Tensor
    new_row: Tensor
    across: Tensor
    across_row: Tensor
    direction: Tensor
    direction_row: Tensor
    dual: Tensor


class LinfPivots:
    """The active set of the ``ℓ∞``-``ℓ1`` path; see ``follow.Pivoting``.

    Attributes:
        support, signs: The nonzero unknowns, in their first ``size`` entries.
        rows, sides: The tight rows, and the signs of their residuals ``b - Ax``.
        event: The position and side of what ends the segment: a row, or ``n`` plus a slot.
    """

    def __init__(
        self, scaled: Scaled, b: Tensor, base: Tensor, slope: Tensor, precision: Precision
    ) -> None:
        A = self._A = scaled.matrix
        n, m = self.shape = A.shape
        slots = min(n, m) + 1
        b, base, slope = (scaled.rows * vector for vector in (b, base, slope))
        self.updates = self.signature = self.size = 0
        self.tolerance, self._smallest_pivot = precision.slack, precision.pivot
        self.support, self.signs, self.rows, self.sides = np.zeros((4, slots), dtype=np.int64)
        self._tight: set[int] = set()

        # The primal side. A row that is tight on a side has Ax = b - side * (base + t * slope).
        self._boundary = boundary = Boundary(torch.stack([base - b, base + b]), slope, slots, 6)
        targets = [torch.stack([side * base - b, side * slope], 1) for side in (1, -1)]
        self._targets = {1: targets[0], -1: targets[1]}
        self._right = A.new_empty(slots, 2)
        self._inverse = ActiveInverse(slots, A)
        # Active columns of A beside an identity: one product gives both Ax and x.
        self._columns = A.new_zeros(slots, n + slots)
        self._columns[:, n:].fill_diagonal_(1)
        self._active_columns = self._columns[:, :n]
        self._positions = torch.arange(n + slots, device=A.device).repeat(2)
        self._row_of_event = self._positions.clamp_max(n - 1)
        self._is_row = (self._positions < n).to(A.dtype)

        # The dual side: for each sign, how far Aᵀd is from the cost, and then d from zero.
        self._cost = scaled.columns
        self._least_gap = 1e-12 * self._cost.min().item()
        self._rows = A.new_empty(slots, m)
        self._table = A.new_full((4, 2 * (m + slots)), math.inf)
        self._table[3] = torch.arange(2 * (m + slots), device=A.device)
        self._gap, self._rate = self._table[:2].view(2, 2, m + slots)
        self._flat_gap, self._flat_rate, self._shift = self._table[:3]
        self._stalling = False
        self._gap[:, :m] = self._cost
        self._half = m + slots
        self._change = A.new_zeros(m + slots)
        self._correlation_change = self._change[None, :m]
        self._choice = torch.zeros_like(boundary.event)
        self._chosen = boundary.extra[:4, None]
        self._score, self._length = boundary.extra[4:5], boundary.extra[5]
        self._views: dict[int, _Views] = {}

    def _view(self) -> _Views:
        p, m = self.size, self.shape[1]
        if p not in self._views:
            direction = self._change[m : m + p + 1]
            self._views[p] = _Views(
                self._right[:p].T,
                self._columns[:p],
                self._rows[:p],
                self._rows[: p + 1],
                self._rows[p : p + 1],
                direction[:p],
                direction[None, :p],
                direction,
                direction[None],
                self._gap[:, m : m + p],
            )
        return self._views[p]

    def look(self, t: float, tie: bool, least_index: bool) -> Outlook:
        boundary, view = self._boundary, self._view()

        # Equations (11) and (12): x and Ax along the segment, and where it ends.
        self._line = self._inverse.solve(view.right)
        torch.mm(self._line, view.columns, out=boundary.values)
        torch.linalg.vector_norm(self._line[0], out=boundary.scale)
        boundary.search(t, self.tolerance, tie=tie)

        # The direction of d that leaves the other active correlations alone. Both kinds of event
        # go through the same operations, so the host need not know yet which it is.
        event = boundary.event
        cause = view.columns.index_select(1, self._positions.index_select(0, event))
        self._inverse.solve_transposed(cause.T, view.across_row)
        torch.index_select(self._A, 0, self._row_of_event.index_select(0, event), out=view.new_row)
        torch.index_select(self._is_row, 0, event, out=view.direction[self.size :])
        torch.mm(view.direction_row, view.rows_and_new, out=self._correlation_change)
        torch.linalg.vector_norm(view.direction, out=self._length)

        # The gap that closes first along it; among ties, the one with the largest pivot.
        torch.mul(boundary.sides, self._change, out=self._rate)
        score = torch.sub(self._flat_rate, self._length, alpha=self._smallest_pivot)
        if self._stalling:
            closed = self._flat_gap <= 10 * self._least_gap
            score.div_(self._flat_gap.where(~closed, 1e-10 * self._shift).clamp_min_(1e-300))
        else:
            score.div_(self._flat_gap.clamp_min(self._least_gap))
        torch.max(score, 0, keepdim=True, out=(self._score, self._choice))
        torch.index_select(self._table, 1, self._choice, out=self._chosen)

        end, position, side, (gap, rate, shift, choice, best, length) = boundary.read()
        self.event = position, side
        self._step = int(choice), max(gap, 0.0), rate, max(shift, 0.0)
        if end == 0 or best <= 0:
            return Outlook(end, Status.INFEASIBLE if end else Status.CONVERGED)
        self._unstable = max(length, 1.0) > _GROWTH * min(rate, 1.0)
        drifted = side * (position + 1) in self._tight
        return Outlook(end if best > 0 else math.nan, None, self._unstable or drifted)

    def segment(self) -> Segment:
        p = self.size
        # The active rows carry their sides, counted from one so that row zero has a sign too.
        rows = (self.rows[:p] + 1) * self.sides[:p]
        return Segment(self.support[:p].copy(), self._line, rows, self._view().dual.amin(0))

    def pivot(self) -> None:
        n, m = self.shape
        p, view = self.size, self._view()
        (position, side), (choice, gap, rate, shift) = self.event, self._step
        negative, target = divmod(choice, self._half)
        sign = 1 - 2 * negative
        pivot, distance = sign * side * rate, gap / rate
        self._flat_gap.sub_(self._flat_rate, alpha=distance)
        slot, row_slot = position - n, target - m
        self._perturb(gap, shift / rate, slot, p if row_slot < 0 else row_slot)
        if slot < 0 and row_slot < 0:
            self._inverse.grow(view.direction, view.rows[:, target], pivot)
            self._set_column(p, target, sign)
            self._set_row(p, position, side, distance)
            self.size += 1
        elif slot < 0:
            self._inverse.replace_row(row_slot, view.across, pivot)
            self._clear_row(row_slot)
            self._rows[row_slot] = view.new_row
            self._set_row(row_slot, position, side, distance)
        elif row_slot < 0:
            self._inverse.replace_column(slot, view.across, view.rows[:, target], pivot)
            self._clear_column(slot)
            self._set_column(slot, target, sign)
        else:
            self._inverse.shrink(slot, row_slot, view.across, pivot)
            self._shrink(slot, row_slot)
        self.updates += 1
        if self._unstable:
            self.refactorise()

    def _perturb(self, gap: float, distance: float, slot: int, row_slot: int) -> None:
        """The anti-cycling rule: while ``d`` cannot move, follow infinitesimally shifted costs.

        The shifted dual objective rises with every pivot, so no active set comes back. Bland's
        rule has that property too, but wanders far longer on matrices of signs.
        """
        stalled = gap <= 10 * self._least_gap
        if stalled and not self._stalling:
            shifts = np.random.default_rng(self.size).uniform(1, 2, len(self._shift))
            self._shift.copy_(torch.from_numpy(shifts * self._least_gap))
        elif stalled:
            self._shift.sub_(self._flat_rate, alpha=distance)
            slots = self._shift.view(2, -1)[:, self.shape[1] :]
            if slot < 0:
                slots[:, row_slot] = distance
            elif row_slot < self.size:
                slots[:, row_slot] = slots[:, self.size - 1]
        self._stalling = stalled

    def _shrink(self, slot: int, row_slot: int) -> None:
        last = self.size = self.size - 1
        self._clear_column(slot)
        self._clear_row(row_slot)
        if slot != last:
            self._clear_column(last)
            self._set_column(slot, int(self.support[last]), int(self.signs[last]))
        if row_slot != last:
            size = self._gap[:, self.shape[1] + last].amin()
            self._clear_row(last)
            self._rows[row_slot] = self._rows[last]
            self._set_row(row_slot, int(self.rows[last]), int(self.sides[last]), size)

    def _set_column(self, slot: int, column: int, sign: int) -> None:
        self.support[slot], self.signs[slot] = column, sign
        self.signature ^= hash((column, sign > 0, 0))
        self._active_columns[slot] = self._A[:, column]
        self._boundary.require_sign(slot, sign)

    def _clear_column(self, slot: int) -> None:
        column, sign = int(self.support[slot]), int(self.signs[slot])
        self.signature ^= hash((column, sign > 0, 0))
        self._boundary.require_sign(slot, sign, on=False)

    def _set_row(self, slot: int, row: int, side: int, size: Tensor | float) -> None:
        self.rows[slot], self.sides[slot] = row, side
        self.signature ^= hash((row, side > 0, 1))
        self._tight.add(side * (row + 1))
        self._right[slot] = self._targets[side][row]
        self._flat_gap[self._dual_entry(slot, side)] = size

    def _clear_row(self, slot: int) -> None:
        row, side = int(self.rows[slot]), int(self.sides[slot])
        self.signature ^= hash((row, side > 0, 1))
        self._tight.discard(side * (row + 1))
        self._flat_gap[self._dual_entry(slot, side)] = math.inf

    def _dual_entry(self, slot: int, side: int) -> int:
        """A positive entry of ``d`` is stopped on its way down, so it sits in the negative half."""
        return self.shape[1] + slot + self._half * (side > 0)

    def refactorise(self) -> None:
        p, m, view = self.size, self.shape[1], self._view()
        support, signs, rows, sides = torch.as_tensor(
            np.stack([self.support[:p], self.signs[:p], self.rows[:p], self.sides[:p]]),
            device=self._A.device,
        )
        self._inverse.factorise(view.columns.index_select(1, rows))
        dual = self._A.new_empty(1, p)
        self._inverse.solve_transposed(-(signs * self._cost[support])[None], dual)
        plus_minus = self._boundary.plus_minus
        self._gap[:, :m] = self._cost - plus_minus * (dual @ view.rows)
        view.dual.copy_((sides * dual).where(plus_minus * sides < 0, math.inf))
        self.updates = 0
