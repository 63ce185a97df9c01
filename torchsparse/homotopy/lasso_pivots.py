"""One step of the lasso homotopy: a column enters or leaves.

The path is that of ``min ‖b - Ax‖² + (base + t) Σ cost |x|``. A column that depends on the active
ones keeps a constant share of the weight as its correlation, so it never has to enter, and the
active columns stay independent.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.result import Status
from torchsparse.homotopy.boundary import Boundary
from torchsparse.homotopy.follow import Outlook, Segment
from torchsparse.homotopy.inputs import DOUBLE, Precision, Scaled
from torchsparse.homotopy.span import ActiveSpan


class LassoPivots:
    """The active set of the lasso path; see ``follow.Pivoting``.

    With ``misfit``, ``base`` is zero and the path stops where ``‖b - Ax‖²`` has fallen to it.

    Attributes:
        support, signs: The nonzero unknowns, in their first ``size`` entries.
        direction: The slope of ``b - Ax`` in the weight, on the last segment.
        misfits: For each segment, ``‖b - Ax‖²`` is ``misfits[0] + misfits[1] * weight²``.
    """

    def __init__(
        self, scaled: Scaled, b: Tensor, base: float, misfit: float | None, precision: Precision
    ) -> None:
        A = self._A = scaled.matrix
        self.shape = A.shape
        slots = min(A.shape) + 1
        self.updates = self.signature = 0
        self.tolerance, self._precision = precision.slack, precision
        self.support, self.signs = np.zeros((2, slots), dtype=np.int64)
        self.misfits: list[tuple[float, float]] = []
        self._b, self._base, self._goal = b, base, misfit
        self._size_of_b = torch.linalg.vector_norm(b)
        half = scaled.columns / 2
        self._signed_halves = {1: half, -1: -half}
        self._boundary = Boundary(base * half, half, slots, 3)
        self._span = ActiveSpan(slots, A)
        self._pull = A.new_empty(slots)
        # b - Ax and -Aᵀ(b - Ax) as lines in t; a third vector joins the first for one norm.
        self._vectors = A.new_zeros(3, len(A))
        self._residual, self.direction = self._vectors[:2], self._vectors[1]
        self._vectors[0] = b
        self._pressure = -self._residual @ A
        self._correlations = self._boundary.values[:, : A.shape[1]]
        self._column_of_event = torch.arange(self._boundary.size, device=A.device).repeat(2)
        self._column_of_event.clamp_max_(A.shape[1] - 1)
        # Columns whose distance from the span is rounding; they wait until the span shrinks.
        self._dependent: list[int] = []

    @property
    def size(self) -> int:
        """The number of active columns."""
        return self._span.size

    def _coordinates(self, basis: Tensor, mixing: Tensor) -> Tensor:
        """Those of ``Ax`` along the rows of ``basis``, as a line in ``t``: ``(2, len(basis))``."""
        pull = self._pull[: mixing.shape[0]] @ mixing
        return torch.stack([torch.addmv(pull, basis, self._b, beta=-self._base), pull.neg_()])

    def _account(self, basis: Tensor, mixing: Tensor, sign: int) -> None:
        """Update the residual and its correlations for directions that the span gains or loses."""
        coordinates = self._coordinates(basis, mixing)
        self._residual.addmm_(coordinates, basis, alpha=-sign)
        self._pressure.addmm_(coordinates, basis @ self._A, alpha=sign)

    def look(self, t: float, tie: bool, least_index: bool) -> Outlook:
        while (outlook := self._look(t, tie, least_index)) is None:
            self._dependent.append(self._event[0])
        return outlook

    def _look(self, t: float, tie: bool, least_index: bool) -> Outlook | None:
        m, p, span, boundary = self.shape[1], self.size, self._span, self._boundary
        # On the support 2Aᵀ(b - Ax) = weight * cost * sign, so x is affine in the weight.
        coordinates = self._coordinates(span.basis, span.mixing)
        self._line = torch.nn.functional.linear(coordinates, span.mixing)
        self._correlations.copy_(self._pressure)
        boundary.values[:, m : m + p] = self._line
        for column in self._dependent:
            boundary.values[:, column] = 0
        # The data's precision applies to b. A large x only adds the rounding of our own arithmetic.
        size_of_x = torch.linalg.vector_norm(self._line[0])
        share = DOUBLE.slack / self._precision.slack
        torch.add(self._size_of_b, size_of_x, alpha=share, out=boundary.scale)
        boundary.search(t, self.tolerance, tie=tie, order=self._order() if least_index else None)

        # Wasted when a column leaves, but the host then needs only one read.
        entering = self._A.index_select(1, self._column_of_event.index_select(0, boundary.event))
        self._parts = span.split(entering[:, 0])
        self._vectors[2] = self._parts[1]
        torch.linalg.vector_norm(self._vectors, dim=1, out=boundary.extra)

        end, position, side, (least, growth, self._length) = boundary.read()
        # The residual at weight zero is orthogonal to its slope.
        least = math.sqrt(max(least**2 - (self._base * growth) ** 2, 0))
        self._event, self._misfit = (position, side), (least**2, growth**2)
        if self._goal is not None and least**2 + (growth * end) ** 2 <= self._goal:
            weight = math.sqrt(self._goal - least**2) / growth if p else end
            return Outlook(weight, Status.CONVERGED)
        if end == 0:
            room = self._precision.reach * self._size_of_b
            met = self._goal is None or least <= math.sqrt(self._goal) + room
            return Outlook(0.0, Status.CONVERGED if met else Status.INFEASIBLE)
        if position >= m or math.isnan(end):
            return Outlook(end, None)
        # Updated correlations are too rough to say when a nearly dependent column enters.
        doubtful = not self._length > 1e-4
        if not self.updates and not self._length > self._precision.pivot:
            return None
        return Outlook(end, None, doubtful)

    def segment(self) -> Segment:
        self.misfits.append(self._misfit)
        return Segment(self.support[: self.size].copy(), self._line)

    def pivot(self) -> None:
        (position, side), last = self._event, self.size - 1
        slot = position - self.shape[1]
        if slot < 0:
            self._span.append(*self._parts, self._length)
            self._set(last + 1, position, side)
            self._account(self._span.basis[-1:], self._span.mixing[:, -1:], 1)
        else:
            self._account(*self._span.remove(slot), -1)
            self._clear(slot)
            if slot != last:
                self._clear(last)
                self._set(slot, int(self.support[last]), int(self.signs[last]))
            self._dependent.clear()
        self.updates += 1

    def _set(self, slot: int, column: int, sign: int) -> None:
        self.support[slot], self.signs[slot] = column, sign
        self.signature ^= hash((column, sign > 0))
        self._pull[slot] = self._signed_halves[sign][column]
        self._boundary.require_sign(slot, sign)

    def _clear(self, slot: int) -> None:
        column, sign = int(self.support[slot]), int(self.signs[slot])
        self.signature ^= hash((column, sign > 0))
        self._boundary.require_sign(slot, sign, on=False)

    def refactorise(self) -> None:
        support = torch.as_tensor(self.support[: self.size], device=self._A.device)
        self._span.factorise(self._A.index_select(1, support))
        pull = self._pull[: self.size] @ self._span.mixing
        torch.mv(self._span.basis.T, pull, out=self.direction)
        self._vectors[0] = self._span.split(self._b)[1].add_(self.direction, alpha=self._base)
        self._pressure = -self._residual @ self._A
        self.updates = 0

    def _order(self) -> Tensor:
        """Each event's column, whether it would enter or leave."""
        columns = np.concatenate([np.arange(self.shape[1]), self.support])
        return torch.as_tensor(columns, dtype=self._A.dtype, device=self._A.device).repeat(2)
