"""Solution paths."""

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from torch import Tensor

from torchsparse.homotopy import Path
from torchsparse.plot.canvas import axes_or_new, literal, to_numpy

__all__ = ["path"]


def path(
    path: Path,
    *,
    truth: Tensor | None = None,
    mark: float | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each unknown against the path's parameter, which falls from left to right.

    Args:
        path: One item of ``homotopy.linf_l1_path`` or ``homotopy.lasso_path``.
        truth: ``(m,)``. Its nonzeros become dots at the path's end, and the other unknowns grey.
        mark: A value of the parameter to mark with a vertical line.
        unit: That of the unknowns.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> import torch
        >>> from torchsparse.homotopy import lasso_path
        >>> path(lasso_path(torch.eye(2), torch.tensor([[3.0, -2.0]]))[0]).get_xlabel()
        'weight'
    """
    if not isinstance(path, Path):
        raise TypeError(f"path must be one Path, found {type(path).__name__}; use paths[0]")
    values, x = to_numpy(path.breakpoints), to_numpy(path.x)
    known = np.zeros(x.shape[1]) if truth is None else to_numpy(truth)
    if known.shape != x.shape[1:]:
        raise ValueError(f"truth must have shape {x.shape[1:]}, found {known.shape}")
    ax = axes_or_new(ax)
    used = x.any(0)
    coloured = np.flatnonzero(used if truth is None else known)
    cycle = rcParams["axes.prop_cycle"].by_key()["color"]
    cycle = [colour for colour in cycle if np.ptp(to_rgb(colour)) > 0] or cycle  # grey means zero
    colours = [cycle[k % len(cycle)] for k in range(len(coloured))]

    def draw(columns: np.ndarray, colours: list[str], width: float) -> None:
        lines = [np.column_stack([values, x[:, column]]) for column in columns]
        ax.add_collection(LineCollection(lines, colors=colours, linewidths=width))

    ax.axhline(0, color="0.3", linewidth=0.6)
    if truth is not None:
        draw(np.flatnonzero(used & (known == 0)), ["0.7"], 0.8)
        ax.scatter(np.full(len(coloured), values[-1]), known[coloured], 16, colours, zorder=3)
    draw(coloured, colours, 1.3)
    if mark is not None:
        ax.axvline(mark, color="0.3", linestyle="--", linewidth=1)
    ax.autoscale_view()
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("ρ (units of the data)" if path.parameter == "rho" else "weight")
    ax.set_ylabel("x" if unit is None else f"x ({literal(unit)})")
    return ax
