"""The standard errors and the goodness of fit of one emitter, after its last fit."""

import math

import numpy as np

from torchsparse.spikes.microscopy.kernels.fit import TERMS, Window, factorize, inverse_column
from torchsparse.spikes.microscopy.kernels.groups import Images
from torchsparse.spikes.microscopy.kernels.options import inner
from torchsparse.spikes.microscopy.kernels.spot import PARAMETERS, Model, shape_cost

# The parameters, their covariance, the prior's weight, the background's correction and χ².
COLUMNS = PARAMETERS * (1 + PARAMETERS) + 3
_CORE = 2.5  # widths around an emitter over which its goodness of fit is taken
_FITTED = 4  # degrees of freedom there: the position, the flux and some of the shape
_LEAST_RESPONSE = 0.3  # of the model's own, so that a poor fit gets a large but finite error


@inner
def describe(
    model: Model, images: Images, window: Window, group: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Write the ``COLUMNS`` of a group's first emitter."""
    top, left, rows, columns = window.box[0], window.box[1], window.box[2], window.box[3]
    terms = window.box[4]
    unknowns = terms + PARAMETERS * count
    factorize(window, unknowns, 0.0)
    for i in range(PARAMETERS):
        out[i] = group[1, i]
        inverse_column(window, unknowns, terms + i)
        if i < 2:
            window.step[terms + i] *= _sandwich(images, window, i, math.exp(group[1, 3 + i]))
        for j in range(PARAMETERS):
            out[PARAMETERS * (1 + i) + j] = window.step[terms + j]
    per_row, per_column = math.exp(-group[1, 3]), math.exp(-group[1, 4])
    squares = pixels = background = 0.0
    for i in range(rows):
        y = (top + i + 0.5 - group[1, 0]) * per_row
        for j in range(columns):
            x, n = (left + j + 0.5 - group[1, 1]) * per_column, i * columns + j
            weight = window.weight[n]
            if weight > 0 and x * x + y * y < _CORE**2:
                squares += (window.residual[n] / weight) ** 2 / images.variance[top + i, left + j]
                pixels += 1
                for p in range(terms):
                    background += group[0, p] * window.jacobian[p * rows * columns + n] / weight
    out[COLUMNS - 3] = shape_cost(model, group, np.int64(1))[1]
    out[COLUMNS - 2] = background / max(pixels, 1.0)
    out[COLUMNS - 1] = squares / max(pixels - _FITTED, 1.0)


@inner
def _sandwich(images: Images, window: Window, axis: int, width: float) -> float:
    """The factor by which a coordinate's variance differs from the inverse normal matrix's.

    The fit solves ``Σ w J r = 0``. The variance of that sum is ``Σ w² J² v``, with ``v`` that of
    the noise alone, and it responds to a shift through the true spot's slope, which is the
    model's plus the residual's. So the errors hold for a spot that the model only approximates.
    """
    top, left, rows, columns = window.box[0], window.box[1], window.box[2], window.box[3]
    height, breadth = images.residual.shape
    information, scatter, response = 1e-30, 1e-30, 0.0
    for n in range(window.spans[TERMS, 0], window.spans[TERMS, 1]):
        slope, weight = window.jacobian[(TERMS + axis) * rows * columns + n], window.weight[n]
        if slope == 0:
            continue
        i, j = top + n // columns, left + n % columns
        information += slope**2
        scatter += (slope * weight) ** 2 * images.variance[i, j]
        derivative, whole = 0.0, True
        for k in range(-2, 3):  # a central difference of fourth order
            row = min(max(i + k * (1 - axis), 0), height - 1)
            column = min(max(j + k * axis, 0), breadth - 1)
            derivative += (2 / 3 * k if abs(k) < 2 else -k / 24) * images.residual[row, column]
            whole &= images.weight[row, column] > 0
        if whole:
            response -= slope * weight * derivative
    by_chance = 2 * math.sqrt(scatter) / width
    response -= min(max(response, -by_chance), by_chance)
    return scatter / information / max(1 + response / information, _LEAST_RESPONSE) ** 2
