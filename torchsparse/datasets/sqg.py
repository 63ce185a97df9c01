"""The standard experiment of Drémeau, Héas and Herzet: a sparse initial state under SQG."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number, check_shape
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.dynamics import SQG, Nested
from torchsparse.operators import SineCosine, Subsample
from torchsparse.penalties import LogSum

__all__ = ["SparseStates", "sparse_sqg"]


@dataclass(frozen=True)
class SparseStates:
    """Coefficients ``x`` ``(trials, atoms)``, the ``model`` that observes them, and data ``y``."""

    model: nn.Module
    x: Tensor
    y: Tensor

    def problem(self, penalty: Penalty | None = None) -> Problem:
        """The recovery problem, by default with ``LogSum(1e-4, eps=0.1)``."""
        return Problem(self.model, self.y, LogSum(1e-4, eps=0.1) if penalty is None else penalty)


def sparse_sqg(
    trials: int = 50,
    k: int = 20,
    *,
    samples: int = 32,
    levels: int = 4,
    shape: tuple[int, int] = (16, 16),
    dt: float = 0.1,
    steps: int = 6,
    variance: float = 10.0,
    noise_variance: float = 1e-9,
    linear: bool = False,
    shared_points: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> SparseStates:
    """Draw ``k`` Gaussian coefficients of ``SineCosine``, run SQG, and sample each level.

    Args:
        trials: The size of the batch.
        k: Nonzero coefficients in each trial.
        samples: Random points observed at each level: 32 in the short paper, 16 in the long.
        levels: Observation times; the first sees the initial state.
        shape: The grid, on a square of side 2π.
        dt, steps: The RK4 steps between levels.
        variance, noise_variance: Of the coefficients and of the noise.
        linear: The control with no dynamics, which sees ``levels · samples`` initial points.
        shared_points: Observe all trials at the same points, so that the model takes any batch.
        seed: Gives the same draws on any device and at either precision.

    Example:
        >>> data = sparse_sqg(trials=2, k=5)
        >>> data.x.shape, data.y.shape
        (torch.Size([2, 512]), torch.Size([2, 128]))
    """
    ny, nx = check_shape("shape", shape)
    trials, levels = check_count("trials", trials), check_count("levels", levels)
    points = check_count("samples", samples) * (levels if linear else 1)
    if check_count("k", k, minimum=0) > 2 * ny * nx or points > ny * nx:
        raise ValueError(f"k = {k} or samples = {samples} is too large for a grid of {shape}")
    generator = torch.Generator().manual_seed(seed)

    def subsets(rows: int, size: int, count: int) -> Tensor:
        keys = torch.rand(rows, size, generator=generator, dtype=torch.float64, device="cpu")
        return keys.topk(count).indices

    def gaussian(name: str, spread: float, *size: int) -> Tensor:
        draws = torch.randn(size, generator=generator, dtype=torch.float64, device="cpu")
        return (check_number(name, spread, allow_zero=True) ** 0.5 * draws).to(device, dtype)

    values = gaussian("variance", variance, trials, k)
    x = values.new_zeros(trials, 2 * ny * nx)
    x.scatter_(1, subsets(trials, x.shape[1], k).to(device), values)
    observers = [
        Subsample(subsets(1 if shared_points else trials, ny * nx, points).squeeze(0))
        for _ in range(1 if linear else levels)
    ]
    model: nn.Module = nn.Sequential(SineCosine(shape), observers[0])
    if not linear:
        flow = SQG(shape, dt=dt, steps=steps)
        model = Nested([SineCosine(shape), *[flow] * (levels - 1)], observers)
    clean = model.to(device)(x)
    return SparseStates(model, x, clean + gaussian("noise_variance", noise_variance, *clean.shape))
