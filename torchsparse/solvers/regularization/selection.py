"""Choosing the penalty's weight from the level of the noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.checks import check_per_item
from torchsparse.core.numerics.batch import choose, energy, ratio, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.core.runtime.precision import numerical
from torchsparse.core.runtime.spelling import also_spelled
from torchsparse.solvers.base import Solver, check_problem
from torchsparse.solvers.choice import best_solver
from torchsparse.solvers.convex.duality import has_convex_fit
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.regularization.weights import (
    first_start,
    reweighted,
    solve_at,
    unpenalised,
    untrapped,
    weight_max,
)

# The weight moves by this factor until the answer is bracketed, and is then bisected this closely.
_STRIDE, _CLOSE = 4.0, 1e-3
# Enough to cross 30 decades and bisect.
_SEARCH_STEPS = 64
# Below this share of `weight_max` the search goes on only while some entry, in much smaller units
# than the others, could still remove this share of the misfit.
_LOWEST_SHARE, _LEAST_GAIN = 1e-12, 1e-8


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


@also_spelled(misfit="epsilon")
def discrepancy(
    problem: Problem,
    epsilon: Tensor | float,
    *,
    solver: Solver | None = None,
    x0: Tensor | None = None,
) -> Selection:
    """The largest weight whose solution has a misfit of at most ``epsilon`` (Morozov's principle).

    With ``L1`` this solves ``min ||x||₁`` subject to ``||y - h(x)||² ≤ epsilon``. The weight is
    found to 0.1%. An item that is not fitted so closely is ``infeasible`` if duality proves that
    none can be, and ``stalled`` otherwise.

    Args:
        problem: Its penalty gives the kind; the size of its weight is replaced.
        epsilon: A number or ``(batch,)``; for ``m`` samples of noise σ, about ``m σ²``. It may
            be given as ``misfit``.
        solver: By default that of ``torchsparse.solve``.
        x0: As for :func:`weight_path`.

    Example:
        >>> import torchsparse as ts
        >>> problem = ts.Problem(torch.nn.Identity(), torch.tensor([[3.0]]), ts.penalties.L1(1.0))
        >>> discrepancy(problem, epsilon=0.25).weight.round(decimals=2)
        tensor([1.])
    """
    check_problem(problem, "discrepancy")
    selection = search_weight(problem, epsilon, solver, x0)
    warn_unconverged("discrepancy", selection.result.status, stacklevel=4)
    return selection


@numerical
def search_weight(
    problem: Problem, epsilon: Tensor | float, solver: Solver | None, x0: Tensor | None
) -> Selection:
    """The bisection behind :func:`discrepancy`, without its warning."""
    problem = problem.frozen()
    start = x = first_start(problem, x0)
    top, epsilon = weight_max(problem, x), check_per_item("epsilon", epsilon, problem.y)
    # The answer lies between `low`, which fits (or is still zero), and `high`, which does not.
    low, high, weight, best = torch.zeros_like(top), torch.full_like(top, torch.inf), top, x
    done = torch.zeros_like(top, dtype=torch.bool)
    found, tried, misfits, nearest = done, [], [], problem.start(torch.zeros_like(x))
    free = unpenalised(problem, x)
    for _ in range(_SEARCH_STEPS):
        x = solve_at(problem, weight, x, solver).x
        tried.append(weight)
        misfits.append(problem.misfit(x))
        fits = (misfits[-1] <= epsilon) & ~done
        best = choose(fits | ~(found | done), x, best)
        low, high, found = weight.where(fits, low), high.where(fits | done, weight), found | fits
        lowest = ~found & (high <= _LOWEST_SHARE * top)
        if lowest.any():
            gain = total(single_gains(Model(problem, x), problem))
            lowest = lowest & ((gain <= _LEAST_GAIN * misfits[-1]) | (high == 0))
        # A larger weight changes nothing once no penalised entry is left to shrink.
        empty = fits & ((total((x != nearest) & ~free) == 0) | (weight == 0)) & high.isinf()
        done = done | lowest | empty | (found & (high <= low * (1 + _CLOSE)))
        if done.all():
            break
        bracketed = (low.sqrt() * high.sqrt()).where(high.isfinite(), _STRIDE * low)
        weight = torch.where(found, bracketed, high / _STRIDE).where(~done, weight)
        x = best if problem.linear else untrapped(best, start, free)
    weight = low.where(found, high)
    result = solve_at(problem, weight, best, solver)
    # That solve supplies the certificate, and must not nudge a point across the constraint.
    kept = problem.misfit(result.x) <= epsilon
    x = choose(kept | ~found, result.x, best)
    status = misfit_status(problem, x, epsilon, result.status)
    objective = reweighted(problem, weight, x).objective(x)
    result = replace(result, x=x, objective=objective, status=status)
    return Selection(weight, result, torch.stack(tried, 1), torch.stack(misfits, 1))


def single_gains(model: Model, problem: Problem) -> Tensor:
    """The fall of the smooth part that each entry could bring alone, with no penalty."""
    diagonal = model.diagonal()
    step = model.gradient * ratio(torch.ones_like(diagonal), diagonal)
    move = clip(model.x - step, problem.bounds) - model.x
    return -(model.gradient.conj() * move).real - diagonal * energy(move) / 2


def misfit_status(
    problem: Problem, x: Tensor, epsilon: Tensor, claims: Sequence[Status]
) -> tuple[Status, ...]:
    """The ``claims`` where ``x`` fits to ``epsilon``; elsewhere ``infeasible`` only if proved."""
    fits, proved = problem.misfit(x) <= epsilon, torch.zeros_like(epsilon, dtype=torch.bool)
    fit = problem.variant(penalty=None, terms=())
    if not fits.all() and has_convex_fit(fit):
        bound = best_solver(fit, x).run(fit, x).lower_bound
        proved = proved if bound is None else bound > epsilon
    return tuple(
        claim if met else Status.INFEASIBLE if impossible else Status.STALLED
        for claim, met, impossible in zip(claims, fits.tolist(), proved.tolist(), strict=True)
    )
