"""The emitters of a frame, and the window in which one is fitted with its neighbours."""

import math
from typing import NamedTuple

import numpy as np

from torchsparse.spikes.microscopy.kernels.fit import TERMS, Window
from torchsparse.spikes.microscopy.kernels.options import inner
from torchsparse.spikes.microscopy.kernels.spot import PARAMETERS, Model, covered, stamp

GROUP = 7  # emitters in one fit at most; the others stay as they are meanwhile
OVERLAP = 2.2  # emitters nearer than this times the sum of their widths are fitted together
REMOVED, SETTLED, PENDING = range(3)
_FLAT = 0.8  # a background that varies by less than this many noise deviations is constant


class Images(NamedTuple):
    """A frame in the course of its fit."""

    residual: np.ndarray  # counts, less the background and every emitter
    weight: np.ndarray  # inverse standard deviation, zero at a pixel to ignore
    background: np.ndarray
    noise: np.ndarray  # standard deviation at the background's level
    variance: np.ndarray  # of each pixel's noise, without the model's error
    margin: int  # how far around a window the background's range is measured


class Catalogue(NamedTuple):
    """The emitters, with a linked list for each square cell of the frame."""

    size: np.ndarray  # one number: the rows in use
    parameters: np.ndarray
    state: np.ndarray
    following: np.ndarray
    first: np.ndarray
    cell: float
    members: np.ndarray  # the emitter in each row of the group being fitted
    distances: np.ndarray  # of each member from the first, in mean widths of the two


@inner
def register(catalogue: Catalogue, index: int) -> None:
    """Put an emitter in the list of its cell."""
    rows, columns = catalogue.first.shape
    i = min(max(int(catalogue.parameters[index, 0] / catalogue.cell), 0), rows - 1)
    j = min(max(int(catalogue.parameters[index, 1] / catalogue.cell), 0), columns - 1)
    catalogue.following[index] = catalogue.first[i, j]
    catalogue.first[i, j] = index


@inner
def gather(catalogue: Catalogue, index: int, group: np.ndarray) -> int:
    """Fill ``group`` with an emitter and those that overlap it, nearest first; count them."""
    values, members, distances = catalogue.parameters, catalogue.members, catalogue.distances
    rows, columns = catalogue.first.shape
    row, column = int(values[index, 0] / catalogue.cell), int(values[index, 1] / catalogue.cell)
    members[1], distances[1], count = index, -1.0, 1
    for i in range(max(row - 1, 0), min(row + 2, rows)):
        for j in range(max(column - 1, 0), min(column + 2, columns)):
            other = catalogue.first[i, j]
            while other >= 0:
                if other != index and catalogue.state[other] != REMOVED:
                    square = 0.0
                    for axis in range(2):
                        width = math.exp(values[index, 3 + axis]) + math.exp(
                            values[other, 3 + axis]
                        )
                        square += (2 * (values[index, axis] - values[other, axis]) / width) ** 2
                    distance = math.sqrt(square)
                    if distance < 2 * OVERLAP:
                        k = count + 1
                        while distances[k - 1] > distance:
                            members[k], distances[k] = members[k - 1], distances[k - 1]
                            k -= 1
                        members[k], distances[k] = other, distance
                        count = min(count + 1, GROUP)
                other = catalogue.following[other]
    for p in range(PARAMETERS):
        group[0, p] = 0.0
        for k in range(1, count + 1):
            group[k, p] = values[members[k], p]
    return count


@inner
def open_window(
    model: Model, images: Images, window: Window, group: np.ndarray, count: int
) -> None:
    """Return a group's light to the residual, cut out its pixels, and set up their background."""
    stamp(model, images.residual, group, count, 1.0)
    box, side = window.box, int(math.sqrt(len(window.target)))
    for axis in range(2):
        length = images.residual.shape[axis]
        start, stop = length - 1, 0
        for k in range(1, count + 1):
            log_width = max(group[k, 3 + axis], model.mean[axis])
            first, last = covered(model.radius, group[k, axis], log_width, group[k, 5], length)
            start, stop = min(start, first), max(stop, last)
        box[axis], box[2 + axis] = start, min(max(stop - start, 1), side)
    top, left, rows, columns = box[0], box[1], box[2], box[3]
    height, width = images.residual.shape
    low = high = images.background[top, left]
    for i in range(max(top - images.margin, 0), min(top + rows + images.margin, height), 2):
        for j in range(max(left - images.margin, 0), min(left + columns + images.margin, width), 2):
            low, high = min(low, images.background[i, j]), max(high, images.background[i, j])
    # The background image is least sure where it varies, so there the fit may correct it.
    noise, variation = images.noise[top + rows // 2, left + columns // 2], high - low
    box[4] = TERMS if variation > _FLAT * noise else 1
    size = rows * columns
    for p in range(box[4]):
        window.background_precision[p] = 1 / (variation + noise if p == 0 else variation / 2) ** 2
        window.spans[p, 0], window.spans[p, 1] = 0, size
    for i in range(rows):
        for j in range(columns):
            n, weight = i * columns + j, np.float64(images.weight[top + i, left + j])
            window.weight[n], window.jacobian[n] = weight, weight
            window.target[n] = weight * images.residual[top + i, left + j]
            if box[4] > 1:
                y, x = (2 * i + 1) / rows - 1, (2 * j + 1) / columns - 1
                for term in (y, x, y * y - 1 / 3, x * x - 1 / 3, x * y):
                    n += size
                    window.jacobian[n] = weight * term
