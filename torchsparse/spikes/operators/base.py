"""What the spike solvers need from an operator."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_count, check_tensor
from torchsparse.core.numerics.batch import cast
from torchsparse.core.runtime.devices import Portable
from torchsparse.spikes.domain import check_box
from torchsparse.spikes.operators.expansion import Expansion, Scan, Table, product
from torchsparse.spikes.operators.polynomials import grid_points, polynomials

Box = Sequence[tuple[float, float]]
Background: TypeAlias = Any  # None, a degree, a basis or a SpikeOperator


class _Derived:
    def __init__(self, derive: Callable[[Any], Any]) -> None:
        self._derive, self.__doc__ = derive, derive.__doc__

    def __get__(self, operator: Any, owner: type) -> Any:
        return self if operator is None else self._derive(operator)


def derived(method: Callable[[Any], Any]) -> Any:
    """An attribute that follows the operator's tensors as they are now, unless it has been set."""
    return _Derived(method)


class SpikeOperator(Portable):
    """Measures a sum of spikes: ``y = Σ_i a_i φ(t_i, s_i)``, where ``φ`` is called an atom.

    A spike has a position ``t`` and may have shape parameters ``s``, such as a width. Methods that
    take ``positions`` alone expect the shape parameters in further columns, after the ``d``
    coordinates. A subclass defines ``sample`` and ``tabulate``; the other methods have general
    forms that it may replace by faster ones.

    Args:
        dimension: The number of coordinates of a position, ``d``.
        domain: Where spikes are sought unless told otherwise, one ``(low, high)`` per axis.
        period: The period of the atoms along every axis, or ``None`` off the torus.
        shapes: One ``(low, high)`` per shape parameter.
        background: What the data hold besides the spikes, in unknown amounts: the degree of a
            polynomial, a basis ``(count, *shape)``, or another operator, of which one atom at an
            unknown position is fitted. ``forward`` adds no background.

    Attributes:
        baseline: The argument ``background``.
        real_part: Whether the measurements are the real part of the sum, so that real data have
            complex amplitudes.
        has_phases: Whether amplitudes are complex unless a solver is told otherwise.
        is_sampled: Whether the measurements sample a signal, so that neighbours are alike.
    """

    domain: Box | None = None
    period: float | None = None
    shapes: Box = ()
    real_part = False
    has_phases = False
    is_sampled = True

    def __init__(
        self,
        dimension: int,
        domain: Box | None,
        period: float | None = None,
        *,
        shapes: Box | None = None,
        background: Background = None,
    ) -> None:
        super().__init__()
        self.dimension = dimension
        if domain is not None:  # or it may be derived
            self.domain = domain
        if period is not None:
            self.period = period
        if shapes is not None and not (isinstance(shapes, Sequence) and len(shapes) == 0):
            self.shapes = check_box(shapes, name="shapes")
        if background is None or isinstance(background, SpikeOperator):
            self.baseline: Background = background
        elif callable(background):
            raise TypeError(
                "background must be a degree, a basis or a spike operator; for a function of "
                "unknown parameters use Kernel(function, bounds)"
            )
        elif isinstance(background, Sequence) and all(isinstance(b, Tensor) for b in background):
            self.register_buffer("baseline", as_constant("background", torch.stack([*background])))
        elif isinstance(background, Sequence) or getattr(background, "ndim", 0) > 0:
            self.register_buffer("baseline", as_constant("background", background))
        else:
            self.baseline = check_count("background", background, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "baseline"):  # pickled by release 0.1
            self.baseline = state.get("degree")

    @property
    def shape_count(self) -> int:
        """The number of shape parameters, for which no tensor is read."""
        return len(self.shapes)

    def forward(
        self, positions: Tensor, amplitudes: Tensor, shapes: Tensor | None = None
    ) -> Tensor:
        """Measure ``(batch, k, d)`` positions with ``(batch, k)`` amplitudes.

        ``shapes`` is ``(batch, k, s)``, for an operator with ``s`` shape parameters.
        """
        if shapes is not None:
            if shapes.shape != (*positions.shape[:-1], self.shape_count):
                raise ValueError(
                    f"shapes must have shape {(*positions.shape[:-1], self.shape_count)}, "
                    f"found {tuple(shapes.shape)}"
                )
            positions = torch.cat([positions, shapes], -1)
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
        shape, width = tuple(positions.shape), self.dimension + self.shape_count
        if len(shape) != 3 or shape[2] != width or positions.is_complex():
            remedy = "; the shape parameters follow the coordinates" if self.shapes else ""
            remedy = "; add the batch axis with positions[None]" if len(shape) == 2 else remedy
            raise ValueError(
                f"positions must be real with shape (batch, k, {width}), "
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

    def scan(self, axes: Sequence[Tensor], dtype: torch.dtype) -> Scan:
        """Prepare back-projections on a grid, which need only the precision of ``dtype``."""
        return Scan(self, axes)

    def coordinates(self, like: Tensor) -> Tensor:
        """Where each measurement is taken, ``(m, axes)``; by default its index."""
        sizes = self.sample(like).shape
        return grid_points([torch.arange(n, dtype=like.dtype, device=like.device) for n in sizes])

    def background(self, like: Tensor) -> Tensor | None:
        """Patterns ``(count, m)`` that the data hold in unknown amounts, besides the spikes."""
        if self.baseline is None:
            return None
        if isinstance(self.baseline, int):
            return polynomials(self.coordinates(like), self.baseline)
        if isinstance(self.baseline, SpikeOperator):
            raise ValueError("only estimate fits a nonlinear background; give a degree or a basis")
        basis, shape = cast(self.baseline, like), self.sample(like).shape
        if basis.shape != shape and (basis.shape[1:] != shape or len(basis) == 0):
            raise ValueError(
                f"background must have shape (count, {', '.join(map(str, shape))}), one pattern "
                f"in each row, found {tuple(basis.shape)}"
            )
        return basis.reshape(-1, shape.numel())

    def generalization(self) -> "tuple[SpikeOperator, str] | None":
        """An operator with more general atoms to compare a fit with, and how to ask for it."""
        return None

    def alternatives(self) -> "list[tuple[SpikeOperator, str]]":
        """All the operators to compare a fit with, in the same form."""
        return [*filter(None, [self.generalization()])]

    def first_shapes(self, diagonal: Tensor) -> Tensor:
        """The shapes that a search scans, given ``(n, s)`` along the diagonal of their bounds."""
        return diagonal

    def spectral_weights(self, like: Tensor) -> Tensor:
        """Weights of the measurements that make their back-projection well localised."""
        return like.new_ones(())

    def redundancy(self, y: Tensor) -> Tensor:
        """How many times each item of ``(batch, m)`` data repeats its information."""
        return y.real.new_ones(len(y))
