"""The box or torus that spikes live in."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_memory


def check_box(domain: Any, dimension: int | None = None) -> list[tuple[float, float]]:
    """Return one finite ``(low, high)`` per axis."""
    try:
        box = [(float(low), float(high)) for low, high in domain]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"domain must be one (low, high) per axis, such as [(0, 1), (0, 1)], found {domain!r}"
        ) from error
    if not box or dimension not in (None, len(box)):
        raise ValueError(f"domain must have {dimension or 'some'} axes, found {len(box)}")
    if not all(math.isfinite(high - low) and low < high for low, high in box):
        raise ValueError(f"domain must have finite low < high on each axis, found {box}")
    return box


def shortest(difference: Tensor, period: float | None) -> Tensor:
    """Differences of positions, taken the short way round on a torus."""
    return difference if period is None else difference - period * (difference / period).round()


def distances(a: Tensor, b: Tensor, period: float | None, unit: Tensor | None = None) -> Tensor:
    """Distances ``(..., k, l)`` between two sets of points, with an optional unit per axis."""
    total = a.new_zeros(())
    for axis in range(a.shape[-1]):
        gap = shortest(a[..., :, None, axis] - b[..., None, :, axis], period)
        total = total + (gap if unit is None else gap / unit[axis]).square()
    return total.sqrt()


class Domain:
    """A box. Along an axis where it spans the whole period, it closes into a circle."""

    def __init__(self, box: Any, dimension: int, period: float | None, like: Tensor) -> None:
        checked = check_box(box, dimension)
        self.period = period
        self.closed = [period is not None and b - a >= period * (1 - 1e-9) for a, b in checked]
        self.box = [(a, min(b, a + (period or math.inf))) for a, b in checked]
        self.low, self.high = like.new_tensor(self.box).unbind(1)
        self._closed = like.new_tensor(self.closed, dtype=torch.bool)

    def confine(self, positions: Tensor) -> Tensor:
        """Wrap positions round the closed axes and clip them along the others."""
        clipped = positions.clamp(self.low, self.high)
        if self.period is None:
            return clipped
        return torch.where(self._closed, self.low + (positions - self.low) % self.period, clipped)

    def blocked(self, positions: Tensor, direction: Tensor) -> Tensor:
        """Which coordinates lie on a wall and would move through it."""
        outward = torch.where(direction > 0, positions >= self.high, positions <= self.low)
        return outward & ~self._closed

    def grid(self, spacing: Sequence[float]) -> list[Tensor]:
        """Evenly spaced points along each axis, no further apart than ``spacing``."""
        cells = [math.ceil((b - a) / h - 1e-9) for (a, b), h in zip(self.box, spacing, strict=True)]
        cells = [max(2, count) for count in cells]
        check_memory(
            f"a search grid of {' × '.join(map(str, cells))} points",
            12 * self.low.element_size() * math.prod(cells),
            "give a smaller domain, in the units of the positions",
            self.low.device,
        )
        return [
            torch.linspace(a, b, n + 1, dtype=self.low.dtype, device=self.low.device)[
                : n + 1 - shut
            ]
            for (a, b), n, shut in zip(self.box, cells, self.closed, strict=True)
        ]
