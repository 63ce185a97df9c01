"""A small U-Net that removes white Gaussian noise of a given level."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, pixel_shuffle

from torchsparse.core.checks import check_count
from torchsparse.core.numerics.batch import per_item
from torchsparse.core.runtime.devices import moved
from torchsparse.learned.planes import as_planes, from_planes

# The first layer's gain: edges of ten times the noise then reach the others at about unit size.
_GAIN = 0.3


class _Conv(nn.Conv2d):
    """A layer of the library's own, whose weights a solve therefore takes to the data's device."""


class _Block(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first, self.second = (_Conv(channels, channels, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu_())


class UNet(nn.Module):
    """The denoiser ``D(x, σ) = x - σ N(x / σ)``, for ``(batch, ..., rows, columns)`` of any size.

    ``N`` has residual blocks at a half and a quarter of the resolution, and its first filters sum
    to zero. Hence ``D(a x + b, a σ) = a D(x, σ) + b`` for ``a > 0``, and units do not matter.
    Colour is denoised as brightness and two differences. A complex image is turned to its principal
    phase, and ``σ`` is the noise of each of its two parts. The untrained network is the identity.

    Args:
        channels: The width at half the resolution.
        coarse: The width at a quarter.

    Example:
        >>> UNet()(torch.zeros(2, 3, 9, 5), 0.1).shape
        torch.Size([2, 3, 9, 5])
    """

    def __init__(self, channels: int = 56, coarse: int = 80) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        self.coarse = check_count("coarse", coarse)
        self.head = _Conv(1, channels, 6, stride=2)
        self.encoder, self.decoder = _Block(channels), _Block(channels)
        self.down = _Conv(channels, coarse, 2, stride=2)
        self.middle = nn.Sequential(_Block(coarse), _Block(coarse))
        self.up = _Conv(coarse, 4 * channels, 1, bias=False)
        self.tail = _Conv(channels, 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """``sigma`` is a number, or one for each item."""
        sigma = torch.as_tensor(sigma, dtype=x.real.dtype, device=x.device)
        unit = per_item(sigma.reshape(-1), x)
        # Removing the mean first keeps a large offset from costing the network's digits.
        centred = x - x.flatten(1).mean(1).view(-1, *unit.shape[1:])
        if x.is_complex():
            unit = unit * per_item(torch.exp(0.5j * centred.square().flatten(1).sum(1).angle()), x)
        planes = as_planes(centred / unit)
        network = self if self.tail.weight.device == x.device else moved(self, x.device)
        noise = network._noise(planes.flatten(0, 1)[:, None].to(network.tail.weight.dtype))
        return x - unit * from_planes(noise.to(planes.dtype).reshape(planes.shape), x)

    def _noise(self, x: Tensor) -> Tensor:
        rows, columns = x.shape[2:]
        x = pad(x, (2, 2 + -columns % 4, 2, 2 + -rows % 4), "replicate")
        filters = self.head.weight - self.head.weight.mean((2, 3), keepdim=True)
        fine = conv2d(x, _GAIN * filters, self.head.bias, stride=2)
        # With the channel last in memory, the CPU's convolutions reorder nothing between layers.
        fine = self.encoder(fine.contiguous(memory_format=torch.channels_last))
        fine = self.decoder(fine + pixel_shuffle(self.up(self.middle(self.down(fine))), 2))
        return pixel_shuffle(self.tail(fine), 2)[..., :rows, :columns]
