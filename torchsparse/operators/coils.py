"""The sensitivities of the receiver coils in parallel MRI."""

from typing import Self

from torch import Tensor

from torchsparse.core.checks import as_constant, check_batched, check_count
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast
from torchsparse.operators.linear import LinearOperator


class Coils(LinearOperator):
    """``maps_c · x`` for each coil ``c``: ``(batch, *shape)`` to ``(batch, coils, *shape)``.

    ``nn.Sequential(Coils(maps), FFT(shape, centered=True))`` is the model of SENSE.

    Args:
        maps: ``(coils, *shape)``, or ``(batch, coils, *shape)`` for other maps in each item.
        dimension: The axes of one image.

    Example:
        >>> import torch
        >>> Coils(torch.ones(8, 4, 5))(torch.zeros(2, 4, 5)).shape
        torch.Size([2, 8, 4, 5])
    """

    maps: Tensor
    input_shape: tuple[int, ...]

    def __init__(self, maps: Tensor, dimension: int = 2) -> None:
        super().__init__()
        maps, self.dimension = as_constant("maps", maps), check_count("dimension", dimension)
        if maps.ndim - dimension not in (1, 2) or maps.numel() == 0:
            raise ValueError(
                f"maps must be (coils, *shape) or (batch, coils, *shape) with {dimension} axes in "
                f"the shape, found {tuple(maps.shape)}; give dimension for other images"
            )
        store(self, "maps", maps)
        self.input_shape = tuple(maps.shape[-dimension:])

    def _maps_for(self, x: Tensor) -> Tensor:
        if not self._is_shared(len(x)) and len(self.maps) != len(x):
            raise ValueError(
                f"there are maps for {len(self.maps)} items and the batch has {len(x)}"
            )
        return cast(self.maps, x)

    def forward(self, x: Tensor) -> Tensor:
        check_batched("x", x, self.maps.shape[-self.dimension :])
        return self._maps_for(x) * x[:, None]

    def adjoint(self, y: Tensor) -> Tensor:
        check_batched("y", y, self.maps.shape[-self.dimension - 1 :])
        return (self._maps_for(y).conj() * y).sum(1)

    def _is_shared(self, batch: int) -> bool:
        return self.maps.ndim == self.dimension + 1 or len(self.maps) == 1

    def select(self, index: Tensor, batch: int) -> Self:
        if self._is_shared(batch):
            return self
        return variant(self, maps=self.maps[index.to(self.maps.device)])
