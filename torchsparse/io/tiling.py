"""Cuts a large array into overlapping pieces, and blends their results into one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

_OVERLAP_SHARE = 6  # neighbours share one part in this many of a tile's side


@dataclass(frozen=True)
class Span:
    """The indices that a piece covers along one axis, and its weight at each."""

    indices: np.ndarray
    weights: np.ndarray


def overlapping(length: int, side: int, circular: bool = False) -> list[Span]:
    """Spans of at most ``side`` indices, whose weights sum to one and fade across each overlap.

    >>> [(int(span.indices[0]), int(span.indices[-1])) for span in overlapping(20, 12, True)]
    [(0, 11), (10, 1)]
    """
    if length <= side:
        return [Span(np.arange(length), np.ones(length))]
    overlap = side // _OVERLAP_SHARE
    stretch = length if circular else length - overlap
    cuts = np.linspace(0, stretch, math.ceil(stretch / (side - overlap)) + 1).round().astype(int)
    # The fade has no kink, and gives next to no weight to the edge, where a piece is least sure.
    rise = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap) ** 2
    spans = []
    for start, stop in zip(cuts[:-1], cuts[1:] + overlap, strict=True):
        weights = np.ones(stop - start)
        if circular or start > 0:
            weights[:overlap] = rise
        if circular or stop < length:
            weights[-overlap:] *= rise[::-1]
        spans.append(Span(np.arange(start, stop) % length, weights))
    return spans


@dataclass
class Mosaic:
    """Overlapping pieces, each a span along every axis and a way to load its arrays by name.

    Any block of the whole is blended on request from the pieces that reach it, in the order in
    which they were added.
    """

    pieces: list[tuple[Sequence[Span], Callable[[str], np.ndarray]]] = field(default_factory=list)

    def mean(self, name: str, at: Sequence[np.ndarray]) -> np.ndarray:
        """``Σ w a / Σ w`` over the pieces with a value, at the outer product of the indices."""
        totals, weights = np.zeros((2, *map(len, at)))
        for target, source, weight, load in self._reaching(at):
            values = load(name)[source]
            totals[target] += weight * np.nan_to_num(values)
            weights[target] += weight * ~np.isnan(values)
        return totals / np.where(weights > 0, weights, np.nan)

    def flag(self, name: str, at: Sequence[np.ndarray]) -> np.ndarray:
        """Where the pieces that set a flag have at least half the weight."""
        return self.mean(name, at) >= 0.5

    def draw(self, name: str, centre: str, at: Sequence[np.ndarray]) -> np.ndarray:
        """The mean of ``centre``, plus ``Σ √w (a - centre) / √Σ w``.

        The departures of the pieces are independent, so their mean would vary too little.
        """
        totals, weights = np.zeros((2, *map(len, at)))
        for target, source, weight, load in self._reaching(at):
            departures = load(name)[source] - load(centre)[source].astype(float)
            totals[target] += np.sqrt(weight) * np.nan_to_num(departures)
            weights[target] += weight * ~np.isnan(departures)
        return self.mean(centre, at) + totals / np.sqrt(np.where(weights > 0, weights, np.nan))

    def _reaching(self, at: Sequence[np.ndarray]) -> Iterator[tuple]:
        found: list[dict[int, tuple[np.ndarray, np.ndarray]]] = [{} for _ in at]
        for spans, load in self.pieces:
            for span, wanted, known in zip(spans, at, found, strict=True):
                if id(span) not in known:  # many pieces share a span
                    known[id(span)] = _matches(span.indices, wanted)
            pairs = [known[id(span)] for span, known in zip(spans, found, strict=True)]
            if all(len(target) for target, _ in pairs):
                target, source = (np.ix_(*side) for side in zip(*pairs, strict=True))
                weight = math.prod(s.weights[i] for s, i in zip(spans, source, strict=True))
                yield target, source, weight, load


def _matches(indices: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in ``wanted`` of those among ``indices``, and their positions there."""
    target, order = np.flatnonzero(np.isin(wanted, indices)), np.argsort(indices)
    return target, order[np.searchsorted(indices, wanted[target], sorter=order)]
