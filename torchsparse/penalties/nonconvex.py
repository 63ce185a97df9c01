"""The count of nonzeros, and two concave relaxations of it."""

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import cast
from torchsparse.core.runtime.spelling import also_spelled
from torchsparse.penalties.weighted import Weighted


class L0(Weighted):
    """``Σ weight [x ≠ 0]``. Its proximal map is hard thresholding.

    Example:
        >>> L0(0.5)(torch.tensor([[2.0, 0.0, -0.1]]))
        tensor([1.])
    """

    _counts = True

    def _profile(self, size: Tensor) -> Tensor:
        return (size != 0).to(size.dtype)

    def _shrink(self, size: Tensor, threshold: Tensor) -> Tensor:
        return size


class LogSum(Weighted):
    """``Σ weight log(1 + |x| / eps)``: the papers' ``log(|x| + ε)``, shifted to vanish at zero.

    ``eps`` is its width, and may be given as ``width``.

    Example:
        >>> LogSum(1.0, width=0.1).majorizer(torch.tensor([[0.0, 0.9]]))
        tensor([[10.,  1.]])
    """

    eps: Tensor

    @also_spelled(width="eps")
    def __init__(self, weight: Tensor | float, eps: Tensor | float = 0.1) -> None:
        super().__init__(weight)
        self._store("eps", eps)

    def _profile(self, size: Tensor) -> Tensor:
        return torch.log1p(size / cast(self.eps, size))

    def _shrink(self, size: Tensor, threshold: Tensor) -> Tensor:
        shifted = size + cast(self.eps, size)
        discriminant = 1 - 4 * threshold / shifted / shifted
        real = discriminant > 0
        root = size - 2 * threshold / (shifted * (1 + discriminant.where(real, 1.0).sqrt()))
        return root.relu() * real

    def majorizer(self, x: Tensor) -> Tensor:
        return cast(self.weight, x) / (x.abs() + cast(self.eps, x))


class GemanMcClure(Weighted):
    """``Σ weight |x| / (delta + |x|)``, which tends to ``L0`` as ``delta`` tends to zero.

    ``delta`` is its width, and may be given as ``width``.

    Example:
        >>> GemanMcClure(1.0, width=1.0)(torch.tensor([[1.0, -3.0]]))
        tensor([1.2500])
    """

    delta: Tensor

    @also_spelled(width="delta")
    def __init__(self, weight: Tensor | float, delta: Tensor | float = 0.01) -> None:
        super().__init__(weight)
        self._store("delta", delta)

    def _profile(self, size: Tensor) -> Tensor:
        return size / (cast(self.delta, size) + size)

    def _shrink(self, size: Tensor, threshold: Tensor) -> Tensor:
        # The largest root of a cubic, in a trigonometric form that has no cancellation.
        delta = cast(self.delta, size)
        shifted = size + delta
        load = 27 / 4 * (threshold / shifted / shifted) * (delta / shifted)
        real = load < 1
        angle = load.where(real, 0.5).clamp(min=torch.finfo(size.dtype).tiny).sqrt().asin()
        return (size - 4 / 3 * shifted * torch.sin(angle / 3) ** 2).relu() * real

    def majorizer(self, x: Tensor) -> Tensor:
        delta = cast(self.delta, x)
        shifted = delta + x.abs()
        return cast(self.weight, x) / shifted * (delta / shifted)
