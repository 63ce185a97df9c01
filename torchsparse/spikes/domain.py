"""The box or torus that holds the spikes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_memory, check_number, check_untrained

_WHOLE_TURN = 1 - 1e-9  # an axis that spans this share of the period spans it, up to rounding
_GRID_COPIES = 12  # arrays of the grid's size that a search holds at once


def check_box(
    bounds: Any, dimension: int | None = None, name: str = "domain"
) -> list[tuple[float, float]]:
    """Return one finite ``(low, high)`` per axis."""
    check_untrained(name, bounds)
    try:
        box = [(float(low), float(high)) for low, high in bounds]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be one (low, high) per axis, such as [(0, 1), (0, 1)], found {bounds!r}"
        ) from error
    if not box or dimension not in (None, len(box)):
        raise ValueError(f"{name} must have {dimension or 'some'} axes, found {len(box)}")
    if not all(math.isfinite(high - low) and low < high for low, high in box):
        raise ValueError(f"{name} must have finite low < high on each axis, found {box}")
    return box


def check_range(name: str, bounds: Any, *, allow_zero: bool) -> tuple[float, float]:
    """Return one ``(low, high)`` of positive numbers."""
    check_untrained(name, bounds)
    try:
        ((low, high),) = check_box([bounds])
    except ValueError as error:
        raise ValueError(f"{name} must be (low, high) with low < high, found {bounds!r}") from error
    return check_number(f"the least of {name}", low, allow_zero=allow_zero), high


def shortest(difference: Tensor, period: float | None) -> Tensor:
    """Differences of positions, taken the short way round on a torus."""
    return difference if period is None else difference - period * (difference / period).round()


def distances(
    a: Tensor, b: Tensor, period: float | None, units: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """Distances ``(..., k, l)`` between two sets of points.

    ``units`` broadcast against the two sets. A pair is measured in the geometric mean of its units.
    """
    total = a.new_zeros(())
    for axis in range(a.shape[-1]):
        gap = shortest(a[..., :, None, axis] - b[..., None, :, axis], period)
        if units is not None:
            gap = gap / (units[0][..., :, None, axis].sqrt() * units[1][..., None, :, axis].sqrt())
        total = total + gap.square()
    return total.sqrt()


class Domain:
    """A box of positions, followed by the bounds of any shape parameters.

    Along an axis of the positions where it spans the whole period, it closes into a circle.
    """

    def __init__(
        self,
        box: Any,
        dimension: int,
        period: float | None,
        like: Tensor,
        shapes: Sequence[tuple[float, float]] = (),
    ) -> None:
        checked = check_box(box, dimension)
        self.dimension, self.period = dimension, period
        self.closed = [period is not None and b - a >= period * _WHOLE_TURN for a, b in checked]
        self.closed += [False] * len(shapes)
        self.box = [*((a, min(b, a + (period or math.inf))) for a, b in checked), *shapes]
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

    def on_edge(self, positions: Tensor) -> Tensor:
        """Which spikes have a coordinate or a shape parameter on one of its bounds."""
        return (((positions <= self.low) | (positions >= self.high)) & ~self._closed).any(-1)

    def widest(self, positions: Tensor) -> Tensor:
        """Which spikes have a shape parameter as far from zero as its bounds allow."""
        limits = self.low.abs().maximum(self.high.abs())
        return (positions.abs() >= limits)[..., self.dimension :].any(-1)

    def grid(self, spacing: Sequence[float]) -> list[Tensor]:
        """Evenly spaced positions along each axis, no further apart than ``spacing``."""
        box = self.box[: self.dimension]
        cells = [(b - a) / h * _WHOLE_TURN for (a, b), h in zip(box, spacing, strict=True)]
        counts = [max(2, math.ceil(count)) for count in cells]
        check_memory(
            f"a search grid of {' × '.join(map(str, counts))} points",
            _GRID_COPIES * self.low.element_size() * math.prod(counts),
            "give a smaller domain, in the units of the positions",
            self.low.device,
        )
        return [
            torch.linspace(a, b, n + 1, dtype=self.low.dtype, device=self.low.device)[
                : n + 1 - shut
            ]
            for (a, b), n, shut in zip(box, counts, self.closed, strict=False)
        ]
