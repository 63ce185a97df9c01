"""Regression on a matrix of features, with an intercept and standardised columns."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_data, check_batched
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import cast, energy, ratio
from torchsparse.core.penalty import Penalty, check_penalty, select_rows
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.torch_private import version
from torchsparse.core.runtime.tree import tensors_of
from torchsparse.core.space import Space
from torchsparse.operators import LinearOperator, Matrix, SparseMatrix
from torchsparse.penalties.weighted import Weighted

# A column whose spread is below this many units of rounding of its mean is constant.
_CONSTANT = 16


class Regression(Problem):
    """The problem ``||y - A β - intercept||² + penalty(β)``, whose intercept is not penalised.

    Solve it as any problem. Its unknown is in working units and may end with the intercept, so
    read a solution with :meth:`coefficients` and :meth:`intercept`.

    Args:
        A: ``(m, n)``, dense or sparse. A sparse matrix stays sparse.
        y: ``(batch, m)``. NaN means "not observed".
        penalty: Of the ``n`` coefficients.
        intercept: Fit a constant as well.
        standardize: Penalise ``β_j`` times the standard deviation of its column, so that the
            columns' units do not matter. Without an intercept that is the root mean square.
        bounds: On ``β``, in its own units.
        weights, loss: As for :class:`Problem`.

    Example:
        >>> import torchsparse as ts
        >>> A, y = torch.tensor([[0.0], [1.0], [2.0]]), torch.tensor([[5.0, 7.0, 9.0]])
        >>> problem = Regression(A, y, ts.penalties.L1(4.0))
        >>> x = ts.solve(problem).x
        >>> problem.coefficients(x), problem.intercept(x)
        (tensor([[1.]]), tensor([6.]))
    """

    _arguments: dict[str, Any] | None = None

    def __init__(
        self,
        A: Any,
        y: Tensor,
        penalty: Penalty | None = None,
        *,
        intercept: bool = True,
        standardize: bool = False,
        bounds: Sequence[Tensor | float | None] | None = None,
        weights: Tensor | float | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        arguments = {"A": A, "y": y, "penalty": penalty, "bounds": bounds, "weights": weights}
        arguments |= {"intercept": intercept, "standardize": standardize, "loss": loss}
        matrix, y, penalty = Matrix(A), as_data("y", y), check_penalty(penalty)
        sparse = isinstance(matrix, SparseMatrix)
        if not sparse and matrix.A.ndim != 2:
            raise ValueError(f"A must have shape (m, n), found {tuple(matrix.A.shape)}")
        size = matrix.shape if isinstance(matrix, SparseMatrix) else tuple(matrix.A.shape)
        check_batched("y", y, size[:1])
        given = Problem(matrix, y, penalty, bounds=bounds, weights=weights, loss=loss)
        like = given.start(None)
        rows = given.weighted(torch.ones_like(y.real))
        shares = ratio(rows, rows.sum(1, keepdim=True))
        pooled = ratio(shares.sum(0), shares.sum())
        mean, spread = _moments(matrix, pooled, centred=intercept)
        varies = spread > _CONSTANT * torch.finfo(spread.dtype).eps * mean.abs()
        self._scale = spread.where(varies, 1.0) if standardize else torch.ones_like(spread)
        self._centre = torch.zeros_like(mean) if sparse else mean
        self._matrix, self._given, self._shares = matrix, given.target, shares

        # Under least squares the best intercept is the mean residual, so centring removes it.
        # Dense columns are centred once. Sparse ones cannot be, and get a column of ones.
        centred = intercept and loss is None and not sparse and bool((shares == shares[:1]).all())
        weighted = penalty is None or (isinstance(penalty, Weighted) and not penalty.of_transform)
        self._ones = intercept and not centred and weighted
        self._implied = intercept and not self._ones
        if self._implied and loss is not None:
            raise ValueError(
                f"an intercept with this loss needs a penalty with a weight, found {penalty!r}"
            )
        operator: nn.Module = _scaled(matrix, self._centre, varies / self._scale, self._ones)
        if self._implied:
            y = y - (shares * given.target).sum(1, keepdim=True)
            operator = operator if centred else nn.Sequential(operator, _Centring(shares))
        if (box := given.bounds) is not None:
            bounds = box = box[0] * self._scale, box[1] * self._scale
        if self._ones:
            space = Space({"coefficients": like, "intercept": like[:, :1]})
            bounds = space.bounds({"coefficients": box}, like)
            penalty = space.penalty({"coefficients": penalty}, like)
        super().__init__(operator, y, penalty, bounds=bounds, weights=weights, loss=loss)
        self._arguments, self._versions = arguments, _versions(arguments)

    def _snapshot(self) -> Self:
        self._refresh()
        return super()._snapshot()

    def _refresh(self) -> None:
        """Derive the problem again, if a tensor of its arguments has changed or is in training."""
        if self._frozen or self._arguments is None:
            return
        now = _versions(self._arguments)
        if now is None or now != self._versions:
            vars(self).update(vars(Regression(**self._arguments)))

    def coefficients(self, x: Tensor) -> Tensor:
        """``β`` in the units of ``A``, ``(..., n)``, from a solution or a path of them."""
        return x[..., : len(self._scale)] / cast(self._scale, x)

    def intercept(self, x: Tensor) -> Tensor:
        """The intercept of each item's solution, ``(batch,)``; zero if none is fitted."""
        check_batched("x", x, self.shape)
        coefficients = self.coefficients(x)
        if self._implied:
            return (self._shares * (self._given - self._matrix(coefficients))).sum(1)
        if not self._ones:
            return x.new_zeros(len(x))
        return x[:, -1] - (coefficients * self._centre).sum(1)


def _versions(arguments: dict[str, Any]) -> list[tuple[int, int]] | None:
    """What changes with any tensor of the arguments; None if one requires a gradient."""
    found = [tensor for tensor in tensors_of(arguments) if not tensor.is_inference()]
    return None if any(t.requires_grad for t in found) else [(id(t), version(t)) for t in found]


class _Centring(LinearOperator):
    """Subtracts each item's weighted mean."""

    keeps_shape = True
    shares: Tensor

    def __init__(self, shares: Tensor) -> None:
        super().__init__()
        self.register_buffer("shares", shares)

    def forward(self, x: Tensor) -> Tensor:
        return x - (cast(self.shares, x) * x).sum(1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return y - cast(self.shares, y) * y.sum(1, keepdim=True)

    def select(self, index: Tensor, batch: int) -> Self:
        return variant(self, shares=select_rows(self.shares, index, 2))


def _moments(matrix: Matrix, shares: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    """Each column's mean (or zero) and its root mean square about that, with weighted rows."""
    mean = matrix.adjoint(shares[None])[0].conj() * centred
    if not isinstance(matrix, SparseMatrix):
        return mean, (shares @ energy(cast(matrix.A, shares) - mean)).sqrt()
    rows, columns = matrix.rows.to(shares.device), matrix.columns().to(shares.device)
    stored, zero = shares[rows], torch.zeros_like(mean.real)
    squares = zero.index_add(0, columns, stored * energy(cast(matrix.values, mean) - mean[columns]))
    absent = (1 - zero.index_add(0, columns, stored)).relu()
    absent = absent * (zero.index_add(0, columns, (stored > 0).to(zero)) < (shares > 0).sum())
    return mean, (squares + absent * energy(mean)).sqrt()


def _scaled(matrix: Matrix, centre: Tensor, factors: Tensor, ones: bool) -> Matrix:
    """``(A - centre) · factors``, followed by a column of ones if asked."""
    if not isinstance(matrix, SparseMatrix):
        A = (cast(matrix.A, factors) - centre) * factors
        return Matrix(torch.cat([A, torch.ones_like(A[:, :1])], 1) if ones else A)
    import scipy.sparse

    blocks = [matrix.to_scipy() @ scipy.sparse.diags_array(factors.numpy(force=True))]
    if ones:
        blocks.append(scipy.sparse.csc_array(np.ones((matrix.shape[0], 1), blocks[0].dtype)))
    return Matrix(scipy.sparse.hstack(blocks, format="csc")).to(factors.device)
