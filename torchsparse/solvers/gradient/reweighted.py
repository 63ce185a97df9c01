"""The majorise-minimise scheme of Candès, Wakin and Boyd, for nonlinear models."""

from dataclasses import replace

from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.space import Parts
from torchsparse.penalties import L1
from torchsparse.solvers.base import Callback
from torchsparse.solvers.consistency import require_match
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.gradient.proximal import ProximalState
from torchsparse.solvers.state import CLASSICAL, Tuning

_L1 = L1(1.0)


def tangent(penalty: Penalty, x: Tensor) -> Penalty:
    """The convex penalty that majorises ``penalty`` and touches it at ``x``."""
    if isinstance(penalty, Parts) and not penalty.convex:
        return penalty.replaced(tangent, x)
    if (own := penalty.tangent(x)) is not None:
        return own
    return penalty if penalty.convex else _L1.with_weight(penalty.majorizer(x))


def require_majorizer(solver: object, problem: Problem) -> None:
    """Refuse a penalty that has no tangent."""
    if not problem.regularizer.has_majorizer:
        raise ValueError(
            f"{type(solver).__name__} needs a penalty with a majoriser, such as L1 or LogSum, "
            f"found {type(problem.penalty).__name__}; use IHT for L0 and Sparsity"
        )
    require_match(solver, problem, "majorizer")


class ReweightedL1(FISTA):
    """Majorise the penalty by a weighted ℓ1 norm at ``x``, descend on that, and repeat.

    For ``LogSum`` the weights are ``weight / (|x| + eps)``. One iteration is one reweighting.

    Args:
        inner_iter: FISTA steps on each weighted problem.
        step_size: A fixed step. By default each item adapts its own.
        max_iter, tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> problem = ts.Problem(torch.nn.Identity(), y, ts.penalties.LogSum(0.1, eps=0.1))
        >>> ReweightedL1()(problem).x.round(decimals=2)
        tensor([[2.9800, 0.0000]])
    """

    def __init__(
        self,
        *,
        inner_iter: int = 25,
        step_size: float | None = None,
        max_iter: int = 400,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(
            step_size=step_size, max_iter=max_iter, tol=tol, progress=progress, callback=callback
        )
        self.inner_iter = check_count("inner_iter", inner_iter)

    def check(self, problem: Problem) -> None:
        require_majorizer(self, problem)
        if problem.regularizer.convex:
            super().check(problem)

    def step(
        self, problem: Problem, state: ProximalState, tuning: Tuning = CLASSICAL
    ) -> ProximalState:
        weighted = problem.variant(penalty=tangent(problem.regularizer, state.x))
        state = first = super().step(weighted, state, tuning)
        for _ in range(self.inner_iter - 1):
            state = super().step(weighted, state, tuning)
        # Only the first step sees weights that belong to its own point, so it must agree.
        return replace(
            state,
            objective=state.misfit + problem.regularizer(state.x),
            error=state.error.maximum(first.error),
            stalled=state.stalled & first.stalled,
        )
