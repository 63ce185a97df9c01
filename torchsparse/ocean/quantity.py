"""What a field measures, the range of its values, and the scale that it is analysed on."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from torchsparse.io.netcdf.axes import units_of

_KINDS = ("temperature", "height", "tracer")
_TRANSFORMS = ("linear", "log")
_LENGTHS = {"": 1.0, "c": 1e-2, "centi": 1e-2, "m": 1e-3, "milli": 1e-3}
_TEMPERATURE = re.compile(r"(°|deg(rees?)?)?[ _]?(c|k|celsius|centigrade|kelvins?)")
_HEIGHT = re.compile(r"(^|_)(adt|sla|ssha?|zos|zeta|eta|sea_surface_height|sea_level)($|_)")
_ANOMALY = re.compile(r"anom|(^|_)(m?sla|ssha|ssta)($|_)|height_above_(mean_)?sea_level")
_FRACTION = re.compile(r"fraction|ice_?(area_)?(conc|cover)|(^|_)(sic|siconc|aice|icec)($|_)")
_CONCENTRATION = re.compile(r"(^|_)(chl|kd_?490|(tsm|spm|poc|pic|cdom)($|_))|turbid|concentration")
_PER_VOLUME = re.compile(r"([mµμun]|milli|micro)(g|grams?|mol|moles?)[ ./]+(m\W*3|l(\W*1)?)")
_LOGARITHM = re.compile(r"(^|[_ ])(log(10)?|lg|ln)($|[_ (])")

# Noise puts a few values slightly outside a range. With more, or further, the range is wrong.
_MOST_OUTSIDE = 0.25
_RANGE_SLACK = 0.1
_DETECTION = 0.01  # the quantile of the positive values that stands for a detection limit
# Offsets of a logarithm to try, in medians. Beyond the last the scale is all but linear.
_OFFSETS = (0, *(2.0**power for power in range(-4, 5)))


@dataclass(frozen=True)
class Quantity:
    """What the names and units of a field say about it.

    Attributes:
        kind: ``"temperature"``, ``"height"`` or ``"tracer"``.
        metres: One unit of a height, in metres.
        anomaly: Whether a mean has been taken off, so that currents are anomalies too.
        transform: ``"log"`` if the logarithm is analysed, else ``"linear"``.
        limits: The least and the greatest value.
        guessed: Whether names and units chose ``transform`` and ``limits``, and not the user.
        offset: What is added to the values before their logarithm is taken.
        floor: The least value that a logarithm with an offset gives back.
    """

    kind: str = "tracer"
    metres: float = 1.0
    anomaly: bool = False
    transform: str = "linear"
    limits: tuple[float, float] = (-math.inf, math.inf)
    guessed: bool = False
    offset: float = 0.0
    floor: float = 0.0

    @classmethod
    def of(
        cls,
        field: xr.DataArray,
        kind: str | None = None,
        transform: str | None = None,
        limits: Sequence[float | None] | None = None,
    ) -> "Quantity":
        """Read the field's names and units, but no values. The other arguments overrule them."""
        for name, value, known in ("quantity", kind, _KINDS), ("transform", transform, _TRANSFORMS):
            if value is not None and value not in known:
                raise ValueError(f"{name} must be one of {', '.join(known)}, found {value!r}")
        units, standard = units_of(field), str(field.attrs.get("standard_name", "")).lower()
        names = f"{standard}_{field.name}".lower()
        title = str(field.attrs.get("long_name", "")).lower().partition("(")[0].replace(" ", "_")
        length = re.fullmatch(r"(|c|centi|m|milli)(m|meters?|metres?)", units)
        if _TEMPERATURE.fullmatch(units):
            found = "temperature"
        elif _HEIGHT.search(names) or (length and not standard):
            found = "height"
        else:
            found = "temperature" if not units and re.search("sst|temp", names) else "tracer"
        kind, names = kind or found, f"{names}_{title}"

        anomaly, span, positive = bool(_ANOMALY.search(names)), (-math.inf, math.inf), False
        if kind == "tracer" and not anomaly and not _LOGARITHM.search(f"{names} {units}"):
            if _FRACTION.search(names):
                span = (0.0, 100.0 if units in ("%", "percent") else 1.0)
            else:
                positive = bool(_CONCENTRATION.search(names) or _PER_VOLUME.fullmatch(units))
        if limits is not None:
            span = _checked_limits(limits)
        elif positive:
            span = (0.0, math.inf)
        guessed = transform is None and limits is None
        transform = transform or ("log" if positive and span[0] >= 0 else "linear")
        return cls(kind, _LENGTHS[length[1]] if length else 1.0, anomaly, transform, span, guessed)

    def impossible(self, values: np.ndarray) -> np.ndarray:
        """Which values lie further outside the range than noise explains, as flags do."""
        low, high = self.limits
        slack = _RANGE_SLACK * (high - low if high - low < math.inf else np.nanmax(abs(values)))
        return (values < low - slack) | (values > high + slack)

    def fitting(self, values: np.ndarray) -> "Quantity":
        """Itself, with a guess adapted to the images: an offset, or no range and logarithm."""
        outside = self.impossible(values)
        if self.transform == "log":
            outside |= values <= 0
        if outside.sum() <= _MOST_OUTSIDE * np.isfinite(values).sum():
            shifts = self.guessed and self.transform == "log"
            return self._with_offset(np.where(outside, np.nan, values)) if shifts else self
        if self.guessed:
            # A concentration that is often exactly zero has no logarithm, but keeps its range.
            kept = not self.impossible(values).any()
            return replace(self, transform="linear", limits=(self if kept else Quantity).limits)
        raise ValueError(
            f"the values run from {np.nanmin(values):g} to {np.nanmax(values):g}, which does not "
            f"suit the limits {self.limits} on a {self.transform} scale; change --limits or "
            "--transform"
        )

    def _with_offset(self, values: np.ndarray) -> "Quantity":
        """Box and Cox's choice: the offset under which steps between pixels are most alike in size.

        Where noise does not shrink with the values, the plain logarithm turns those near zero into
        deep pits, which spread into the gaps.
        """
        pairs = np.stack([values[..., 1:], values[..., :-1]]).reshape(2, -1)
        pairs = pairs[:, np.isfinite(pairs).all(0)].astype(float)
        if (pairs[0] == pairs[1]).all():
            return self

        def cost(offset: float) -> float:
            logs = np.log(pairs + offset)
            return np.log(abs(logs[1] - logs[0]).mean()) + logs.mean()

        offset = float(min(np.median(pairs) * np.array(_OFFSETS), key=cost))
        return replace(self, offset=offset, floor=_detection_limit(values) if offset else 0.0)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The values to analyse. On a log scale, zero counts as a detection limit."""
        if self.transform == "linear":
            return values
        return np.log(np.where(values <= 0, _detection_limit(values), values) + self.offset)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """From the scale of the analysis to the field's units and range."""
        if self.transform == "log":
            values = np.maximum(np.exp(values) - self.offset, self.floor)
        return self.clip(values)

    def deviation(self, values: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The standard error of ``inverse(values)``: to first order, and within the range."""
        centre = self.inverse(values)
        error = error * (centre + self.offset) if self.transform == "log" else error
        low, high = self.limits
        room = np.maximum(centre - low, high - centre)
        return np.minimum(error, room)

    def clip(self, values: np.ndarray) -> np.ndarray:
        """The nearest values within the limits."""
        return values.clip(*self.limits)


def _detection_limit(values: np.ndarray) -> float:
    return float(np.quantile(values[values > 0], _DETECTION))


def _checked_limits(limits: Sequence[float | None]) -> tuple[float, float]:
    try:
        low, high = (
            side if limit is None else float(limit)
            for limit, side in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(limits, str) or not low < high:
        raise ValueError(f"limits must be a pair (low, high) with low < high, found {limits!r}")
    return low, high
