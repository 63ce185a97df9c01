"""Pictures of spikes: estimates, spectra, back-projections, trajectories and localisations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter
from torch import Tensor

from torchsparse.plot.canvas import axes_or_new, to_numpy
from torchsparse.spikes import SpikeOperator, Spikes

__all__ = ["back_projection", "localizations", "spectrum", "spike_estimate", "trajectories"]

_RENDER_SIDE = 1000  # bins along the longer side, about what the picture can show


def spike_estimate(found: Spikes, truth: Tensor | None = None, ax: Axes | None = None) -> Axes:
    """Found spikes beside the ``(k, d)`` true positions: stems in 1-D, else the first two axes."""
    positions, amplitudes = to_numpy(found.positions), to_numpy(found.amplitudes)
    if amplitudes.ndim == 2:  # snapshots
        amplitudes = np.sqrt(np.mean(np.abs(amplitudes) ** 2, 0))
    if positions.shape[1] == 1:
        ax = axes_or_new(ax)
        heights = np.abs(amplitudes) if np.iscomplexobj(amplitudes) else amplitudes
        ax.vlines(positions[:, 0], 0, heights, color="C0")
        ax.plot(positions[:, 0], heights, "o", color="C0", label="found")
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.set(xlabel="position", ylabel="amplitude")
    else:
        ax = _plane(ax)
        moduli = np.abs(amplitudes)
        sizes = 40 * moduli / moduli.max(initial=np.finfo(moduli.dtype).tiny)
        ax.scatter(positions[:, 0], positions[:, 1], sizes, color="C0", label="found")
    _mark_truth(ax, truth)
    return _with_legend(ax)


def spectrum(operator: SpikeOperator, y: Any, found: Spikes, ax: Axes | None = None) -> Axes:
    """One ``(m,)`` record with its fit, and each spike on the background; real parts if complex."""
    x = to_numpy(operator.coordinates(found.positions))
    if x.shape[1] != 1 or tuple(y.shape) != (len(x),) or found.amplitudes.ndim != 1:
        raise ValueError(
            f"y must be one record along one axis, with shape ({len(x)},), found {tuple(y.shape)}"
        )
    shapes = [found.shapes[:, None]] if operator.shapes and found.shapes is not None else []
    order = x[:, 0].argsort()
    x, data = x[order, 0], to_numpy(y).real[order]
    background = 0 * x if found.background is None else to_numpy(found.background).real[order]
    parts = np.zeros((0, len(x)))
    if len(found.positions):
        each = operator(found.positions[:, None], found.amplitudes[:, None], *shapes)
        parts = to_numpy(each).real[:, order]
    ax = axes_or_new(ax)
    ax.plot(x, data, ".", color="0.5", markersize=3, label="data")
    for part in parts:
        ax.fill_between(x, background, background + part, alpha=0.3, linewidth=0)
    ax.plot(x, background + parts.sum(0), color="k", linewidth=1, label="fit")
    ax.plot(x, background, "--", color="C3", linewidth=1, label="background")
    ax.set(xlabel="sample position", ylabel="measurement")
    return _with_legend(ax)


def back_projection(
    z: Tensor, axes: Sequence[Tensor], truth: Tensor | None = None, ax: Axes | None = None
) -> Axes:
    """The modulus of one item of :func:`~torchsparse.spikes.back_project`.

    Past two dimensions it shows the maximum over the further axes.
    """
    values, grids = np.abs(to_numpy(z)), [to_numpy(axis) for axis in axes]
    if values.shape != tuple(map(len, grids)):
        raise ValueError(f"z must be one item on the grid, found shape {values.shape}; use z[0]")
    if values.ndim == 1:
        ax = axes_or_new(ax)
        ax.plot(grids[0], values)
        ax.set(xlabel="position", ylabel="|back-projection|")
    else:
        ax = _plane(ax)
        image = values.max(tuple(range(2, values.ndim))).T
        mesh = ax.pcolormesh(*grids[:2], image, cmap="Blues", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="|back-projection|", shrink=0.8)
    _mark_truth(ax, truth)
    return ax


def trajectories(
    found: Spikes, truth: Tensor | None = None, ax: Axes | None = None, period: float | None = None
) -> Axes:
    """Each spike's path in a recorded descent. Lines break where they wrap round ``period``."""
    if found.trajectory is None:
        raise ValueError("found has no trajectory; use ProjectedDescent(..., record=True)")
    paths, ends = to_numpy(found.trajectory).copy(), to_numpy(found.positions)
    if period is not None:
        paths[1:][(np.abs(np.diff(paths, axis=0)) > period / 2).any(2)] = np.nan
    if paths.shape[2] == 1:
        ax = axes_or_new(ax)
        ax.set(xlabel="position", ylabel="iteration")
        steps = np.broadcast_to(np.arange(len(paths))[:, None, None], paths.shape)
        paths = np.concatenate([paths, steps], 2)
        ends = np.concatenate([ends, np.full_like(ends, len(paths) - 1)], 1)
    else:
        ax = _plane(ax)
    ax.plot(paths[..., 0], paths[..., 1], color="C0", linewidth=0.8)
    ax.plot(paths[0, :, 0], paths[0, :, 1], ".", color="0.5", markersize=3, label="start")
    ax.plot(ends[:, 0], ends[:, 1], "o", color="C0", markersize=4, label="end")
    _mark_truth(ax, truth)
    return _with_legend(ax)


def localizations(
    positions: Any, shape: Sequence[int], pixel_size: float, ax: Axes | None = None
) -> Axes:
    """The super-resolved image: a finely binned, slightly blurred density of emitters.

    Args:
        positions: Row and column of each emitter in pixels, ``(k, 2)``.
        shape: The frame's rows and columns.
        pixel_size: A pixel's side in nm.
        ax: The axes to draw on.
    """
    ax = axes_or_new(ax, 7.0, 6.0)
    zoom = min(10.0, _RENDER_SIDE / max(shape))
    bins = [max(1, round(zoom * size)) for size in shape]
    counts, _ = np.histogramdd(to_numpy(positions), bins, [(0, size) for size in shape])
    height, width = (size * pixel_size / 1000 for size in shape)
    density = gaussian_filter(counts, 1.5) * counts.size / (height * width)
    # A few crowded spots would leave everything else dark.
    top = np.percentile(density[counts > 0], 98) if counts.any() else 1.0
    image = ax.imshow(density, cmap="inferno", vmin=0, vmax=top, extent=(0, width, height, 0))
    ax.figure.colorbar(image, ax=ax, label="localisations per µm²", extend="max", shrink=0.8)
    ax.set(xlabel="x (µm)", ylabel="y (µm)", title=f"{len(positions):,} localisations")
    return ax


def _plane(ax: Axes | None) -> Axes:
    ax = axes_or_new(ax, 5.5, 5.0)
    ax.set(xlabel="position, axis 0", ylabel="position, axis 1", aspect="equal")
    return ax


def _mark_truth(ax: Axes, truth: Tensor | None) -> None:
    if truth is not None:
        points = to_numpy(truth)
        second = points[:, 1] if points.shape[1] > 1 else np.zeros(len(points))
        ax.plot(points[:, 0], second, "o", color="C3", fillstyle="none", markersize=8, label="true")


def _with_legend(ax: Axes) -> Axes:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)
    return ax
