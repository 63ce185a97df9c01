"""Levenberg-Marquardt for a few emitters and their background, in a small window of a frame."""

import math
from typing import NamedTuple

import numpy as np

from torchsparse.spikes.microscopy.kernels.options import inner
from torchsparse.spikes.microscopy.kernels.spot import (
    PARAMETERS,
    Model,
    covered,
    profile,
    shape_cost,
)

TERMS = 6  # of a quadratic background
_ITERATIONS = 30
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-4, 8.0
_LEAST_FLUX_RATIO = 0.2  # of one step, which keeps the flux positive
_HOPE = 3.0  # a trial ends once this many predicted decreases would not reach its goal
_DAMPING_AFTER_FAILURE = 0.02  # at least; less would only repeat the rejected step


class Window(NamedTuple):
    """The pixels of one fit, flattened and divided by their noise, and its scratch arrays.

    The unknowns are the background's terms, then the first ``free`` parameters of each emitter.
    The Jacobian has a row for every term and parameter, which is zero outside its ``spans``.
    """

    box: np.ndarray  # first row, first column, rows, columns, background terms in use
    target: np.ndarray
    weight: np.ndarray  # the inverse standard deviation of each pixel
    background_precision: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    spans: np.ndarray
    rows: np.ndarray  # the Jacobian's row for each unknown
    normal: np.ndarray
    factor: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    trial: np.ndarray


def new_window(emitters: int, pixels: int) -> Window:
    """Room for a fit of this size."""
    size = TERMS + PARAMETERS * emitters
    return Window(
        box=np.zeros(5, np.int64),
        target=np.empty(pixels),
        weight=np.empty(pixels),
        background_precision=np.empty(TERMS),
        residual=np.empty(pixels),
        jacobian=np.empty(size * pixels),
        spans=np.zeros((size, 2), np.int64),
        rows=np.zeros(size, np.int64),
        normal=np.zeros((size, size)),
        factor=np.zeros((size, size)),
        gradient=np.zeros(size),
        step=np.zeros(size),
        trial=np.zeros((emitters + 1, PARAMETERS)),
    )


@inner(forceinline=True)
def dot(values: np.ndarray, first: int, others: np.ndarray, second: int, count: int) -> float:
    """The inner product of two stretches. Unsigned indices let the loop be vectorised."""
    total = 0.0
    for i in range(count):
        total += values[np.uint64(first + i)] * others[np.uint64(second + i)]
    return total


@inner
def _subtract(model: Model, window: Window, group: np.ndarray, k: int) -> None:
    """Take an emitter from the residual, and write its rows of the Jacobian."""
    top, left, rows, columns = window.box[0], window.box[1], window.box[2], window.box[3]
    row, column, flux, h = group[k, 0] - top, group[k, 1] - left, group[k, 2], group[k, 5]
    per_row, per_column = math.exp(-group[k, 3]), math.exp(-group[k, 4])
    spline, knots, radius = model.spline, model.knots_per_width, model.radius
    jacobian, residual, weight = window.jacobian, window.residual, window.weight
    first, last = covered(radius, row, group[k, 3], h, rows)
    start, stop = covered(radius, column, group[k, 4], h, columns)
    size, base = np.uint64(rows * columns), TERMS + PARAMETERS * (k - 1)
    for p in range(base, base + PARAMETERS):
        window.spans[p, 0], window.spans[p, 1] = first * columns, last * columns
        for n in range(first * columns, last * columns):
            jacobian[np.uint64(p * rows * columns + n)] = 0.0
    area = per_row * per_column * (1 - h * h)
    for i in range(first, last):
        y = (i + 0.5 - row) * per_row
        for j in range(start, stop):
            x = (j + 0.5 - column) * per_column
            u, v = y - h * x, x - h * y
            if u * u + v * v >= radius**2:
                continue
            value, along_u, along_v = profile(spline, u * knots, v * knots)
            pixel = np.uint64(i * columns + j)
            unit = area * weight[pixel]
            light = flux * unit * value
            along_u, along_v = flux * unit * knots * along_u, flux * unit * knots * along_v
            along_y, along_x = along_u - h * along_v, along_v - h * along_u
            residual[pixel] -= light
            at = np.uint64(base) * size + pixel
            jacobian[at] = -along_y * per_row
            jacobian[at + size] = -along_x * per_column
            jacobian[at + np.uint64(2) * size] = unit * value
            jacobian[at + np.uint64(3) * size] = -light - along_y * y
            jacobian[at + np.uint64(4) * size] = -light - along_x * x
            jacobian[at + np.uint64(5) * size] = (
                -along_u * x - along_v * y - 2 * h / (1 - h * h) * light
            )


@inner
def evaluate(model: Model, window: Window, group: np.ndarray, count: int) -> float:
    """χ² plus the priors. Row 0 of ``group`` is the background, and ``count`` emitters follow."""
    size, cost = window.box[2] * window.box[3], 0.0
    for n in range(size):
        window.residual[n] = window.target[n]
    for p in range(window.box[4]):
        coefficient = group[0, p]
        cost += window.background_precision[p] * coefficient**2
        for n in range(size):
            window.residual[n] -= coefficient * window.jacobian[np.uint64(p * size + n)]
    for k in range(1, count + 1):
        _subtract(model, window, group, k)
        cost += shape_cost(model, group, k)[0]
    return cost + dot(window.residual, np.int64(0), window.residual, np.int64(0), size)


@inner
def _linearize(model: Model, window: Window, group: np.ndarray, count: int, free: int) -> None:
    """The lower triangle of the normal matrix, and half the descent gradient."""
    size, terms = window.box[2] * window.box[3], window.box[4]
    jacobian, spans, normal = window.jacobian, window.spans, window.normal
    for i in range(terms + free * count):
        p = i if i < terms else TERMS + PARAMETERS * ((i - terms) // free) + (i - terms) % free
        window.rows[i] = p
        start, stop = spans[p, 0], spans[p, 1]
        window.gradient[i] = dot(jacobian, p * size + start, window.residual, start, stop - start)
        for j in range(i + 1):
            q = window.rows[j]
            low, high = max(start, spans[q, 0]), min(stop, spans[q, 1])
            normal[i, j] = dot(jacobian, p * size + low, jacobian, q * size + low, high - low)
    for i in range(terms):
        normal[i, i] += window.background_precision[i]
        window.gradient[i] -= window.background_precision[i] * group[0, i]
    for k in range(1, count + 1):
        at = terms + free * (k - 1)
        for i in range(2):  # no step or error exceeds a width where the pixels say nothing
            normal[at + i, at + i] += math.exp(-2 * group[k, 3 + i])
        weight = shape_cost(model, group, k)[1]
        for i in range(3, free):
            for j in range(3, free):
                precision = weight * model.precision[i - 3, j - 3]
                normal[at + i, at + j] += precision
                window.gradient[at + i] -= precision * (group[k, j] - model.mean[j - 3])


@inner
def factorize(window: Window, unknowns: int, damping: float) -> None:
    """Cholesky's factor of the damped normal matrix, with the diagonal inverted."""
    factor = window.factor
    for i in range(unknowns):
        for j in range(i + 1):
            value = window.normal[i, j]
            for m in range(j):
                value -= factor[i, m] * factor[j, m]
            if j < i:
                factor[i, j] = value * factor[j, j]
            else:
                diagonal = window.normal[i, i]
                pivot = max(value + damping * diagonal, 1e-12 * diagonal, 1e-100)
                factor[i, i] = 1 / math.sqrt(pivot)


@inner
def solve(window: Window, unknowns: int, vector: np.ndarray) -> None:
    """Multiply ``vector`` by the inverse of the factorised matrix, in place."""
    factor = window.factor
    for i in range(unknowns):
        value = vector[i]
        for j in range(i):
            value -= factor[i, j] * vector[j]
        vector[i] = value * factor[i, i]
    for i in range(unknowns - 1, -1, -1):
        vector[i] *= factor[i, i]
        for j in range(i):
            vector[j] -= factor[i, j] * vector[i]


@inner
def inverse_column(window: Window, unknowns: int, index: int) -> None:
    """Put a column of the factorised matrix's inverse in ``window.step``."""
    for i in range(unknowns):
        window.step[i] = 1.0 if i == index else 0.0
    solve(window, unknowns, window.step)


@inner
def copy_rows(source: np.ndarray, target: np.ndarray, count: int) -> None:
    """Copy the background and ``count`` emitters."""
    for k in range(count + 1):
        for p in range(PARAMETERS):
            target[k, p] = source[k, p]


@inner
def fit(
    model: Model,
    window: Window,
    group: np.ndarray,
    count: int,
    free: int,
    tolerance: float,
    goal: float,
) -> float:
    """Minimise the cost in place and return it, giving up early if it will not reach ``goal``.

    The window is left with the residual, Jacobian and normal matrix of the result.
    """
    terms, trial, step = window.box[4], window.trial, window.step
    unknowns = terms + free * count
    cost, damping = evaluate(model, window, group, count), _FIRST_DAMPING
    accepted, decrease = True, tolerance
    for iteration in range(_ITERATIONS + 1):
        if accepted:
            _linearize(model, window, group, count, free)
        factorize(window, unknowns, damping)
        for i in range(unknowns):
            step[i] = window.gradient[i]
        solve(window, unknowns, step)
        predicted = dot(step, np.int64(0), window.gradient, np.int64(0), unknowns)
        hopeless = iteration > 0 and cost - _HOPE * predicted > goal
        if min(predicted, decrease) < tolerance or hopeless or iteration == _ITERATIONS:
            break
        copy_rows(group, trial, count)
        for i in range(terms):
            trial[0, i] += step[i]
        for k in range(1, count + 1):
            at = terms + free * (k - 1)
            for i in range(2):
                width = math.exp(group[k, 3 + i])
                trial[k, i] += min(max(step[at + i], -width), width)
            trial[k, 2] = max(group[k, 2] + step[at + 2], _LEAST_FLUX_RATIO * group[k, 2])
            for i in range(3, free):
                moved = group[k, i] + step[at + i]
                trial[k, i] = min(max(moved, model.lower[i - 3]), model.upper[i - 3])
        reached = evaluate(model, window, trial, count)
        accepted = reached < cost
        if accepted:
            copy_rows(trial, group, count)
            decrease, cost, damping = cost - reached, reached, damping / _DAMPING_FACTOR
        else:
            damping = max(damping * _DAMPING_FACTOR, _DAMPING_AFTER_FAILURE)
    if not accepted:
        evaluate(model, window, group, count)
    return cost
