"""A data module for sparse phase retrieval."""

from typing import Any

import torch
from torch import nn

from torchsparse.core.checks import check_number
from torchsparse.core.problem import Problem
from torchsparse.datasets.linear import sparse_vectors
from torchsparse.learned.data.base import InverseData
from torchsparse.learned.training.estimator import Batch
from torchsparse.operators import Matrix, Modulus
from torchsparse.penalties import L1
from torchsparse.solvers.search.curvature import departure


class MagnitudeData(InverseData):
    """Sparse Gaussian vectors seen as ``|A x|``, with the spectral start of each as ``x0``.

    The start comes from the data alone, so its sign is arbitrary. Train with
    ``Inversion(error="up_to_phase")``.

    Args:
        rows: The number of magnitudes.
        columns: The number of unknowns.
        density: The chance that an entry is not zero.
        noise: The standard deviation of the noise.

    Example:
        >>> MagnitudeData(rows=20, columns=8, test_size=3).items("test")["x0"].shape
        torch.Size([3, 8])
    """

    operator: nn.Sequential

    def __init__(
        self,
        rows: int = 128,
        columns: int = 48,
        density: float = 0.1,
        noise: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if self.holdout:
            raise ValueError("MagnitudeData takes no holdout, since its starts see all the data")
        self._density, self._noise = density, check_number("noise", noise, allow_zero=True)
        self._matrix = sparse_vectors(1, rows, columns, density=density, seed=self.seed).matrix
        self.operator = nn.Sequential(Matrix(self._matrix.float()), Modulus())

    def draw(self, count: int, seed: int) -> Batch:
        matrix = self._matrix.float()
        x = sparse_vectors(count, density=self._density, matrix=matrix, seed=seed).x.float()
        model = nn.Sequential(Matrix(matrix), Modulus())
        y, generator = model(x), torch.Generator().manual_seed(seed + 1)
        y = y + self._noise * torch.empty_like(y).normal_(generator=generator)
        x0 = departure(Problem(model, y, L1(1.0)).frozen(), torch.zeros_like(x))
        return {"y": y, "x": x, "x0": x0}
