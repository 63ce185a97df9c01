"""Peninsulas and long islands, across which the waters of one sea must not see each other.

The prior knows only straight distances. So the waters on either side of each such wall are filled
by an analysis that lacks the pixels of the other. All walls share the same two analyses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

# Land is a wall if the way round it has this many pixels, and is so many times the way across.
# The way round a round island is 1.6 times that across, and costs little correlation.
_SHORTEST_WAY, _DETOUR = 24, 4
_LANDMARKS = 6  # distances from these bound the way round every piece of land from below
_MOST_WALLS = 32  # the longest are tried first
_FADE = 1 / 8  # of the way round: over this length from its middle a side takes over


@dataclass(frozen=True)
class Side:
    """The ``(y, x)`` weights of the waters on one side of the walls, and the mask of the others."""

    weights: np.ndarray
    beyond: np.ndarray


def _graph(water: np.ndarray) -> csr_array:
    """The steps between adjacent pixels of a periodic grid that cut no corner of land."""
    # SciPy 1.13 searches only graphs with 32-bit indices.
    index, steps = np.arange(water.size, dtype=np.int32).reshape(water.shape), []
    for dy, dx in (0, 1), (1, 0), (1, 1), (1, -1):
        corners = [np.roll(water, shift, (0, 1)) for shift in ((dy, 0), (0, dx), (dy, dx))]
        free = water & np.all(corners, 0)
        lengths = np.full(free.sum(), np.hypot(dy, dx))
        steps.append((lengths, index[free], np.roll(index, (dy, dx), (0, 1))[free]))
    lengths, *ends = map(np.concatenate, zip(*steps, strict=True))
    return coo_array((lengths, tuple(ends)), shape=(water.size, water.size)).tocsr()


def _crossings(water: np.ndarray) -> np.ndarray:
    """``(3, n)``: pixels that face each other across land in a row or column, and their gap."""
    index, found = np.arange(water.size).reshape(water.shape), []
    for wet, numbers in (water, index), (water.T, index.T):
        line, place = np.nonzero(wet)
        pairs = np.stack([numbers[wet][:-1], numbers[wet][1:], np.diff(place)])
        found.append(pairs[:, (np.diff(line) == 0) & (pairs[2] > 1)])
    return np.hstack(found)


def sides(sea: np.ndarray, shape: tuple[int, int]) -> list[Side]:
    """Both sides of the walls of ``sea``, on a periodic grid of ``shape``; or none, if it has none.

    The sides of a wall are the waters within half the way round of its two shores.
    """
    water = np.pad(sea, [(0, n - own) for n, own in zip(shape, sea.shape, strict=True)])
    first, second, across = _crossings(water)
    if not len(across):
        return []
    graph, way = _graph(water), np.zeros(len(across))
    nearest = dijkstra(graph, False, first[0])
    for _ in range(_LANDMARKS):
        distance = dijkstra(graph, False, np.nan_to_num(nearest, posinf=0).argmax())
        nearest, distance = np.minimum(nearest, distance), np.nan_to_num(distance, posinf=0)
        way = np.maximum(way, abs(distance[first] - distance[second]))
    way[way < np.maximum(_SHORTEST_WAY, _DETOUR * across)] = 0

    weights = np.zeros((2, water.size))
    for _ in range(_MOST_WALLS):
        if not way.any():
            break
        wall = way.argmax()
        distances = dijkstra(graph, False, [first[wall], second[wall]])
        length, way[wall] = distances[0, second[wall]], 0
        if np.isinf(length):
            continue
        own = ((length / 2 - distances) / (_FADE * length)).clip(0, 1)
        way[(own[:, first] * own[::-1, second]).any(0)] = 0
        # No water can be on both sides, so a wall that would need this is left out.
        for turned in own, own[::-1]:
            if not (turned * weights[::-1]).any():
                weights = np.maximum(weights, turned)
                break
    maps = weights.reshape(2, *shape)
    return [Side(maps[i], maps[1 - i] > 1 / 2) for i in (0, 1) if weights.any()]
