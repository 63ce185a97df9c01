"""Assembles linked measures into one semidefinite program, and bounds its value from any dual."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import sparse

from torchsparse.certified.moments.measures import Mixture
from torchsparse.core.checks import check_memory

# An interior-point step factorises one dense block per matrix, with a row for each of the matrix's
# free entries. Past this many rows a single step takes minutes.
_MOST_ROWS = 130
_BYTES_PER_ENTRY = 70
#: The rounding error of a residual, as a share of the sum of the moduli of its parts.
ROUNDING = 64 * np.finfo(float).eps


def check_size(matrices: Iterable[tuple[int, int, int]], remedy: str) -> None:
    """Refuse too large a relaxation, given its matrices as ``(variables, order, copies)``."""
    sides = [(comb(size + order, order), copies) for size, order, copies in matrices]
    largest = max(side for side, _ in sides)
    count = sum(copies for _, copies in sides)
    what = f"a relaxation with matrices of up to {largest:,} rows ({count:,} in all)"
    if largest > _MOST_ROWS:
        raise ValueError(f"{what} is too large (the limit is {_MOST_ROWS} rows); {remedy}")
    entries = sum(copies * comb(side + 1, 2) ** 2 for side, copies in sides)
    check_memory(what, _BYTES_PER_ENTRY * entries, remedy)


@dataclass(frozen=True, eq=False)
class Term:
    """A mixture placed in a program: its variables, and where its moments start."""

    mixture: Mixture
    variables: tuple[int, ...]
    start: int

    def marginal(self, variables: Sequence[int], most: int) -> sparse.coo_array:
        """:meth:`Mixture.marginal`, with the variables numbered as in the whole problem."""
        return self.mixture.marginal(tuple(map(self.variables.index, variables)), most)


class Rows:
    """A tall sparse matrix, gathered from blocks that each start at some column."""

    def __init__(self) -> None:
        self.height = 0
        self._parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]

    def append(self, *blocks: tuple[sparse.coo_array, int]) -> None:
        """Add rows that are the sum of equally tall ``(block, first column)`` pairs."""
        for block, start in blocks:
            rows, columns = (index.astype(int) for index in block.coords)
            self._parts.append((block.data, rows + self.height, columns + start))
        self.height += blocks[0][0].shape[0]

    def matrix(self, width: int) -> sparse.csr_array:
        """The rows so far."""
        values, rows, columns = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.height, width))


@dataclass(frozen=True, eq=False)
class Program:
    """The moment vectors ``y`` with ``equations @ y = targets`` and positive matrices.

    ``matrices[side] @ y`` holds the entries of all the matrices of that side.
    """

    equations: sparse.csr_array
    targets: np.ndarray
    matrices: dict[int, sparse.csr_array]

    @property
    def size(self) -> int:
        """The number of moments."""
        return self.equations.shape[1]

    def lower_bound(
        self,
        cost: np.ndarray,
        multipliers: np.ndarray,
        duals: Sequence[np.ndarray],
        limits: np.ndarray | float = 1.0,
    ) -> float:
        """A bound on ``cost @ y`` over the feasible ``|y| ≤ limits``, valid for any dual point.

        With ``Z`` the positive part of the dual matrices and ``r = c + Aᵀν - M*(Z)``,
        ``c·y = -b·ν + <Z, M(y)> + r·y ≥ -b·ν - |r|·limits``. A solver's own value omits the last
        term, and can exceed the minimum.
        """
        value, residual = self.certificate(cost, multipliers, duals)
        return value - float((residual * limits).sum())

    def certificate(
        self, cost: np.ndarray, multipliers: np.ndarray, duals: Sequence[np.ndarray]
    ) -> tuple[float, np.ndarray]:
        """The value ``-b·ν`` of a dual point, and its residual ``|r|`` with room for rounding."""
        multipliers = np.nan_to_num(multipliers, posinf=0, neginf=0)
        residual = cost + self.equations.T @ multipliers
        summed = abs(cost) + abs(self.equations.T) @ abs(multipliers)
        for (side, entries), dual in zip(self.matrices.items(), duals, strict=True):
            dual = np.nan_to_num(dual, posinf=0, neginf=0).reshape(-1, side, side)
            values, vectors = np.linalg.eigh((dual + dual.mT) / 2)
            positive = ((vectors * values.clip(min=0)[:, None]) @ vectors.mT).ravel()
            residual -= entries.T @ positive
            summed += abs(entries.T) @ abs(positive)
        return float(-self.targets @ multipliers), abs(residual) + ROUNDING * summed

    def violation(self, moments: np.ndarray) -> float:
        """The largest error in an equation, or negative eigenvalue, of some moments."""
        lowest = min(
            np.linalg.eigvalsh((entries @ moments).reshape(-1, side, side)).min()
            for side, entries in self.matrices.items()
        )
        return float(max(-lowest, abs(self.equations @ moments - self.targets).max()))


class Builder:
    """Collects the measures of a sparse relaxation and the equations that tie them."""

    def __init__(self) -> None:
        self.size = 0
        self._equations = Rows()
        self._masses: list[int] = []
        self._matrices: dict[int, Rows] = defaultdict(Rows)

    def add(self, mixture: Mixture, variables: Sequence[int]) -> Term:
        """Add a probability measure on some variables: equations (23) and (25)."""
        term = Term(mixture, tuple(variables), self.size)
        self._masses.append(self._equations.height)
        self._equations.append((term.marginal((), 0), term.start))
        for piece in mixture.pieces:
            for side, entries in piece.matrices:
                self._matrices[side].append((entries, self.size))
            for rows in piece.vanishing:
                self._equations.append((rows, self.size))
            self.size += piece.count
        return term

    def link(self, first: Term, second: Term) -> None:
        """Equate two measures' moments in the variables they share: equations (24) and (26)."""
        shared = [variable for variable in first.variables if variable in second.variables]
        most = min(first.mixture.reach, second.mixture.reach)
        if shared and most:
            # The masses are equal already.
            ours, theirs = (term.marginal(shared, most).tocsr()[1:] for term in (first, second))
            self._equations.append((ours.tocoo(), first.start), (-theirs.tocoo(), second.start))

    def finish(self) -> Program:
        """The program of the measures added so far."""
        targets = np.zeros(self._equations.height)
        targets[self._masses] = 1
        matrices = {side: rows.matrix(self.size) for side, rows in self._matrices.items()}
        return Program(self._equations.matrix(self.size), targets, matrices)
