"""Parallel-beam tomography."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchsparse.core.checks import (
    as_constant,
    check_batched,
    check_count,
    check_memory,
    check_untrained,
)
from torchsparse.operators.linear import SharedOperator
from torchsparse.operators.sparse import SparseMatrix

# A pixel's shadow covers at most three detectors. Building the matrix takes this for each of them.
_BYTES_PER_ENTRY = 40


class Radon(SharedOperator):
    """Line integrals of square images: ``(batch, size, size)`` to ``(batch, angles, detectors)``.

    Pixels and detectors are one unit wide, and each value is the exact mean over its detector. The
    pixel at ``(row, column)`` from the image's centre falls at ``column cos θ - row sin θ``, as in
    scikit-image. The map is held as a sparse matrix of about ``2.2 size² len(angles)`` entries.

    Args:
        size: The pixels along each side.
        angles: ``θ`` of each view, in degrees.
        detectors: Their number; ``size`` by default, which leaves out the image's corners.
        centre: The detector, counted from zero, on which the axis of rotation falls. By default
            it is the middle, ``(detectors - 1) / 2``.

    Example:
        >>> import torch
        >>> Radon(2, [0, 90])(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
        tensor([[[4., 6.],
                 [7., 3.]]])
    """

    def __init__(
        self,
        size: int,
        angles: Tensor | Sequence[float],
        detectors: int | None = None,
        centre: float | None = None,
    ) -> None:
        super().__init__()
        self.size = check_count("size", size)
        angles = as_constant("angles", angles)
        if angles.ndim != 1 or len(angles) == 0 or angles.is_complex() or angles.requires_grad:
            raise ValueError(f"angles must be a list of fixed degrees, found {angles!r:.80}")
        self.angles = tuple(angles.tolist())
        self.detectors = self.size if detectors is None else check_count("detectors", detectors)
        check_untrained("centre", centre)
        middle = (self.detectors - 1) / 2
        self.centre = middle if centre is None else float(as_constant("centre", centre))
        self.input_shape = (self.size, self.size)
        needed = 3 * _BYTES_PER_ENTRY * self.size**2 * len(angles)
        check_memory("the Radon matrix", needed, "use fewer angles or pixels")
        self._matrix = SparseMatrix(self._entries())
        for name, buffer in [*self._matrix.named_buffers()]:  # checkpoints hold only the geometry
            self._matrix.register_buffer(name, buffer, persistent=False)

    def _entries(self) -> Any:
        from scipy.sparse import coo_array, vstack

        rows, columns = np.indices((self.size,) * 2).reshape(2, -1) - (self.size - 1) / 2
        pixels, views = np.broadcast_to(np.arange(len(rows)), (3, len(rows))), []
        for angle in map(math.radians, self.angles):
            cos, sin = round(math.cos(angle), 15), round(math.sin(angle), 15)
            position = self.centre + columns * cos - rows * sin
            hit = np.rint(position).astype(np.int64) + np.arange(-1, 3)[:, None]
            areas = np.diff(_area_before(hit - 0.5 - position, abs(cos), abs(sin)), axis=0)
            kept = (areas > 0) & (hit[:3] >= 0) & (hit[:3] < self.detectors)
            entries = areas[kept], (hit[:3][kept], pixels[kept])
            views.append(coo_array(entries, shape=(self.detectors, len(rows))))
        return vstack(views)

    def forward(self, x: Tensor) -> Tensor:
        check_batched("x", x, self.input_shape)
        return self._matrix(x).unflatten(1, (len(self.angles), self.detectors))

    def adjoint(self, y: Tensor) -> Tensor:
        check_batched("y", y, (len(self.angles), self.detectors))
        return self._matrix.adjoint(y).unflatten(1, (self.size, self.size))


def _area_before(t: np.ndarray, cos: float, sin: float) -> np.ndarray:
    """The area of a unit pixel that falls before ``t``. Its shadow is a trapezium about zero."""
    long, short = max(cos, sin), min(cos, sin)
    flank = np.clip(abs(t) - (long - short) / 2, 0, short)
    half = np.minimum(abs(t), (long - short) / 2) + flank * (1 - flank / (2 * short or 1))
    return 0.5 + np.sign(t) * half / long
