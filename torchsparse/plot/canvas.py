"""Figures, axes and labels that need no display and change no matplotlib setting."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from torchsparse.io.atomic import PathLike


def new_figure(width: float = 7.0, height: float = 4.0) -> Figure:
    """A figure that pyplot does not know of, with its size in inches."""
    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def axes_or_new(ax: Axes | None, width: float = 7.0, height: float = 4.0) -> Axes:
    """The axes given, or those of a new figure."""
    return new_figure(width, height).add_subplot() if ax is None else ax


def literal(text: object) -> str:
    """Text from a user's file, escaped so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def to_numpy(values: Any) -> np.ndarray:
    """An array from a tensor on any device, or from anything array-like."""
    return values.numpy(force=True) if hasattr(values, "detach") else np.asarray(values)


def check_picture_name(path: PathLike | None) -> None:
    """Refuse, before any work, a picture whose suffix names no format."""
    formats = FigureCanvasBase.get_supported_filetypes()
    if path is not None and Path(path).suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {path} names no picture format; end it in .png, .pdf or .svg")
