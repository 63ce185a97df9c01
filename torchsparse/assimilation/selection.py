"""Best subsets on a quadratic model: the one search for jumps, outliers and terms.

The criterion is ``βᵀ gram β - 2 pullᵀ β`` at its minimum over the chosen entries of ``β``, plus
their costs. The sweep that ranks the moves is that of ``solve``'s swaps.
"""

from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

from torchsparse.solvers.search.subsets import Swept

# The chance of any false find in a window.
_FALSE_ALARM = 0.01
# Smaller gains are ties, as across times without data.
TIE = 1e-6
# The best neighbours of each local minimum that are listed beside it.
_NEIGHBOURS = 6


def threshold(candidates: int) -> float:
    """``z²``, the cost of one find: Bonferroni's bound on false alarms among the candidates."""
    return NormalDist().inv_cdf(_FALSE_ALARM / (2 * max(candidates, 1))) ** 2


def _changes(swept: Swept, costs: np.ndarray) -> np.ndarray:
    """Of the criterion when two entries are toggled; the diagonal is for one alone."""
    price = np.where(swept.chosen[0], -costs, costs)
    with np.errstate(invalid="ignore"):
        changes = swept.pairs()[0] + price[:, None] + np.where(np.eye(len(costs)), 0, price)
    return np.where(np.isfinite(changes), changes, np.inf)


def best_subsets(
    gram: np.ndarray, pull: np.ndarray, costs: np.ndarray, starts: Iterable[np.ndarray]
) -> list[tuple[np.ndarray, float, float]]:
    """Local minima from each start and their best neighbours, best first.

    Each is a mask, its criterion, and the quadratic's share of that.
    """
    found = {}
    for start in starts:
        swept = Swept(gram[None], pull[None], np.asarray(start, bool)[None])
        chosen = swept.chosen[0]
        for _ in range(10 * len(costs)):
            changes = _changes(swept, costs)
            # Dropping goes first and alone, since it unmasks the entries that remain.
            drops = np.where(chosen, changes.diagonal(), np.inf)
            move = (
                (drops.argmin(),) * 2
                if drops.min() < -TIE
                else divmod(changes.argmin(), len(costs))
            )
            if changes[move] >= -TIE:
                break
            for index in dict.fromkeys(move):
                swept.toggle(np.array([index]), np.array([True]))
        value = swept.value[0] + costs[chosen].sum()
        found[chosen.tobytes()] = chosen, value
        for flat in np.argsort(changes, axis=None)[: 2 * _NEIGHBOURS]:
            mask = chosen.copy()
            mask[list(divmod(flat, len(costs)))] ^= True
            found.setdefault(mask.tobytes(), (mask, value + changes.flat[flat]))
    ranked = sorted(
        (pair for pair in found.values() if np.isfinite(pair[1])), key=lambda pair: pair[1]
    )
    return [(mask, value, value - costs[mask].sum()) for mask, value in ranked]
