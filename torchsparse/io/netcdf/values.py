"""What the stored numbers of a variable mean: missing values, and sea or land."""

import warnings

import numpy as np
import xarray as xr

# Fill values that files often use without declaring them. NetCDF's own is above 1e19.
_CUSTOMARY_FILLS = (-32768, -32767, -9999, -999.9, -999, 9999, 32767, 65535, 99999, -99999)
_RANGE = ("valid_range", "valid_min", "valid_max")


def mask_invalid(field: xr.DataArray) -> xr.DataArray:
    """A loaded, unpacked field with NaN for undeclared fills and outside its valid range."""
    if field.dtype.kind not in "fiu":
        raise ValueError(f"{field.name} does not hold numbers; choose another --var")
    values = field.values.astype(np.result_type(field.dtype, np.float32))
    scale, offset = field.encoding.get("scale_factor", 1), field.encoding.get("add_offset", 0)
    stored = (values - offset) / scale
    if packed := np.dtype(field.encoding.get("dtype", float)).kind in "iu":
        stored = stored.round()
    values[abs(values) > 1e19] = np.nan

    attrs = dict(field.attrs)
    both, *ends = (attrs.pop(key, None) for key in _RANGE)
    outside = np.zeros(values.shape, bool)
    for limit, beyond in zip(
        both if np.size(both) == 2 else ends, (np.less, np.greater), strict=True
    ):
        if (kind := np.asarray(limit).dtype.kind) in "fiu":
            # CF states the range in the stored type; a float range of packed values is unpacked.
            outside |= beyond(stored if packed and kind != "f" else values, limit)
    # A range that most values break was left behind by a change of units.
    if 2 * outside.sum() < np.isfinite(values).sum():
        values[outside] = np.nan

    fills = np.isin(
        stored.astype(np.float32), np.array(_CUSTOMARY_FILLS, np.float32)
    ) & np.isfinite(values)
    rest = stored[np.isfinite(values) & ~fills]
    if fills.any() and rest.size:
        # Packing that uses the whole range of its type puts real values on these numbers.
        margin = (rest.max() - rest.min()) / 4
        fills &= (stored < rest.min() - margin) | (stored > rest.max() + margin)
    if fills.any():
        warnings.warn(
            f"{field.name} holds {stored[fills][0]:g}, which is taken as missing", stacklevel=2
        )
        values[fills] = np.nan
    return xr.DataArray(values, field.coords, field.dims, field.name, attrs)


def sea_from(mask: xr.DataArray, marks_land: bool) -> xr.DataArray:
    """True at sea, from CF flags that include ``land``, or from values between 0 and 1."""
    meanings = str(mask.attrs.get("flag_meanings", "")).lower().split()
    for key in ("flag_masks", "flag_values"):
        flags = np.atleast_1d(mask.attrs.get(key, []))
        if "land" in meanings and len(flags) == len(meanings) and flags.dtype.kind in "fiu":
            flag, values = int(flags[meanings.index("land")]), mask.fillna(0).astype(int)
            land = values & flag != 0 if key == "flag_masks" else values == flag
            return ~land & mask.notnull()
    if mask.dtype.kind not in "bfiu" or ((mask < 0) | (mask > 1)).any():
        raise ValueError(
            f"{mask.name} is not a mask: it needs values from 0 to 1, or flag_meanings with "
            "'land'; name another variable, or leave out --sea and --land"
        )
    marked = mask > 0.5
    if not marked.any() and mask.isnull().any():  # zero at sea, and missing on land
        return mask.notnull()
    return ~marked if marks_land else marked
