"""Records from pandas and xarray, and the labels that their analyses keep."""

import sys
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import as_data
from torchsparse.core.runtime import notices

# An index whose intervals differ by more than this factor is irregular. Months are not.
_UNEVEN = 1.25


class Labels(NamedTuple):
    """The names and coordinates of the axes of ``y``: the batch, if it had one, and then time."""

    dims: tuple[Any, ...]
    coords: dict[Any, Any]
    batched: bool

    @property
    def times(self) -> Any:
        """The labels of the times, or None."""
        return self.coords.get(self.dims[self.batched])


def _is(value: Any, package: str, *names: str) -> bool:
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in names))


def unlabelled(name: str, value: Any) -> tuple[Any, Labels | None]:
    """A table or labelled array as a ``(batch, times, ...)`` array; anything else as it is.

    Rows are times. In xarray that axis is ``time`` or else the first, and ``batch`` is the batch.
    """
    if _is(value, "pandas", "Series", "DataFrame"):
        dims = (value.index.name or "time", "variable")[: value.ndim]
        kinds = [dtype.kind for dtype in np.atleast_1d(value.dtypes)]
        if not set(kinds) <= set("biuf"):
            raise TypeError(
                f"{name} must hold numbers alone; make dates its index, and drop any text"
            )
        array = value.to_numpy(np.float64, na_value=np.nan)[None]
        return array, Labels(dims, dict(zip(dims, value.axes, strict=True)), False)
    if _is(value, "xarray", "Dataset"):
        value = value.to_dataarray().transpose(..., "variable")
    if _is(value, "xarray", "DataArray"):
        first = [dim for dim in ("batch", "time") if dim in value.dims]
        value, batched = value.transpose(*first, ...), "batch" in first
        return value.values if batched else value.values[None], Labels(
            value.dims, dict(value.indexes), batched
        )
    return value, None


def as_record(y: Any, timed: bool) -> tuple[Tensor, Labels | None]:
    """Checked data, and their labels. ``timed`` says whether the caller gave the times."""
    y, labels = unlabelled("y", y)
    if isinstance(y, Tensor) and not (y.is_floating_point() or y.is_complex()):
        y = y.to(torch.float64 if y.is_cpu else torch.float32)
    y = as_data("y", y)
    if y.ndim < 2 or y.numel() == 0 or y.is_complex():
        raise ValueError(
            f"y must be real, with shape (batch, times, ...), found {y.dtype} {tuple(y.shape)}"
        )
    if y.isnan().all():
        raise ValueError("y holds no observation; every value is NaN")
    index = None if labels is None else labels.times
    if not timed and index is not None and len(index) > 1 and index.dtype.kind in "iufMm":
        gaps = np.diff(_numbers(index))
        if not 0 < gaps.max() <= _UNEVEN * gaps.min():
            notices.warn(
                "The times of y are not evenly spaced and increasing, and each row counts as one "
                "step. Give times=y.index, or sort y and fill its gaps with rows of NaN.",
                stacklevel=5,
            )
    return y, labels


def _numbers(times: Any) -> np.ndarray:
    """Dates count in days from the first."""
    if _is(times, "pandas", "Index", "Series"):
        times = sys.modules["pandas"].Index(times)
        times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
        times = times.tz_convert(None) if getattr(times, "tz", None) else times
    array = np.asarray(times)
    if array.dtype == object and isinstance(array.flat[0], date):
        array = array.astype("datetime64[us]")
    if array.dtype.kind in "Mm":
        return (array - array[..., :1]) / np.timedelta64(1, "D")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"times must be numbers or dates, found {array.dtype}")
    return array.astype(np.float64)


def as_times(times: Any, batch: int, count: int) -> Tensor:
    """``(batch, count)`` increasing times, in double precision on the host."""
    found = (
        times.cpu().double()
        if isinstance(times, Tensor)
        else torch.tensor(_numbers(times), device="cpu")
    )
    if found.shape not in ((count,), (1, count), (batch, count)):
        raise ValueError(
            f"times must have shape ({count},) or ({batch}, {count}), found {tuple(found.shape)}"
        )
    if not (found.isfinite().all() and (found.diff() > 0).all()):
        raise ValueError(
            "times must be finite and increasing; sort the record and merge repeated times"
        )
    return found.expand(batch, count)


def as_series(name: str, value: Any, y: Tensor, count: int, labels: Labels | None) -> Tensor:
    """``(batch, count, ...)`` inputs or covariates. A table may have a row for every time."""
    value, own = unlabelled(name, value)
    if own is not None:
        index, theirs = own.times, None if labels is None else labels.times
        if not (index is None or theirs is None or index[:count].equals(theirs[:count])):
            raise ValueError(f"{name} and y have different times; reindex one to the other")
        value = value[:, :count] if value.shape[1] == y.shape[1] else value
    value = value if isinstance(value, Tensor) else torch.tensor(np.array(value), device="cpu")
    if value.ndim < 2 or len(value) not in (1, len(y)) or value.shape[1] != count:
        raise ValueError(
            f"{name} must have shape ({len(y)}, {count}, ...), found {tuple(value.shape)}"
        )
    if not value.isfinite().all():
        raise ValueError(f"{name} must be known at every time, and holds NaN or infinity")
    return value.expand(len(y), *value.shape[1:])
