"""An analysis as text, as an xarray dataset and as a pandas table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchsparse.assimilation.labels import Labels

if TYPE_CHECKING:
    from torchsparse.assimilation.analysis import Analysis

# The items, and the entries of one parameter, that a summary prints.
_ITEMS, _ENTRIES = 3, 12


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def with_error(value: float, std: float) -> str:
    """A value to the two figures of its standard error."""
    if not 0 < std < np.inf:
        return f"{value:.4g} ± {std:g}"
    places = 1 - int(np.floor(np.log10(std)))
    if not -3 <= places <= 7:
        return f"{value:.{max(1, int(np.log10(abs(value) / std + 1)) + 1)}e} ± {std:.1e}"
    return f"{value:.{max(places, 0)}f} ± {std:.{max(places, 0)}f}"


def summary(analysis: "Analysis") -> str:
    """The status and the parameters of the first few items."""
    batch, times = analysis.states.shape[:2]
    lines = [f"Analysis of {batch} × {times} times"]
    for item in range(min(batch, _ITEMS)):
        counts = (int(v[item].count_nonzero()) for v in (analysis.jumps, analysis.outliers))
        head = (
            f"item {item}: " * (batch > 1)
            + f"{analysis.status[item]}, misfit {analysis.misfit[item]:.2f}"
        )
        lines.append(head + ", jumps {}, outliers {}".format(*counts))
        rows = []
        for name, value in analysis.parameters.items():
            if value[item].numel() > _ENTRIES:
                rows.append((name, f"{value[item].numel()} entries"))
                continue
            values, errors = _array(value[item]), _array(analysis.parameter_std[name][item])
            for index in np.ndindex(values.shape):
                text = with_error(values.item(index), errors.item(index))
                rows.append((name + str(list(index) or ""), text))
        width = max((len(name) for name, _ in rows), default=0)
        lines += [f"  {name:{width}}  {text}" for name, text in rows]
    return "\n".join(lines + [f"and {batch - _ITEMS} more items"] * (batch > _ITEMS))


def dataset(analysis: "Analysis", names: Sequence[str] | None) -> Any:
    """A jump stands at the time that it leads into."""
    import xarray as xr

    readings = tuple(f"reading_{axis}" for axis in range(analysis.outliers.ndim - 2))
    labels = analysis._labels or Labels(("batch", "time", *readings), {}, True)
    lead = labels.dims[:2] if labels.batched else ("batch", labels.dims[0])
    readings, coords, axes = (
        labels.dims[1 + labels.batched :],
        dict(labels.coords),
        analysis.states.ndim - 2,
    )
    states = ("state",) if axes == 1 else tuple(f"state_{axis}" for axis in range(axes))
    if names is not None:
        if analysis.states.shape[2:] != (len(names),):
            raise ValueError(
                f"names must match a state of shape {tuple(analysis.states.shape[2:])}"
            )
        coords["state"] = list(names)
    elif analysis._observes_states and analysis._labels and len(readings) == axes:
        states = readings

    def into(value: Tensor) -> np.ndarray:
        return np.insert(_array(value), 0, 0, 1)

    found = {
        "states": ((*lead, *states), _array(analysis.states)),
        "std": ((*lead, *states), _array(analysis.std)),
        "jumps": ((*lead, *states), into(analysis.jumps)),
        "outliers": ((*lead, *readings), _array(analysis.outliers)),
        "objective": (lead[:1], _array(analysis.objective)),
        "misfit": (lead[:1], _array(analysis.misfit)),
        "status": (lead[:1], np.array([str(status) for status in analysis.status])),
    }
    if hasattr(type(analysis._uncertainty), "log_likelihood"):
        found["jump_std"] = (*lead, *states), into(analysis.jump_std)
        found["residuals"] = (*lead, *readings), _array(analysis.residuals)
        found["log_likelihood"] = lead[:1], _array(analysis.log_likelihood)
    for name, value in analysis.parameters.items():
        key = f"parameter_{name}" if name in found or name in coords else name
        own = tuple(f"{key}_{axis}" for axis in range(value.ndim - 1))
        dims = (
            lead[0],
            *(
                readings
                if name == "noise" and value.shape[1:] == analysis.outliers.shape[2:]
                else own
            ),
        )
        found[key], found[f"{key}_std"] = (
            (dims, _array(value)),
            (dims, _array(analysis.parameter_std[name])),
        )
    result = xr.Dataset(found, coords)
    return result if labels.batched else result.squeeze("batch")


def frame(analysis: "Analysis", names: Sequence[str] | None) -> Any:
    """Columns are ``(quantity, variable)``, and a batch adds a level to the index."""
    import pandas as pd

    data = dataset(analysis, names)[["states", "std", "jumps"]]
    rows = 1 + ("batch" in data["states"].dims)
    dims = data["states"].dims
    if len(dims) == rows:
        return data.to_dataframe(dims)
    series = {name: data[name].to_series() for name in data}
    return pd.concat(
        {k: v.unstack(list(dims[rows:]), sort=False) for k, v in series.items()}, axis=1
    )
