"""The checked arguments of a deconvolution, and the choices that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsparse.certified.chain import MOST_TAPS
from torchsparse.core.checks import as_constant, check_count, check_number
from torchsparse.deconvolution.calibration import Assumptions
from torchsparse.operators import FIR

PENALTIES = ("geman-mcclure", "l0", "l1", "log-sum")
METHODS = ("auto", "convex", "chain", "relaxation", "local")
# A spline with closer knots has more coefficients than its samples can fix.
_LEAST_WINDOW = 4


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of :func:`deconvolve` that all traces share; ``method`` is no longer auto."""

    taps: tuple[np.ndarray, int] | None
    times: tuple[float | None, ...]
    chi: float | None
    penalty: str
    delta: float | None
    low: float
    high: float
    spacing: float | None
    method: str

    def assumptions(self, baseline: np.ndarray | None, noise: float | None) -> Assumptions:
        """What is given about one trace."""
        sign = int(self.low >= 0) - int(self.high <= 0)
        return Assumptions(self.taps, self.times, sign, baseline, self.spacing, noise)


def optional_number(name: str, value: Any) -> float | None:
    """A positive number, or None."""
    return None if value is None else check_number(name, value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of some words."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, found {value!r}")
    return value


def read_taps(taps: Any, origin: int | str) -> tuple[np.ndarray, int]:
    """Real taps that are not all zero, and the index of their origin."""
    checked = FIR(taps, origin)
    if checked.taps.is_complex() or not checked.taps.any():
        raise ValueError("taps must be real and not all zero")
    return checked.taps.numpy(force=True).astype(float), checked.origin


def read_times(ar: int | None, decay: float | None, rise: float | None) -> tuple[float | None, ...]:
    """The time constants of a filter of order ``ar``, with None for those to estimate."""
    if ar is not None and check_count("ar", ar) > 2:
        raise ValueError(f"ar must be 1 or 2, found {ar}; give taps for another filter")
    if ar == 1 and rise is not None:
        raise ValueError("a filter of order 1 has no rise; set ar to 2")
    return (optional_number("decay", decay), optional_number("rise", rise))[: ar or 2]


def read_bounds(bounds: Sequence[float | None]) -> tuple[float, float]:
    """Two numbers, with None or infinity for an open side."""
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), found {bounds!r}")
    low, high = (
        s * math.inf if b is None else float(b) for b, s in zip(bounds, (-1, 1), strict=True)
    )
    if not low < high:
        raise ValueError(f"bounds must satisfy low < high, found {bounds!r}")
    return low, high


def read_baseline(
    baseline: Any, window: float | None, shape: tuple[int, ...]
) -> tuple[np.ndarray | None, float | None]:
    """The baseline's values if they are given, and the spacing of its knots if that is."""
    if window is not None and not (isinstance(baseline, str) and baseline == "auto"):
        raise ValueError("a baseline window needs the baseline auto")
    if window is not None and check_number("the baseline window", window) < _LEAST_WINDOW:
        raise ValueError(f"the baseline window must be at least {_LEAST_WINDOW} samples")
    if isinstance(baseline, str):
        constant = check_choice("baseline", baseline, ("auto", "constant")) == "constant"
        return None, math.inf if constant else window
    return broadcast("baseline", baseline, shape), None


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Finite real numbers, spread to a shape."""
    given = as_constant(name, value)
    try:
        return np.broadcast_to(given.numpy(force=True).astype(float, casting="same_kind"), shape)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real and broadcast to {shape}") from None


def choose_method(
    method: str, taps: tuple[np.ndarray, int] | None, order: int, penalty: str, linear: bool
) -> str:
    """The method that ``auto`` stands for, or a refusal of one that cannot do the job."""
    convex = linear and penalty == "l1"
    segments = linear and penalty == "l0" and order == 1
    if check_choice("method", method, METHODS) == "auto":
        short = taps is not None and len(np.trim_zeros(taps[0])) <= MOST_TAPS
        return "convex" if convex else "chain" if short or segments else "local"
    if method == "convex" and not convex:
        raise ValueError("the convex method needs the l1 penalty and no saturation")
    if taps is None and (method == "relaxation" or (method == "chain" and not segments)):
        raise ValueError(
            f"the method {method} needs taps; chain also takes ar 1 with the l0 penalty"
        )
    return method
