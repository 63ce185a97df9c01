"""The inverse of the square active submatrix, kept up to date by rank-one changes."""

import torch
from torch import Tensor


class ActiveInverse:
    """``-M⁻¹`` for ``M = A[rows][:, support]``, the paper's doubly barred block.

    Each change costs ``O(p²)`` for ``p`` active rows. Its rows follow the slots of the support,
    and its columns those of the active rows. In the arguments, ``across`` is ``-hᵀ M⁻¹`` for the
    row ``h`` that causes the change, and ``column`` is the active part of an entering column.
    """

    def __init__(self, capacity: int, like: Tensor) -> None:
        self._store = like.new_empty(capacity, capacity)
        self._work = like.new_empty(capacity)
        self._views: dict[int, tuple[Tensor, Tensor]] = {}
        self._factors: tuple[Tensor, Tensor] | None = None
        self._resize(0)

    def _resize(self, size: int) -> None:
        if size not in self._views:
            self._views[size] = self._store[:size, :size], self._work[:size]
        self.size = size
        self._inverse, self._down = self._views[size]
        self._factors = None

    def factorise(self, transposed: Tensor) -> None:
        """Start afresh from ``Mᵀ``. Until the next change, solves are backward stable."""
        factors, pivots, _ = torch.linalg.lu_factor_ex(-transposed)
        identity = torch.eye(self.size, dtype=factors.dtype, device=factors.device)
        self._inverse.copy_(torch.linalg.lu_solve(factors, pivots, identity).T)
        self._factors = factors, pivots

    def solve(self, right: Tensor) -> Tensor:
        """``-M⁻¹ r`` for each row ``r`` of ``right``."""
        if self._factors is None:
            return torch.nn.functional.linear(right, self._inverse)
        return torch.linalg.lu_solve(*self._factors, right, left=False)

    def solve_transposed(self, row: Tensor, out: Tensor) -> None:
        """``-hᵀ M⁻¹``, with ``row`` and ``out`` of shape ``(1, p)``."""
        if self._factors is None:
            torch.mm(row, self._inverse, out=out)
        else:
            out.copy_(torch.linalg.lu_solve(*self._factors, row.T).T)

    def grow(self, across: Tensor, column: Tensor, pivot: float) -> None:
        """Add a row and a column with the Schur complement ``pivot``; ``across`` ends in a 1."""
        last = self.size
        torch.mv(self._inverse, column, out=self._down)
        self._resize(last + 1)
        self._down[last] = 1
        self._inverse[last] = 0
        self._inverse[:, last] = 0
        self._inverse.addr_(self._down, across, alpha=-1 / pivot)

    def replace_row(self, slot: int, across: Tensor, pivot: float) -> None:
        """Put the new row in a slot; ``pivot`` is ``across[slot]``, and ``across`` is used up."""
        across[slot] = pivot + 1
        self._inverse.addr_(self._inverse[:, slot].clone(), across, alpha=-1 / pivot)
        self._factors = None

    def replace_column(self, slot: int, across: Tensor, column: Tensor, pivot: float) -> None:
        """Put a column in the slot that ``across`` came from; ``pivot`` is ``across · column``."""
        torch.mv(self._inverse, column, out=self._down)
        self._down[slot] = pivot + 1
        self._inverse.addr_(self._down, across, alpha=-1 / pivot)
        self._factors = None

    def shrink(self, column_slot: int, row_slot: int, across: Tensor, pivot: float) -> None:
        """Remove a column and a row, and move the last of each into the freed slots."""
        last = self.size - 1
        self._inverse.addr_(self._inverse[:, row_slot].clone(), across, alpha=-1 / pivot)
        self._inverse[column_slot] = self._inverse[last]
        self._inverse[:, row_slot] = self._inverse[:, last]
        self._resize(last)
