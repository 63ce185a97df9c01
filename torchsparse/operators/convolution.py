"""Filters and blurs that keep the size of their input."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.batch import cast
from torchsparse.core.checks import as_constant, check_count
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
    sizes = x.shape[-kernel.ndim :]
    if kernel.ndim == 1 and len(kernel) <= _DIRECT_TAPS and not circular:
        last = len(kernel) - 1
        padded = pad(x, (last - origin[0], origin[0]))
        out = kernel[last] * padded[..., : sizes[0]]
        for shift in range(1, len(kernel)):
            out = torch.addcmul(out, kernel[last - shift], padded[..., shift : shift + sizes[0]])
        return out
    if circular and any(k > n for k, n in zip(kernel.shape, sizes, strict=True)):
        raise ValueError(f"kernel {tuple(kernel.shape)} is larger than the input {tuple(sizes)}")
    return convolve_by_fft(x, kernel, origin, circular)


def convolve_by_fft(x: Tensor, kernel: Tensor, origin: list[int], circular: bool = False) -> Tensor:
    """Convolve the last ``len(origin)`` axes; the kernel's other axes broadcast against ``x``."""
    axes = tuple(range(-len(origin), 0))
    sizes = [x.shape[axis] for axis in axes]
    full = sizes if circular else [_fast(x.shape[a] + kernel.shape[a] - 1) for a in axes]
    real = not (x.is_complex() or kernel.is_complex())
    there, back = (torch.fft.rfftn, torch.fft.irfftn) if real else (torch.fft.fftn, torch.fft.ifftn)
    out = back(there(x, full, axes) * there(kernel, full, axes), full, axes)
    if circular:
        return out.roll([-o for o in origin], axes)
    return out[(..., *(slice(o, o + n) for o, n in zip(origin, sizes, strict=True)))].contiguous()


def _fast(size: int) -> int:
    """The next length of the form 2ᵃ, 3·2ᵃ, 5·2ᵃ or 9·2ᵃ, on which FFTs are fast."""
    return min(odd << (-(-size // odd) - 1).bit_length() for odd in (1, 3, 5, 9))


class FIR(_Convolution):
    """The filter ``out[t] = Σ_s taps[s] x[t + origin - s]`` along the last axis.

    The input is zero outside its range. More than 16 taps are applied by FFT.

    Args:
        taps: The response to one spike.
        origin: The tap that lands on the spike. Zero is a causal filter; ``"centre"`` is
            ``(len(taps) - 1) // 2``, as for a zero-phase wavelet or NumPy's mode ``"same"``.

    Example:
        >>> FIR([1.0, 0.5])(torch.tensor([[2.0, 0.0, 4.0]]))
        tensor([[2., 1., 4.]])
        >>> FIR([0.5, 1.0, 0.5], origin="centre")(torch.tensor([[0.0, 2.0, 0.0]]))
        tensor([[1., 2., 1.]])
    """

    taps: Tensor
    origin = 0  # for filters that were pickled without one

    def __init__(self, taps: Tensor | Sequence[float], origin: int | str = 0) -> None:
        super().__init__()
        taps = as_constant("taps", taps)
        if taps.ndim != 1 or len(taps) == 0:
            raise ValueError(f"taps must be a nonempty 1-D list, found shape {tuple(taps.shape)}")
        store(self, "taps", taps)
        if origin in ("centre", "center"):
            origin = (len(taps) - 1) // 2
        if isinstance(origin, str) or check_count("origin", origin, minimum=0) >= len(taps):
            raise ValueError(
                f"origin must be 'centre' or a tap's index, 0 to {len(taps) - 1}, found {origin!r}"
            )
        self.origin = int(origin)

    def _kernel_and_origin(self) -> tuple[Tensor, list[int]]:
        return self.taps, [self.origin]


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
