"""Solves a problem without being told how."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_memory
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.core.trial import solving
from torchsparse.solvers.base import Solver, _explain_zeros, check_problem, check_valued
from torchsparse.solvers.choice import best_solver as best_solver
from torchsparse.solvers.choice import shared_solver
from torchsparse.solvers.search.driver import Search
from torchsparse.solvers.search.starts import listed


def solve(
    problem: Problem,
    x0: Any = None,
    *,
    starts: int | Tensor | Mapping[str, Tensor] = 1,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Minimise a problem's objective with the local method that suits it, and search beyond that.

    The method is ``PrimalDual`` for ``TV``, terms with a penalty and sampled orthogonal transforms,
    ``IHT`` for ``L0`` and ``Sparsity``, ``CoordinateDescent`` for linear least squares
    with a matrix or a small model, ``ActiveSet`` for the lasso on other devices,
    ``FISTA`` for other large convex problems and for penalties with a ``prox`` alone, ``LBFGS``
    for large problems with a smooth or nonconvex penalty and for large nonlinear ones with ``L1``,
    bounds or a loss, and ``GaussNewton`` for the rest.

    Where its answer is in doubt, it is run again from other starts, and the lowest objective wins.
    They come from negative curvature at a stationary start, from swaps under ``Sparsity``, and
    from expectation propagation under a nonconvex sparse penalty. ``converged`` still claims a
    local minimum only. ``history`` and ``iterations`` join the runs that improved the answer.

    Args:
        problem: What to minimise.
        x0: The starting point, ``(batch, *shape)``, or a dict of those; zero by default.
        starts: How many starts to try for each item: ``x0``, and random ones around it or between
            the bounds. Or the starts themselves, ``(starts, batch, *shape)`` or a dict of those,
            which are tried beside ``x0`` if that is given.
        seed: For the random starts.
        progress: Show a progress bar.

    Example:
        >>> import torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> ts.solve(ts.Problem(torch.nn.Identity(), y, ts.penalties.L1(1.0))).x
        tensor([[2.5000, 0.0000]])
        >>> t = torch.linspace(0, 3, 30)
        >>> wave = ts.Problem(lambda w: (w * t).sin(), (7 * t).sin()[None], shape=1, bounds=(0, 9))
        >>> ts.solve(wave, starts=20).x.round(decimals=3)
        tensor([[7.]])
    """
    check_problem(problem)
    given, drawn, seed = [], 0, check_count("seed", seed, minimum=0)
    if isinstance(starts, Number):
        drawn = check_count("starts", starts) - 1
    else:
        given = listed(starts)
        if isinstance(x0, Mapping) and isinstance(starts, Mapping):
            given = [{**x0, **start} for start in given]
        x0 = given.pop(0) if x0 is None else x0
    with solving(problem.y):
        posed = problem.posed(x0)
        others = [_checked(problem, posed, x0, start) for start in given]
    solver = shared_solver(posed, x0, progress)
    if others or drawn:
        check_valued("starts", posed)
    convex = posed.quadratic and posed.regularizer.convex
    if not (others or drawn) and (convex or not solver._descends):
        return solver(posed, x0)
    return _searched(solver, posed, x0, torch.stack(others) if others else drawn, seed)


def solve_locally(problem: Problem, x0: Any = None, *, progress: bool = False) -> Result:
    """``solve`` without the search, for an answer that must follow its start."""
    with solving(problem.y):
        problem = problem.posed(x0)
    return shared_solver(problem, x0, progress)(problem, x0)


def _checked(problem: Problem, posed: Problem, x0: Any, start: Any) -> Tensor:
    """One of ``starts``, as the solver takes it."""
    first = posed.start(x0)
    if isinstance(start, Mapping) != (posed.space is not None):
        raise TypeError("starts must be a dict if the unknowns have names, and a tensor otherwise")
    x = (problem.posed(start) if posed.space else posed).start(start)
    if x.shape != first.shape or (x.is_complex() and not first.is_complex()):
        raise ValueError(
            f"each of starts must be like x0, {first.dtype} of shape {tuple(first.shape)}, found "
            f"{x.dtype} of shape {tuple(x.shape)}"
        )
    return x.to(first.dtype)


def _searched(solver: Solver, problem: Problem, x0: Any, starts: Tensor | int, seed: int) -> Result:
    with solving(problem.y):
        start = problem.start(x0)
        if isinstance(starts, int) and starts:
            size = 4 * starts * start.numel() * start.element_size()
            check_memory("drawing the starts", size, "give fewer starts", start.device)
        first = solver.run(problem, start if problem.space else x0)
        result = problem.named(Search(problem, solver, start, first).run(starts, seed), x0)
    _report(solver, problem, result)
    return result


def _report(solver: Solver, problem: Problem, result: Result) -> None:
    if result.status.count(Status.CONVERGED) == len(result.status):
        _explain_zeros(problem, result.x)
    else:
        warn_unconverged(type(solver).__name__, result.status, stacklevel=5)
