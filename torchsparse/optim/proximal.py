"""The thresholding solvers as optimisers."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsparse import solvers
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.optim.base import SolverOptimizer
from torchsparse.optim.closure import ExtrapolatedGradient, flatten
from torchsparse.optim.runs import ClosureRuns
from torchsparse.penalties import L1
from torchsparse.solvers.gradient.iht import ThresholdState
from torchsparse.solvers.gradient.proximal import ProximalState, proximal_update
from torchsparse.solvers.gradient.reweighted import tangent
from torchsparse.solvers.state import State, Tuning

_REAL = torch.float32, torch.float64


def _is_uniform_l1(penalty: Penalty | None) -> bool:
    return penalty is None or (is_plain(penalty, L1) and penalty.weight.ndim == 0)


class _Thresholding(SolverOptimizer):
    """With ``lr``, a step is one proximal update from one gradient, and keeps no state."""

    def __init__(
        self,
        params: ParamsT,
        penalty: Penalty | None = None,
        lr: float | None = None,
        *,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__(params, penalty, lr=lr, weight_decay=weight_decay)

    def _update(self, parameters: list[Tensor], runs: ClosureRuns | None, evaluated: bool) -> None:
        groups, gradients = self._groups_of(parameters), [p.grad for p in parameters]
        soft = self._fixed_steps and all(_is_uniform_l1(group["penalty"]) for group, _ in groups)
        sums = [
            g.sum() for g in gradients if g is not None and g.dtype in _REAL and not g.is_sparse
        ]
        if not (soft and len(sums) == len(parameters) and flatten(sums).isfinite().all()):
            return super()._update(parameters, runs, evaluated)
        # In place, since on a large network the copies would take most of the time.
        for group, own in groups:
            rate, decay = float(group["lr"]), float(group["weight_decay"])
            threshold = rate * group["penalty"].weight.item() if group["penalty"] else 0
            for w in own:
                if decay:
                    w.mul_(1 - rate * decay)
                w.sub_(w.grad, alpha=rate)  # type: ignore[arg-type]
                if threshold:
                    torch.ops.aten.softshrink.out(w, threshold, out=w)
        return None

    def _advance(
        self, problem: Problem, x: Tensor, rates: Tensor | None, gradient: Tensor | None
    ) -> Tensor:
        if rates is None or gradient is None:
            return super()._advance(problem, x, rates, gradient)
        return proximal_update(problem, x, gradient, rates)


class ISTA(_Thresholding):
    """Proximal gradient descent; see :class:`torchsparse.solvers.ISTA`.

    Args:
        params: Parameters, or groups of them, each with its own ``penalty`` (or None) and ``lr``.
        penalty: Any of ``torchsparse.penalties``.
        lr: A fixed step, which suits minibatches, accumulated gradients, mixed precision and
            schedulers, and needs no closure. By default the step adapts itself, at two runs of
            the closure.
        weight_decay: Adds ``weight_decay · ||w||² / 2`` to the loss, as in ``torch.optim.SGD``.

    Example:
        >>> import torch, torchsparse as ts
        >>> w = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = ISTA([w], ts.penalties.L1(1.0), lr=0.5)
        >>> (w - torch.tensor([3.0, 0.2])).square().sum().backward()
        >>> optimizer.step()
        >>> w.data
        tensor([2.5000, 0.0000])
    """

    _state_type = ProximalState

    def _solver(self) -> solvers.Solver:
        return solvers.ISTA()

    def _refreshed(self, problem: Problem, state: Any, x: Tensor) -> State:
        misfit, gradient = problem.value_and_gradient(x)
        return replace(state, x=x, misfit=misfit, gradient=gradient)


class ReweightedL1(ISTA):
    """A proximal step on the weighted ℓ1 norm that majorises the penalty at the parameters.

    It reweights before every step. The arguments are those of :class:`ISTA`.
    """

    def _solver(self) -> solvers.Solver:
        return solvers.ReweightedL1(inner_iter=1)

    def _advance(
        self, problem: Problem, x: Tensor, rates: Tensor | None, gradient: Tensor | None
    ) -> Tensor:
        majorised = problem.variant(penalty=tangent(problem.regularizer, x))
        return super()._advance(majorised, x, rates, gradient)


class FISTA(SolverOptimizer):
    """Accelerated proximal gradient descent; see :class:`torchsparse.solvers.FISTA`.

    The parameters hold the sparse iterate between steps, and the closure gives the gradient at
    the extrapolated point. With ``lr`` and no closure, or with accumulated gradients, the gradient
    is extrapolated too, as in Nesterov's momentum; for a quadratic loss the iterates are the same.
    The arguments are those of :class:`ISTA`.
    """

    _state_type = ProximalState
    _extrapolates = True

    def __init__(
        self,
        params: ParamsT,
        penalty: Penalty | None = None,
        lr: float | None = None,
        *,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__(params, penalty, lr=lr, weight_decay=weight_decay)

    def _solver(self) -> solvers.Solver:
        return solvers.FISTA(step_size=None if self.defaults["lr"] is None else 1.0)

    def _advance(
        self, problem: Problem, x: Tensor, rates: Tensor | None, gradient: Tensor | None
    ) -> Tensor:
        if rates is None:
            return super()._advance(problem, x, rates, gradient)
        solver, state = self._solver(), self._restored(x)
        if gradient is not None:
            last = (x, gradient) if state is None else (state.previous, state.previous_gradient)
            problem = problem.variant(operator=ExtrapolatedGradient(x, gradient, *last))
            state = state and replace(state, gradient=gradient)
        state = solver.init(problem, x) if state is None else replace(state, x=x)
        return self._keep(solver.step(problem, state, Tuning(step=rates)))


class IHT(_Thresholding):
    """Hard thresholding with ``L0`` or ``Sparsity``; see :class:`torchsparse.solvers.IHT`.

    ``Sparsity(k)`` counts over all the parameters of a group. There is no refit. The arguments
    are those of :class:`ISTA`.
    """

    _state_type = ThresholdState

    def _solver(self) -> solvers.Solver:
        return solvers.IHT(refit=False)
