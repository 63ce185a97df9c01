"""The greedy solvers as optimisers."""

from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsparse import solvers
from torchsparse.core.numerics.batch import choose
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.optim.base import SolverOptimizer
from torchsparse.solvers.gradient.proximal import feasible
from torchsparse.solvers.greedy.pursuit import Pursuit, PursuitState
from torchsparse.solvers.state import State


class _Greedy(SolverOptimizer):
    _state_type = PursuitState
    _solver_type: ClassVar[type[Pursuit]]

    def __init__(self, params: ParamsT, penalty: Penalty | None = None) -> None:
        super().__init__(params, penalty)

    def _solver(self) -> solvers.Solver:
        return self._solver_type()

    def _refreshed(self, problem: Problem, state: Any, x: Tensor) -> State:
        x = feasible(problem, x)
        untouched = (x == state.x).all(1)
        return replace(
            state,
            x=x,
            objective=problem.cost(problem.predict(x)),
            current=choose(untouched, state.current, x),
            finishing=state.finishing & untouched,
        )


class OMP(_Greedy):
    """Each step adds one entry and refits; see :class:`torchsparse.solvers.OMP`.

    Start from zero parameters: others are first cut to their ``k`` largest. The refit is a
    truncated Newton method that runs the closure some tens of times, so it suits full batches.

    Args:
        params: Parameters, or groups of them, each with its own ``penalty`` (or None).
        penalty: ``Sparsity(k)``, counted over all the parameters of a group.

    Example:
        >>> import torch, torchsparse as ts
        >>> w = torch.nn.Parameter(torch.zeros(2))
        >>> loss = OMP([w], ts.penalties.Sparsity(1)).step(
        ...     lambda: (w - torch.tensor([3.0, 0.2])).square().sum()
        ... )
        >>> w.data.round(decimals=2)
        tensor([3., 0.])
    """

    _solver_type = solvers.OMP


class MatchingPursuit(_Greedy):
    """Each step adds or swaps one entry and refits. It is used as :class:`OMP` is."""

    _solver_type = solvers.MatchingPursuit


class CoSaMP(_Greedy):
    """Each step widens the support, refits and cuts it back. It is used as :class:`OMP` is."""

    _solver_type = solvers.CoSaMP
