"""What a lower bound needs when no box limits the moments.

A dual point leaves a residual ``r·y``, which a box would limit. Without one, ``ε`` times the trace
``t·y`` of the program's matrices is taken out of the cost before the solve. No entry of a positive
matrix exceeds its trace, so ``ε t·y`` pays for the residual if ``|r|₁ ≤ ε``. That succeeds where
the objective grows in every direction in which the matrices can, and costs the bound about ``ε``.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from torchsparse.certified.moments.program import Program


@dataclass(frozen=True, eq=False)
class Reduced:
    """A program without the rows and moments that no certificate of a cost can use.

    Attributes:
        program: What remains. Its value is a lower bound on the whole program's.
        used: The positions of the remaining moments.
        cost: The cost of the remaining moments.
        trace: The vector ``t``.
        limits: Factors with ``|y| ≤ limits t·y``, and infinite where there is none.
    """

    program: Program
    used: np.ndarray
    cost: np.ndarray
    trace: np.ndarray
    limits: np.ndarray

    def needed(self, residual: np.ndarray) -> float:
        """The multiple of the trace that pays for a residual ``|r|``."""
        return residual[residual > 0] @ self.limits[residual > 0]


def reduce_program(program: Program, cost: np.ndarray) -> Reduced:
    """Drop the rows whose dual is zero in every certificate, by diagonal facial reduction.

    They are those whose diagonal holds a moment that appears nowhere else but on diagonals, with
    one sign. For an unconstrained polynomial this leaves at most half its Newton polytope.
    """
    blocks = [
        (side, entries[start : start + side**2])
        for side, entries in program.matrices.items()
        for start in range(0, entries.shape[0], side**2)
    ]
    firsts = np.cumsum([0, *(side for side, _ in blocks)])
    parts = [
        (*(first + np.array(divmod(block.row, side))), block.col, block.data)
        for (side, block), first in zip(((s, b.tocoo()) for s, b in blocks), firsts, strict=False)
    ]
    row, column, moment, value = (np.concatenate(part) for part in zip(*parts, strict=True))
    tied = (cost != 0) | (abs(program.equations).sum(0) > 0)
    kept = np.ones(firsts[-1], bool)

    def appears(where: np.ndarray) -> np.ndarray:
        return np.bincount(moment[where], minlength=program.size) > 0

    while True:
        live = kept[row] & kept[column]
        both_signs = appears(live & (value > 0)) & appears(live & (value < 0))
        lone = ~(tied | appears(live & (row != column)) | both_signs)
        if not (dropped := row[live & lone[moment]]).size:
            break
        kept[dropped] = False

    (used,) = (tied | appears(live)).nonzero()
    groups = defaultdict(list)
    for (side, block), first in zip(blocks, firsts, strict=False):
        if (own := np.flatnonzero(kept[first : first + side])).size:
            groups[len(own)].append(block[(side * own[:, None] + own).ravel()][:, used])
    matrices = {side: sparse.vstack(group, format="csr") for side, group in groups.items()}
    diagonal = live & (row == column)
    trace = np.bincount(moment[diagonal], value[diagonal], program.size)[used]
    rest = Program(program.equations[:, used], program.targets, matrices)
    return Reduced(rest, used, cost[used], trace, _limits(rest))


def _limits(program: Program) -> np.ndarray:
    """Limit each moment by an entry, or a homogeneous equation, whose other moments have limits."""
    homogeneous = program.equations[np.flatnonzero(program.targets == 0)]
    rows = abs(sparse.vstack([homogeneous, *program.matrices.values()], format="csr"))
    rows.eliminate_zeros()
    sizes = np.arange(rows.shape[0]) >= homogeneous.shape[0]  # in traces: one, or zero
    entries, limits = rows.tocoo(), np.full(program.size, np.inf)
    while True:
        unknown = np.isinf(limits)
        missing = np.bincount(entries.row, unknown[entries.col], rows.shape[0])
        last = unknown[entries.col] & (missing[entries.row] == 1)
        if not last.any():
            return limits
        room = sizes + rows @ np.where(unknown, 0.0, limits)
        np.minimum.at(limits, entries.col[last], room[entries.row[last]] / entries.data[last])
