"""A denoiser in the place of a penalty's proximal map."""

from collections.abc import Callable

from torch import Tensor

from torchsparse.core.numerics.batch import per_item
from torchsparse.core.penalty import Bounds, clip
from torchsparse.penalties.levelled import Levelled


class Denoiser(Levelled):
    """The prior that a denoiser stands for, with a prox and no value. ``PlugAndPlay`` takes it.

    Args:
        network: Any module or function ``network(x, sigma)`` that removes white noise from a batch.
            ``sigma`` is its standard deviation for each item, shaped to broadcast against ``x``.
        weight: The strength of the prior against the data.
        level: The ``sigma`` at which a solve ends; by default it follows from the problem.

    Example:
        >>> import torch
        >>> wiener = Denoiser(lambda x, sigma: x / (1 + sigma**2))
        >>> wiener.prox(torch.tensor([[3.0]]), 1.0)
        tensor([[1.]])
    """

    has_value = False

    def __init__(
        self,
        network: Callable[[Tensor, Tensor], Tensor],
        weight: float = 1.0,
        level: float | None = None,
    ) -> None:
        super().__init__(weight, level)
        if not callable(network):
            raise TypeError(f"network must be callable as network(x, sigma), found {network!r}")
        self.network = network

    def forward(self, x: Tensor) -> Tensor:
        """Zeros, so that a problem's objective is its misfit."""
        return x.real.new_zeros(len(x))

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        """The network at ``σ² = 2 step weight``, since costs are on the scale of ``-2 log p``."""
        variance = (2 * self.weight * step * x.real.new_ones(x.shape)).flatten(1).mean(1)
        denoised = self.network(x, per_item(variance.sqrt(), x))
        if not isinstance(denoised, Tensor) or denoised.shape != x.shape:
            found = getattr(denoised, "shape", type(denoised).__name__)
            raise ValueError(f"the denoiser must return a tensor of shape {x.shape}, found {found}")
        return clip(denoised.to(x), bounds)
