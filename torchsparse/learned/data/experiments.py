"""Data modules that generate the standard experiments."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchsparse.core.checks import check_number
from torchsparse.datasets.deconvolution import saturated_spikes
from torchsparse.datasets.linear import sparse_vectors
from torchsparse.datasets.spikes import fourier_spikes
from torchsparse.datasets.sqg import sparse_sqg
from torchsparse.learned.data.base import InverseData
from torchsparse.learned.training.estimator import Batch
from torchsparse.operators import Matrix
from torchsparse.spikes import Fourier


class LinearData(InverseData):
    """Sparse Gaussian vectors through one Gaussian matrix with unit columns.

    Args:
        rows: The number of measurements.
        columns: The number of unknowns.
        density: The chance that an entry is not zero.
        noise: The standard deviation of the noise.

    Example:
        >>> LinearData(rows=5, columns=8, test_size=3).items("test")["y"].shape
        torch.Size([3, 5])
    """

    operator: Matrix

    def __init__(
        self,
        rows: int = 250,
        columns: int = 500,
        density: float = 0.1,
        noise: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._settings: dict[str, Any] = {"density": density, "noise": noise}
        first = sparse_vectors(1, rows, columns, seed=self.seed, **self._settings)
        self.operator = Matrix(first.matrix.float())

    def draw(self, count: int, seed: int) -> Batch:
        data = sparse_vectors(count, matrix=self.operator.A, seed=seed, **self._settings)
        return {"y": data.y, "x": data.x}


class SQGData(InverseData):
    """Sparse initial states under SQG, all observed at the same points.

    Args:
        k: The nonzero coefficients of each item.
        samples: The points observed at each level.
        levels: The number of observation times.
        grid: The points along each axis.
        steps: The time steps of 0.1 between levels.
        noise_variance: The variance of the noise.
    """

    operator: nn.Module

    def __init__(
        self,
        k: int = 10,
        samples: int = 32,
        levels: int = 4,
        grid: tuple[int, int] = (16, 16),
        steps: int = 6,
        noise_variance: float = 1e-9,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._k, self._grid = k, grid
        self._noise = check_number("noise_variance", noise_variance, allow_zero=True) ** 0.5
        self.operator = sparse_sqg(
            1, k, samples=samples, levels=levels, shape=grid, steps=steps, seed=self.seed
        ).model

    def draw(self, count: int, seed: int) -> Batch:
        x = sparse_sqg(count, self._k, samples=1, levels=1, shape=self._grid, seed=seed).x
        y = self.operator(x)
        generator = torch.Generator().manual_seed(seed + 1)
        return {"y": y + self._noise * torch.empty_like(y).normal_(generator=generator), "x": x}


class DeconvolutionData(InverseData):
    """Spike trains, filtered, saturated and noisy.

    Args:
        length: The samples in each signal.
        taps: The filter, or the name of one that ``datasets.saturated_spikes`` knows.
        signed: Whether spikes take either sign.
        density: The share of samples that are spikes.
        noise: The standard deviation of the noise.
        chi: The knee of the saturation.
    """

    operator: nn.Sequential

    def __init__(
        self,
        length: int = 200,
        taps: Sequence[float] | str = "a",
        signed: bool = False,
        density: float = 0.1,
        noise: float = 0.15,
        chi: float = 0.3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._settings: dict[str, Any] = {"signed": signed, "density": density, "noise": noise}
        first = saturated_spikes(1, length, taps=taps, chi=chi, seed=self.seed, **self._settings)
        self.shape, self.bounds = (length,), first.bounds
        self.operator = first.problem().operator  # type: ignore[assignment]

    def draw(self, count: int, seed: int) -> Batch:
        response: Any
        response, saturation = self.operator
        data = saturated_spikes(
            count,
            *self.shape or (),
            taps=response.taps,
            chi=saturation.chi,  # type: ignore[arg-type]
            seed=seed,
            **self._settings,
        )
        return {"y": data.y, "x": data.x}


class SpikeData(InverseData):
    """Spikes in the unit square under random Fourier measurements, with rough positions.

    Args:
        count: The spikes in each item.
        measurements: The number of frequencies.
        separation: The least distance between spikes.
        snr: The signal-to-noise ratio in dB, or none for no noise.
        cell: The rough positions are the centres of the spikes' cells in a grid of this spacing,
            in units of the separation.
    """

    operator: Fourier

    def __init__(
        self,
        count: int = 10,
        measurements: int = 200,
        separation: float = 0.05,
        snr: float | None = 20.0,
        cell: float = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._settings: dict[str, Any] = {"count": count, "separation": separation, "snr": snr}
        self._cell = check_number("cell", cell) * separation
        first = fourier_spikes(measurements=measurements, seed=self.seed, **self._settings)
        self.operator = Fourier(first.frequencies)

    def draw(self, count: int, seed: int) -> Batch:
        frequencies = self.operator.frequencies
        data = fourier_spikes(batch=count, frequencies=frequencies, seed=seed, **self._settings)
        centres = ((data.positions / self._cell).floor() + 0.5) * self._cell
        return {"y": data.y, "x": data.positions, "x0": centres}
