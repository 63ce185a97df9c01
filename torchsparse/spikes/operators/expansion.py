"""Many atoms as one linear map, evaluated in chunks of bounded size."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import energy
from torchsparse.spikes.operators.polynomials import grid_points

if TYPE_CHECKING:
    from torchsparse.spikes.operators.base import SpikeOperator

Table = tuple[Tensor, ...]
T = TypeVar("T")

CHUNK = 2**22  # entries of the atoms that are evaluated at once
CACHE = 2**26  # entries that are kept for reuse; past this, chunks are evaluated at each use
# An atom with less than this share of the greatest energy on a grid, as beyond an image, would need
# an absurd amplitude to explain anything.
BARELY_SEEN = 1e-3


class Chunks(Generic[T]):
    """``function`` of successive slices of ``range(length)``, where one index costs ``size``."""

    def __init__(self, function: Callable[[slice], T], length: int, size: int) -> None:
        step = max(1, CHUNK // max(1, size))
        self._parts = [slice(start, start + step) for start in range(0, max(1, length), step)]
        self._function = function
        self._kept = [function(part) for part in self._parts] if length * size <= CACHE else None

    def __iter__(self) -> Iterator[tuple[slice, T]]:
        return zip(self._parts, self._kept or map(self._function, self._parts), strict=True)


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``, where either may be real or complex."""
    if a.is_complex() == b.is_complex():
        return a @ b
    real, other = (b, a) if a.is_complex() else (a, b)
    if real.numel() < other.numel():  # cheaper than taking the complex factor apart
        return a.to(other.dtype) @ b.to(other.dtype)
    if a.is_complex():
        return torch.complex(a.real @ b, a.imag @ b)
    return torch.complex(a @ b.real, a @ b.imag)


class Expansion:
    """The atoms at ``(batch, k, d)`` positions with their slopes, as a linear map."""

    def __init__(self, operator: "SpikeOperator", positions: Tensor, size: int, order: int = 1):
        batch, count, dimension = positions.shape
        self._operator = operator
        self._tables = Chunks(
            lambda part: operator.tabulate(positions[:, part], order),
            count,
            batch * size * (1 + order * dimension),
        )

    def measure(self, amplitudes: Tensor) -> Tensor:
        """``Σ_i a_i φ(t_i)``, flattened."""
        return self.synthesize(amplitudes[..., None])

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """``Σ_i c_i0 φ(t_i) + Σ_ij c_ij ∂_j φ(t_i)``, flattened."""
        terms = (self._operator.synthesize(t, coefficients[:, part]) for part, t in self._tables)
        total = sum(terms, next(terms))
        return total.real if self._operator.real_part else total

    def columns(self) -> Tensor:
        """All the columns at once, ``(batch, k, 1 + d, m)``."""
        return torch.cat([self._operator.columns(table) for _, table in self._tables], 1)

    def analyze(self, y: Tensor, real: bool) -> Tensor:
        """The inner product of each column with ``y``."""
        return torch.cat([self._operator.analyze(t, y, real) for _, t in self._tables], 1)

    def energies(self, weights: Tensor) -> Tensor:
        """The diagonal of :meth:`gram`, ``(batch, k, 1 + d)``."""
        energies = torch.cat([self._operator.energies(t, weights) for _, t in self._tables], 1)
        # A real part holds half the energy, on average over the phase.
        return energies / 2 if self._operator.real_part else energies

    def gram(self, weights: Tensor, real: bool, basis: Tensor | None) -> Tensor:
        """Weighted inner products of all the columns, ``(batch, k (1 + d), k (1 + d))``.

        The columns' parts along the weighted-orthonormal ``basis`` are left out.
        """
        root = weights.sqrt()[:, None]
        patterns = None if basis is None else basis * root

        def weighted(table: Table) -> Tensor:
            columns = self._operator.columns(table).flatten(1, 2) * root
            if patterns is not None:
                columns = columns - product(product(columns, patterns.mH), patterns)
            paired = real and columns.is_complex()
            return torch.view_as_real(columns).flatten(2) if paired else columns

        rows: list[list[Tensor]] = []
        for _, table in self._tables:
            left = weighted(table)
            earlier = zip(rows, self._tables, strict=False)
            blocks = [left.conj() @ weighted(other).mT for _, (_, other) in earlier]
            for row, block in zip(rows, blocks, strict=True):
                row.append(block.mH)
            rows.append([*blocks, left.conj() @ left.mT])
        return rows[0][0] if len(rows) == 1 else torch.cat([torch.cat(r, 2) for r in rows], 1)


class Scan:
    """Inner products with the atom at every point of a grid."""

    def __init__(self, operator: "SpikeOperator", axes: Sequence[Tensor]) -> None:
        points = grid_points(axes)[None]
        self.shape = tuple(len(axis) for axis in axes)
        self._atoms = Chunks(
            lambda part: operator.columns(operator.tabulate(points[:, part], 0))[0, :, 0],
            math.prod(self.shape),
            operator.sample(points).numel(),
        )

    def correlate(self, y: Tensor, real: bool) -> Tensor:
        """``<φ(t), y>`` or its real part: ``(batch, m)`` to ``(batch, *grid)``."""
        inner = torch.cat([product(y, atoms.mH) for _, atoms in self._atoms], 1)
        return (inner.real if real else inner).unflatten(1, self.shape)

    def energy(self, weights: Tensor) -> Tensor:
        """The weighted ``||φ(t)||²``, broadcastable to ``(batch, *grid)``."""
        parts = [weights @ energy(atoms).mT for _, atoms in self._atoms]
        return torch.cat(parts, 1).unflatten(1, self.shape)
