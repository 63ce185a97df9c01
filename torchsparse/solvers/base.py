"""The interface of an iterative solver."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number
from torchsparse.core.derivatives.repair import repaired
from torchsparse.core.numerics.batch import total
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged, warn_zero_solution
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import solving
from torchsparse.solvers.consistency import require_match
from torchsparse.solvers.loop import iterate
from torchsparse.solvers.newton.confirmation import CHECK_STEPS, LONG_TOL
from torchsparse.solvers.newton.linear_solvers import ConjugateGradient
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.state import CLASSICAL, State, Tuning
from torchsparse.solvers.verdict import DEFAULT_TOL, judge, no_worse

S = TypeVar("S", bound=State)
Callback = Callable[[int, Any, Tensor], object]


class Solver(nn.Module, Generic[S]):
    """An algorithm as a pure ``init`` and ``step``; call it as ``solver(problem, x0=None)``.

    Args:
        max_iter: The most iterations for any item.
        tol: The relative distance from stationarity at which an item stops. By default 1e-7 in
            double precision and 1e-4 in single. On a convex problem an item is ``converged`` only
            if its duality gap is also at most 1e-5 (5e-4 in single precision) or ``tol``.
        progress: Show a progress bar.
        callback: Called as ``callback(iteration, x, objective)`` after each iteration, with the
            whole batch.
    """

    #: Whether ``step`` treats ``problem.penalized_terms``. Smooth terms need nothing of a solver.
    takes_penalized_terms = False
    _descends = True  # whether an answer above the start's objective is a failure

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
        check_valued(type(self).__name__, problem)
        if problem.penalized_terms and not self.takes_penalized_terms:
            raise ValueError(
                f"{type(self).__name__} does not take terms with a penalty, or TV; use PrimalDual"
            )
        for term in problem.penalized_terms:
            require_match(self, problem, "prox", term.penalty)
        self.check(problem)

    def init(self, problem: Problem, x: Tensor) -> S:
        """The state at the starting point ``x``."""
        raise NotImplementedError

    def step(self, problem: Problem, state: S, tuning: Tuning = CLASSICAL) -> S:
        """One iteration. It changes no argument and reads nothing back to the host."""
        raise NotImplementedError

    def forward(self, problem: Problem, x0: Any = None) -> Result:
        result = self.run(problem, x0)
        if result.status.count(Status.CONVERGED) == len(result.status):
            _explain_zeros(problem, result.x)
        else:
            warn_unconverged(type(self).__name__, result.status, stacklevel=5)
        return result

    def tolerance(self, dtype: torch.dtype) -> float:
        """``tol``, or its default in that precision."""
        return DEFAULT_TOL[dtype.to_real()] if self.tol is None else self.tol

    def iteration_limit(self, problem: Problem) -> int:
        """The most iterations for any item of this problem."""
        return self.max_iter

    def run(self, problem: Problem, x0: Any, *, certify: bool = True) -> Result:
        """Solve without warnings, for callers that report the outcome themselves.

        ``certify=False`` leaves out the duality gap, and the checks of the statuses.
        """
        check_problem(problem)
        with solving(), full_precision(problem.y):
            problem = problem.posed(x0)
            self.admit(problem)
            x = problem.start(x0)
            x = x if x0 is None else x.clone()
            limit, tol = self.iteration_limit(problem), self.tolerance(problem.y.dtype)
            resume = partial(self.minimise, callback=renumbered(self.callback, problem, x))
            result = resume(problem, x, [limit] * x.shape[0], tol)
            if Status.DIVERGED in result.status and (mended := repaired(problem, result.x)):
                problem, result = mended, resume(mended, x, [limit] * x.shape[0], tol)
            if certify and not self.is_exact(problem, x, result):
                result = judge(problem, result, resume, limit, tol, self._checking_model)
            if tol > 0 and self._descends:
                result = no_worse(problem, x, result, tol)
            return problem.named(result, x0)

    def minimise(
        self,
        problem: Problem,
        x: Tensor,
        limits: Sequence[int],
        tol: float,
        callback: Callback | None = None,
    ) -> Result:
        """The iterations from ``x``, at most ``limits[i]`` of them for item ``i``."""
        return iterate(
            self.step,
            problem,
            self.first_state(problem, x, tol),
            max_iter=limits,
            tol=tol,
            label=type(self).__name__ if self.progress else None,
            callback=callback,
        )

    def first_state(self, problem: Problem, x: Tensor, tol: float) -> S:
        """``init``, for a solve to the tolerance ``tol`` rather than a fixed number of steps."""
        return self.init(problem, x)

    def is_exact(self, problem: Problem, x0: Tensor, result: Result) -> bool:
        """Whether the method that led from ``x0`` to ``result`` proves its statuses itself."""
        return False

    def _checking_model(self, problem: Problem, x: Tensor, widened: bool) -> Model | None:
        """For the check of a claim that no gap proves; None after exact Newton steps."""
        return ConjugateGradient(CHECK_STEPS, tol=LONG_TOL).model(problem, x)

    def extra_repr(self) -> str:
        settings = vars(self).items()
        return ", ".join(f"{k}={v!r}" for k, v in settings if k[0] != "_" and k != "training")


def check_problem(problem: object, method: str | None = None) -> None:
    """Refuse anything but a problem, and named unknowns in the name of a ``method``."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchsparse.Problem, found {type(problem).__name__}")
    if method is not None and (problem.unknowns or problem.space):
        raise ValueError(f"{method} does not take named unknowns; use torchsparse.solve")


def check_valued(method: str, problem: Problem) -> None:
    """Refuse a denoiser, which has no value to minimise."""
    penalties = [p for p in (problem.penalty, *(t.penalty for t in problem.terms)) if p is not None]
    if not all(getattr(part, "has_value", True) for p in penalties for part in p.modules()):
        raise ValueError(
            f"{method} needs a penalty with a value; a Denoiser can be the penalty of a problem "
            "with one unknown, for PlugAndPlay. Otherwise use learned.pretrained('ridge')"
        )


def renumbered(callback: Callback | None, problem: Problem, like: Tensor) -> Callback | None:
    """The callback, for which several runs look like one in the problem's own precision."""
    if callback is None:
        return None
    numbers, named = itertools.count(1), problem.space.unpack if problem.space else lambda x: x
    return lambda _, x, value: callback(next(numbers), named(x.to(like)), value.to(like.real))


def _explain_zeros(problem: Problem, x: Tensor) -> None:
    if not isinstance(x, Tensor) or (x.shape[0] == 1 and x.count_nonzero().item()):
        return
    nonzero = x.flatten(1).any(1)
    if nonzero.all():
        return
    count = int((~nonzero & (total(problem.weighted(problem.target.abs())) > 0)).sum())
    remedy = (
        "either the penalty's weight is at or above solvers.weight_max(problem): lower it; or "
        "zero is a stationary point of the model, as in phase retrieval: give a nonzero x0."
    )
    warn_zero_solution(count, len(x), remedy, stacklevel=6)
