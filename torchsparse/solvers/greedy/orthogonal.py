"""OMP for linear least squares, on a QR factorisation that grows by one column a step."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.checks import check_memory
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.numerics.batch import dot, energy, norm, ratio, total
from torchsparse.core.problem import Problem
from torchsparse.solvers.greedy.pursuit import satisfied
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.state import State, starting

# Kahan's rule: orthogonalise again if a column keeps less than this share of its length.
_CANCELLATION = 0.7


@dataclass(frozen=True, kw_only=True)
class OrthogonalState(State):
    """The chosen columns are ``basis.mT @ triangle``. Data are flat, times the root weights."""

    index: Tensor
    basis: Tensor
    triangle: Tensor
    coordinates: Tensor
    residual: Tensor
    scaling: Tensor  # one over each column's squared norm; zero once it is chosen
    rounding: Tensor  # the misfit below which a gain is noise
    cancelled: Tensor  # whether a column has lost most of its length to the basis
    sweeps: int = 1

    def size_needed(self) -> Tensor:
        # After a cancellation, Gram-Schmidt keeps the basis orthogonal only if it runs twice.
        return 1 + self.cancelled.long()

    def with_size(self, size: int) -> Self:
        return replace(self, sweeps=size)


def init(problem: Problem, x: Tensor, k: int) -> OrthogonalState:
    """The state with no column chosen."""
    residual = _weigh(problem, problem.target)
    batch, outputs = residual.shape
    size = 2 * residual.element_size() * batch * min(k, outputs) * (outputs + min(k, outputs))
    check_memory("OMP's factorisation", size, "lower k, or use IHT or FISTA", x.device)
    misfit, diagonal = dot(residual, residual), Model(problem, x).diagonal().flatten(1)
    return OrthogonalState(
        **starting(x, misfit),
        index=x.new_zeros(batch, 0, dtype=torch.long),
        basis=x.new_zeros(batch, 0, outputs),
        triangle=x.new_zeros(batch, 0, 0),
        coordinates=x.new_zeros(batch, 0),
        residual=residual,
        scaling=ratio(diagonal.new_full((), 2), diagonal),
        rounding=(8 * torch.finfo(x.dtype).eps) ** 2 * misfit,
        cancelled=misfit < 0,
    )


def _weigh(problem: Problem, data: Tensor) -> Tensor:
    data = data.reshape(problem.y.shape)
    return (data if problem.data_weights is None else data * problem.data_weights.sqrt()).flatten(1)


def _best_column(problem: Problem, local: Linearization, state: OrthogonalState) -> tuple:
    correlation = local.vjp(_weigh(problem, state.residual).view(problem.y.shape)).flatten(1)
    gain, index = energy(correlation).mul_(state.scaling).max(1, keepdim=True)
    return gain[:, 0], index, _weigh(problem, local.columns(index))


def step(problem: Problem, state: OrthogonalState, k: int) -> OrthogonalState:
    """Add one column. An item with no useful column left ends as it is."""
    gain, index, column = _best_column(problem, problem.linearize(state.x), state)
    rest, overlap = column[:, None], torch.zeros_like(state.coordinates)[:, None]
    for _ in range(state.sweeps):
        part = rest @ state.basis.mH
        rest, overlap = rest - part @ state.basis, overlap + part
    length, whole = norm(rest), norm(column)
    independent = length > 16 * torch.finfo(length.dtype).eps * whole
    useful = (gain > state.rounding) & independent & ~satisfied(problem, state.objective)
    unit = rest[:, 0] * ratio(useful.to(length), length)[:, None]
    coordinate = total(unit.conj() * state.residual)[:, None]
    residual = state.residual - coordinate * unit

    last = torch.cat([overlap[:, 0], length.where(useful, 1.0)[:, None]], 1)
    taller = torch.cat([state.triangle, torch.zeros_like(overlap)], 1)
    triangle = torch.cat([taller, last[..., None]], 2)
    coordinates = torch.cat([state.coordinates, coordinate], 1)
    values = torch.linalg.solve_triangular(triangle, coordinates[..., None], upper=True)[..., 0]
    chosen = torch.cat([state.index, index], 1)
    x = torch.zeros_like(state.x).flatten(1).scatter_add_(1, chosen, values)
    misfit = dot(residual, residual)
    done = ~useful | (chosen.shape[1] >= k) | satisfied(problem, misfit)
    return replace(
        state,
        x=x.view(state.x.shape),
        objective=misfit,
        error=state.error.masked_fill(done, 0),
        index=chosen,
        basis=torch.cat([state.basis, unit[:, None]], 1),
        triangle=triangle,
        coordinates=coordinates,
        cancelled=state.cancelled | (length < _CANCELLATION * whole),
        residual=residual,
        scaling=state.scaling.scatter(1, index, 0),
    )
