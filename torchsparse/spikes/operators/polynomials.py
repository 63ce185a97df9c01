"""Polynomial backgrounds."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import ratio


def grid_points(axes: Sequence[Tensor]) -> Tensor:
    """All the points of a grid, ``(points, d)``, with the last axis running fastest."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)


def polynomials(coordinates: Tensor, degree: int) -> Tensor:
    """A basis ``(count, m)`` of the polynomials up to a total degree in ``(m, axes)`` coordinates.

    Chebyshev's polynomials on the range of each axis stay independent at high degrees.
    """
    low, high = coordinates.aminmax(dim=0)
    scaled = ratio(2 * coordinates - low - high, high - low)
    rows = [torch.ones_like(scaled), scaled]
    for _ in range(degree - 1):
        rows.append(2 * scaled * rows[-1] - rows[-2])
    axes = range(coordinates.shape[1])
    # A multiset of axes is a monomial: (0, 0, 1) stands for x₀² x₁.
    monomials = (
        chosen
        for total in range(degree + 1)
        for chosen in itertools.combinations_with_replacement(axes, total)
    )
    return torch.stack(
        [torch.stack([rows[m.count(j)][:, j] for j in axes]).prod(0) for m in monomials]
    )
