"""Best subsets on a quadratic model: the one search for jumps, outliers and terms.

The criterion is ``βᵀ gram β - 2 pullᵀ β`` at its minimum over the chosen entries of ``β``, plus
their costs. After Goodnight's sweep of the chosen entries, one formula gives the effect of adding
or dropping any one or two, and so also of moving one.
"""

from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

# The chance of any false find in a window.
_FALSE_ALARM = 0.01
# A candidate that adds a smaller share of its own information repeats those already chosen.
_REPEATED = 1e-10
# Smaller gains are ties, as across times without data.
TIE = 1e-6
# The best neighbours of each local minimum that are listed beside it.
_NEIGHBOURS = 6


def threshold(candidates: int) -> float:
    """``z²``, the cost of one find: Bonferroni's bound on false alarms among the candidates."""
    return NormalDist().inv_cdf(_FALSE_ALARM / (2 * max(candidates, 1))) ** 2


class _Swept:
    """The bordered matrix, swept on the chosen entries. Its corner is the quadratic's minimum."""

    def __init__(self, gram: np.ndarray, pull: np.ndarray, start: np.ndarray) -> None:
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        column = (pull / scale)[:, None]
        self.matrix = np.block(
            [[gram / scale / scale[:, None], column], [column.T, np.zeros((1, 1))]]
        )
        self.chosen = np.zeros(len(pull), bool)
        for index in np.flatnonzero(start):
            if self.matrix[index, index] > _REPEATED:
                self.toggle(index)

    def toggle(self, index: int) -> None:
        column, pivot = self.matrix[index].copy(), self.matrix[index, index]
        self.matrix -= np.outer(column, column / pivot)
        self.matrix[index] = self.matrix[:, index] = column / abs(pivot)
        self.matrix[index, index] = -1 / pivot
        self.chosen[index] ^= True

    def changes(self, costs: np.ndarray) -> np.ndarray:
        """Of the criterion when two entries are toggled; the diagonal is for one alone."""
        a, b, out = self.matrix[:-1, :-1], self.matrix[-1, :-1], ~self.chosen
        own, price = a.diagonal(), np.where(out, costs, -costs)
        with np.errstate(all="ignore"):
            # Entry j is toggled after entry i, which leaves it this pivot and this pull.
            pivot, left = own - a**2 / own[:, None], b - a * (b / own)[:, None]
            single = np.where(out & (own <= _REPEATED), np.inf, price - b**2 / own)
            double = single[:, None] + np.where(
                out & (pivot <= _REPEATED), np.inf, price - left**2 / pivot
            )
        np.fill_diagonal(double, single)
        return np.nan_to_num(double, nan=np.inf, posinf=np.inf, neginf=np.inf)


def best_subsets(
    gram: np.ndarray, pull: np.ndarray, costs: np.ndarray, starts: Iterable[np.ndarray]
) -> list[tuple[np.ndarray, float, float]]:
    """Local minima from each start and their best neighbours, best first.

    Each is a mask, its criterion, and the quadratic's share of that.
    """
    found = {}
    for start in starts:
        swept = _Swept(gram, pull, start)
        for _ in range(10 * len(costs)):
            changes = swept.changes(costs)
            # Dropping goes first and alone, since it unmasks the entries that remain.
            drops = np.where(swept.chosen, changes.diagonal(), np.inf)
            move = (
                (drops.argmin(),) * 2
                if drops.min() < -TIE
                else divmod(changes.argmin(), len(costs))
            )
            if changes[move] >= -TIE:
                break
            for index in dict.fromkeys(move):
                swept.toggle(index)
        value = swept.matrix[-1, -1] + costs[swept.chosen].sum()
        found[swept.chosen.tobytes()] = swept.chosen, value
        for flat in np.argsort(changes, axis=None)[: 2 * _NEIGHBOURS]:
            mask = swept.chosen.copy()
            mask[list(divmod(flat, len(costs)))] ^= True
            found.setdefault(mask.tobytes(), (mask, value + changes.flat[flat]))
    ranked = sorted(
        (pair for pair in found.values() if np.isfinite(pair[1])), key=lambda pair: pair[1]
    )
    return [(mask, value, value - costs[mask].sum()) for mask, value in ranked]
