"""A covariance given as a matrix."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_memory
from torchsparse.core.covariance import Covariance, Factor
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast, standard_normal
from torchsparse.core.numerics.linalg import cholesky
from torchsparse.core.runtime.devices import widened

_ASYMMETRY = 1e-4  # in correlation; a matrix computed in float32 may have this much


class Dense(Covariance):
    """A full matrix, over the last axes of the data that hold ``n`` values together.

    Args:
        matrix: Positive semidefinite, ``(n, n)``, or ``(batch, n, n)`` for one matrix per item.
            A singular one multiplies and samples, and refuses whatever needs its inverse.

    Example:
        >>> Dense([[4.0, 2.0], [2.0, 2.0]]).whiten(torch.tensor([[2.0, 2.0]]))
        tensor([[1., 1.]])
    """

    matrix: Tensor
    _was_singular = False

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        matrix = as_constant("matrix", matrix)
        if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2] or not matrix.numel():
            raise ValueError(
                f"matrix must have shape (n, n) or (batch, n, n), found {tuple(matrix.shape)}"
            )
        values = matrix.detach()
        deviations = values.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        allowed = _ASYMMETRY * deviations[..., None] * deviations[..., None, :]
        if ((values - values.mH).abs() > allowed).any():
            raise ValueError("matrix must be symmetric; give the covariance, not a factor of it")
        self._was_singular = bool(cholesky(values)[1].any())
        if self._was_singular and _correlation_modes(values)[1].min() < -_ASYMMETRY:
            raise ValueError(
                "matrix must be positive definite or semidefinite, and has a negative eigenvalue"
            )
        store(self, "matrix", matrix)
        self.shape = (matrix.shape[-1],)

    def _arranged(self, matrix: Tensor, like: Tensor) -> Tensor:
        """``matrix``, with axes that broadcast against those of ``like`` before the vectors."""
        if matrix.ndim == 2:
            return matrix
        if len(matrix) not in (1, len(like)):
            raise ValueError(
                f"the covariance holds {len(matrix)} matrices and the batch has {len(like)} items"
            )
        between = like.ndim - self._trailing_axes(like) - 1
        return matrix.reshape(len(matrix), *[1] * between, *matrix.shape[1:])

    def _times(self, matrix: Tensor, v: Tensor) -> Tensor:
        matrix = cast(self._arranged(matrix, v), v)
        dtype = torch.promote_types(matrix.dtype, v.dtype)
        rows = v.flatten(-self._trailing_axes(v))[..., None, :]
        return (rows.to(dtype) @ matrix.mT.to(dtype)).reshape(v.shape)

    def _is_singular(self) -> bool:
        # Finding out waits for the device. A matrix that training has made singular gives NaN.
        return self._was_singular and bool(cholesky(self.matrix.detach())[1].any())

    def forward(self, v: Tensor) -> Tensor:
        # Averaging keeps the symmetry while the matrix is trained.
        return self._times((self.matrix + self.matrix.mH) / 2, v)

    def sample_like(self, like: Tensor, generator: torch.Generator) -> Tensor:
        if not self._is_singular():
            return super().sample_like(like, generator)
        deviations, values, vectors = _correlation_modes(self.matrix)
        rounding = values.shape[-1] * torch.finfo(self.matrix.dtype).eps
        root = deviations * vectors * values.where(values > rounding, 0).sqrt()[..., None, :]
        return self._times(root, standard_normal(like, generator))

    def factor(self, like: Tensor, observed: Tensor | None = None) -> Factor:
        if self._is_singular():
            raise ValueError(
                "matrix must be positive definite to be inverted; add a small variance to its "
                "diagonal"
            )
        matrix = self._arranged(self.matrix, like)
        return CholeskyFactor(matrix, like, self._trailing_axes(like), observed)

    def select(self, index: Tensor, ndim: int) -> Self:
        if self.matrix.ndim == 2 or len(self.matrix) == 1:
            return self
        return variant(self, matrix=self.matrix[index.to(self.matrix.device)])


def _correlation_modes(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The standard deviations as a column, and the correlations' eigenvalues and eigenvectors."""
    matrix = widened(matrix)
    deviations = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()[..., None]
    units = deviations.where(deviations > 0, 1)
    values, vectors = torch.linalg.eigh(matrix / units / units.mT)
    return deviations, values, vectors


class CholeskyFactor(Factor):
    """The lower triangular root of ``matrix``, which acts on the last ``axes`` of ``like``."""

    def __init__(self, matrix: Tensor, like: Tensor, axes: int, observed: Tensor | None) -> None:
        self._axes = axes
        self._observed = None
        if torch.finfo(matrix.dtype).bits < torch.finfo(like.dtype).bits:
            matrix = cast(matrix, like)
        if observed is not None:
            # The marginal of what is observed, with unit variances standing in for the rest.
            seen = self._observed = observed.expand(like.shape).flatten(-axes)
            remedy = "use a Diagonal covariance, or solve fewer items at a time"
            size = 24 * seen.numel() * seen.shape[-1]
            check_memory("correlated noise with missing values", size, remedy, like.device)
            seen = seen.to(matrix.device)
            matrix = matrix * (seen[..., None] & seen[..., None, :]) + (~seen).diag_embed()
        lower, failed = cholesky(matrix)
        lower = cast(lower.masked_fill(failed[..., None, None], torch.nan), like)
        self._lower = lower.to(torch.promote_types(lower.dtype, like.dtype))

    def _on_rows(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        """Apply a product from the right to each vector, written as a row."""
        rows = v.flatten(-self._axes)
        if self._observed is not None:
            rows = rows.where(self._observed, 0.0)
        rows = rows.reshape(-1, rows.shape[-1]) if self._lower.ndim == 2 else rows[..., None, :]
        return function(rows).reshape(v.shape)

    def whiten(self, v: Tensor) -> Tensor:
        solve, upper = torch.linalg.solve_triangular, self._lower.mT
        return self._on_rows(lambda rows: solve(upper, rows, upper=True, left=False), v)

    def whiten_adjoint(self, w: Tensor) -> Tensor:
        solve, lower = torch.linalg.solve_triangular, self._lower.conj()
        return self._on_rows(lambda rows: solve(lower, rows, upper=False, left=False), w)

    def color(self, w: Tensor) -> Tensor:
        return self._on_rows(lambda rows: rows @ self._lower.mT, w)

    def color_adjoint(self, v: Tensor) -> Tensor:
        return self._on_rows(lambda rows: rows @ self._lower.conj(), v)
