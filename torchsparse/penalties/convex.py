"""The convex separable penalties."""

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Bounds, clip
from torchsparse.penalties.weighted import Weighted


class L1(Weighted):
    """``Σ weight |x|``.

    Example:
        >>> L1(0.5).prox(torch.tensor([[2.0, 0.2]]), step=1.0)
        tensor([[1.5000, 0.0000]])
    """

    convex = True

    def _profile(self, size: Tensor) -> Tensor:
        return size

    def _shrink(self, size: Tensor, threshold: Tensor) -> Tensor:
        return torch.relu(size - threshold)

    def majorizer(self, x: Tensor) -> Tensor:
        return cast(self.weight, x).expand(x.shape)

    def _is_norm(self) -> bool:
        return is_plain(self, L1)

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return cast(self.weight, x), x.real.new_zeros(())


class L2(Weighted):
    """``Σ weight |x|²``: ridge regression, which shrinks entries and zeroes none.

    Example:
        >>> L2(0.5)(torch.tensor([[3.0, 4.0]]))
        tensor([12.5000])
    """

    convex = True

    def _profile(self, size: Tensor) -> Tensor:
        return torch.square(size)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        return clip(x / (1 + 2 * step * cast(self.weight, x)), bounds)

    def majorizer(self, x: Tensor) -> Tensor:
        return 2 * cast(self.weight, x) * x.abs()

    def _is_norm(self) -> bool:
        return is_plain(self, L2)

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.real.new_zeros(()), cast(self.weight, x)

    def _is_ridge(self) -> bool:
        return type(self).majorizer is L2.majorizer
