"""Dictionaries of cosines and sines."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.checks import check_shape
from torchsparse.core.runtime.constants import constants
from torchsparse.operators.linear import SharedOperator, as_items, on_host, on_parts

# Up to this length, a product with the basis is faster than an FFT.
_DENSE = 256


class DCT(SharedOperator):
    """The orthonormal DCT-II dictionary: coefficients to a signal, both ``(batch, *shape)``.

    ``adjoint`` is the DCT-II itself, and the inverse.

    Example:
        >>> DCT(4)(torch.tensor([[2.0, 0.0, 0.0, 0.0]]))
        tensor([[1., 1., 1., 1.]])
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__()
        self.shape = self.input_shape = check_shape("shape", shape)

    def forward(self, x: Tensor) -> Tensor:
        return _transform(as_items("x", x, self.shape), sine=False, synthesis=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return _transform(as_items("y", y, self.shape), sine=False, synthesis=False)


class SineCosine(SharedOperator):
    """``2 n`` unit-norm atoms for signals of ``n`` points: the DCT-II basis, then the DST-II one.

    It maps ``(batch, 2 n)`` coefficients to ``(batch, *shape)``.

    Example:
        >>> SineCosine((16, 16))(torch.zeros(3, 512)).shape
        torch.Size([3, 16, 16])
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__()
        self.shape = check_shape("shape", shape)
        self.input_shape = (2 * math.prod(self.shape),)

    def forward(self, x: Tensor) -> Tensor:
        cosines, sines = as_items("x", x, (2, *self.shape)).unbind(1)
        return _transform(cosines, False, synthesis=True) + _transform(sines, True, synthesis=True)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_items("y", y, self.shape)
        return torch.cat([_transform(y, sine, False).flatten(1) for sine in (False, True)], 1)


def _transform(x: Tensor, sine: bool, synthesis: bool) -> Tensor:
    along_last = partial(_along_last_axis, sine=sine, synthesis=synthesis)
    for _ in range(x.ndim - 1):
        x = on_parts(along_last, x.movedim(1, -1))
    return x


def _along_last_axis(x: Tensor, sine: bool, synthesis: bool) -> Tensor:
    size = x.shape[-1]
    if size <= _DENSE:
        atoms = _atoms(size, sine, x.dtype, x.device)
        return x.contiguous() @ (atoms if synthesis else atoms.mT)
    if (array := on_host(x)) is not None:
        from scipy import fft  # which keeps its plans, where torch makes one for every call

        transform = fft.dst if sine else fft.dct
        return torch.from_numpy(transform(array, 3 if synthesis else 2, norm="ortho"))
    # The sine transform is the cosine transform of alternating signs, read backwards.
    twiddle, untwiddle, signs = _fft_plan(size, x.dtype, x.device)
    if synthesis:
        signal = _cosine_synthesis(x.flip(-1) if sine else x, untwiddle)
        return signal * signs if sine else signal
    coefficients = _cosine_analysis(x * signs if sine else x, twiddle)
    return coefficients.flip(-1) if sine else coefficients


def _cosine_analysis(x: Tensor, twiddle: Tensor) -> Tensor:
    """Makhoul's reordering makes the transform one real FFT of the same length."""
    spectrum = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * twiddle
    return torch.cat(
        [spectrum.real, spectrum.imag[..., 1 : (x.shape[-1] + 1) // 2].flip(-1).neg_()], -1
    )


def _cosine_synthesis(x: Tensor, untwiddle: Tensor) -> Tensor:
    size = x.shape[-1]
    kept, evens = size // 2 + 1, (size + 1) // 2
    mirrored = pad(x[..., evens:].flip(-1).neg_(), (1, 0))
    reordered = torch.fft.irfft(torch.complex(x[..., :kept], mirrored) * untwiddle, size)
    signal = torch.empty_like(reordered)
    signal[..., ::2], signal[..., 1::2] = reordered[..., :evens], reordered[..., evens:].flip(-1)
    return signal


@constants
def _atoms(size: int, sine: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """One unit-norm atom in each row."""
    points = torch.arange(size, dtype=torch.float64, device="cpu")
    angles = math.pi / size * torch.outer(points + sine, points + 0.5)
    atoms = angles.sin() if sine else angles.cos()
    return (atoms / atoms.norm(dim=1, keepdim=True)).to(device, dtype)


@constants
def _fft_plan(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    points = torch.arange(size, device="cpu")
    half = points[: size // 2 + 1].double()
    twiddle = torch.polar(((2 - (half == 0).double()) / size).sqrt(), -math.pi / (2 * size) * half)
    complex_dtype = torch.promote_types(dtype, torch.complex64)
    factors = (factor.to(device, complex_dtype) for factor in (twiddle, 1 / twiddle))
    return *factors, (1 - 2 * (points % 2)).to(device, dtype)
