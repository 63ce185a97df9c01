"""What the spike solvers need from an operator, evaluated in chunks of bounded size."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_tensor

Box = Sequence[tuple[float, float]]
Table = tuple[Tensor, ...]
T = TypeVar("T")

CHUNK = 2**22  # entries of the atoms that are evaluated at once
CACHE = 2**26  # entries that are kept for reuse; past this, chunks are evaluated at each use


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
    if a.is_complex():
        return torch.complex(a.real @ b, a.imag @ b)
    return torch.complex(a @ b.real, a @ b.imag)


def grid_points(axes: Sequence[Tensor]) -> Tensor:
    """All the points of a grid, ``(points, d)``, with the last axis running fastest."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)


class SpikeOperator(nn.Module):
    """Measures a sum of spikes: ``y = Σ_i a_i φ(t_i)``, where ``φ(t)`` is called an atom.

    The base of :class:`Fourier`, :class:`GaussianPSF` and :class:`Kernel`. A subclass defines
    ``tabulate``; the other methods have general forms that it may replace by faster ones.

    Attributes:
        dimension: The number of coordinates of a position, ``d``.
        domain: Where spikes are sought unless told otherwise, one ``(low, high)`` per axis.
        period: The period of the atoms along every axis, or ``None`` off the torus.
    """

    def __init__(self, dimension: int, domain: Box | None, period: float | None = None) -> None:
        super().__init__()
        self.dimension = dimension
        self.domain = domain
        self.period = period

    def forward(self, positions: Tensor, amplitudes: Tensor) -> Tensor:
        """Measure ``(batch, k, d)`` positions with ``(batch, k)`` amplitudes."""
        positions, amplitudes = self.check_spikes(positions, amplitudes)
        atom = self.sample(positions)
        total = Expansion(self, positions, atom.numel(), order=0).measure(amplitudes)
        return total.unflatten(1, atom.shape)

    def check_spikes(self, positions: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """Refuse spikes of the wrong shape or type, and bring both to one precision."""
        for name, value in (("positions", positions), ("amplitudes", amplitudes)):
            if not (
                isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())
            ):
                check_tensor(name, value)  # values are not read: that would synchronise
        shape = tuple(positions.shape)
        if len(shape) != 3 or shape[2] != self.dimension or positions.is_complex():
            remedy = "; add the batch axis with positions[None]" if len(shape) == 2 else ""
            raise ValueError(
                f"positions must be real with shape (batch, k, {self.dimension}), "
                f"found {positions.dtype} {shape}{remedy}"
            )
        if amplitudes.shape != shape[:2]:
            raise ValueError(
                f"amplitudes must have shape {shape[:2]}, one per position, "
                f"found {tuple(amplitudes.shape)}"
            )
        dtype = torch.promote_types(positions.dtype, amplitudes.dtype)
        return positions.to(dtype.to_real()), amplitudes.to(dtype)

    def sample(self, like: Tensor) -> Tensor:
        """A tensor with the shape and type of one atom, for positions typed as ``like``."""
        raise NotImplementedError

    def tabulate(self, positions: Tensor, order: int) -> Table:
        """What the methods below need to know of the atoms and, at order 1, of their slopes."""
        raise NotImplementedError

    def columns(self, table: Table) -> Tensor:
        """``φ, ∂_1 φ, ..., ∂_d φ`` at each position, flattened: ``(batch, k, 1 + d, m)``."""
        return table[0]

    def synthesize(self, table: Table, coefficients: Tensor) -> Tensor:
        """Combine the first ``q`` columns of each spike: ``(batch, k, q)`` to ``(batch, m)``."""
        columns = self.columns(table)[:, :, : coefficients.shape[2]]
        return product(coefficients.flatten(1)[:, None], columns.flatten(1, 2))[:, 0]

    def analyze(self, table: Table, y: Tensor, real: bool) -> Tensor:
        """The adjoint of ``synthesize``, or only its real part: ``(batch, k, 1 + d)``."""
        columns = self.columns(table)
        inner = product(columns.flatten(1, 2), y.conj()[..., None]).conj()
        return (inner.real if real else inner).reshape(columns.shape[:3])

    def energies(self, table: Table, weights: Tensor) -> Tensor:
        """The weighted squared norm of each column, ``(batch, k, 1 + d)``."""
        columns = self.columns(table)
        return torch.einsum("bkqm,bm->bkq", (columns.conj() * columns).real, weights)

    def scan(self, axes: Sequence[Tensor], dtype: torch.dtype) -> "Scan":
        """Prepare back-projections on a grid, which need only the precision of ``dtype``."""
        return Scan(self, axes)

    def background(self, like: Tensor) -> Tensor | None:
        """Patterns ``(count, m)`` that the data hold in unknown amounts, besides the spikes."""
        return None

    def spectral_weights(self, like: Tensor) -> Tensor:
        """Weights of the measurements that make their back-projection well localised."""
        return like.new_ones(())

    def redundancy(self, y: Tensor) -> Tensor:
        """How many times each item of ``(batch, m)`` data repeats its information."""
        return y.real.new_ones(len(y))


class Expansion:
    """The atoms at ``(batch, k, d)`` positions with their slopes, as a linear map."""

    def __init__(self, operator: SpikeOperator, positions: Tensor, size: int, order: int = 1):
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
        return sum(terms, next(terms))

    def analyze(self, y: Tensor, real: bool) -> Tensor:
        """The inner product of each column with ``y``."""
        return torch.cat([self._operator.analyze(t, y, real) for _, t in self._tables], 1)

    def energies(self, weights: Tensor) -> Tensor:
        """The diagonal of :meth:`gram`, ``(batch, k, 1 + d)``."""
        return torch.cat([self._operator.energies(t, weights) for _, t in self._tables], 1)

    def gram(self, weights: Tensor, real: bool, basis: Tensor | None) -> Tensor:
        """Weighted inner products of all the columns, ``(batch, k (1 + d), k (1 + d))``.

        The columns' parts along the real, weighted-orthonormal ``basis`` are left out.
        """
        root = weights.sqrt()[:, None]
        patterns = None if basis is None else basis * root

        def weighted(table: Table) -> Tensor:
            columns = self._operator.columns(table).flatten(1, 2) * root
            if patterns is not None:
                columns = columns - product(product(columns, patterns.mT), patterns)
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

    def __init__(self, operator: SpikeOperator, axes: Sequence[Tensor]) -> None:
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
        parts = [weights @ atoms.abs().square().mT for _, atoms in self._atoms]
        return torch.cat(parts, 1).unflatten(1, self.shape)
