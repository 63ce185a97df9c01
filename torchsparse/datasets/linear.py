"""The usual benchmark of LISTA and its successors: sparse vectors through a Gaussian matrix."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_count, check_number
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.operators import Matrix
from torchsparse.penalties import L1

__all__ = ["SparseVectors", "sparse_vectors"]


@dataclass(frozen=True, eq=False)
class SparseVectors:
    """A ``matrix`` ``(rows, columns)``, vectors ``x`` ``(batch, columns)`` and their data ``y``."""

    matrix: Tensor
    x: Tensor
    y: Tensor

    def problem(self, penalty: Penalty | None = None) -> Problem:
        """The recovery problem, by default with ``L1(0.1)``."""
        return Problem(Matrix(self.matrix), self.y, L1(0.1) if penalty is None else penalty)


def sparse_vectors(
    batch: int = 100,
    rows: int = 250,
    columns: int = 500,
    *,
    density: float = 0.1,
    noise: float = 0.0,
    matrix: Tensor | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> SparseVectors:
    """Draw ``y = A x + n``, where ``A`` is Gaussian with unit columns.

    Args:
        batch: The number of vectors.
        rows, columns: The shape of ``A``.
        density: The chance that an entry of ``x`` is standard Gaussian and not zero.
        noise: The standard deviation of the Gaussian noise.
        matrix: A real ``A`` to use in place of a random one.
        seed: Gives the same draws on any device and at either precision.

    Example:
        >>> data = sparse_vectors(4)
        >>> data.x.shape, data.y.shape
        (torch.Size([4, 500]), torch.Size([4, 250]))
    """
    if check_number("density", density, allow_zero=True) > 1:
        raise ValueError(f"density must be at most 1, found {density}")
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    if matrix is None:
        drawn = random.normal(size=(check_count("rows", rows), check_count("columns", columns)))
        matrix = torch.from_numpy(drawn / np.linalg.norm(drawn, axis=0))
    matrix = as_constant("matrix", matrix)
    if matrix.ndim != 2 or matrix.is_complex():
        raise ValueError(f"matrix must be real with two axes, found shape {tuple(matrix.shape)}")
    support = random.random((check_count("batch", batch), matrix.shape[1])) < density
    values = np.zeros(support.shape)
    values[support] = random.normal(size=support.sum())
    x, matrix = torch.from_numpy(values).to(device, dtype), matrix.cpu().to(device, dtype)
    y = x @ matrix.mT
    if check_number("noise", noise, allow_zero=True):
        y = y + torch.from_numpy(random.normal(0, noise, y.shape)).to(y)
    return SparseVectors(matrix, x, y)
