"""An emitter's image, and the prior on its shape.

An emitter is ``(row, column, flux, a, b, h)``. With ``y = Δrow / eᵃ`` and ``x = Δcolumn / eᵇ``,
its image is ``flux · (1 - h²) / eᵃ⁺ᵇ · φ(y - h x, x - h y)``, where ``φ`` is the spot's profile.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsparse.spikes.microscopy.kernels.options import inner

PARAMETERS = 6  # of an emitter


class Model(NamedTuple):
    """The spot's profile, and the prior on an emitter's shape ``(a, b, h)``."""

    spline: np.ndarray  # quadratic B-spline coefficients of the profile, centred
    knots_per_width: float
    radius: float  # of the profile's support, in widths
    mean: np.ndarray
    precision: np.ndarray
    freedom: float  # of the prior, a Student's t
    lower: np.ndarray
    upper: np.ndarray


@inner(forceinline=True)
def profile(spline: np.ndarray, u: float, v: float) -> tuple[float, float, float]:
    """The spline and its two derivatives, ``(u, v)`` knots from its centre."""
    u, v = u + len(spline) / 2 - 1, v + len(spline) / 2 - 1
    one, two, last = np.uint64(1), np.uint64(2), np.uint64(len(spline) - 3)
    i, j = min(np.uint64(int(u)), last), min(np.uint64(int(v)), last)
    s, t = u - int(u), v - int(v)
    t0, t2 = 0.5 * (1 - t) ** 2, 0.5 * t * t
    a, b, c = spline[i, j + one], spline[i + one, j + one], spline[i + two, j + one]
    a0, b0, c0 = spline[i, j] - a, spline[i + one, j] - b, spline[i + two, j] - c
    a2, b2 = spline[i, j + two] - a, spline[i + one, j + two] - b
    c2 = spline[i + two, j + two] - c
    a, b, c = a + t0 * a0 + t2 * a2, b + t0 * b0 + t2 * b2, c + t0 * c0 + t2 * c2
    da, db, dc = (t - 1) * a0 + t * a2, (t - 1) * b0 + t * b2, (t - 1) * c0 + t * c2
    s0, s2 = 0.5 * (1 - s) ** 2, 0.5 * s * s
    return (
        b + s0 * (a - b) + s2 * (c - b),
        (s - 1) * (a - b) + s * (c - b),
        db + s0 * (da - db) + s2 * (dc - db),
    )


@inner(forceinline=True)
def covered(radius: float, centre: float, log_width: float, h: float, size: int) -> tuple[int, int]:
    """The range of pixels, of ``size`` along an axis, that an emitter's image reaches."""
    reach = radius * math.exp(log_width) * math.sqrt(1 + h * h) / (1 - h * h)
    first = min(max(int(centre - reach + 0.5), 0), size)
    return first, max(min(int(centre + reach + 0.5), size), first)


@inner
def stamp(model: Model, image: np.ndarray, group: np.ndarray, count: int, sign: float) -> None:
    """Add ``sign`` times the emitters in rows 1 to ``count`` of ``group`` to an image."""
    spline, knots, radius = model.spline, model.knots_per_width, model.radius
    for k in range(1, count + 1):
        row, column, h = group[k, 0], group[k, 1], group[k, 5]
        per_row, per_column = math.exp(-group[k, 3]), math.exp(-group[k, 4])
        scale = sign * group[k, 2] * per_row * per_column * (1 - h * h)
        first, last = covered(radius, row, group[k, 3], h, image.shape[0])
        left, right = covered(radius, column, group[k, 4], h, image.shape[1])
        for i in range(first, last):
            y = (i + 0.5 - row) * per_row
            for j in range(left, right):
                x = (j + 0.5 - column) * per_column
                u, v = y - h * x, x - h * y
                if u * u + v * v < radius**2:
                    image[i, j] += scale * profile(spline, u * knots, v * knots)[0]


@inner
def shape_cost(model: Model, group: np.ndarray, k: int) -> tuple[float, float]:
    """-2 log of the prior on an emitter's shape, and the weight of its quadratic majoriser."""
    distance = 0.0
    for i in range(3):
        for j in range(3):
            offsets = (group[k, 3 + i] - model.mean[i]) * (group[k, 3 + j] - model.mean[j])
            distance += model.precision[i, j] * offsets
    nu = model.freedom
    return (nu + 3) * math.log1p(distance / nu), (nu + 3) / (nu + distance)
