"""A sparse approximate inverse of a covariance at scattered points, to precondition with."""

import copy
import math
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from torchsparse.core.numerics.linalg import cholesky

_CHUNK = 256  # rows at a time, so that their blocks stay in the cache


class Vecchia:
    """Vecchia's approximation ``C⁻¹ ≈ UᵀU``. Calling it on ``(batch, n)`` multiplies by ``UᵀU``.

    The ``n`` points are put in some order. Row ``i`` of ``U`` subtracts from point ``i`` its best
    prediction from a few earlier points, and divides by the error of that prediction. If early
    points lie far apart, large scales are whitened along with small ones, and conjugate gradients
    need about the same few steps whatever the number of points and the shape of the gaps.

    Args:
        blocks: From ``(rows, m)`` indices of points to the ``(rows, m, m)`` blocks of ``C``.
        neighbours: ``(n, m - 1)``: for each point, some earlier ones; -1 fills the rest.

    Example:
        A Markov chain needs one neighbour:

        >>> chain = 0.5 ** (torch.arange(3.0)[:, None] - torch.arange(3.0)).abs()
        >>> blocks = lambda index: chain[index[:, :, None], index[:, None]]
        >>> inverse = Vecchia(blocks, torch.tensor([[-1], [0], [1]]))
        >>> torch.allclose(inverse(chain), torch.eye(3), atol=1e-6)
        True
    """

    def __init__(self, blocks: Callable[[Tensor], Tensor], neighbours: Tensor) -> None:
        own = torch.arange(len(neighbours), device=neighbours.device)
        self._blocks, self._points = blocks, own
        index = torch.cat([neighbours, own[:, None]], 1)
        self._store(index, self._rows(index))

    def _rows(self, index: Tensor) -> Tensor:
        """The entries of ``U``: the last row of the inverse Cholesky factor of each block."""
        rows = []
        for chunk in index.split(_CHUNK):
            used = chunk >= 0
            matrix = self._blocks(self._points[chunk]) * (used[:, :, None] & used[:, None])
            matrix.diagonal(dim1=1, dim2=2).add_(~used)
            factor, failed = cholesky(matrix)
            last = torch.zeros_like(matrix[..., :1])
            last[:, -1] = 1
            row = torch.linalg.solve_triangular(factor.mT, last, upper=True)
            # Where rounding leaves a block singular, the point is predicted from nothing.
            rows.append(row.where(~failed[:, None, None], last * matrix[:, -1:, -1:].rsqrt()))
        # Single precision is enough for a preconditioner.
        return torch.cat(rows)[..., 0].detach().float()

    def _store(self, index: Tensor, rows: Tensor) -> None:
        self._index, self._values, self._columns = index, rows, index.clamp(min=0).int()
        self._matrix = None
        if rows.device.type == "cpu":  # SciPy's sparse products are several times faster there
            starts = np.arange(0, rows.numel() + 1, rows.shape[1], dtype=np.int32)
            entries = rows.flatten().numpy(), self._columns.flatten().numpy(), starts
            self._matrix = csr_array(entries, shape=(len(rows), len(rows)))

    def __call__(self, v: Tensor) -> Tensor:
        """``UᵀU v``, in the precision of ``v``."""
        if self._matrix is not None and not v.requires_grad:
            product = self._matrix.T @ (self._matrix @ v.float().numpy().T)
            return torch.from_numpy(product.T).to(v.dtype).contiguous()
        white = (v[:, self._columns] * self._values).sum(2, keepdim=True)
        spread = (white * self._values).flatten(1)
        return torch.zeros_like(v).index_add(1, self._columns.flatten(), spread)

    def diagonal(self) -> Tensor:
        """That of ``UᵀU``: the precision of each point given all the others, ``(n,)``."""
        zero = self._values.new_zeros(len(self._values))
        return zero.index_add(0, self._columns.flatten(), self._values.flatten().square())

    def restricted(self, keep: Tensor) -> Self:
        """The same for the points of an ``(n,)`` mask. Only rows that lose a neighbour are new."""
        if keep.all():
            return self
        other, before = copy.copy(self), self._index[keep]
        other._points = self._points[keep]
        index = (keep.cumsum(0) - 1)[before].where(keep[before] & (before >= 0), -1)
        rows, changed = self._values[keep], ((index < 0) & (before >= 0)).any(1)
        if changed.any():
            rows[changed] = other._rows(index[changed])
        other._store(index, rows)
        return other


def earlier_neighbours(
    points: np.ndarray, shape: tuple[int, ...], count: int, reach: int, step: float
) -> np.ndarray:
    """``(n, count)`` neighbours for :class:`Vecchia`, of pixels in a sequence of periodic images.

    The order is random, with pixels that have few others near them first.

    Args:
        points: ``(n, 3)`` indices of image, row and column.
        shape: Of one image.
        count: The most neighbours of a pixel.
        reach: They come from at most this many images before or after it.
        step: One image away counts as this many pixels, and as more while the points lie thin.
    """
    cells = np.ravel_multi_index((points // (1, 8, 8)).T, (points[:, 0].max() + 1, *shape))
    _, cell, crowd = np.unique(cells, return_inverse=True, return_counts=True)
    order = np.argsort(np.random.default_rng(0).random(len(points)) * crowd[cell])
    points, found = points[order], np.full((len(points), count), -1)
    start = 1
    while start < len(points):
        stop = min(max(5 * start // 4, 3 * count // 2 + 1, start + 1), len(points))
        scaled = points[:stop] * (step * math.sqrt(len(points) / stop), 1, 1)
        tree = KDTree(scaled, boxsize=(0, *shape), balanced_tree=False)
        # Queries in the order of the pixels meet the same branches of the tree in a row.
        own = start + np.argsort(order[start:stop])
        near = tree.query(scaled[own], min(3 * count // 2 + 1, stop))[1]
        fit = (near < own[:, None]) & (abs(points[near, 0] - points[own, :1]) <= reach)
        best = np.argsort(~fit, axis=1, kind="stable")[:, :count]
        found[own, : best.shape[1]] = np.take_along_axis(np.where(fit, order[near], -1), best, 1)
        start = stop
    return found[order.argsort()]
