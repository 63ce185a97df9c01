"""The range of useful weights, and solutions along it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_count, check_number
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import cast, choose, energy, per_item, ratio, total
from torchsparse.core.penalty import Penalty, clip
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, warn_unconverged
from torchsparse.core.runtime.precision import numerical
from torchsparse.penalties import L0, L1, TV
from torchsparse.penalties.weighted import Weighted
from torchsparse.solvers.base import Solver, check_problem
from torchsparse.solvers.choice import best_solver
from torchsparse.solvers.convex.coordinate.design import has_matrix, is_stack
from torchsparse.solvers.convex.coordinate.solver import CoordinateDescent
from torchsparse.solvers.convex.splitting.flat import flattening_weight
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.search.curvature import departure
from torchsparse.solvers.verdict import gap_tolerance, is_settled

# While the unpenalised entries are fitted, a weight this much above its limit holds the others.
_HOLDING_FACTOR = 1e6
# The slope at zero tells nothing of the scale if it is below this share of that towards the start.
_FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class WeightPath:
    """Solutions at several weights.

    Attributes:
        weights: ``(batch, count)``.
        results: The ``count`` results, in the same order.
        misfits: The data term of each, ``(batch, count)``.
    """

    weights: Tensor
    results: tuple[Result, ...]
    misfits: Tensor

    @property
    def x(self) -> Tensor:
        """The solutions, ``(batch, count, *shape)``."""
        return torch.stack([result.x for result in self.results], 1)


def reweighted(problem: Problem, weight: Tensor, x: Tensor) -> Problem:
    """The problem with each item's ``(batch,)`` weight, for unknowns such as ``x``.

    A weight that varies over the entries keeps its proportions, with its largest set to this.
    """
    penalty = problem.penalty
    if not isinstance(penalty, Weighted):
        raise ValueError(f"this needs a penalty with a weight, such as L1, found {penalty!r}")
    pattern = cast(penalty.weight, x).detach()
    pattern = pattern.reshape((1,) * (x.ndim - pattern.ndim) + pattern.shape)
    pattern = ratio(pattern, per_item(pattern.flatten(1).amax(1), x), 1.0)
    return problem.variant(penalty=penalty.with_weight(per_item(weight, x) * pattern))


def solve_at(problem: Problem, weight: Tensor, x: Tensor, solver: Solver | None) -> Result:
    """Solve at another weight from ``x``, without warnings."""
    weighted = reweighted(problem, weight, x)
    return (best_solver(weighted, x) if solver is None else solver).run(weighted, x)


@numerical
def weight_max(problem: Problem, x0: Tensor | None = None) -> Tensor:
    """The least weight at which zero is a stationary point, ``(batch,)``.

    For the lasso this is ``2 ||Aᵀy||∞``. For ``L0`` it is the most that one entry can gain.
    For ``TV`` it is a weight that makes the solution constant; along one axis, the least.
    Entries whose weight is zero, such as an intercept, are fitted first.

    Where the model has no slope at zero, as in phase retrieval, that weight is zero. Given ``x0``,
    the result is then the weight that balances the slope at ``x0`` or halfway to it.

    Example:
        >>> import torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> weight_max(ts.Problem(torch.nn.Identity(), y, ts.penalties.L1(1.0)))
        tensor([6.])
    """
    check_problem(problem, "weight_max")
    problem = problem.frozen()
    start = problem.start(x0)
    x = problem.start(torch.zeros_like(start))
    if isinstance(problem.penalty, TV):
        return flattening_weight(reweighted(problem, x.real.new_ones(len(x)), x))
    penalty = reweighted(problem, x.real.new_ones(len(x)), x).regularizer
    top = _least_holding_weight(problem, penalty, x)
    free = unpenalised(problem, x)
    if free.any():
        held = _HOLDING_FACTOR * top.where(top > 0, 1.0)
        x = solve_at(problem, held, x, None).x.where(free, x)
        top = _least_holding_weight(problem, penalty, x)
    if x0 is None or problem.linear:
        return top
    points = (start, ((x + start) / 2).where(~free, start))
    scale = torch.maximum(*(_least_holding_weight(problem, penalty, x, at) for at in points))
    return scale.where(scale.isfinite() & ~(top >= _FLAT * scale), top)


@numerical
def first_start(problem: Problem, x0: Tensor | None) -> Tensor:
    """``x0`` or zero; where the model has no slope there, a point along negative curvature."""
    problem = problem.frozen()
    return departure(problem, problem.start(x0))


def untrapped(x: Tensor, start: Tensor, free: Tensor) -> Tensor:
    """Zero can be a trap, as in phase retrieval, so an item that fell to it starts afresh."""
    return choose(total((x != 0) & ~free) > 0, x, start.where(~free | (x == 0), x))


def unpenalised(problem: Problem, x: Tensor) -> Tensor:
    """The entries whose weight stays zero under :func:`reweighted`."""
    penalty = reweighted(problem, x.real.new_ones(len(x)), x).penalty
    assert isinstance(penalty, Weighted)
    return penalty.weight == 0


def _least_holding_weight(
    problem: Problem, penalty: Penalty, x: Tensor, at: Tensor | None = None
) -> Tensor:
    """The least factor of ``penalty`` that holds ``x`` against its slope, or that ``at``."""
    if problem.penalized_terms:
        raise ValueError("weight_max does not take terms with a penalty; give the weights to try")
    model = Model(problem, x if at is None else at)
    descent = -model.gradient
    if problem.bounds is not None:
        descent = descent * (clip(model.x + descent, problem.bounds) != model.x)
    if isinstance(penalty, L0):
        needed = ratio(energy(descent), 2 * model.diagonal() * penalty.weight)
    else:
        slope = penalty.majorizer(x)
        if not slope.any():
            raise ValueError(f"no weight of {type(penalty).__name__} gives zero; use L1")
        needed = ratio(penalty.magnitude(descent), slope)
    return needed.flatten(1).amax(1)


def weight_grid(
    problem: Problem,
    weights: Tensor | Sequence[float] | None,
    count: int,
    decades: float,
    x0: Tensor,
) -> Tensor:
    """The weights given, or a geometric grid down from ``weight_max``: ``(batch, count)``."""
    if weights is None:
        top = weight_max(problem, x0)
        span = -check_number("decades", decades)
        steps = 10 ** torch.linspace(0, span, check_count("count", count), device=top.device)
        return top[:, None] * steps
    grid = cast(as_constant("weights", weights), problem.y)
    if grid.shape[:-1] not in ((), (len(problem.y),)) or grid.ndim == 0 or grid.numel() == 0:
        raise ValueError(f"weights must be (count,) or (batch, count), found {tuple(grid.shape)}")
    if (grid < 0).any():
        raise ValueError("weights must be zero or positive, found a negative one")
    return grid.expand(len(problem.y), -1)


@numerical
def follow(problem: Problem, grid: Tensor, solver: Solver | None, x0: Tensor | None) -> WeightPath:
    """Solve at each column of ``grid``, each time from the solution before."""
    problem = problem.frozen()
    start = x = problem.start(x0)
    results, free = _compiled_path(problem, grid, solver, x), unpenalised(problem, x)
    for weight in grid[:, len(results) :].unbind(1):
        results.append(solve_at(problem, weight, untrapped(x, start, free), solver))
        x = results[-1].x
    return WeightPath(grid, tuple(results), misfits(problem, results))


def _compiled_path(
    problem: Problem, grid: Tensor, solver: Solver | None, x: Tensor
) -> list[Result]:
    """The lasso's results at all the weights from one call, or none if that does not apply."""
    if not (is_plain(problem.penalty, L1) and problem.simple) or problem.y.is_complex():
        return []
    unit = reweighted(problem, x.real.new_ones(len(x)), x)
    chosen = best_solver(unit, x) if solver is None else solver
    if not is_plain(chosen, CoordinateDescent) or chosen.callback or chosen.progress:
        return []
    with torch.inference_mode(False), torch.no_grad():
        results = chosen.follow(unit, x, grid)
    gap_tol = gap_tolerance(x.dtype, chosen.tolerance(x.dtype))
    for k, result in enumerate(results):
        if not is_settled(result, gap_tol):
            results[k] = solve_at(problem, grid[:, k], result.x, solver)
    return results


def misfits(problem: Problem, results: Sequence[Result]) -> Tensor:
    """The data term of each result, ``(batch, count)``."""
    shared = has_matrix(problem) and not is_stack(problem.operator)
    if not (shared and len(problem.y) == 1 and problem.quadratic):
        return torch.stack([problem.misfit(result.x) for result in results], 1)
    # One matrix product serves all the results.
    predictions = problem.operator(torch.cat([result.x for result in results]))
    return total(problem.weighted(problem.data_loss(predictions, problem.target)))[None]


def weight_path(
    problem: Problem,
    weights: Tensor | Sequence[float] | None = None,
    *,
    count: int = 20,
    decades: float = 3.0,
    solver: Solver | None = None,
    x0: Tensor | None = None,
) -> WeightPath:
    """Solve at a series of weights, each solve starting from the one before.

    Args:
        problem: Its penalty gives the kind; the size of its weight is replaced.
        weights: ``(count,)`` or ``(batch, count)``, best in falling order. By default ``count``
            weights that fall by ``decades`` powers of ten from ``weight_max``.
        solver: By default that of ``torchsparse.solve``.
        x0: The first starting point. Where the model has no slope at zero it also sets the
            scale of the weights, and defaults to the spectral start.

    Example:
        >>> import torchsparse as ts
        >>> problem = ts.Problem(torch.nn.Identity(), torch.tensor([[3.0]]), ts.penalties.L1(1.0))
        >>> weight_path(problem, [4.0, 2.0]).x.flatten()
        tensor([1., 2.])
    """
    check_problem(problem, "weight_path")
    x0 = first_start(problem, x0)
    path = follow(problem, weight_grid(problem, weights, count, decades, x0), solver, x0)
    warn_unconverged("weight_path", [status for r in path.results for status in r.status])
    return path
