"""Currents in metres a second, from the completed field."""

from dataclasses import dataclass

import numpy as np

_GRAVITY = 9.81  # m/s²
_ROTATION = 7.2921e-5  # rad/s
_EQUATORIAL = 3.0  # degrees of latitude within which the balance with rotation fails
# g α / N in m/s per kelvin, for a thermal expansion of 2e-4 /K and a buoyancy frequency of 0.01 /s.
_NOMINAL_COUPLING = _GRAVITY * 2e-4 / 1e-2


@dataclass(frozen=True)
class Currents:
    """``u`` and ``v``, each ``(time, y, x)``, and a sentence on where they come from."""

    u: np.ndarray
    v: np.ndarray
    source: str


def _coriolis(latitude: np.ndarray) -> np.ndarray:
    return np.where(
        abs(latitude) < _EQUATORIAL, np.nan, 2 * _ROTATION * np.sin(np.radians(latitude))
    )


# Below, `unit` is at unit coupling, and `lengths` the grid's unit along y and x in metres.


def fitted(unit: np.ndarray, lengths: np.ndarray, flow: np.ndarray) -> Currents:
    """The currents that moved the images; ``flow`` is in the grid's lengths a second."""
    v, u = (flow[0] * unit + flow[1:, None, None, None]) * lengths
    return Currents(u, v, "SQG and drift, fitted to the motion between the images")


def geostrophic(unit: np.ndarray, lengths: np.ndarray, latitude: np.ndarray) -> Currents:
    """``(g / f) ∇⊥η`` for a height in metres."""
    v, u = _GRAVITY / _coriolis(latitude) * unit / lengths[::-1]
    return Currents(u, v, "geostrophic, from the slope of the completed height")


def nominal(unit: np.ndarray, latitude: np.ndarray) -> Currents:
    """SQG's currents for a temperature in kelvin, in water of typical stratification."""
    v, u = _NOMINAL_COUPLING * np.sign(_coriolis(latitude)) * unit
    source = f"SQG at a nominal {_NOMINAL_COUPLING:.1f} m/s per kelvin, not fitted: a pattern only"
    return Currents(u, v, source)
