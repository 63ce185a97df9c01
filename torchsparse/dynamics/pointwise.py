"""A small network that stands in for physics that a model lacks."""

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number
from torchsparse.core.derivatives.linearization import DiagonalLinearization
from torchsparse.core.numerics.batch import cast


class Pointwise(nn.Module):
    """One learned function of each entry: ``g(x) = c + Σ_j a_j tanh(w_j x / scale + b_j)``.

    It starts as zero, with the units' centres spread evenly over ``±scale``. It is smooth, as the
    gradient of an analysis needs, and bounded, so it cannot make a damped model blow up.

    Args:
        width: The number of hidden units.
        scale: The size of the largest usual entries.

    Example:
        >>> Pointwise(8, scale=10.0)(torch.ones(1, 3)).detach()
        tensor([[0., 0., 0.]])
    """

    def __init__(self, width: int = 8, scale: float = 1.0) -> None:
        super().__init__()
        self.width, self.scale = check_count("width", width), check_number("scale", scale)
        # Each unit turns over about the distance to its neighbours.
        gain, centres = width / 4, (2 * torch.arange(width, device="cpu") + 1) / width - 1
        self.w = nn.Parameter(torch.full_like(centres, gain))
        self.b = nn.Parameter(-gain * centres)
        self.a = nn.Parameter(torch.zeros_like(centres))
        self.c = nn.Parameter(centres.new_zeros(()))

    def extra_repr(self) -> str:
        return f"width={self.width}, scale={self.scale}"

    def _hidden(self, x: Tensor) -> Tensor:
        """``(width, entries)``: with the long axis last, the loops vectorise."""
        w, b = cast(self.w, x)[:, None] / self.scale, cast(self.b, x)[:, None]
        return b.addcmul(w, x.flatten()).tanh_()

    def _output(self, hidden: Tensor, x: Tensor) -> Tensor:
        return (cast(self.a, x) @ hidden).view(x.shape) + cast(self.c, x)

    def forward(self, x: Tensor) -> Tensor:
        return self._output(self._hidden(x), x)

    def linearize(self, x: Tensor) -> DiagonalLinearization:
        """The value and the slope at ``x``."""
        hidden = self._hidden(x)
        slope = cast(self.a, x) * cast(self.w, x) / self.scale @ (1 - hidden.square())
        return DiagonalLinearization(x, self._output(hidden, x), slope.view(x.shape))
