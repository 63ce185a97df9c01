"""An approximate inverse of the covariance of the observed pixels, to precondition with."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchsparse.ocean.grid import Grid
from torchsparse.ocean.prior import Prior

_NEIGHBOURS = 20
_REACH = 2  # neighbours come from this many images on either side
_BLOCK = 4096


def _earlier_neighbours(points: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """For each (image, row, column), the nearest ones before it in the list; -1 fills the rest."""
    found = np.full((len(points), _NEIGHBOURS), -1)
    start = 1
    while start < len(points):
        stop = min(2 * start + 64, len(points))
        # One image away counts as far as the spacing of the points so far, at every level.
        scaled = points[:stop] * (1.5 * math.sqrt(len(points) / stop), 1, 1)
        tree = KDTree(scaled, boxsize=(0, *shape))  # the grid is periodic, time is not
        for first in range(start, stop, _BLOCK):
            own = np.arange(first, min(first + _BLOCK, stop))
            near = tree.query(scaled[own], min(2 * _NEIGHBOURS, stop))[1]
            fit = (near < own[:, None]) & (abs(points[near, 0] - points[own, :1]) <= _REACH)
            best = np.argsort(~fit, axis=1, kind="stable")[:, :_NEIGHBOURS]
            found[own, : best.shape[1]] = np.take_along_axis(np.where(fit, near, -1), best, 1)
        start = stop
    return found


class Whitening:
    """Vecchia's approximation ``C⁻¹ ≈ UᵀU`` for the covariance ``C`` of pixels under a prior.

    The pixels are put in random order. A row of ``U`` subtracts from one pixel its best prediction
    from a few earlier ones, and divides by the error of that prediction. Early pixels lie far
    apart, so large scales are whitened along with small ones, whatever the shape of the gaps.

    Args:
        points: ``(n, 3)`` indices of image, row and column.
        noise: The variance of each pixel's error, ``(n,)``.
        prior: The statistics of the field.
        times: Of the images.
        grid: The grid of the prior.
    """

    def __init__(self, points: Tensor, noise: Tensor, prior: Prior, times: Tensor, grid: Grid):
        order = np.random.default_rng(0).permutation(len(points))
        near = _earlier_neighbours(points.numpy(force=True)[order], grid.shape)
        columns = np.column_stack([np.where(near < 0, -1, order[near]), order])[order.argsort()]
        index = torch.as_tensor(columns, device=points.device)
        own = index[:, -1:]
        self.index = torch.where(index < 0, own, index)

        span = torch.arange(2 * _REACH + 1, device=times.device)
        later = (torch.arange(len(times), device=times.device)[:, None] + span).clamp(
            max=len(times) - 1
        )
        lags, lag = (times[later] - times[:, None]).round(decimals=9).unique(return_inverse=True)
        table = prior.covariance(grid, lags)
        rows = []
        for block, used in zip(self.index.split(_BLOCK), (index >= 0).split(_BLOCK), strict=True):
            image, row, column = (v[:, :, None] for v in points[block].unbind(-1))
            which = lag[image.minimum(image.mT), (image - image.mT).abs()]
            matrix = table[which, row - row.mT, column - column.mT]
            matrix *= used[:, :, None] & used[:, None]
            matrix.diagonal(dim1=1, dim2=2).add_(torch.where(used, noise[block], 1.0))
            last = torch.zeros_like(matrix[..., :1])
            last[:, -1] = 1
            factor = torch.linalg.cholesky(matrix)
            rows.append(torch.linalg.solve_triangular(factor.mT, last, upper=True)[..., 0])
        self.rows = torch.cat(rows).to(noise.dtype)

    def __call__(self, residual: Tensor) -> Tensor:
        """``UᵀU residual``, for a residual of any shape with ``n`` entries."""
        flat, index = residual.flatten(), self.index.flatten()
        white = flat.index_select(0, index).view_as(self.rows).mul_(self.rows).sum(1, keepdim=True)
        spread = torch.zeros_like(flat).scatter_add_(0, index, (self.rows * white).flatten())
        return spread.view_as(residual)
