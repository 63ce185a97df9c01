"""Orthonormal Daubechies wavelets."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_shape
from torchsparse.operators.linear import SharedOperator, as_items

_MOST_MOMENTS = 10


class Wavelet(SharedOperator):
    """An orthonormal periodic wavelet dictionary: coefficients to a signal of the same shape.

    Coarse coefficients come first on each axis. Any size works: at an odd length the last
    sample joins the details unchanged. ``adjoint`` is the wavelet transform, and the inverse.

    Args:
        shape: One signal's shape.
        levels: How many times to halve; by default, until the filter no longer fits.
        moments: Vanishing moments of the Daubechies wavelet, from 1 (Haar) to 10.

    Example:
        >>> Wavelet(4, moments=1).adjoint(torch.ones(1, 4)).round().abs()
        tensor([[2., 0., 0., 0.]])
    """

    def __init__(
        self, shape: int | Sequence[int], levels: int | None = None, moments: int = 4
    ) -> None:
        super().__init__()
        self.shape = self.input_shape = check_shape("shape", shape)
        self.moments = check_count("moments", moments)
        if self.moments > _MOST_MOMENTS:
            raise ValueError(f"moments must be at most {_MOST_MOMENTS}, found {moments}")
        most = max(self.shape).bit_length() - 1
        fitting = max(1, (max(self.shape) // (2 * self.moments)).bit_length())
        self.levels = min(most, fitting) if levels is None else check_count("levels", levels)
        if self.levels > most:
            raise ValueError(f"levels must be at most {most} for {self.shape}, found {levels}")

    def forward(self, x: Tensor) -> Tensor:
        return self._pyramid(as_items("x", x, self.shape), synthesis=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._pyramid(as_items("y", y, self.shape), synthesis=False)

    def _pyramid(self, x: Tensor, synthesis: bool) -> Tensor:
        split = _merge if synthesis else _split
        x = x.clone()
        for level in reversed(range(self.levels)) if synthesis else range(self.levels):
            corner = (slice(None), *(slice(max(1, size >> level)) for size in self.shape))
            block = x[corner]
            for axis in range(1, x.ndim):
                if block.shape[axis] > 1:
                    block = split(block.movedim(axis, -1), self.moments).movedim(-1, axis)
            x[corner] = block
        return x


def _split(x: Tensor, moments: int) -> Tensor:
    half = x.shape[-1] // 2
    even, odd = x[..., : 2 * half : 2], x[..., 1 : 2 * half : 2]
    coarse, detail = torch.zeros_like(even), torch.zeros_like(even)
    for shift, (a, b, c, d) in enumerate(_polyphase(moments)):
        first, second = even.roll(-shift, -1), odd.roll(-shift, -1)
        coarse = coarse.add(first, alpha=a).add(second, alpha=b)
        detail = detail.add(first, alpha=c).add(second, alpha=d)
    return torch.cat([coarse, detail, x[..., 2 * half :]], -1)


def _merge(x: Tensor, moments: int) -> Tensor:
    half = x.shape[-1] // 2
    coarse, detail = x[..., :half], x[..., half : 2 * half]
    even, odd = torch.zeros_like(coarse), torch.zeros_like(coarse)
    for shift, (a, b, c, d) in enumerate(_polyphase(moments)):
        first, second = coarse.roll(shift, -1), detail.roll(shift, -1)
        even = even.add(first, alpha=a).add(second, alpha=c)
        odd = odd.add(first, alpha=b).add(second, alpha=d)
    return torch.cat([torch.stack([even, odd], -1).flatten(-2), x[..., 2 * half :]], -1)


@cache
def _polyphase(moments: int) -> list[list[float]]:
    """Pairs of low-pass and high-pass taps, from the minimum-phase factor of Daubechies' kernel."""
    kernel = [math.comb(moments - 1 + k, k) for k in range(moments)]
    middle = 1 - 2 * np.roots(kernel[::-1]).astype(complex)
    roots = middle + np.sqrt(middle**2 - 1)
    low = np.poly([*[-1.0] * moments, *np.where(abs(roots) < 1, roots, 1 / roots)]).real
    low *= math.sqrt(2) / low.sum()
    high = low[::-1] * (-1) ** np.arange(len(low))
    return np.hstack([low.reshape(-1, 2), high.reshape(-1, 2)]).tolist()
