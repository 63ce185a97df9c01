"""Snapshots that share their positions, each with its own amplitudes and background."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import dot, energy, ratio
from torchsparse.core.numerics.linalg import cholesky
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import Misfit
from torchsparse.spikes.fitting.normal_equations import PINNED, NormalEquations
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.expansion import Expansion, Table
from torchsparse.spikes.spike_set import SpikeSet


class _Repeated(SpikeOperator):
    """An operator for a batch whose positions repeat, which evaluates each atom once."""

    def __init__(self, operator: SpikeOperator, snapshots: int) -> None:
        super().__init__(operator.dimension, operator.domain)
        self.operator, self.snapshots, self.real_part = operator, snapshots, operator.real_part

    def tabulate(self, positions: Tensor, order: int) -> Table:
        table = self.operator.tabulate(positions[:: self.snapshots], order)
        return (self.operator.columns(table).repeat_interleave(self.snapshots, 0),)


class _SharedExpansion(Expansion):
    """Its inherited methods take one item for each snapshot."""

    def __init__(self, misfit: "SharedMisfit", positions: Tensor, order: int) -> None:
        each, self._batch = misfit.each, len(positions)
        repeated = positions.repeat_interleave(misfit.snapshots, 0)
        super().__init__(each.operator, repeated, each.y.shape[1], order)

    def measure(self, amplitudes: Tensor) -> Tensor:
        return super().measure(amplitudes.mT.flatten(0, 1)).reshape(self._batch, -1)


@dataclass(frozen=True)
class SharedMisfit(Misfit):
    """A row of ``y`` holds all its snapshots; ``basis`` is ``(batch, snapshots, count, m)``."""

    snapshots: int

    @property
    def each(self) -> Misfit:
        y, weights = (self.split(part) for part in (self.y, self.weights))
        basis = None if self.basis is None else self.basis.flatten(0, 1)
        return Misfit(_Repeated(self.operator, self.snapshots), y, weights, basis)

    def split(self, values: Tensor) -> Tensor:
        return values.reshape(len(values) * self.snapshots, -1)

    def with_patterns(self, patterns: Tensor | None) -> Self:
        basis = self.each.with_patterns(patterns).basis
        return replace(self, basis=None if basis is None else basis.unflatten(0, (len(self.y), -1)))

    def expand(self, positions: Tensor, order: int = 1) -> Expansion:
        return _SharedExpansion(self, positions, order)

    def background(self, difference: Tensor) -> Tensor:
        return self.each.background(self.split(difference)).reshape_as(difference)


class SharedEquations:
    """The normal equations of all the snapshots, with the amplitudes eliminated.

    Snapshot ``s`` has the blocks ``A_s`` (amplitudes), ``B_s`` (amplitudes by coordinates) and
    ``C_s`` (coordinates). The coordinates solve the Schur complement ``Σ_s C_s - B_sᵀ A_s⁻¹ B_s``,
    so the cost is linear in the number of snapshots. The methods are those of
    :class:`NormalEquations`, and a failed factorisation gives NaN.
    """

    def __init__(
        self,
        misfit: SharedMisfit,
        spikes: SpikeSet,
        expansion: Expansion,
        residual: Tensor,
        domain: Domain | None = None,
        positive: bool = False,
    ) -> None:
        self._spikes, self._shape = spikes, (len(residual), misfit.snapshots)
        positions = spikes.positions.repeat_interleave(misfit.snapshots, 0)
        amplitudes = spikes.amplitudes.mT.flatten(0, 1)
        self._each = each = NormalEquations(
            misfit.each, SpikeSet(positions, amplitudes), expansion, misfit.split(residual)
        )
        self._parts = parts = 2 if amplitudes.is_complex() else 1
        self.energies = each.energies.unflatten(0, self._shape).sum(1)
        scale, gradient = (part.unflatten(0, self._shape) for part in (each.scale, each.gradient))
        # The coordinates get one scale for all snapshots, and the shares convert to it.
        norms = ratio(torch.ones_like(scale), scale)[..., parts:]
        self._scale = ratio(torch.ones_like(spikes.positions), norms.norm(dim=1))
        if domain is not None:
            direction = (gradient[..., parts:] * norms).sum(1)
            self._scale = self._scale * ~domain.blocked(spikes.positions, direction)
        self._shares = (norms * self._scale[:, None]).flatten(2)
        held = ~spikes.active[:, None, :, None].expand_as(scale[..., :parts])
        if positive:
            held = held | (spikes.amplitudes.mT[..., None] == 0) & (gradient[..., :1] < 0)
        self._held = held.flatten(2)
        self._amplitude_scale = scale[..., :parts] * ~held
        self._by_amplitude = gradient[..., :parts].flatten(2)
        self._by_coordinate = (gradient[..., parts:].flatten(2) * self._shares).sum(1)

    def _eliminate(self, damping: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """``A_s⁻¹``, ``A_s⁻¹ B_s`` and the inverse of the Schur complement."""
        count, parts = self._spikes.positions.shape[1], self._parts
        matrix = self._each.matrix(0.0).unflatten(0, self._shape)
        blocks = matrix.unflatten(3, (count, -1)).unflatten(2, (count, -1))
        a, b, c = (
            block.flatten(4).flatten(2, 3)
            for block in (
                blocks[:, :, :, :parts, :, :parts],
                blocks[:, :, :, :parts, :, parts:],
                blocks[:, :, :, parts:, :, parts:],
            )
        )
        inverse = _inverse(a + (damping + PINNED * self._held.to(a.dtype)).diag_embed())
        b = b * self._shares[:, :, None]
        coupling = inverse @ b
        schur = c * self._shares[..., None] * self._shares[:, :, None] - b.mT @ coupling
        diagonal = damping + (self._scale == 0).flatten(1)[:, None].to(a.dtype)
        return inverse, coupling, _inverse(schur.sum(1) + diagonal[:, 0].diag_embed())

    def _step(self, damping: Tensor | float) -> tuple[Tensor, Tensor]:
        inverse, coupling, reduced = self._eliminate(damping)
        gradient = self._by_amplitude[..., None]
        moves = reduced @ (self._by_coordinate[..., None] - (coupling.mT @ gradient).sum(1))
        return moves[..., 0], (inverse @ gradient - coupling @ moves[:, None])[..., 0]

    def solve(self, damping: Tensor | float, iterations: int | None) -> SpikeSet:
        moves, changes = self._step(damping)
        changes = changes.reshape_as(self._amplitude_scale) * self._amplitude_scale
        amplitudes = changes[..., 0] if self._parts == 1 else torch.complex(*changes.unbind(3))
        return SpikeSet(moves.reshape_as(self._scale) * self._scale, amplitudes.mT)

    def decrement(self, damping: float, iterations: int | None) -> Tensor:
        moves, changes = self._step(damping)
        return dot(moves, self._by_coordinate) + dot(changes, self._by_amplitude)

    def variances(self, joint: bool = True) -> SpikeSet:
        inverse, coupling, reduced = self._eliminate(0.0)
        own = inverse.diagonal(dim1=2, dim2=3) + (coupling @ reduced[:, None] * coupling).sum(3)
        amplitudes = (own.reshape_as(self._amplitude_scale) * self._amplitude_scale.square()).sum(3)
        positions = reduced.diagonal(dim1=1, dim2=2).reshape_as(self._scale) * self._scale.square()
        return SpikeSet(
            positions.where(self._scale > 0, torch.inf),
            amplitudes.where(self._amplitude_scale[..., 0] > 0, torch.inf).mT,
        )

    def wald(self) -> Tensor:
        variances = self.variances().amplitudes / self._parts
        return ratio(energy(self._spikes.amplitudes), variances).sum(2)


def _inverse(matrix: Tensor) -> Tensor:
    factor, failed = cholesky(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return (root.mT @ root).masked_fill(failed[..., None, None], torch.nan)
