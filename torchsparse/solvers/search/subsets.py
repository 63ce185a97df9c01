"""Subsets of the entries of a quadratic, by Goodnight's sweep. It works on batches, in NumPy.

The quadratic is ``βᴴ gram β - 2 Re(pullᴴ β)`` at its minimum over the chosen entries of ``β``.
After the sweep of those, one formula gives the effect of adding or dropping any one or two, and so
also of a swap.
"""

import numpy as np

# A candidate that adds a smaller share of its own information repeats those already chosen.
REPEATED = 1e-10


def _squared(values: np.ndarray) -> np.ndarray:
    return (values * values.conj()).real


class Swept:
    """The bordered matrices, swept on the chosen entries.

    Args:
        gram: ``(batch, n, n)``.
        pull: ``(batch, n)``.
        start: The mask of the entries to choose. Any that repeats the others is left out.
    """

    def __init__(self, gram: np.ndarray, pull: np.ndarray, start: np.ndarray) -> None:
        own = gram.diagonal(0, 1, 2).real
        self._scale = scale = np.sqrt(np.where(own > 0, own, np.inf))
        column, corner = (pull / scale)[..., None], np.zeros((len(pull), 1, 1))
        unit = gram / scale[:, None] / scale[..., None]
        self.matrix = np.block([[unit, column], [column.conj().swapaxes(1, 2), corner]])
        self.chosen, self.items = np.zeros(pull.shape, bool), np.arange(len(pull))
        for index in np.flatnonzero(start.any(0)):
            new = self.matrix[:, index, index].real > REPEATED
            self.toggle(np.full(len(pull), index), start[:, index] & new)

    @property
    def value(self) -> np.ndarray:
        """The quadratic's minimum over the chosen entries."""
        return self.matrix[:, -1, -1].real

    @property
    def minimiser(self) -> np.ndarray:
        """Where it has that value."""
        return self.matrix[:, :-1, -1] / self._scale * self.chosen

    def toggle(self, index: np.ndarray, active: np.ndarray) -> None:
        """Add or drop one entry of each ``active`` item."""
        column = self.matrix[self.items, :, index] * active[:, None]
        pivot = np.where(active, column[self.items, index].real, 1)[:, None]
        self.matrix -= column[..., None] * (column.conj() / pivot)[:, None]
        items, index, column = self.items[active], index[active], (column / abs(pivot))[active]
        self.matrix[items, :, index], self.matrix[items, index] = column, column.conj()
        self.matrix[items, index, index] = -1 / pivot[active, 0]
        self.chosen[items, index] ^= True

    def singles(self) -> np.ndarray:
        """The change of ``value`` when one entry is toggled, ``(batch, n)``."""
        own = self.matrix.diagonal(0, 1, 2)[:, :-1].real
        return _change(self.matrix[:, :-1, -1], own, ~self.chosen)

    def pairs(self) -> np.ndarray:
        """The same for two, ``(batch, n, n)``; the diagonal is for one alone."""
        a, b, single = self.matrix[:, :-1, :-1], self.matrix[:, :-1, -1], self.singles()
        own, each = a.diagonal(0, 1, 2).real, np.arange(b.shape[1])
        with np.errstate(all="ignore"):
            # Entry j is toggled after entry i, which leaves it this pivot and this pull.
            pivot = own[:, None] - _squared(a) / own[..., None]
            left = b[:, None] - a.conj() * (b / own)[..., None]
        double = single[..., None] + _change(left, pivot, ~self.chosen[:, None])
        double[:, each, each] = single
        return double


def _change(pull: np.ndarray, pivot: np.ndarray, out: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        change = -_squared(pull) / pivot
    return np.where(np.isfinite(change) & ~(out & (pivot <= REPEATED)), change, np.inf)
