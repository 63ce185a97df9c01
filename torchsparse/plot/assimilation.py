"""An analysed trajectory."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchsparse.assimilation import Analysis
from torchsparse.plot.canvas import axes_or_new, to_numpy


def state(
    analysis: Analysis,
    variable: int | Sequence[int] = 0,
    *,
    item: int = 0,
    times: Any = None,
    observed: Any = None,
    truth: Any = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw one variable of the state against time, with its band and its jumps.

    Args:
        analysis: What ``FourDVar`` returned.
        variable: The index within a state, or within the flattened state.
        item: Of the batch.
        times: The time of each state; by default its label, or else its number.
        observed, truth: Values shaped as ``analysis.states``, to draw as well.
        level: The probability that the band holds the state at any one time.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be a probability between 0 and 1, found {level}")
    ax, shape = axes_or_new(ax, 8, 3.5), tuple(analysis.states.shape)
    index = (
        np.ravel_multi_index(variable, shape[2:]) if isinstance(variable, Sequence) else variable
    )

    def series(values: Any) -> np.ndarray:
        own = to_numpy(values)[item]
        return own.reshape(len(own), int(np.prod(shape[2:])))[:, index]

    mean, jumps = series(analysis.states), series(analysis.jumps)
    half = NormalDist().inv_cdf((1 + level) / 2) * series(analysis.std)
    at = _times(analysis, times)
    if observed is not None:
        ax.plot(at, series(observed), ".", color="0.55", markersize=4, label="observed")
    if truth is not None:
        ax.plot(at, series(truth), color="black", linestyle="--", linewidth=0.9, label="truth")
    ax.plot(at, mean, color="C0", label="analysis")
    band = f"{level:.0%} band"
    ax.fill_between(at, mean - half, mean + half, color="C0", alpha=0.25, linewidth=0, label=band)
    if (after := np.flatnonzero(jumps) + 1).size:
        ends = mean[after] - jumps[after - 1], mean[after]
        ax.vlines(at[after], *ends, color="C3", linewidth=2.5, zorder=3, label="jump")
    ax.set(xlabel="time", ylabel=f"variable {variable}")
    ax.legend(ncols=5, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return ax


def residuals(
    analysis: Analysis,
    variable: int = 0,
    *,
    item: int = 0,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the standardised residuals of one observed variable, with jumps and outliers marked.

    If the model and its errors are right, they are white noise, and 95% lie within the band.

    Args:
        analysis: What ``FourDVar`` returned.
        variable: The index within the flattened readings of one time.
        item, times: As for :func:`state`.
    """
    ax, at = axes_or_new(ax, 8, 2.5), _times(analysis, times)
    values, bad = (
        to_numpy(v)[item].reshape(len(at), -1)[:, variable]
        for v in (analysis.residuals, analysis.outliers)
    )
    ax.axhspan(-1.96, 1.96, color="C0", alpha=0.15, linewidth=0, label="95% band")
    ax.plot(at, values, ".", color="C0", markersize=4, label="residual")
    jumped = to_numpy(analysis.jumps)[item].reshape(len(at) - 1, -1).any(1)
    for marked, color, label in ((at[1:][jumped], "C3", "jump"), (at[bad != 0], "C1", "outlier")):
        if len(marked):
            ax.vlines(marked, 0, 1, transform=ax.get_xaxis_transform(), color=color, label=label)
    ax.set(xlabel="time", ylabel="standardised residual")
    ax.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return ax


def _times(analysis: Analysis, times: Any) -> np.ndarray:
    if times is None and analysis._labels is not None:
        times = analysis._labels.times
    if hasattr(times, "to_timestamp"):  # periods, which matplotlib cannot place
        times = times.to_timestamp()
    return np.arange(analysis.states.shape[1]) if times is None else to_numpy(times)
