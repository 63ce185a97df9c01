"""Leaves out the pixels that a file's ``quality_level`` speaks against, as in GHRSST products."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from torchsparse.io.netcdf import lazy
from torchsparse.io.netcdf.values import decoded

_BAD = re.compile(r"bad|no_?data|invalid|missing|unusable|^cloudy?$", re.IGNORECASE)


def screened(data: xr.Dataset, name: str, least: int | None, file: str) -> tuple[xr.Variable, int]:
    """A variable's values on demand, missing where their quality is below ``least``.

    By default they are missing at the levels whose ``flag_meanings`` call them bad, and the
    number of such values is returned too.
    """
    every, levels = decoded(data[name]), data.get("quality_level")
    if levels is None or not set(levels.dims) <= set(every.dims):
        if least is not None:
            raise ValueError(f"{file} has no quality_level for {name}; leave out --min-quality")
        return every, 0
    meanings = re.findall(r"[^\s,]+", str(levels.attrs.get("flag_meanings", "")))
    numbers = re.findall(r"-?[\d.]+", str(levels.attrs.get("flag_values", "")))
    flags = zip(numbers or range(len(meanings)), meanings, strict=False)
    bad = [float(number) for number, meaning in flags if _BAD.search(meaning)]
    if least is None and not bad:
        warnings.warn(
            "quality_level does not say which levels are bad, so all are used; see --min-quality",
            stacklevel=2,
        )
        return every, 0
    ranks = decoded(levels, measured=False)

    def refused(at: dict[Any, Any]) -> xr.Variable:
        if least is not None:
            return lazy.part(ranks, at).fillna(0) < least
        stored = lazy.part(levels.variable, at)  # the fill value may itself be a level
        return stored.copy(data=np.isin(stored.values, bad))

    def read(at: dict[Any, np.ndarray]) -> np.ndarray:
        return lazy.part(every, at).where(~refused(at)).values

    blocks = lazy.blocks(every.sizes) if least is None else ()
    count = sum(int((lazy.part(every, at).notnull() & refused(at)).sum().values) for at in blocks)
    return lazy.on_demand(every.sizes, every.dtype, read, every.attrs), count
