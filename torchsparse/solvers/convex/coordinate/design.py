"""A problem as NumPy arrays: one matrix, and the items that share it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import as_real
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.operators import Matrix, SparseMatrix
from torchsparse.penalties import L1, L2
from torchsparse.solvers.precision import in_double

#: The most columns of a Gram matrix, which then takes 128 MB.
MOST_COLUMNS = 4096
# A sparse matrix of at most this many entries is faster as a dense one.
_DENSE_ENTRIES = 2**18
# Once this share of the columns is wanted, all are taken, and none has to be copied.
_NEARLY_ALL = 0.7
# Copying the columns in use beats a pass over all while they are at most this share.
_FEW = 0.2


def column_energy(A: Any) -> np.ndarray:
    """The squared norm of each column of a dense or compressed-column matrix."""
    if isinstance(A, np.ndarray):
        return np.einsum("ij,ij->j", A, A)
    energy, filled = np.zeros(A.shape[1]), np.flatnonzero(np.diff(A.indptr))
    energy[filled] = np.add.reduceat(A.data**2, A.indptr[filled])
    return energy


class Design:
    """A dense or compressed-column matrix, and the Gram matrix of a growing working set.

    ``ridge`` is added to the diagonal of that matrix.
    """

    def __init__(self, matrix: Any, ridge: np.ndarray | None) -> None:
        self.matrix, self.ridge = matrix, ridge
        self.sparse = not isinstance(matrix, np.ndarray)
        self.clear()

    def clear(self) -> None:
        """Empty the working set."""
        self.index = np.empty(0, np.int64)
        self.held = np.zeros(self.matrix.shape[1], bool)
        self.gram = np.empty((0, 0))
        self._blocks: list[Any] = []  # the working set's columns, transposed

    @property
    def complete(self) -> bool:
        """Whether the working set has every column."""
        return len(self.index) == len(self.held)

    @cached_property
    def norms(self) -> np.ndarray:
        """The norm of each column, ridge included."""
        energy = column_energy(self.matrix)
        return np.sqrt(energy if self.ridge is None else energy + self.ridge)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T  # SciPy checks the indices at each transposition

    def correlation(self, residual: np.ndarray) -> np.ndarray:
        """``Aᵀ residual`` for each row."""
        found = (self._transposed @ residual.T).T if self.sparse else residual @ self.matrix
        return np.ascontiguousarray(found)

    def extend(self, new: np.ndarray) -> None:
        """Add columns that are not in the working set yet."""
        old, count = len(self.index), len(self.held)
        if old + len(new) >= _NEARLY_ALL * count and count <= MOST_COLUMNS:
            self.clear()
            old, new, block = 0, np.arange(count), self.matrix.T
        elif self.sparse or not self.matrix.flags.c_contiguous:
            block = self.matrix.T[new]
        else:
            block = self.matrix.take(new, 1).T
        gram = self._products(block, block)
        if self.ridge is not None:
            gram[np.diag_indices(len(new))] += self.ridge[new]
        if old:
            corner, gram = gram, np.empty((old + len(new),) * 2)
            gram[:old, :old], gram[old:, old:] = self.gram, corner
            gram[old:, :old] = np.hstack([self._products(block, other) for other in self._blocks])
            gram[:old, old:] = gram[old:, :old].T
        self.gram, self.index = gram, np.concatenate([self.index, new])
        self.held[new] = True
        self._blocks.append(block)

    def _products(self, a: Any, b: Any) -> np.ndarray:
        return (a @ b.T).toarray(order="C") if self.sparse else a @ b.T

    def residual(self, data: np.ndarray, x: np.ndarray, within: bool) -> np.ndarray:
        """``data - A x`` for each row; ``within`` says that ``x`` is zero off the working set."""
        if self.complete or not within:
            used = np.flatnonzero(x.any(0))
            if not len(used):
                return data + np.zeros((len(x), 1))
            if len(used) > _FEW * len(self.held):
                return data - x @ self.matrix.T
            return data - x[:, used] @ self.matrix.T[used]
        residual, start = data + np.zeros((len(x), 1)), 0
        for block in self._blocks:
            residual -= x[:, self.index[start : start + block.shape[0]]] @ block
            start += block.shape[0]
        return residual


@dataclass(frozen=True)
class Group:
    """Items that minimise ``||data - A x||² + Σ ridge x² + 2 Σ half |x|`` with one design.

    Each array has a row for each of the ``items``, or one for all. ``data`` and the design are
    multiplied by ``roots``, the square roots of the weights, and keep the ``observed`` rows only.
    """

    items: slice
    design: Design
    data: np.ndarray
    half: np.ndarray
    low: np.ndarray
    high: np.ndarray
    observed: np.ndarray | slice
    roots: np.ndarray | float
    dtype: type  # of the answer

    @property
    def underdetermined(self) -> bool:
        """Whether there are fewer rows than columns, and nothing else to settle the answer."""
        rows, columns = self.design.matrix.shape
        if rows >= columns or self.design.ridge is not None or np.count_nonzero(self.half):
            return False
        return bool(np.isinf(self.low).all() and np.isinf(self.high).all())

    def part(self, rows: slice) -> Self:
        """The group of some of its items."""
        arrays = {name: getattr(self, name) for name in ("data", "half", "low", "high")}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if len(a) > 1})


def has_matrix(problem: Problem) -> bool:
    """Whether the whole smooth part is one real matrix that the operator holds."""
    operator = problem.operator
    if not problem.simple or problem.y.is_complex():
        return False
    if is_plain(operator, Matrix):
        return not operator.A.is_complex()
    return is_plain(operator, SparseMatrix) and not operator.values.is_complex()


def is_stack(operator: object) -> bool:
    """Whether it is a dense ``Matrix`` with one matrix for each item."""
    return is_plain(operator, Matrix) and operator.A.ndim == 3


def per_entry(constant: Any, x: Tensor) -> np.ndarray:
    """A constant that broadcasts against ``x``, as ``(1 or batch, entries)`` doubles."""
    rows = 1
    values: Any = constant
    if not isinstance(constant, float):
        values = constant.numpy(force=True) if constant.ndim else constant.item()
        rows = len(values) if constant.ndim == x.ndim else 1
    full = np.empty((rows, *x.shape[1:]))
    full[:] = values
    return full.reshape(rows, -1)


def groups(problem: Problem, x: Tensor) -> Iterator[Group]:
    """The whole batch if its items share matrix, weights and ridge; otherwise each item alone."""
    matrices, data, weights = _least_squares(problem, x)
    penalty, (low, high) = problem.penalty, problem.bounds or (-np.inf, np.inf)
    half = per_entry(penalty.weight if isinstance(penalty, L1) else 0.0, x)
    half /= 2
    ridge = per_entry(penalty.weight, x) if isinstance(penalty, L2) else [None]
    parts = [_merged(part) for part in (matrices, weights, ridge)]
    shared = max(map(len, parts)) == 1
    constants = data, half, per_entry(low, x), per_entry(high, x)
    for i in range(1 if shared else x.shape[0]):
        items = slice(None) if shared else slice(i, i + 1)
        matrix, weight, own_ridge = (part[i % len(part)] for part in parts)
        b, *rest = (a if len(a) == 1 else a[items] for a in constants)
        observed: Any = slice(None)
        roots: Any = 1.0
        if weight is not None:
            observed = np.flatnonzero(weight)
            roots = np.sqrt(weight[observed])
            b, matrix = b[:, observed] * roots, matrix[observed] * roots[:, None]
            matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsc()
        dtype = np.float64 if x.dtype == torch.float64 else np.float32
        design = Design(matrix, own_ridge)
        yield Group(items, design, b, rest[0], rest[1], rest[2], observed, roots, dtype)


def _merged(rows: Any) -> Any:
    """One row in place of many equal ones."""
    return rows[:1] if len(rows) > 1 and all((row == rows[0]).all() for row in rows[1:]) else rows


def _doubles(tensor: Tensor) -> np.ndarray:
    # Forcing takes four calls into torch, and is seldom needed.
    forced = tensor.requires_grad or not tensor.is_cpu or tensor.is_neg()
    return tensor.numpy(force=forced).astype(np.float64, copy=False)


def _least_squares(problem: Problem, x: Tensor) -> tuple[Any, np.ndarray, Any]:
    """The matrices, the data and the weights of the smooth part; None stands for unit weights."""
    operator: Any = problem.operator
    if not has_matrix(problem):
        wide = in_double(problem, x) or problem
        origin = clip(torch.zeros_like(x, dtype=wide.y.dtype.to_real()), wide.bounds)
        local = wide.linearize(origin)
        curvature, matrix = wide.curvature(local.value), local.matrix()
        data = as_real(-wide.slope(local.value) / curvature.where(curvature > 0, 1.0))
        if wide.bounds is not None:
            data = data + (matrix @ origin.flatten(1)[..., None])[..., 0]
        weights = curvature.flatten(1).repeat_interleave(1 + local.value.is_complex(), 1) / 2
        return _doubles(matrix), _doubles(data), _doubles(weights)
    if isinstance(operator, SparseMatrix):
        matrix = operator.to_scipy().astype(np.float64, copy=False)
        small = operator.shape[0] * operator.shape[1] <= _DENSE_ENTRIES
        matrices: Any = [matrix.toarray() if small else matrix]
    else:
        dense = _doubles(operator.A)
        matrices = [dense] if dense.ndim == 2 else dense
    rows, columns = matrices[0].shape
    fits = problem.y.shape[1:] == (rows,) and x.shape[1:] == (columns,)
    if not fits or len(matrices) not in (1, x.shape[0]):
        problem.cost(problem.predict(x))  # names what does not match, if anything
    given = problem.data_weights
    return (
        matrices,
        _doubles(problem.target),
        [None] if given is None else per_entry(given, problem.y),
    )
