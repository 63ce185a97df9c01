"""An orthonormal basis of the active columns, updated as they come and go."""

import torch
from torch import Tensor


class ActiveSpan:
    """``Q`` with orthonormal rows and a square ``W`` such that ``A[:, support] = (W⁻¹ᵀ Q)ᵀ``.

    It is a QR factorisation with ``W = R⁻¹``, except that ``W`` need not stay triangular. A column
    can then leave by one reflection, where ``R`` would need a sequence of rotations, and no step
    squares the condition number as the Gram matrix would.
    """

    def __init__(self, capacity: int, like: Tensor) -> None:
        self._basis = like.new_empty(capacity, len(like))
        self._mixing = like.new_empty(capacity, capacity)
        self._resize(0)

    def _resize(self, size: int) -> None:
        self.size = size
        self.basis, self.mixing = self._basis[:size], self._mixing[:size, :size]

    def factorise(self, columns: Tensor) -> None:
        """Start afresh from the ``(n, p)`` active columns."""
        q, r = torch.linalg.qr(columns)
        identity = torch.eye(self.size, dtype=r.dtype, device=r.device)
        self.basis.copy_(q.T)
        self.mixing.copy_(torch.linalg.solve_triangular(r, identity, upper=True))

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """A vector's coordinates in the basis, and its part outside the span."""
        inside = self.basis @ vector
        outside = torch.addmv(vector, self.basis.T, inside, alpha=-1)
        # A second pass of Gram-Schmidt removes what cancellation left of the span.
        again = self.basis @ outside
        return inside.add_(again), outside.addmv_(self.basis.T, again, alpha=-1)

    def append(self, inside: Tensor, outside: Tensor, length: float) -> None:
        """Add the column that :meth:`split` took apart; ``length`` is that of ``outside``."""
        last = self.size
        self._mixing[:last, last] = (self.mixing @ inside).div_(-length)
        self._resize(last + 1)
        self.mixing[last] = 0
        self.mixing[last, last] = 1 / length
        torch.div(outside, length, out=self.basis[last])

    def remove(self, slot: int) -> tuple[Tensor, Tensor]:
        """Remove a column, and move the last one into its slot.

        Returns:
            The direction that the span lost, and its coefficients on the columns as they were.
        """
        last = self.size - 1
        # Row `slot` of W is the direction that only this column spans. Reflect it to the end.
        normal = self.mixing[slot].clone()
        normal[last] += torch.linalg.vector_norm(normal).copysign(normal[last])
        normal /= torch.linalg.vector_norm(normal)
        self.basis.addr_(normal, normal @ self.basis, alpha=-2)
        self.mixing.addr_(self.mixing @ normal, normal, alpha=-2)
        lost = self.basis[last:], self.mixing[:, last:]
        self.mixing[slot, :last] = self.mixing[last, :last]
        self._resize(last)
        return lost
