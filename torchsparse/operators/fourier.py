"""The discrete Fourier transform."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import check_batched, check_shape
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.runtime.constants import constants
from torchsparse.operators.linear import LinearMap, SharedOperator


class FFT(SharedOperator):
    """The unitary Fourier transform: a signal to its complex spectrum, of the same shape.

    ``adjoint`` is the inverse. With complex data the unknown is complex, unless the problem has
    bounds or a real ``dtype``.

    Args:
        shape: The sizes of the last axes, which are transformed; earlier ones, such as coils,
            are left alone. By default every axis but the batch is transformed.
        centered: Put the origin of both the signal and the spectrum at ``size // 2``, as in MRI.

    Example:
        >>> FFT(4)(torch.ones(1, 4)).real
        tensor([[2., 0., 0., 0.]])
    """

    keeps_shape = True

    def __init__(self, shape: int | Sequence[int] | None = None, *, centered: bool = False) -> None:
        super().__init__()
        self.shape = self.input_shape = None if shape is None else check_shape("shape", shape)
        self.centered = centered

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(torch.fft.fftn, "x", x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(torch.fft.ifftn, "y", y)

    def linearize(self, x: Tensor) -> Linearization:
        return _FourierMap(self, x)

    def _axes(self, name: str, x: Tensor) -> tuple[int, ...]:
        shape = self.shape or x.shape[1:]
        if x.ndim <= max(1, len(shape)) or x.shape[-len(shape) :] != shape:
            check_batched(name, x, self.shape)
        return tuple(range(-len(shape), 0))

    def _transform(self, transform: Callable[..., Tensor], name: str, x: Tensor) -> Tensor:
        axes = self._axes(name, x)
        if not self.centered:
            return transform(x, dim=axes, norm="ortho")
        sizes = tuple(x.shape[axis] for axis in axes)
        if all(size % 4 == 0 for size in sizes):  # a shift by half is then a change of signs
            return _alternate(transform(_alternate(x, sizes), dim=axes, norm="ortho"), sizes)
        shifted = torch.fft.ifftshift(x, axes)
        return torch.fft.fftshift(transform(shifted, dim=axes, norm="ortho"), axes)


def _alternate(x: Tensor, sizes: tuple[int, ...]) -> Tensor:
    signs = _checkerboard(sizes, x.dtype.to_real(), x.device)
    if not x.is_complex():
        return x * signs[..., 0]
    return torch.view_as_complex(torch.view_as_real(x.resolve_conj()) * signs)


@constants
def _checkerboard(sizes: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Alternating signs, for both parts of each entry, since real products are the faster."""
    signs = 1 - 2 * (np.indices(sizes).sum(0) % 2)
    return torch.from_numpy(np.stack([signs, signs], -1)).to(device, dtype)


class _FourierMap(LinearMap):
    _operator: FFT

    def column_energy(self, weights: Tensor) -> Tensor:
        return weights.mean(self._operator._axes("x", self.x), keepdim=True).expand(self.x.shape)
