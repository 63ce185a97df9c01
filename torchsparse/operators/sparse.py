"""A sparse matrix."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_constant
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.derivatives.structure import is_sparse
from torchsparse.core.modules import store
from torchsparse.core.numerics.batch import cast, energy
from torchsparse.operators.linear import LinearMap, LinearOperator, as_items, on_host
from torchsparse.operators.matrix import Matrix

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class SparseMatrix(Matrix):
    """``A x`` in time and memory proportional to the nonzeros. ``Matrix(A)`` gives one.

    Args:
        A: ``(m, n)``, in any sparse format of SciPy or torch. Repeated entries add up. If it is
            a parameter, its nonzeros become the parameter ``values``.

    Example:
        >>> Matrix(torch.tensor([[0.0, 2.0]]).to_sparse())(torch.tensor([[3.0, 4.0]]))
        tensor([[8.]])
    """

    # Compressed columns: column j has `values[k]` in `rows[k]` for starts[j] ≤ k < starts[j + 1].
    values: Tensor
    rows: Tensor
    starts: Tensor

    def __init__(self, A: Any) -> None:
        LinearOperator.__init__(self)
        if not is_sparse(A):
            raise TypeError(f"A must be sparse, found {type(A).__name__}; use Matrix(A)")
        if A.ndim != 2 or 0 in A.shape or (isinstance(A, Tensor) and A.dense_dim()):
            raise ValueError(f"a sparse A must have two sparse axes, found shape {tuple(A.shape)}")
        self.shape = int(A.shape[0]), int(A.shape[1])
        self.input_shape = self.shape[1:]
        values, rows, starts = (_from_torch if isinstance(A, Tensor) else _from_scipy)(A)
        values = as_constant("A", values)
        store(self, "values", nn.Parameter(values) if isinstance(A, nn.Parameter) else values)
        small = max(*self.shape, len(values)) <= torch.iinfo(torch.int32).max
        self.register_buffer("rows", rows.to(torch.int32 if small else torch.int64))
        self.register_buffer("starts", starts.to(self.rows.dtype))

    @property
    def A(self) -> Tensor:  # type: ignore[override]
        """The matrix as a torch sparse tensor."""
        indices = torch.stack([self.rows, self.columns()]).long()
        return torch.sparse_coo_tensor(
            indices, self.values, self.shape, device=indices.device, check_invariants=False
        ).coalesce()

    def to_scipy(self) -> "csc_array":
        """The matrix in compressed columns. On the CPU it shares this module's memory."""
        return self._compressed(self.values)

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self.values, as_items("x", x, self.input_shape), transpose=False)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_items("y", y, self.shape[:1])
        return self._product(self.values, y.conj(), transpose=True).conj().resolve_conj()

    def linearize(self, x: Tensor) -> Linearization:
        return _SparseMap(self, x)

    def _is_shared(self, batch: int) -> bool:
        return True

    def extra_repr(self) -> str:
        return f"shape={self.shape}, nonzeros={len(self.values)}"

    def _compressed(self, values: Tensor) -> "csc_array":
        from scipy.sparse import csc_array

        parts = tuple(part.numpy(force=True) for part in (values, self.rows, self.starts))
        return csc_array(parts, shape=self.shape)

    def columns(self) -> Tensor:
        """The column of each of the ``values``."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.rows))

    def _product(self, values: Tensor, x: Tensor, transpose: bool) -> Tensor:
        """The matrix with these ``values``, or its transpose, times each row of ``x``."""
        values = cast(values, x)
        if (array := on_host(x, values)) is not None:
            matrix = self._compressed(values)
            image = (matrix.T if transpose else matrix) @ array.T
            return torch.from_numpy(np.ascontiguousarray(image.T))
        # Unlike torch's sparse products, this has derivatives of every order on every device.
        source, target = self.columns().to(x.device), self.rows.to(x.device)
        if transpose:
            source, target = target, source
        products = x.index_select(1, source) * values
        return products.new_zeros(len(x), self.shape[transpose]).index_add(
            1, target.long(), products
        )


def _from_scipy(A: Any) -> tuple[Tensor, Tensor, Tensor]:
    dtype = A.dtype.newbyteorder("=") if A.dtype.kind in "fc" else np.float64
    own = A.astype(dtype, copy=False).tocsc(copy=True)
    if not (A.format == "csc" and A.has_canonical_format):  # a copy forgets that it is
        own.sum_duplicates()
    return torch.from_numpy(own.data), torch.from_numpy(own.indices), torch.from_numpy(own.indptr)


def _from_torch(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    by_column = A.to_sparse_coo().t().coalesce()
    columns, rows = by_column.indices()
    starts = torch.searchsorted(columns, torch.arange(A.shape[1] + 1, device=A.device))
    return by_column.values(), rows, starts


class _SparseMap(LinearMap):
    _operator: SparseMatrix

    def columns(self, index: Tensor) -> Tensor:
        if self.x.device.type != "cpu":
            return super().columns(index)
        chosen = self._operator.to_scipy()[:, index.flatten().numpy()]
        found = cast(torch.from_numpy(chosen.T.toarray()), self.x).unflatten(0, index.shape)
        return found.to(torch.promote_types(found.dtype, self.x.dtype))

    def column_energy(self, weights: Tensor) -> Tensor:
        squares = energy(self._operator.values)
        return self._operator._product(squares, weights, transpose=True).reshape(self.x.shape)
