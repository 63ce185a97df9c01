"""Orthonormal Daubechies wavelets."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_shape
from torchsparse.core.runtime.constants import constants
from torchsparse.operators.linear import SharedOperator, as_items

_MOST_MOMENTS = 10
# Up to this length a level is one dense product. Longer ones give this many coefficients a tile.
_DENSE, _TILE = 128, 16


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
        if x.is_complex():
            parts = self._pyramid(torch.cat([x.real, x.imag]), synthesis)
            return torch.complex(*parts.chunk(2))
        return self._levels(x, 0, synthesis)

    def _levels(self, x: Tensor, level: int, synthesis: bool) -> Tensor:
        """The transform from ``level`` down, of a block of that level's shape."""
        if level + 1 >= self.levels:
            return _one_level(x, self.moments, synthesis) if self.levels else x.clone()
        corner = (slice(None), *(slice(max(1, size // 2)) for size in x.shape[1:]))
        out = x.clone() if synthesis else _one_level(x, self.moments, synthesis)
        out[corner] = self._levels((x if synthesis else out)[corner], level + 1, synthesis)
        return _one_level(out, self.moments, synthesis) if synthesis else out


def _one_level(x: Tensor, moments: int, synthesis: bool) -> Tensor:
    """One level, or its inverse, along every axis but the batch."""
    shape = x.shape
    for axis, size in enumerate(shape[1:], 1 - len(shape)):
        if axis >= -2 and size <= _DENSE:
            matrix, transposed = _level_matrices(size, moments, x.dtype, x.device)
            if axis == -1:
                x = x @ (matrix if synthesis else transposed)
            else:
                x = (transposed if synthesis else matrix).expand(*shape[:-2], -1, -1) @ x
        else:
            lines = x.reshape(math.prod(shape[:axis]), size, -1)
            x = _halve(lines, moments, synthesis).view(shape)
    return x


def _halve(x: Tensor, moments: int, synthesis: bool) -> Tensor:
    """One level, or its inverse, along the middle axis of ``(outer, size, inner)``."""
    size = x.shape[1]
    if size <= _DENSE:
        return _times(_level_matrices(size, moments, x.dtype, x.device)[synthesis], x)
    # The matrix is banded, with the same block all along: the products are of small tiles.
    half, reach = size // 2, moments - 1
    tiles = -(-half // _TILE)
    spare = tiles * _TILE - half
    analysing, synthesising = _tile_matrices(moments, x.dtype, x.device)
    if synthesis:
        windows = [
            _windows(band, reach, spare, _TILE + reach, _TILE)
            for band in (x[:, :half], x[:, half : 2 * half])
        ]
        signal = _times(synthesising, torch.cat(windows, 2).flatten(0, 1))
        parts = [signal.view(len(x), -1, x.shape[2])[:, : 2 * half]]
    else:
        window = _windows(x[:, : 2 * half], 0, 2 * (spare + reach), 2 * (_TILE + reach), 2 * _TILE)
        window = window.flatten(0, 1)
        parts = [_times(m, window).view(len(x), -1, x.shape[2])[:, :half] for m in analysing]
    return (
        parts[0].contiguous()
        if synthesis and size % 2 == 0
        else torch.cat([*parts, x[:, 2 * half :]], 1)
    )


def _windows(x: Tensor, before: int, after: int, width: int, hop: int) -> Tensor:
    """``(outer, tiles, width, inner)`` stretches of the periodic extension of the middle axis."""
    return torch.cat([x[:, x.shape[1] - before :], x, x[:, :after]], 1).unfold(1, width, hop).mT


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    """The matrix applied along the middle axis."""
    if x.shape[2] == 1:
        return (x[..., 0] @ matrix.mT)[..., None]
    return torch.bmm(matrix.expand(len(x), -1, -1), x)


def _level(size: int, moments: int) -> np.ndarray:
    """The matrix of one level: the coarse rows, then the details."""
    half, matrix = size // 2, np.zeros((size, size))
    rows = np.arange(half)
    for band, taps in enumerate(_filters(moments)):
        for lag, tap in enumerate(taps):
            matrix[band * half + rows, (2 * rows + lag) % max(2 * half, 1)] += tap
    matrix[2 * half :, 2 * half :] = 1
    return matrix


@constants
def _level_matrices(
    size: int, moments: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The matrix of one level, and its transpose."""
    matrix = torch.from_numpy(_level(size, moments)).to(device, dtype)
    return matrix, matrix.mT.contiguous()


@constants
def _tile_matrices(moments: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The blocks of a long level's matrix and of its transpose."""
    reach = moments - 1
    bands = _level(_DENSE, moments).reshape(2, -1, _DENSE)
    analysing = bands[:, :_TILE, : 2 * (_TILE + reach)]
    synthesising = np.concatenate(bands[:, : _TILE + reach, 2 * reach : 2 * (_TILE + reach)]).T
    first, second = (torch.from_numpy(block.copy()) for block in (analysing, synthesising))
    return first.to(device, dtype), second.to(device, dtype)


@cache
def _filters(moments: int) -> tuple[np.ndarray, np.ndarray]:
    """The low-pass and high-pass taps, from the minimum-phase factor of Daubechies' kernel."""
    kernel = [math.comb(moments - 1 + k, k) for k in range(moments)]
    middle = 1 - 2 * np.roots(kernel[::-1]).astype(complex)
    roots = middle + np.sqrt(middle**2 - 1)
    low = np.poly([*[-1.0] * moments, *np.where(abs(roots) < 1, roots, 1 / roots)]).real
    low *= math.sqrt(2) / low.sum()
    return low, low[::-1] * (-1) ** np.arange(len(low))
