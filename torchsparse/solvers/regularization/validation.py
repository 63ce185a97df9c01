"""Choosing the penalty's weight by cross-validation."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import ratio, total
from torchsparse.core.problem import Problem
from torchsparse.core.result import warn_unconverged
from torchsparse.core.runtime.precision import numerical
from torchsparse.solvers.base import Solver, check_problem
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.regularization.selection import Selection, single_gains
from torchsparse.solvers.regularization.weights import (
    first_start,
    follow,
    misfits,
    reweighted,
    weight_grid,
)
from torchsparse.solvers.verdict import negligible_share

_MOST_EXTRA_DECADES = 20
# The fit is that of weight zero once no entry could remove this share of the misfit.
_LEAST_GAIN = 1e-6
# A column is in smaller units if its squared norm, over its squared weight, is this share of the
# largest. The grid is extended to it unless the score is already this much above the best.
_SMALL_UNITS, _PLATEAU = 1e-2, 1.25


@numerical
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

    The default grid is extended downwards while its last weight is the best, or while it has not
    reached columns that are in much smaller units. An item that needed no extension scores
    infinity there. Weights that are given are kept, with a warning if the smallest is best.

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
    check_problem(problem, "held_out")
    with torch.no_grad():
        problem = problem.frozen()
    x0 = first_start(problem, x0)
    grid = weight_grid(problem, weights, count, decades, x0)
    validation = _Folds(problem, folds, seed, solver, x0)
    scores = validation.scores(grid)
    going = torch.full_like(grid[:, 0], grid.shape[1] > 1, dtype=torch.bool)
    if weights is None and count > 1:
        spacing = decades / (count - 1)
        steps = torch.arange(1, math.ceil(1 / spacing) + 1, device=grid.device).to(grid)
        for _ in range(_MOST_EXTRA_DECADES):
            going = going & validation.wants_smaller(scores)
            if not going.any():
                break
            more = grid[:, -1:] * 10 ** (-spacing * steps * going[:, None])
            extra = validation.scores(more).where(going[:, None], torch.inf)
            grid, scores = torch.cat([grid, more], 1), torch.cat([scores, extra], 1)
    best = scores.argmin(1, keepdim=True)
    weight = grid.gather(1, best)[:, 0]
    # Of two weights one is always the smallest, so only a longer list has an end to warn of.
    at_end = going & (weight == grid.amin(1)) & (weight > 0) & (grid.shape[1] > 2)
    if at_end.any():
        warnings.warn(
            f"The best weight is the smallest that was tried, for {int(at_end.sum())} of "
            f"{len(grid)} items; give smaller weights.",
            ConvergenceWarning,
            stacklevel=3,
        )
    # Reach the chosen weight as the folds did, which matters if the problem is not convex.
    route = torch.arange(int(best.max()) + 1, device=best.device).minimum(best)
    result = follow(problem, grid.gather(1, route), solver, x0).results[-1]
    warn_unconverged("held_out", result.status)
    return Selection(weight, result, grid, scores)


class _Folds:
    """The problem without each part of its data, and the last solution of each."""

    def __init__(
        self, problem: Problem, folds: int, seed: int, solver: Solver | None, x0: Tensor | None
    ) -> None:
        if problem.whitened_data is not None:
            raise ValueError(
                "held_out does not take this covariance, since it treats observations as "
                "independent; give weights in its place, or use discrepancy"
            )
        y, given = problem.y, problem.data_weights
        base = torch.ones_like(y.real) if given is None else given.expand(y.shape)
        self._seen = seen = total(base > 0)
        if check_count("folds", folds, minimum=2) > seen.min():
            least = int(seen.min())
            raise ValueError(f"folds is {folds}, but an item has only {least} observations")
        generator = torch.Generator().manual_seed(seed)
        order = torch.randperm(y[0].numel(), generator=generator, device="cpu").to(y.device)
        # Dealing by rank among the observed entries keeps the parts equal when some are missing.
        part = ((base > 0).flatten(1)[:, order].cumsum(1) % folds)[:, order.argsort()].view(y.shape)
        # Fewer observations call for a weight that is smaller in proportion.
        kept = [base * (part != fold) * folds / (folds - 1) for fold in range(folds)]
        self._fitted = [problem.variant(data_weights=weights) for weights in kept]
        self._hidden = [problem.variant(data_weights=base * (part == k)) for k in range(folds)]
        self._solver, self._points = solver, [problem.start(x0)] * folds

    def scores(self, grid: Tensor) -> Tensor:
        """The mean held-out cost at each weight. A later call continues the same paths."""
        scores = torch.zeros_like(grid)
        for fold, (fitted, hidden) in enumerate(zip(self._fitted, self._hidden, strict=True)):
            results = follow(fitted, grid, self._solver, self._points[fold]).results
            scores += misfits(hidden, results)
            self._points[fold] = results[-1].x
        return scores.nan_to_num(torch.inf, torch.inf) / self._seen[:, None]

    def wants_smaller(self, scores: Tensor) -> Tensor:
        """The items for which a weight below the last may predict better."""
        least, last = scores.amin(1), scores[:, -1]
        near = last <= _PLATEAU * least
        if not near.any():
            return near
        problem, x = self._fitted[0], self._points[0]
        model, zero = Model(problem, x), problem.start(torch.zeros_like(x))
        gains = single_gains(model, problem)
        wanted = (last <= least) & (gains.flatten(1).amax(1) > _LEAST_GAIN * model.misfit)
        penalty = reweighted(problem, torch.ones_like(last), x).regularizer
        if penalty.has_majorizer:
            units = ratio(model.diagonal(), penalty.majorizer(zero) ** 2).flatten(1)
            small = (units < _SMALL_UNITS * units.amax(1, keepdim=True)) & (x == zero).flatten(1)
            # Noise alone lets a column remove about one observation's share of the misfit.
            wanted |= near & ((gains.flatten(1) * small).amax(1) > model.misfit / self._seen)
        return wanted & (model.misfit > negligible_share(x.dtype, 0.0) * problem.misfit(zero))
