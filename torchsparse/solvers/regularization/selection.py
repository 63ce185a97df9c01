"""Choosing the penalty's weight from the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.batch import choose, total
from torchsparse.core.checks import check_count, check_per_item
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.solvers.base import Solver
from torchsparse.solvers.regularization.weights import (
    follow,
    reweighted,
    solve_at,
    weight_grid,
    weight_max,
)

_SEARCH_STEPS = 60
_LOWEST_SHARE = 1e-12
_CLOSE = 1e-3


@dataclass(frozen=True, eq=False)
class Selection:
    """A weight chosen for each item, and the solution there.

    Attributes:
        weight: ``(batch,)``.
        result: The solve at that weight, on all the data.
        weights: The weights that were tried, ``(batch, count)``.
        scores: For each of them, the misfit (``discrepancy``) or the mean held-out cost.
    """

    weight: Tensor
    result: Result
    weights: Tensor
    scores: Tensor


def discrepancy(
    problem: Problem,
    epsilon: Tensor | float,
    *,
    solver: Solver | None = None,
    x0: Tensor | None = None,
) -> Selection:
    """The largest weight whose solution has a misfit of at most ``epsilon`` (Morozov's principle).

    With ``L1`` this solves ``min ||x||₁`` subject to ``||y - h(x)||² ≤ epsilon``. The weight is
    found to 0.1%. An item that cannot be fitted so closely gets the status ``infeasible``.

    Args:
        problem: Its penalty gives the kind; the size of its weight is replaced.
        epsilon: A number or ``(batch,)``; for ``m`` samples of noise σ, about ``m σ²``.
        solver: By default that of ``torchsparse.solve``.
        x0: The first starting point.

    Example:
        >>> import torchsparse as ts
        >>> problem = ts.Problem(torch.nn.Identity(), torch.tensor([[3.0]]), ts.penalties.L1(1.0))
        >>> discrepancy(problem, epsilon=0.25).weight.round(decimals=2)
        tensor([1.])
    """
    selection = search_weight(problem, epsilon, solver, x0)
    warn_unconverged("discrepancy", selection.result.status)
    return selection


@torch.no_grad()
def search_weight(
    problem: Problem, epsilon: Tensor | float, solver: Solver | None, x0: Tensor | None
) -> Selection:
    """The bisection behind :func:`discrepancy`, without its warning."""
    top = weight_max(problem)
    epsilon, x = check_per_item("epsilon", epsilon, problem.y), problem.start(x0)
    # The answer lies between `low`, which fits (or is still zero), and `high`, which does not.
    low, high, weight, best = torch.zeros_like(top), top, top, x
    done = torch.zeros_like(top, dtype=torch.bool)
    found, tried, misfits = done, [], []
    for _ in range(_SEARCH_STEPS):
        x = solve_at(problem, weight, x, solver).x
        tried.append(weight)
        misfits.append(problem.misfit(x))
        fits = (misfits[-1] <= epsilon) & ~done
        best = choose(fits | ~(found | done), x, best)
        low, high, found = weight.where(fits, low), high.where(fits | done, weight), found | fits
        done = torch.where(found, high <= low * (1 + _CLOSE), high <= _LOWEST_SHARE * top)
        if done.all():
            break
        weight = torch.where(found, low.sqrt() * high.sqrt(), high / 4).where(~done, weight)
        x = best
    weight = low.where(found, high)
    result = solve_at(problem, weight, best, solver)
    # That solve supplies the certificate, and must not nudge a point across the constraint.
    kept = problem.misfit(result.x) <= epsilon
    x = choose(kept | ~found, result.x, best)
    status = [
        s if ok else Status.INFEASIBLE for s, ok in zip(result.status, found.tolist(), strict=True)
    ]
    objective = reweighted(problem, weight, x).objective(x)
    result = replace(result, x=x, objective=objective, status=tuple(status))
    return Selection(weight, result, torch.stack(tried, 1), torch.stack(misfits, 1))


@torch.no_grad()
def held_out(
    problem: Problem,
    weights: Tensor | Sequence[float] | None = None,
    *,
    folds: int = 5,
    count: int = 20,
    decades: float = 3.0,
    solver: Solver | None = None,
    x0: Tensor | None = None,
    seed: int = 0,
) -> Selection:
    """The weight that best predicts observations left out of the fit (cross-validation).

    Args:
        folds: The observations are dealt at random into this many parts, each held out in turn.
        seed: For that deal, which is the same for every item.
        problem, weights, count, decades, solver, x0: As for :func:`weight_path`.

    Example:
        >>> import torchsparse as ts
        >>> operator = ts.operators.Matrix(torch.ones(10, 1))
        >>> problem = ts.Problem(operator, torch.ones(1, 10), ts.penalties.L1(1.0))
        >>> held_out(problem, [8.0, 0.5]).weight
        tensor([0.5000])
    """
    grid = weight_grid(problem, weights, count, decades)
    y = problem.y
    base = (
        torch.ones_like(y.real)
        if problem.data_weights is None
        else problem.data_weights.expand(y.shape)
    )
    seen = total(base > 0)
    if check_count("folds", folds, minimum=2) > seen.min():
        raise ValueError(f"folds is {folds}, but an item has only {int(seen.min())} observations")
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(y[0].numel(), generator=generator, device="cpu").to(y.device)
    # Dealing by rank among the observed entries keeps the parts equal when some are missing.
    part = ((base > 0).flatten(1)[:, order].cumsum(1) % folds)[:, order.argsort()].view(y.shape)

    scores = torch.zeros_like(grid)
    for fold in range(folds):
        # Fewer observations call for a weight that is smaller in proportion.
        fitted = problem.variant(data_weights=base * (part != fold) * folds / (folds - 1))
        hidden = problem.variant(data_weights=base * (part == fold))
        results = follow(fitted, grid, solver, x0).results
        scores += torch.stack([hidden.misfit(result.x) for result in results], 1)
    scores = scores.nan_to_num(torch.inf, torch.inf) / seen[:, None]
    best = scores.argmin(1, keepdim=True)
    weight = grid.gather(1, best)[:, 0]
    # Reach the chosen weight as the folds did, which matters if the problem is not convex.
    steps = torch.arange(int(best.max()) + 1, device=y.device).minimum(best)
    result = follow(problem, grid.gather(1, steps), solver, x0).results[-1]
    warn_unconverged("held_out", result.status)
    return Selection(weight, result, grid, scores)
