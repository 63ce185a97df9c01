"""One-dimensional signals: observations against a fit, and spike trains."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchsparse.plot.canvas import axes_or_new, literal, to_numpy

__all__ = ["signal_fit", "spike_train"]

# Beyond this many marks, they are drawn small and as pixels, which keeps a vector file light.
_MANY = 2000


def _signal(name: str, values: Any, length: int | None = None) -> np.ndarray:
    array = to_numpy(values)
    if array.ndim == 2 and len(array) == 1:
        array = array[0]
    if array.ndim != 1 or np.iscomplexobj(array):
        raise ValueError(
            f"{name} must be one real signal, found shape {array.shape}; pick one with {name}[0]"
        )
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has {len(array)} samples, and the other signal {length}")
    return array


def _finish(ax: Axes, length: int, quantity: str, unit: str | None) -> Axes:
    ax.set_xlim(-1, length)
    ax.set_xlabel("time (samples)")
    ax.set_ylabel(f"{quantity} ({literal(unit or 'arbitrary units')})")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
    return ax


def signal_fit(
    data: Any,
    fit: Any = None,
    *,
    baseline: Any = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw data ``(length,)`` as dots, with gaps at NaN, and a fit and a baseline as lines.

    Example:
        >>> signal_fit([0.1, 0.7, 0.2], [0.2, 0.7, 0.2], unit="V").get_ylabel()
        'signal (V)'
    """
    data = _signal("data", data)
    ax = axes_or_new(ax, height=3)
    many = len(data) > _MANY
    ax.plot(data, ".", color="0.45", markersize=1 if many else 4, label="data", rasterized=many)
    if fit is not None:
        ax.plot(_signal("fit", fit, len(data)), linewidth=1, label="fit", rasterized=many)
    if baseline is not None:
        ax.plot(_signal("baseline", baseline, len(data)), color="C3", linewidth=1, label="baseline")
    return _finish(ax, len(data), "signal", unit)


def spike_train(
    x: Any, truth: Any = None, *, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the nonzeros of a signal ``(length,)`` as stems, and the true ones as rings.

    Example:
        >>> spike_train([0.0, 0.8, 0.0], truth=[0.0, 0.9, 0.0]).get_xlabel()
        'time (samples)'
    """
    x = _signal("x", x)
    ax = axes_or_new(ax, height=3)
    (support,) = x.nonzero()
    many = len(support) > _MANY
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.vlines(support, 0, x[support], linewidth=1, rasterized=many)
    ax.plot(support, x[support], "o", markersize=3, label="estimate", rasterized=many)
    if truth is not None:
        truth = _signal("truth", truth, len(x))
        (support,) = truth.nonzero()
        ax.plot(support, truth[support], "o", color="C1", fillstyle="none", label="truth")
    return _finish(ax, len(x), "amplitude", unit)
