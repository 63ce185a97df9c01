"""An explicit matrix."""

from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.derivatives.structure import is_sparse
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast, energy
from torchsparse.operators.linear import LinearMap, LinearOperator, as_items


class Matrix(LinearOperator):
    """``A x``, from ``(batch, n)`` to ``(batch, m)``.

    Args:
        A: ``(m, n)``, or ``(batch, m, n)`` for a matrix per item. A parameter can be trained.
            A SciPy or torch sparse matrix stays sparse, in a :class:`SparseMatrix`.

    Example:
        >>> Matrix([[1.0, 2.0]])(torch.tensor([[3.0, 4.0]]))
        tensor([[11.]])
    """

    A: Tensor
    input_shape: tuple[int, ...]

    def __new__(cls, A: Any = None, *args: Any, **kwargs: Any) -> Self:
        if cls is Matrix and is_sparse(A):
            from torchsparse.operators.sparse import SparseMatrix

            return super().__new__(SparseMatrix)  # type: ignore[return-value]
        return super().__new__(cls)

    def __init__(self, A: Tensor) -> None:
        super().__init__()
        if is_sparse(A):
            raise TypeError(f"{type(self).__name__} needs a dense A; subclass SparseMatrix")
        A = as_constant("A", A)
        if A.ndim not in (2, 3) or A.numel() == 0:
            raise ValueError(f"A must have shape (m, n) or (batch, m, n), found {tuple(A.shape)}")
        store(self, "A", A)
        self.input_shape = (A.shape[-1],)

    def forward(self, x: Tensor) -> Tensor:
        return _multiply(as_items("x", x, self.input_shape)[:, None], self.A.mT)[:, 0]

    def adjoint(self, y: Tensor) -> Tensor:
        return _multiply(as_items("y", y, (self.A.shape[-2],))[:, None], self.A.conj())[:, 0]

    def linearize(self, x: Tensor) -> Linearization:
        return _MatrixMap(self, x)

    def select(self, index: Tensor, batch: int) -> Self:
        return self if self.A.ndim == 2 else variant(self, A=self.A[index.to(self.A.device)])


def _multiply(rows: Tensor, matrix: Tensor) -> Tensor:
    """``(batch, k, a)`` rows times ``(a, b)`` or ``(batch, a, b)``."""
    if matrix.ndim == 3 and len(matrix) != len(rows):
        raise ValueError(f"A holds {len(matrix)} matrices and the batch has {len(rows)} items")
    matrix = cast(matrix, rows)
    dtype = torch.promote_types(rows.dtype, matrix.dtype)
    rows, matrix = rows.to(dtype), matrix.to(dtype)
    if matrix.ndim == 3:
        return rows @ matrix
    return (rows.flatten(0, 1) @ matrix).unflatten(0, rows.shape[:2])


class _MatrixMap(LinearMap):
    def __init__(self, operator: Matrix, x: Tensor) -> None:
        super().__init__(operator, x)
        self._matrix = cast(operator.A, x)

    def jvp_many(self, v: Tensor) -> Tensor:
        return _multiply(v.flatten(2), self._matrix.mT)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self._as_input(_multiply(w, self._matrix.conj()), w.shape[:2])

    def columns(self, index: Tensor) -> Tensor:
        if self._matrix.ndim == 3:
            found = self._matrix.mT.take_along_dim(index[..., None], 1)
        else:
            found = self._matrix.mT.index_select(0, index.flatten()).unflatten(0, index.shape)
        return found.to(torch.promote_types(found.dtype, self.x.dtype))

    def column_energy(self, weights: Tensor) -> Tensor:
        squares = energy(self._matrix)
        return _multiply(weights[:, None], squares).reshape(self.x.shape)

    def matrix(self) -> Tensor:
        if self.x.is_complex() or self._matrix.is_complex():
            return super().matrix()
        return self._matrix.expand(len(self.x), -1, -1)
