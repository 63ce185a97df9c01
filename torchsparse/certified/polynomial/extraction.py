"""Points from moments: the rank test, and the atoms of a measure that passes it."""

from collections.abc import Sequence
from math import comb

import numpy as np

from torchsparse.certified.moments.measures import Measure, half_degree, hankel

# Eigenvalues below such a share of the largest count as zero. The strictest that passes is used.
_THRESHOLDS = (1e-7, 1e-5, 1e-3)
_MOST_POINTS = 64
# Two cliques agree on a variable if they differ by at most this much, in the frame's units.
_SAME = 1e-2


def atoms(measure: Measure, moments: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
    """The support ``(points, variables)``, or None if the moments fail the rank test.

    The test is ``rank M_t = rank M_(t - r)`` for some order ``t``, with ``r`` the constraints'
    largest half degree (Curto and Fialkow). Multiplication by each variable is then a symmetric
    matrix on the range of ``M_(t - 1)``, and their joint eigenvalues are the points.
    """
    size = measure.size
    step = max([1, *map(half_degree, (*measure.ge, *measure.eq))])
    layout = hankel(size, measure.order)
    sides = [comb(size + order, size) for order in range(measure.order + 1)]
    spectra = [np.linalg.eigh(moments[layout[:side, :side]]) for side in sides]
    for threshold in _THRESHOLDS:
        ranks = [int((values > threshold * values[-1]).sum()) for values, _ in spectra]
        for order in range(measure.order, step - 1, -1):
            rank = ranks[order]
            if rank and rank == ranks[order - 1] == ranks[order - step]:
                values, vectors = spectra[order - 1]
                basis, side = vectors[:, -rank:] / np.sqrt(values[-rank:]), sides[order - 1]
                # Row 1 + i of the layout holds the positions of the monomials times variable i.
                shifted = np.stack(
                    [moments[layout[layout[1 + i, :side], :side]] for i in range(size)]
                )
                products = basis.T @ shifted @ basis
                _, joint = np.linalg.eigh(np.tensordot(random.normal(size=size), products, 1))
                return np.einsum("ak,iab,bk->ki", joint, products, joint)
    return None


def glue(count: int, parts: Sequence[tuple[Sequence[int], np.ndarray]]) -> list[np.ndarray]:
    """Whole points from each clique's ``(variables, points)``, joined where they agree."""
    wholes = [np.full(count, np.nan)]
    for variables, points in parts:
        extended = []
        for whole in wholes:
            distances = np.nan_to_num(abs(points - whole[list(variables)])).max(1)
            for point in points[distances <= distances.min() + _SAME]:
                extended.append(whole.copy())
                extended[-1][list(variables)] = point
        wholes = extended[:_MOST_POINTS]
    return wholes
