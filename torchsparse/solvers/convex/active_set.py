"""The lasso by Newton steps on a working set."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import cast
from torchsparse.core.numerics.linalg import solve_positive
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.runtime.devices import has_float64
from torchsparse.operators import Matrix
from torchsparse.penalties import L1
from torchsparse.solvers.base import Solver, check_problem
from torchsparse.solvers.precision import on_host
from torchsparse.solvers.state import CLASSICAL, State, Tuning, settle

# Columns admitted in the first iteration; later up to a third of the working set.
_FIRST_BLOCK = 24
# Linear solves in an iteration, each without the entries that changed sign in the one before.
_PASSES = 3
# The diagonal is raised by this share, and by a further factor after each failed factorisation.
_RIDGE, _RIDGE_GROWTH = 1e-13, 100.0
# A diagonal entry this many times larger holds its unknown still.
_HUGE = 1e40
# The whole Gram matrix pays if it has at most this many columns, and this many for each item.
_GRAM_COLUMNS, _GRAM_COLUMNS_PER_ITEM = 4096, 16
# The error is relative to this share of the gradient and, where that vanishes, of x.
_SHARE_OF_GRADIENT, _SHARE_OF_X = 1e-2, 1e-8
_LEAST_GAIN = 1e-15  # as a share of the objective; less is rounding


@dataclass(frozen=True)
class _Shared:
    """What all items have in common."""

    columns: Tensor  # Aᵀ
    gram: Tensor | None  # AᵀA, if the batch is large enough to pay for it
    scale: Tensor  # one over each column's norm


@dataclass(frozen=True, kw_only=True)
class WorkingState(State):
    """The iterate in double precision, and the size of its next working set."""

    shared: _Shared
    point: Tensor
    correlation: Tensor  # Aᵀ(y - A x), half of the negative gradient
    excess: Tensor  # of |correlation| over half the weight, in column units; huge on the support
    entering: Tensor
    count: Tensor
    ridge: Tensor
    width: int = 0

    def size_needed(self) -> Tensor:
        return self.count

    def with_size(self, size: int) -> Self:
        return replace(self, width=max(size, 1))


class ActiveSet(Solver[WorkingState]):
    """The exact lasso solution for a real ``Matrix`` and ``L1``, in a few Newton steps.

    Each iteration admits the columns that most violate optimality, solves the linear system of
    that working set with the signs fixed, and drops the entries that change sign. If that fails
    to descend, it moves only as far as the first change of sign and admits fewer columns. If the
    system is singular to rounding, as with many repeated columns, it is damped and solved again.
    It is written in torch, for batches on any device with double precision.

    Args:
        max_iter, tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torchsparse as ts
        >>> operator = ts.operators.Matrix(torch.eye(2))
        >>> ActiveSet()(ts.Problem(operator, torch.tensor([[3.0, 0.2]]), L1(1.0))).x
        tensor([[2.5000, 0.0000]])
    """

    @staticmethod
    def suits(problem: Problem, x: Tensor) -> bool:
        """Whether the problem is an unbounded real lasso with one matrix for all items."""
        operator = problem.operator
        plain = is_plain(operator, Matrix) and operator.A.ndim == 2
        plain = plain and problem.quadratic and problem.simple
        real = not (x.is_complex() or problem.y.is_complex()) and has_float64(x.device)
        return plain and real and is_plain(problem.penalty, L1) and problem.bounds is None

    def check(self, problem: Problem) -> None:
        problem.require_simple("ActiveSet")

    def run(self, problem: Problem, x0: Tensor | None, *, certify: bool = True) -> Result:
        check_problem(problem)
        run = partial(super().run, certify=certify)
        return run(problem, x0) if has_float64(problem.y.device) else on_host(run, problem, x0)

    def init(self, problem: Problem, x: Tensor) -> WorkingState:
        if not self.suits(problem, x):
            raise ValueError(
                "ActiveSet needs one real operators.Matrix, penalties.L1, least squares, float64 "
                "on the device and no bounds or terms; for other problems use torchsparse.solve"
            )
        problem.cost(problem.predict(x))  # checks the shapes
        point = x.flatten(1).double()
        columns = cast(problem.operator.A, point).mT  # type: ignore[attr-defined]
        affordable = min(_GRAM_COLUMNS, _GRAM_COLUMNS_PER_ITEM * len(x))
        reuse = problem.data_weights is None and len(columns) <= affordable
        gram = columns @ columns.mT if reuse else None
        norms = torch.einsum("ij,ij->i", columns, columns) if gram is None else gram.diagonal()
        shared = _Shared(columns, gram, norms.where(norms > 0, 1.0).rsqrt())
        entering = point.new_full((len(x),), _FIRST_BLOCK, dtype=torch.long)
        return self._state(problem, shared, point, entering, x)

    def step(
        self, problem: Problem, state: WorkingState, tuning: Tuning = CLASSICAL
    ) -> WorkingState:
        index = state.excess.topk(state.width).indices
        used = torch.arange(state.width, device=index.device) < state.count[:, None]
        gram = _gram(problem, state.shared, index)
        start, pull = state.point.gather(1, index), state.correlation.gather(1, index)
        half = _half_weight(problem, state.x, state.point).gather(1, index)
        sign = start.where(start != 0, pull).sign()
        target = torch.addcmul(pull, half, sign, value=-1)

        # The ridge only damps the step, so repeated columns do no harm and it leaves no bias.
        # An entry is held still by a huge diagonal, which spares a masked copy of the matrix.
        diagonal = gram.diagonal(dim1=1, dim2=2)
        plain = diagonal.clone()
        damped = (1 + state.ridge[:, None]) * plain + (plain == 0)
        held = _HUGE * damped
        kept, move, residual = used, torch.zeros_like(start), target
        failed = torch.zeros_like(state.stalled)
        for count in range(_PASSES):
            if count:
                residual = target - (move[:, None] @ gram)[:, 0]
            torch.where(kept, damped, held, out=diagonal)
            solution = solve_positive(gram.mT, residual)
            failed = failed | ~solution.sum(1).isfinite()
            move = move + solution.nan_to_num_(0.0, 0.0, 0.0) * kept
            diagonal.copy_(plain)
            crossed = ((start + move) * sign < 0) & (half > 0)
            if count == 0:
                # Up to the first change of sign the step is sure to descend.
                reach = (-start / move).where(crossed, 1.0)
                first = reach.amin(1, keepdim=True)
                safe = (first * move).where(~(crossed & (reach == first)), -start)
                exact = ~crossed.any(1)
            kept, move = kept & ~crossed, move.where(~crossed, -start)

        moves = torch.stack([move, safe], 1)
        change = (moves * (moves @ gram / 2 - pull[:, None])).sum(2)
        change += (half[:, None] * ((start[:, None] + moves).abs() - start[:, None].abs())).sum(2)
        whole = change[:, 0] < change[:, 1]
        point = state.point.scatter(1, index, start + move.where(whole[:, None], safe))
        most = (state.count // 3).clamp(min=_FIRST_BLOCK)
        entering = (2 * state.entering).clamp(min=1).minimum(most)
        entering = entering.where(whole | exact, state.entering // 4)
        following = self._state(problem, state.shared, point, entering, state.x)
        # At the optimum of the working set, a step that gains nothing is limited by rounding.
        flat = (change.amin(1) > -_LEAST_GAIN * following.objective) & (state.entering > 0)
        flat = flat & exact & ~failed
        ridge = state.ridge.where(~failed, _RIDGE_GROWTH * state.ridge)
        error = settle(following.error, flat)
        return replace(following, error=error, stalled=flat | (ridge > 1), ridge=ridge)

    def _state(
        self, problem: Problem, shared: _Shared, point: Tensor, entering: Tensor, like: Tensor
    ) -> WorkingState:
        half = _half_weight(problem, like, point)
        residual = problem.target - point @ shared.columns
        weighted = residual if problem.data_weights is None else residual * problem.data_weights
        correlation = weighted @ shared.columns.mT
        # Full-size arrays dominate the cost of a large batch, so two are reused throughout.
        excess, sign = point.abs(), point.sign()
        objective = torch.linalg.vecdot(residual, weighted) + 2 * excess.mul_(half).sum(1)
        reference = torch.mul(correlation, shared.scale, out=excess).norm(dim=1)
        reference *= _SHARE_OF_GRADIENT
        reference += _SHARE_OF_X * torch.div(point, shared.scale, out=excess).norm(dim=1)
        torch.addcmul(correlation, half, sign, value=-1, out=excess).abs_()
        active = sign.abs_()
        excess.addcmul_(half, active.sub_(1)).relu_().mul_(shared.scale)
        error = excess.norm(dim=1) / reference.clamp(min=1e-300)
        size = active.add_(1).sum(1).long()
        excess.add_(active, alpha=1e300)
        # More columns than observations would make the system singular.
        room = (shared.columns.shape[1] - size).clamp(min=1)
        count = torch.sign(excess, out=sign).sum(1).long().minimum(size + entering.minimum(room))
        return WorkingState(
            x=point.to(like.dtype).view(like.shape),
            objective=objective.to(like.dtype),
            error=error,
            stalled=error < 0,
            shared=shared,
            point=point,
            correlation=correlation,
            excess=excess,
            entering=entering,
            count=count,
            ridge=torch.full_like(error, _RIDGE),
        )


def _half_weight(problem: Problem, x: Tensor, point: Tensor) -> Tensor:
    weight = cast(problem.regularizer.weight, point) / 2  # type: ignore[arg-type]
    return weight.expand(x.shape).reshape(point.shape)


def _gram(problem: Problem, shared: _Shared, index: Tensor) -> Tensor:
    if shared.gram is not None:
        return shared.gram.take(index[..., None] * len(shared.gram) + index[:, None])
    chosen = shared.columns.index_select(0, index.flatten()).unflatten(0, index.shape)
    if problem.data_weights is None:
        return chosen @ chosen.mT
    return (chosen * problem.data_weights.expand(problem.y.shape)[:, None]) @ chosen.mT
