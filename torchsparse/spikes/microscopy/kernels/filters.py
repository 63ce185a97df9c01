"""Filters on single-precision frames. SciPy's would take longer than all the fits of a frame."""

import math
from functools import lru_cache

import numpy as np

from torchsparse.spikes.microscopy.kernels.options import entry

_SUM, _MIN, _MAX = range(3)
_GAUSSIAN_REACH = 3.0  # standard deviations


@lru_cache(maxsize=64)
def gaussian_taps(sigma: float) -> np.ndarray:
    """A sampled Gaussian that sums to one."""
    half = math.ceil(_GAUSSIAN_REACH * sigma)
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return taps / taps.sum()


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """The Gaussian mean around each pixel."""
    return _filter(image, gaussian_taps(sigma), _SUM)


def erode(image: np.ndarray, half: int) -> np.ndarray:
    """The least value within ``half`` rows and columns of each pixel."""
    return _filter(image, np.ones(2 * half + 1), _MIN)


def dilate(image: np.ndarray, half: int) -> np.ndarray:
    """The greatest value within ``half`` rows and columns of each pixel."""
    return _filter(image, np.ones(2 * half + 1), _MAX)


def neighbour_median(image: np.ndarray) -> np.ndarray:
    """The median of each pixel's four neighbours, mirrored at the edge."""
    out = np.empty(image.shape, np.float32)
    _neighbour_median(np.ascontiguousarray(image, np.float32), out)
    return out


def _filter(image: np.ndarray, taps: np.ndarray, mode: int) -> np.ndarray:
    out = np.empty(image.shape, np.float32)
    line = np.empty(image.shape[1] + len(taps), np.float32)
    _separable(np.ascontiguousarray(image, np.float32), taps.astype(np.float32), mode, line, out)
    return out


@entry
def _separable(
    image: np.ndarray, taps: np.ndarray, mode: int, line: np.ndarray, out: np.ndarray
) -> None:
    """Filter down the columns and along the rows by symmetric taps, repeating the edge."""
    rows, columns = image.shape
    half = len(taps) // 2
    for row in range(rows):
        for axis in range(2):
            total = line[half : half + columns] if axis == 0 else out[row]
            middle = image[row] if axis == 0 else line[half:]
            for i in range(columns):
                total[i] = taps[half] * middle[i]
            # Two distances at a time halve the passes. An odd last one is its own partner.
            for near in range(1, half + 1, 2):
                far = min(near + 1, half)
                tap, other = taps[half + near], taps[half + far] * np.float32(far - near)
                if axis == 0:
                    a, b = image[max(row - near, 0)], image[min(row + near, rows - 1)]
                    c, d = image[max(row - far, 0)], image[min(row + far, rows - 1)]
                else:
                    a, b = line[half - near :], line[half + near :]
                    c, d = line[half - far :], line[half + far :]
                if mode == _SUM:
                    for i in range(columns):
                        total[i] += tap * (a[i] + b[i]) + other * (c[i] + d[i])
                elif mode == _MIN:
                    for i in range(columns):
                        total[i] = min(total[i], min(min(a[i], b[i]), min(c[i], d[i])))
                else:
                    for i in range(columns):
                        total[i] = max(total[i], max(max(a[i], b[i]), max(c[i], d[i])))
            for i in range(half):
                line[i], line[half + columns + i] = line[half], line[half + columns - 1]


@entry
def _neighbour_median(image: np.ndarray, out: np.ndarray) -> None:
    rows, columns = image.shape
    for row in range(rows):
        above, below = abs(row - 1), row + 1 if row + 1 < rows else row - 1
        for i in range(columns):
            a, b = image[above, i], image[below, i]
            c, d = image[row, abs(i - 1)], image[row, i + 1 if i + 1 < columns else i - 1]
            out[row, i] = (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) / 2
