"""The Lightning module that trains a denoiser for all noise levels at once."""

import torch
from torch import Tensor, nn

from torchsparse.core.numerics.batch import energy, total
from torchsparse.learned.training.estimator import Batch, Estimator, like_estimate
from torchsparse.learned.training.muon import Muon


class Denoising(Estimator):
    """Trains ``network(y, sigma)`` on noisy images, their truth and their ``noise``.

    Each item's squared error is divided by its noise, to which it is about proportional, so that
    all levels count alike. The optimiser is Muon.

    Args:
        network: For example a :class:`UNet`. ``penalties.Denoiser(model.network)`` is the prior.
        network_rate: The largest change of a layer in one step, in the spectral norm.
    """

    def __init__(self, network: nn.Module, *, network_rate: float = 0.02) -> None:
        super().__init__(network_rate=network_rate)
        self.network = network

    def forward(self, y: Tensor, noise: Tensor | float) -> Tensor:
        return self.network(y, noise)

    def _estimate(self, batch: Batch, trained: bool = True) -> Tensor:
        if "noise" not in batch:
            raise ValueError("Denoising needs each item's noise; use ImageData, and give its noise")
        return self(batch["y"], batch["noise"]) if trained else batch["y"]

    def squared_error(self, estimate: Tensor, batch: Batch, trained: bool = True) -> Tensor:
        return total(energy(estimate - like_estimate(batch["x"], estimate))) / batch["noise"]

    def reference(self, batch: Batch) -> Tensor:
        return total(energy(batch["x"])) / batch["noise"]

    def _optimizer(self, trainable: list[nn.Parameter]) -> torch.optim.Optimizer:
        return Muon(trainable, self.network_rate)
