"""Maps of sea-surface fields, with their currents."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from torchsparse.plot.canvas import axes_or_new, literal, new_figure

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["completion", "field"]

_LAND = "#b9ad94"
_CLOUD = "#ffffff"
_PANEL = 2.7  # inches along the side of a square map
_NARROW = 2.3  # inches; below this a title takes two lines
_ARROWS = 20  # along the longer side
_LOG_STEPS = ((1, 2, 5), (1, 3))  # ticks within a decade


def _label(variable: "xr.DataArray", name: str = "") -> str:
    units, name = variable.attrs.get("units"), name or str(variable.name or "")
    return literal(f"{name} [{units}]" if units else name)


def _plane(image: "xr.DataArray") -> tuple["xr.DataArray", "xr.DataArray", np.ndarray]:
    """The y and x coordinates, both increasing, and the values as rows and columns."""
    from torchsparse.io.netcdf.axes import coordinate, eastwards, find_axes, kind_of

    axes = find_axes(image)
    if axes.time is not None and image.sizes[axes.time] > 1:
        raise ValueError(f"a map shows one image; choose it with isel({axes.time}=0)")
    y, x = coordinate(image, axes.y), coordinate(image, axes.x)
    rows, columns = np.argsort(y.values), np.argsort(x.values)
    along = x.values[columns]
    if kind_of(x) == "longitude":
        columns, along = eastwards(x.values)
    values = image.transpose(..., axes.y, axes.x).values.reshape(len(y), len(x))
    x = type(x)(along, dims=x.dims, name=x.name, attrs=x.attrs)
    return y[rows], x, values[rows][:, columns]


def _aspect(y: "xr.DataArray") -> float:
    """How much longer a unit of y is than one of x."""
    from torchsparse.io.netcdf.axes import kind_of

    return 1 / max(np.cos(np.radians(float(y.mean()))), 0.05) if kind_of(y) == "latitude" else 1.0


def _limits(images: "xr.DataArray", log: bool) -> tuple[float, float] | None:
    """A colour scale that a few extreme pixels do not set."""
    values = images.values[images.values > 0] if log else images.values[np.isfinite(images.values)]
    return tuple(np.quantile(values, (0.005, 0.995))) if values.size else None


def field(
    image: "xr.DataArray",
    u: "xr.DataArray | None" = None,
    v: "xr.DataArray | None" = None,
    *,
    land: "xr.DataArray | None" = None,
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    log: bool = False,
    cmap: str = "RdYlBu_r",
    ax: Axes | None = None,
) -> Axes:
    """Draw one image as a map, with arrows for its currents. Missing values are white.

    Args:
        image: A labelled field at one time.
        u: The eastward current on the same coordinates.
        v: The northward current.
        land: True where to draw land.
        limits: Of the colour scale.
        colorbar: Whether to add the colour scale.
        log: Whether that scale is logarithmic.
        cmap: The name of its colours.
        ax: Where to draw; by default a new figure.

    Example:
        >>> from torchsparse.datasets.clouds import cloudy_sea
        >>> day = cloudy_sea(16, 1).to_xarray().isel(time=0)
        >>> field(day.truth, day.u, day.v).get_xlabel()
        'x [km]'
    """
    if (u is None) != (v is None):
        raise ValueError("give both u and v, or neither")
    ax = axes_or_new(ax, 6, 4.5)
    y, x, values = _plane(image)
    log = log and (limits is not None or bool((values > 0).any()))
    norm = (LogNorm if log else Normalize)(*(limits or (None, None)))
    ax.set_facecolor(_CLOUD)
    style: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    mesh = ax.pcolormesh(x, y, values, cmap=cmap, norm=norm, **style)
    if land is not None:
        colours = colormaps["gray"].with_extremes(over=_LAND)
        ax.pcolormesh(
            x, y, np.where(_plane(land)[2], 2, np.nan), cmap=colours, vmin=0, vmax=1, **style
        )
    if u is not None and v is not None:
        _arrows(ax, x.values, y.values, _plane(u)[2], _plane(v)[2], u.attrs)
    ax.set(xlabel=_label(x), ylabel=_label(y), aspect=_aspect(y))
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=_label(image))
    return ax


def _arrows(
    ax: Axes, x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray, attrs: Mapping[Any, Any]
) -> None:
    speed = np.hypot(u, v)
    if not (speed > 0).any():
        return
    every = max(1, round(max(u.shape) / _ARROWS))
    pick = slice(every // 2, None, every)
    fast = float(f"{np.quantile(speed[speed > 0], 0.9):.1g}")
    arrows = ax.quiver(
        x[pick], y[pick], u[pick, pick], v[pick, pick], scale=fast * _ARROWS, width=0.004
    )
    label = literal(f"{fast:g} {attrs.get('units', '')}".replace("m s-1", "m/s"))
    if "nominal" in str(attrs.get("comment")):  # their speed was assumed, so it gets no number
        label = "nominal pattern"
    ax.quiverkey(arrows, 0.97, 1.04, fast, label, labelpos="W", fontproperties={"size": 8})


def completion(
    observed: "xr.DataArray",
    completed: "xr.Dataset",
    *,
    others: "Mapping[str, xr.DataArray] | None" = None,
    errors: "Mapping[str, xr.DataArray] | None" = None,
    images: Sequence[int] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw observed images beside the completed ones with their currents, one time in each row.

    Rejected pixels are crossed out, and the standard error, if there is one, is the last column.

    Args:
        observed: The field given to ``ocean.assimilate``.
        completed: What it returned.
        others: More columns by title, such as the truth.
        errors: More columns by title, which precede the standard error and share its colours.
        images: Indices along time. By default up to three, spread over the period.
        ax: An array of ``(images, 2 + others)`` axes, with more columns for the errors; by
            default a new figure.

    Returns:
        That array of axes.
    """
    from torchsparse.io.netcdf.axes import coordinate, find_axes, is_dated, times_of

    result = completed["field" if observed.name is None else observed.name]
    columns = {"observed": observed, "completed": result, **(others or {})}
    time = find_axes(observed).time
    times = times_of(observed) if time is None else coordinate(observed, time)
    if images is None:
        order = [0] if time is None or times is None else np.argsort(times.values)
        images = list(dict.fromkeys(order[len(order) * i // 6] for i in (1, 3, 5)))
    errors = dict(errors or {})
    has_room = ax is None or np.size(ax) != len(images) * (len(columns) + len(errors))
    if has_room and f"{result.name}_error" in completed:
        errors["standard error"] = completed[f"{result.name}_error"]
    count, error = len(columns) + len(errors), next(reversed(errors.values()), None)
    separator = " "
    if ax is None:
        y, x, _ = _plane(result.isel({time: 0} if time else {}))
        shape = float(np.clip(_aspect(y) * np.ptp(y.values) / np.ptp(x.values), 0.2, 3))
        width = _PANEL / np.sqrt(shape)
        separator = "\n" if width < _NARROW else separator
        figure = new_figure(width * count + 1.0, (width * shape + 0.35) * len(images) + 1.5)
        ax = figure.subplots(len(images), count, sharex=True, sharey=True)
    panels, log = np.reshape(ax, (len(images), count)), completed.attrs.get("transform") == "log"
    drawn = {time: list(images)} if time else {}
    style: dict[str, Any] = {"colorbar": False, "log": log}
    limits = _limits(result.isel(drawn), log)
    ends = [end for shown in errors.values() for end in _limits(shown.isel(drawn), log) or ()]
    span = (min(ends), max(ends)) if ends else None

    for row, index in zip(panels, images, strict=True):
        at = {time: index} if time else {}
        style["land"], titles = result.isel(at).isnull(), list(columns)
        for panel, shown in zip(row, columns.values(), strict=False):
            u, v = (completed[key].isel(at) if shown is result else None for key in "uv")
            field(shown.isel(at), u, v, limits=limits, ax=panel, **style)
        for panel, shown in zip(row[len(columns) :], errors.values(), strict=True):
            field(shown.isel(at), limits=span, cmap="viridis", ax=panel, **style)
        if "rejected" in completed:
            y, x, flags = _plane(completed.rejected.isel(at))
            rows, places = np.nonzero(flags > 0)
            row[0].plot(x.values[places], y.values[rows], "kx", markersize=3, markeredgewidth=0.5)
        if times is not None:
            when = str(times.values.flat[index]).replace("T", " ")
            when = when[:16].removesuffix(" 00:00") if is_dated(times) else when
            titles[0] += f",{separator}{when}"
        for panel, title in zip(row, [*titles, *errors], strict=True):
            panel.set_title(literal(title), loc="left", fontsize=10)
            panel.xaxis.set_major_locator(MaxNLocator(5))
            panel.label_outer()
    for scaled, group in (result, panels[:, : len(columns)]), (error, panels[:, len(columns) :]):
        if scaled is not None:
            mesh, slender = group[0, 0].collections[0], 18 * group.shape[1]
            bar = mesh.figure.colorbar(
                mesh,
                ax=group,
                label=_label(scaled, "error" if scaled is error else ""),  # under one panel
                location="bottom",
                aspect=slender,
                shrink=0.9,
                pad=0.02,
            )
            _thin_ticks(bar.ax, 3 * group.shape[1])
    return panels


def _thin_ticks(scale: Axes, count: int) -> None:
    """Label a horizontal colour scale sparsely enough that the numbers do not touch."""
    low, high = scale.get_xlim()
    decades = np.log10(high / low) if scale.get_xscale() == "log" else 0
    locator: Locator = MaxNLocator(count)
    if decades > 1:  # equal steps would crowd at the upper end
        fitting = (steps for steps in _LOG_STEPS if len(steps) * decades <= count + 1)
        locator = LogLocator(subs=next(fitting, (1,)), numticks=count + 2)
    scale.xaxis.set_major_locator(locator)
    scale.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    scale.xaxis.set_minor_formatter(NullFormatter())
