"""Pictures of a microscope's spot and of the emitters in a frame."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import Ellipse

from torchsparse.plot.canvas import axes_or_new, to_numpy
from torchsparse.spikes import Emitters, Spot

__all__ = ["emitters", "spot"]

_ZOOM = 8


def spot(model: Spot, pixel_size: float, ax: Axes | None = None) -> Axes:
    """A point-spread function, on a square-root scale that shows its rings.

    Args:
        model: Such as the ``spot`` of an :class:`~torchsparse.spikes.Emitters`.
        pixel_size: A pixel's side in nm.
        ax: The axes to draw on.
    """
    ax = axes_or_new(ax, 5.5, 4.5)
    values = model.image(_ZOOM).clip(0)
    half = len(values) / _ZOOM / 2 * pixel_size
    image = ax.imshow(values, "inferno", PowerNorm(0.5), extent=(-half, half, half, -half))
    ax.figure.colorbar(image, ax=ax, label="share of the light in a pixel", shrink=0.8)
    major, minor, _ = model.axes
    title = f"σ = {major * pixel_size:.0f} × {minor * pixel_size:.0f} nm"
    ax.set(xlabel="x (nm)", ylabel="y (nm)", title=title)
    return ax


def emitters(frame: Any, found: Emitters, ax: Axes | None = None) -> Axes:
    """A ``(rows, columns)`` frame, with an ellipse of two standard deviations on each emitter."""
    ax = axes_or_new(ax, 6.0, 6.0)
    counts, positions = to_numpy(frame), to_numpy(found.positions)
    low, high = np.nanpercentile(counts, [0.5, 99.9])
    ax.imshow(
        counts, "gray", PowerNorm(0.6, low, high), extent=(0, counts.shape[1], len(counts), 0)
    )
    widths = (
        np.full(positions.shape, found.sigma) if found.widths is None else to_numpy(found.widths)
    )
    for (row, column), (tall, wide) in zip(positions, widths, strict=True):
        ax.add_patch(Ellipse((column, row), 4 * wide, 4 * tall, fill=False, color="C1", lw=0.7))
    ax.set(xlabel="column", ylabel="row", title=f"{len(positions):,} emitters")
    return ax
