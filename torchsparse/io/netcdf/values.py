"""What the stored numbers of a variable mean, by the rules of CF and the netCDF4 library."""

import warnings
from functools import cached_property
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from torchsparse.io.netcdf.lazy import blocks, on_demand, part

# Fill values that files often use without declaring them.
_CUSTOMARY_FILLS = np.array(
    [-32768, -32767, -9999, -999.9, -999, 9999, 32767, 65535, 99999, -99999], np.float32
)
_HUGE = 1e19  # larger values are the fills of models, such as 1e20, or NetCDF's own
_MOST_FLAGS = 16  # more distinct values than this are measurements
_RANGE = ("valid_range", "valid_min", "valid_max")
STORAGE = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset", *_RANGE)


def decoded(stored: xr.DataArray, *, measured: bool = True) -> xr.Variable:
    """A variable as the file stores it, unpacked on demand and with NaN where it is missing.

    A ``measured`` variable, unlike a mask, is also missing at its flag values and at fill values
    that it does not declare.
    """
    if stored.dtype.kind not in "bfiu":
        raise ValueError(f"{stored.name} does not hold numbers; choose another variable")
    decoder = _Decoder(stored, measured)
    attrs = {key: value for key, value in stored.attrs.items() if key not in STORAGE}
    return on_demand(stored.sizes, decoder.dtype, decoder.read, attrs)


class _Decoder:
    def __init__(self, stored: xr.DataArray, measured: bool) -> None:
        self.stored, self.name, self.measured = stored.variable, stored.name, measured
        self.unsigned = stored.dtype.kind == "i" and (
            str(stored.attrs.get("_Unsigned")).lower() == "true"
        )
        scale, offset = self._numbers("scale_factor"), self._numbers("add_offset")
        self.scale, self.offset = [*scale, 1][0], [*offset, 0][0]
        packing = [numbers.dtype for numbers in (scale, offset) if numbers.size]
        self.dtype = np.result_type(stored.dtype, np.float32, *packing)
        keys = ["_FillValue", "missing_value", *(["flag_values"] if measured else [])]
        self.fills = [self._as_stored(self._numbers(key)) for key in keys]
        if "_FillValue" not in stored.attrs and stored.dtype.kind != "b":
            self.fills.append(np.array([netCDF4.default_fillvals[stored.dtype.str[1:]]]))
        both, *ends = map(self._numbers, _RANGE)
        self.limits = [both[:1], both[1:]] if both.size == 2 else [end[:1] for end in ends]

    def _numbers(self, key: str) -> np.ndarray:
        """An attribute's numbers, also if they are written as text."""
        value = self.stored.attrs.get(key, [])
        try:
            return np.array(value.split(), float) if isinstance(value, str) else np.ravel(value)
        except ValueError:
            return np.empty(0)

    def _as_stored(self, numbers: np.ndarray) -> np.ndarray:
        if self.unsigned and numbers.dtype.kind == "i":
            return numbers.astype(self.stored.dtype).astype(f"u{self.stored.dtype.itemsize}")
        with np.errstate(over="ignore"):
            return numbers.astype(self.stored.dtype) if self.stored.dtype.kind == "f" else numbers

    def _load(self, at: dict[Any, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The stored and the unpacked values, which are no fills, and which are out of range."""
        raw = self._as_stored(part(self.stored, at).values)
        with np.errstate(over="ignore", invalid="ignore"):
            values = raw.astype(self.dtype) * self.scale + self.offset
        present = abs(values) <= _HUGE
        for fills in self.fills:
            for fill in fills:
                present &= raw != fill
        outside = np.zeros(raw.shape, bool)
        for limit, beyond in zip(self.limits, (np.less, np.greater), strict=True):
            if limit.size:
                # CF states the range in the stored type. Some files give that of packed values in
                # physical units, as floats, which then the stored values would not fit.
                unpacked = raw.dtype.kind != "f" and limit.dtype.kind == "f" and self._physical
                outside |= (
                    beyond(values, limit) if unpacked else beyond(raw, self._as_stored(limit))
                )
        return raw, values, present, outside

    @cached_property
    def _physical(self) -> bool:
        """Whether a range given as floats is in physical units, that is, could be packed."""
        packed = (np.concatenate(self.limits) - self.offset) / self.scale
        bounds = np.iinfo(self._as_stored(np.zeros(0, self.stored.dtype)).dtype)
        return bool(((packed >= bounds.min - 1) & (packed <= bounds.max + 1)).all())

    @cached_property
    def _survey(self) -> tuple[bool, list[float]]:
        """Whether the valid range is in force, and the undeclared fills; from all the values."""
        if not self.measured:
            return True, []
        low, high, suspects = np.inf, -np.inf, set[float]()
        inside, excluded = False, set[float]()
        for block in blocks(self.stored.sizes):
            raw, _, present, outside = self._load(block)
            valid = raw[present & ~outside].astype(np.float32)
            customary = np.isin(valid, _CUSTOMARY_FILLS)
            suspects.update(np.unique(valid[customary]).tolist())
            low = min(low, valid.min(initial=np.inf, where=~customary))
            high = max(high, valid.max(initial=-np.inf, where=~customary))
            inside |= valid.size > 0
            if not inside and len(excluded) <= _MOST_FLAGS:
                excluded.update(np.unique(raw[present])[: _MOST_FLAGS + 1].tolist())
        if stale := not inside and len(excluded) > _MOST_FLAGS:
            warnings.warn(
                f"no value of {self.name} is in its valid range, which is ignored as left over "
                "from other units",
                stacklevel=2,
            )
        # Packing that uses the whole range of its type puts real values on these numbers.
        margin = (high - low) / 4 if low <= high else 0
        fills = [fill for fill in sorted(suspects) if not low - margin <= fill <= high + margin]
        if fills:
            warnings.warn(
                f"{self.name} holds {fills[0]:g}, which is taken as missing", stacklevel=2
            )
        return not stale, fills

    def read(self, at: dict[Any, Any]) -> np.ndarray:
        ranged, fills = self._survey
        raw, values, present, outside = self._load(at)
        if ranged:
            present &= ~outside
        for fill in fills:
            present &= raw.astype(np.float32) != fill
        return np.where(present, values, np.nan)
