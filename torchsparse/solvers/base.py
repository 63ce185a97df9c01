"""The interface of an iterative solver."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from torchsparse.core.batch import total
from torchsparse.core.checks import check_count, check_number
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, relative_gap, warn_unconverged
from torchsparse.core.trial import trial_points
from torchsparse.solvers.convex.duality import dual_bound
from torchsparse.solvers.loop import iterate
from torchsparse.solvers.state import CLASSICAL, State, Tuning

S = TypeVar("S", bound=State)
Callback = Callable[[int, Tensor, Tensor], object]


class Solver(nn.Module, Generic[S]):
    """An algorithm as a pure ``init`` and ``step``; call it as ``solver(problem, x0=None)``.

    Args:
        max_iter: The most iterations for any item.
        tol: The relative distance from stationarity at which an item stops. By default 1e-7 in
            double precision and 1e-4 in single.
        progress: Show a progress bar.
        callback: Called as ``callback(iteration, x, objective)`` after each iteration, with the
            whole batch.
    """

    #: Whether ``step`` treats ``problem.penalized_terms``. Smooth terms need nothing of a solver.
    takes_penalized_terms = False

    def __init__(
        self,
        *,
        max_iter: int = 1000,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__()
        self.max_iter = check_count("max_iter", max_iter, minimum=0)
        self.tol = None if tol is None else check_number("tol", tol, allow_zero=True)
        self.progress = progress
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable or None, found {callback!r}")
        self.callback = callback

    def check(self, problem: Problem) -> None:
        """Refuse, by name, a problem that the algorithm cannot solve."""

    def admit(self, problem: Problem) -> None:
        """Refuse terms that the algorithm would ignore, and whatever ``check`` refuses."""
        if problem.penalized_terms and not self.takes_penalized_terms:
            raise ValueError(
                f"{type(self).__name__} does not take terms with a penalty; use PrimalDual"
            )
        self.check(problem)

    def init(self, problem: Problem, x: Tensor) -> S:
        """The state at the starting point ``x``."""
        raise NotImplementedError

    def step(self, problem: Problem, state: S, tuning: Tuning = CLASSICAL) -> S:
        """One iteration. It changes no argument and reads nothing back to the host."""
        raise NotImplementedError

    def forward(self, problem: Problem, x0: Tensor | None = None) -> Result:
        result = self.run(problem, x0)
        warn_unconverged(type(self).__name__, result.status, stacklevel=5)
        if all(status == "converged" for status in result.status):
            _explain_zeros(problem, result.x)
        return result

    def tolerance(self, dtype: torch.dtype) -> float:
        if self.tol is not None:
            return self.tol
        return 1e-7 if dtype.to_real() == torch.float64 else 1e-4

    def iteration_limit(self, problem: Problem) -> int:
        return self.max_iter

    def run(self, problem: Problem, x0: Tensor | None) -> Result:
        """Solve without warnings, for callers that judge the outcome themselves."""
        check_problem(problem)
        with torch.inference_mode(False), torch.no_grad(), trial_points():
            self.admit(problem)
            problem = problem.frozen()
            result = iterate(
                self.step,
                problem,
                self.init(problem, problem.start(x0).clone()),
                max_iter=self.iteration_limit(problem),
                tol=self.tolerance(problem.y.dtype),
                label=type(self).__name__ if self.progress else None,
                callback=self.callback,
            )
            bound = dual_bound(problem, result.x)
        if bound is None:
            return result
        lower = bound[0].minimum(result.objective)
        gap = relative_gap(result.objective, lower)
        return replace(result, lower_bound=lower, gap=gap, dual=bound[1])

    def extra_repr(self) -> str:
        settings = vars(self).items()
        return ", ".join(f"{k}={v!r}" for k, v in settings if k[0] != "_" and k != "training")


def check_problem(problem: object) -> None:
    """Refuse anything but a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchsparse.Problem, found {type(problem).__name__}")


def _explain_zeros(problem: Problem, x: Tensor) -> None:
    zero = ~x.flatten(1).any(1)
    if not zero.any():
        return
    count = int((zero & (total(problem.weighted(problem.target.abs())) > 0)).sum())
    if count:
        warnings.warn(
            f"The solution is zero for {count} of {len(x)} items with nonzero data. Either the "
            "penalty's weight is at or above solvers.weight_max(problem): lower it; or zero is a "
            "stationary point of the model, as in phase retrieval: give a nonzero x0.",
            ConvergenceWarning,
            stacklevel=5,
        )
