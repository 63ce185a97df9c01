"""The course of a solve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchsparse.core.result import Result
from torchsparse.plot.canvas import axes_or_new, literal, to_numpy

__all__ = ["convergence"]


def convergence(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each item's objective against the iteration, in one colour; a cross marks a failure.

    Call it again with the same ``ax`` and another ``label`` to compare solvers.
    """
    ax = axes_or_new(ax)
    history, colour = to_numpy(result.history), None
    ends = np.minimum(to_numpy(result.iterations), history.shape[1] - 1)
    for values, end, converged in zip(history, ends, to_numpy(result.converged), strict=True):
        (line,) = ax.plot(
            values[: end + 1],
            color=colour,
            alpha=max(0.2, len(history) ** -0.3),
            marker="o" if converged else "x",
            markevery=[end],
            markersize=4,
            label=literal(label) if label is not None and colour is None else None,
        )
        colour = line.get_color()
    positive = all((np.asarray(line.get_ydata()) > 0).all() for line in ax.lines)
    ax.set(xlabel="iteration", ylabel="objective J", yscale="log" if positive else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if label is not None:
        ax.legend()
    return ax
