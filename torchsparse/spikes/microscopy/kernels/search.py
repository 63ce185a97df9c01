"""Decides how many emitters a frame holds, one neighbourhood at a time."""

import math
from typing import NamedTuple

import numpy as np

from torchsparse.core.runtime.jit import hear_signals
from torchsparse.spikes.microscopy.kernels.errors import describe
from torchsparse.spikes.microscopy.kernels.fit import (
    TERMS,
    Window,
    copy_rows,
    dot,
    fit,
    inverse_column,
)
from torchsparse.spikes.microscopy.kernels.groups import (
    PENDING,
    REMOVED,
    SETTLED,
    Catalogue,
    Images,
    gather,
    open_window,
    register,
)
from torchsparse.spikes.microscopy.kernels.options import entry, inner
from torchsparse.spikes.microscopy.kernels.spot import PARAMETERS, Model, shape_cost, stamp

_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 0.3, 0.01  # in χ²; the last is a tenth of a standard error
_BETWEEN_SIGNALS = 4096  # emitters fitted between two looks for Ctrl-C
_NO_GOAL = 1e300  # finite, as fast arithmetic requires
_CLOSE = 3.0  # widths within which an emitter could be part of its neighbour
_UNRESOLVED = 0.5  # widths; no camera separates a closer pair
_MOVED = 0.3  # an emitter that moves by more widths, or changes its log width more, is refitted
_HYSTERESIS = 1.0  # in χ², so that a split and a removal do not undo each other for ever
# The squared offset of each half, in widths: far enough to part, and near enough to overlap.
_NEAREST_HALF, _FURTHEST_HALF = 0.15, 2.5


class Rules(NamedTuple):
    """What an emitter must take off χ² to be kept."""

    alone: float
    beside_another: float  # less, since there are far fewer places for noise to mimic it
    free: int  # parameters of each emitter: 3 holds the shapes at their mean


@inner
def _propose_split(
    model: Model, window: Window, group: np.ndarray, count: int, trial: np.ndarray
) -> float:
    """Halve the first emitter along its excess width. Returns the χ² that speaks for that.

    Two equal spots at ``±d`` look like one whose variance is larger by ``d²`` along their line.
    """
    size, score = window.box[2] * window.box[3], shape_cost(model, group, np.int64(1))[0]
    copy_rows(group, trial, count)
    for i in range(3, PARAMETERS):
        start, stop = window.spans[TERMS + i, 0], window.spans[TERMS + i, 1]
        at = (TERMS + i) * size + start
        slope = dot(window.jacobian, at, window.residual, start, stop - start)
        curvature = dot(window.jacobian, at, window.jacobian, at, stop - start) + 1e-30
        score += slope**2 / curvature
        trial[1, i] += 2 * slope / curvature - model.mean[i - 3]  # the flux would absorb half
    a, b, h = trial[1, 3], trial[1, 4], trial[1, 5]
    angle = math.atan2(2 * h, a - b) / 2
    excess = a + b + math.hypot(a - b, 2 * h)
    distance = math.sqrt(min(max(excess, _NEAREST_HALF), _FURTHEST_HALF))
    for k, side in ((np.int64(1), distance), (count + 1, -distance)):
        trial[k, 0] = group[1, 0] + side * math.cos(angle) * math.exp(model.mean[0])
        trial[k, 1] = group[1, 1] + side * math.sin(angle) * math.exp(model.mean[1])
        trial[k, 2] = group[1, 2] / 2
        for i in range(3):
            trial[k, 3 + i] = model.mean[i]
    return score


@inner
def _separation(group: np.ndarray, one: int, other: int) -> float:
    """The distance between two rows, in widths of the first."""
    down = (group[one, 0] - group[other, 0]) * math.exp(-group[one, 3])
    return math.hypot(down, (group[one, 1] - group[other, 1]) * math.exp(-group[one, 4]))


@entry
def sweep(
    model: Model,
    rules: Rules,
    images: Images,
    catalogue: Catalogue,
    window: Window,
    group: np.ndarray,
    trial: np.ndarray,
    final: bool,
    out: np.ndarray,
) -> None:
    """Fit each pending emitter with its neighbours, and remove or split it if χ² says so.

    The ``final`` sweep frees every parameter, keeps the count, and writes a row of ``out``.
    """
    values, state, members = catalogue.parameters, catalogue.state, catalogue.members
    free, first = PARAMETERS if final else rules.free, np.int64(1)
    tolerance = _FINAL_TOLERANCE if final else _SEARCH_TOLERANCE
    for index in range(catalogue.size[0]):
        register(catalogue, index)
    for index in range(catalogue.size[0]):
        if index % _BETWEEN_SIGNALS == _BETWEEN_SIGNALS - 1:
            hear_signals()
        if state[index] != PENDING:
            continue
        before = count = gather(catalogue, index, group)
        open_window(model, images, window, group, count)
        cost = fit(model, window, group, count, free, tolerance, _NO_GOAL)
        terms = window.box[4]
        state[index] = SETTLED
        if not final:
            nearest, gap = first, _CLOSE
            for k in range(2, count + 1):
                distance = _separation(group, k, first)
                if distance < gap:
                    nearest, gap = np.int64(k), distance
            price = rules.beside_another if gap < _CLOSE else rules.alone
            inverse_column(window, terms + free * count, terms + 2)
            doubtful = group[1, 2] ** 2 < 2 * price * window.step[terms + 2]  # Wald's test
            score = _propose_split(model, window, group, count, trial)
            room = catalogue.size[0] < len(values)
            # Neighbours absorb most of what a missing emitter leaves, so less is asked there.
            if room and score > rules.beside_another / (4 if count == 1 else 8):
                goal = cost - rules.beside_another - _HYSTERESIS
                if (
                    fit(model, window, trial, count + 1, free, tolerance, goal) < goal
                    and _separation(trial, first, count + 1) > _UNRESOLVED
                ):
                    count += 1
                    members[count] = catalogue.size[0]
                    catalogue.size[0] += 1
            if doubtful and count == before:
                copy_rows(group, trial, count)
                if gap < _CLOSE:
                    trial[nearest, 2] += group[1, 2]
                    for i in range(2):
                        share = group[1, 2] / trial[nearest, 2]
                        trial[nearest, i] += share * (group[1, i] - group[nearest, i])
                for p in range(PARAMETERS):
                    trial[1, p] = trial[count, p]
                goal = cost + price
                if fit(model, window, trial, count - 1, free, tolerance, goal) < goal:
                    state[index], members[1] = REMOVED, members[count]
                    count -= 1
            if count != before:
                copy_rows(trial, group, count)
        stamp(model, images.residual, group, count, -1.0)
        if final:
            describe(model, images, window, group, count, out[index])
        for k in range(1, count + 1):
            member, changed = members[k], count != before
            for i in range(2):
                shift = (group[k, i] - values[member, i]) * math.exp(-group[k, 3 + i])
                changed |= max(abs(shift), abs(group[k, 3 + i] - values[member, 3 + i])) > _MOVED
            if changed and not final:
                state[member] = PENDING
            for p in range(PARAMETERS):
                values[member, p] = group[k, p]
        if count > before:
            register(catalogue, members[count])


@entry
def seed(
    model: Model,
    images: Images,
    catalogue: Catalogue,
    group: np.ndarray,
    flux: np.ndarray,
    candidates: np.ndarray,
    tried: np.ndarray,
) -> None:
    """Add an emitter at each untried candidate pixel where the ``flux`` image has a local peak."""
    rows, columns = flux.shape
    for pixel in candidates:
        i, j = pixel // columns, pixel % columns
        peak = not tried[i, j] and catalogue.size[0] < len(catalogue.parameters)
        for m in range(max(i - 1, 0), min(i + 2, rows)):
            for n in range(max(j - 1, 0), min(j + 2, columns)):
                peak &= flux[m, n] <= flux[i, j]
        if not peak:
            continue
        for m in range(max(i - 1, 0), min(i + 2, rows)):
            for n in range(max(j - 1, 0), min(j + 2, columns)):
                tried[m, n] = True
        group[1, 0], group[1, 1], group[1, 2] = i + 0.5, j + 0.5, flux[i, j]
        for axis, (di, dj) in enumerate(((1, 0), (0, 1))):  # the vertex of a parabola
            before = flux[max(i - di, 0), max(j - dj, 0)]
            after = flux[min(i + di, rows - 1), min(j + dj, columns - 1)]
            group[1, axis] += (after - before) / (2 * (2 * flux[i, j] - before - after) + 1e-30)
        for p in range(3):
            group[1, 3 + p] = model.mean[p]
        stamp(model, images.residual, group, np.int64(1), -1.0)
        index = catalogue.size[0]
        for p in range(PARAMETERS):
            catalogue.parameters[index, p] = group[1, p]
        catalogue.state[index] = PENDING
        catalogue.size[0] += 1
