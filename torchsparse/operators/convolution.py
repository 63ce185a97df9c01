"""Filters and blurs that keep the size of their input."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.batch import cast
from torchsparse.core.checks import as_constant
from torchsparse.core.linearization import Linearization
from torchsparse.core.modules import store
from torchsparse.operators.linear import LinearMap, SharedOperator

# Up to this many taps, a sum of shifted copies is faster than an FFT, and exact zeros stay exact.
_DIRECT_TAPS = 16


class _Convolution(SharedOperator):
    """``out[t] = Σ_s kernel[s] x[t + origin - s]`` over the last axes."""

    keeps_shape = True
    _circular = False

    def _kernel_and_origin(self) -> tuple[Tensor, list[int]]:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        kernel, origin = self._kernel_and_origin()
        return _convolve(x, cast(kernel, x), origin, self._circular)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._correlate(y, self._kernel_and_origin()[0].conj())

    def _correlate(self, y: Tensor, kernel: Tensor) -> Tensor:
        origin = [
            n - 1 - o for n, o in zip(kernel.shape, self._kernel_and_origin()[1], strict=True)
        ]
        return _convolve(y, cast(kernel, y).flip(list(range(kernel.ndim))), origin, self._circular)

    def linearize(self, x: Tensor) -> Linearization:
        return _ConvolutionMap(self, x)


class _ConvolutionMap(LinearMap):
    _operator: _Convolution

    def column_energy(self, weights: Tensor) -> Tensor:
        kernel, _ = self._operator._kernel_and_origin()
        return self._operator._correlate(weights, kernel.abs().square()).relu()


def _convolve(x: Tensor, kernel: Tensor, origin: list[int], circular: bool) -> Tensor:
    if x.ndim <= kernel.ndim:
        raise ValueError(
            f"x must have a batch axis before the kernel's {kernel.ndim}, found shape "
            f"{tuple(x.shape)}; use x[None]"
        )
    sizes, axes = x.shape[-kernel.ndim :], tuple(range(-kernel.ndim, 0))
    if kernel.ndim == 1 and len(kernel) <= _DIRECT_TAPS and not circular:
        last = len(kernel) - 1
        padded = pad(x, (last - origin[0], origin[0]))
        out = kernel[last] * padded[..., : sizes[0]]
        for shift in range(1, len(kernel)):
            out = torch.addcmul(out, kernel[last - shift], padded[..., shift : shift + sizes[0]])
        return out
    if circular and any(k > n for k, n in zip(kernel.shape, sizes, strict=True)):
        raise ValueError(f"kernel {tuple(kernel.shape)} is larger than the input {tuple(sizes)}")
    full = [n if circular else _fast(n + k - 1) for n, k in zip(sizes, kernel.shape, strict=True)]
    real = not (x.is_complex() or kernel.is_complex())
    there, back = (torch.fft.rfftn, torch.fft.irfftn) if real else (torch.fft.fftn, torch.fft.ifftn)
    out = back(there(x, full, axes) * there(kernel, full, axes), full, axes)
    return out.roll([-o for o in origin], axes)[(..., *map(slice, sizes))]


def _fast(size: int) -> int:
    """The next length of the form 2ᵃ or 3·2ᵃ, on which FFTs are fast."""
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if 3 * power // 4 >= size else power


class FIR(_Convolution):
    """The causal filter ``out[t] = Σ_s taps[s] x[t - s]`` along the last axis, zero before 0.

    Example:
        >>> FIR([1.0, 0.5])(torch.tensor([[2.0, 0.0, 4.0]]))
        tensor([[2., 1., 4.]])
    """

    taps: Tensor

    def __init__(self, taps: Tensor | Sequence[float]) -> None:
        super().__init__()
        taps = as_constant("taps", taps)
        if taps.ndim != 1 or len(taps) == 0:
            raise ValueError(f"taps must be a nonempty 1-D list, found shape {tuple(taps.shape)}")
        store(self, "taps", taps)

    def _kernel_and_origin(self) -> tuple[Tensor, list[int]]:
        return self.taps, [0]


class Blur(_Convolution):
    """Convolution of the last axes with a kernel whose centre is at ``size // 2``.

    Args:
        kernel: The point-spread function, with any number of axes.
        boundary: What lies outside the input: zeros, or its periodic repetition.

    Example:
        >>> Blur([0.25, 0.5, 0.25])(torch.tensor([[0.0, 4.0, 0.0]]))
        tensor([[1., 2., 1.]])
    """

    kernel: Tensor

    def __init__(
        self, kernel: Tensor | Sequence[float], boundary: Literal["zero", "circular"] = "zero"
    ) -> None:
        super().__init__()
        kernel = as_constant("kernel", kernel)
        if kernel.ndim == 0 or kernel.numel() == 0:
            raise ValueError(f"kernel must be a nonempty array, found shape {tuple(kernel.shape)}")
        if boundary not in ("zero", "circular"):
            raise ValueError(f"boundary must be 'zero' or 'circular', found {boundary!r}")
        store(self, "kernel", kernel)
        self._circular = boundary == "circular"

    def _kernel_and_origin(self) -> tuple[Tensor, list[int]]:
        return self.kernel, [size // 2 for size in self.kernel.shape]
