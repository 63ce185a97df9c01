"""The least ℓ1 norm that fits the data, as a short series of lassos."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_number, check_per_item
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import as_real, choose, dot, energy, per_item, ratio, total
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, relative_gap, warn_unconverged
from torchsparse.core.runtime.precision import numerical
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.core.runtime.spelling import also_spelled
from torchsparse.penalties import L1, GroupL1
from torchsparse.penalties.weighted import Weighted
from torchsparse.solvers.automatic import best_solver
from torchsparse.solvers.base import Solver, check_problem
from torchsparse.solvers.convex.certificate import certify
from torchsparse.solvers.convex.splitting.primal_dual import PrimalDual
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.gradient.proximal import (
    ProximalState,
    ScaledState,
    at_rest,
    column_scale,
    proximal_update,
)
from torchsparse.solvers.regularization.weights import reweighted, weight_max
from torchsparse.solvers.state import CLASSICAL, Tuning

_DEFAULT_TOL = {torch.float32: 1e-4, torch.float64: 1e-6}
# A residual counts as zero below this share of `tol` times the data, or these units of rounding.
_EXACT_FIT, _ROUNDING_UNITS = 1e-2, 32
_MOST_ROUNDS = 60
# The most that the weight falls in one round. FISTA is fast from a solution at a nearby weight.
_FALL = 0.15
# A lasso is solved to this share of what is still wrong outside it.
_INNER_SHARE = 0.03
# The first step, as a share of the one that would be best along its own direction.
_FIRST_STEP = 0.8
# A misfit that hardly falls, at so small a share of the largest weight, may never reach epsilon.
_HARDLY_FALLS, _SMALL_WEIGHT = 0.99, 1e-3


@dataclass(frozen=True)
class _Search:
    """The next lasso of each item: ``||y + shift - A x||² + weight ||x||₁``."""

    weight: Tensor
    shift: Tensor
    error: Tensor  # the relative distance of the last lasso from the one that is sought
    last_weight: Tensor
    last_misfit: Tensor


@also_spelled(misfit="epsilon")
@numerical
def basis_pursuit(
    problem: Problem,
    epsilon: Tensor | float = 0.0,
    *,
    tol: float | None = None,
    max_iter: int = 100_000,
    progress: bool = False,
) -> Result:
    """``min ||x||₁`` subject to ``||y - A x||² ≤ epsilon``, for any linear operator.

    With ``epsilon = 0`` this is the augmented Lagrangian (Bregman) method: each lasso's residual
    is added to the data of the next. Otherwise a secant method finds the weight at which the
    lasso's misfit is ``epsilon``. A residual below ``tol / 100`` times the data counts as zero.
    The result's ``objective`` is the norm, and its ``gap`` is that of this problem.

    Args:
        problem: With least squares and no terms. Its penalty is None, or ``L1`` or ``GroupL1``,
            whose weight counts only in its proportions. Bounds and data weights apply.
        epsilon: A number or ``(batch,)``; for ``m`` samples of noise σ, about ``m σ²``.
        tol: The relative gap; by default 1e-6 in double precision and 1e-4 in single.
        max_iter: The most iterations of all the lassos together.
        progress: Show a progress bar.

    Example:
        >>> import torchsparse as ts
        >>> operator = ts.operators.Matrix(torch.tensor([[1.0, 2.0]]))
        >>> basis_pursuit(ts.Problem(operator, torch.tensor([[4.0]]))).x.round(decimals=3)
        tensor([[0., 2.]])
    """
    problem, x = _checked(problem)
    real, most = x.real.dtype, check_count("max_iter", max_iter, minimum=0)
    tol = _DEFAULT_TOL[real] if tol is None else check_number("tol", tol)
    epsilon, misfit = check_per_item("epsilon", epsilon, problem.y), problem.misfit(x)
    floor = misfit * max(_EXACT_FIT * tol, _ROUNDING_UNITS * torch.finfo(real).eps) ** 2
    allowed, exact = epsilon.maximum(floor), epsilon <= floor
    top = weight_max(problem)
    top = top.where(top > 0, 1.0)
    search = _Search(_FALL * top, torch.zeros_like(problem.y), torch.ones_like(top), top, misfit)
    history, bound, dual = [problem.regularizer(x)], torch.zeros_like(top), search.shift
    iterations = torch.zeros_like(top, dtype=torch.long)
    # The start is the point of least norm within the bounds.
    done, infeasible, tested = misfit <= allowed, torch.zeros_like(exact), False
    bound = history[0].where(done, bound)
    # FISTA gains from stopping early. The solvers of small problems are nearly as fast when exact.
    large = isinstance(best_solver(problem, x), FISTA | PrimalDual)
    scale = column_scale(problem, x) if large else None
    for _ in progress_bar("basis pursuit", progress, range(_MOST_ROUNDS)):
        going = ~(done | infeasible) & (iterations < most)
        if not going.any():
            break
        lasso = reweighted(problem, search.weight, x)
        lasso = lasso.variant(y=problem.y + search.shift, target=problem.target + search.shift)
        share = _INNER_SHARE * float(search.error[going].min())
        solver = (
            _InexactFISTA(max(share, tol / 100), scale) if large else _exact(lasso, x, tol / 100)
        )
        solver.max_iter = min(solver.max_iter, most - int(iterations[going].min()))
        solved = solver.run(lasso, x, certify=False)
        x, iterations = choose(going, solved.x, x), iterations + going * solved.iterations
        history.append(problem.regularizer(x))
        misfit = problem.misfit(x)
        if (fits := going & (misfit <= allowed)).any():
            # Work on the dual side pays only where the gap is about to close.
            near = bool((exact | (search.error < tol**0.5))[fits].any())
            value, point = _bound(problem, lasso, search, x, epsilon, tol / 4 if near else 1.0)
            better = fits & (value > bound)
            bound, dual = value.where(better, bound), choose(better, point, dual)
            done = done | (fits & (relative_gap(history[-1], bound) <= tol))
        slow = misfit > _HARDLY_FALLS * search.last_misfit
        stuck = going & ~fits & slow & (search.weight < _SMALL_WEIGHT * top)
        if stuck.any() and not tested:
            nearest, tested = _best_fit(problem, x), True
            if nearest.lower_bound is not None:
                infeasible = nearest.lower_bound > allowed
                x = choose(infeasible, nearest.x, x)
        search = _next(problem, search, x, misfit, epsilon, exact, tol)

    x = _pruned(problem, x, allowed, tol)
    objective = history[-1] = problem.regularizer(x)
    status = tuple(
        Status.CONVERGED
        if ok
        else Status.INFEASIBLE
        if none
        else Status.MAX_ITER
        if spent >= most
        else Status.STALLED
        for ok, none, spent in zip(
            done.tolist(), infeasible.tolist(), iterations.tolist(), strict=True
        )
    )
    warn_unconverged("basis_pursuit", status)
    bound = bound.minimum(objective)
    gap = relative_gap(objective, bound)
    return Result(x, objective, status, iterations, torch.stack(history, 1), bound, gap, dual)


class _InexactFISTA(FISTA):
    """Measures its error against the weight, however small that has become beside the data."""

    def __init__(self, tol: float, scale: Tensor | None) -> None:
        super().__init__(tol=tol)
        self._scale = scale  # of the columns, which all the lassos share

    def first_state(self, problem: Problem, x: Tensor, tol: float) -> ProximalState:
        """The first step suits the few entries that move, which allow a far longer one than all."""
        local, scale = problem.linearize(x), 1.0 if self._scale is None else self._scale
        misfit, gradient = problem.cost(local.value), local.vjp(problem.slope(local.value))
        short = ratio(misfit, total(energy(gradient / scale)), 1.0)
        move = proximal_update(problem, x, gradient, per_item(short, x) / scale**2) - x
        curvature = 2 * total(problem.weighted(energy(local.jvp(move))))
        step = ratio(_FIRST_STEP * total(energy(move * scale)), curvature, short)
        state = at_rest(problem, x, misfit, gradient, step)
        return state if self._scale is None else ScaledState(**vars(state), scale=self._scale)

    def step(
        self, problem: Problem, state: ProximalState, tuning: Tuning = CLASSICAL
    ) -> ProximalState:
        assert isinstance(problem.penalty, Weighted)
        after = super().step(problem, state, tuning)
        move = after.x - state.x
        if isinstance(after, ScaledState):
            move = move * after.scale**2
        weight = problem.penalty.weight.flatten(1).amax(1)
        error = as_real(move).abs().amax(1) / (state.step * weight)
        return replace(after, error=error.where(after.error.isfinite(), after.error))


def _exact(lasso: Problem, x: Tensor, tightest: float) -> Solver:
    solver = best_solver(lasso, x)
    solver.tol = min(tightest, solver.tolerance(x.dtype))
    return solver


def _best_fit(problem: Problem, x: Tensor) -> Result:
    """The least misfit, whose lower bound can prove that no point meets the constraint."""
    free = problem.variant(penalty=None)
    return best_solver(free, x).run(free, x)


def _checked(problem: Problem) -> tuple[Problem, Tensor]:
    """The problem with a penalty whose largest weight is one, and the start."""
    check_problem(problem)
    problem = problem.frozen()
    problem.require_simple("basis_pursuit")
    if not problem.quadratic:
        raise ValueError(
            "basis_pursuit needs least squares and an operator that is known to be linear, such "
            "as an operators.LinearOperator; for other models use solvers.discrepancy"
        )
    if problem.penalty is None:
        problem = problem.variant(penalty=L1(1.0))
    if not any(is_plain(problem.penalty, kind) for kind in (L1, GroupL1)):
        raise ValueError(
            f"basis_pursuit takes L1, GroupL1 or no penalty, found {problem.penalty!r}; "
            "use solvers.discrepancy"
        )
    x = problem.start(None)
    return reweighted(problem, x.real.new_ones(len(x)), x), x


def _next(
    problem: Problem,
    search: _Search,
    x: Tensor,
    misfit: Tensor,
    epsilon: Tensor,
    exact: Tensor,
    tol: float,
) -> _Search:
    """The next lasso, from the solution ``x`` of this one."""
    weight, residual = search.weight, search.shift + problem.target - problem.predict(x)
    # Without noise, the misfit is the change of the multiplier. Once that is small the support
    # is right, and a lower weight would only slow the lasso down.
    change = ratio(misfit, total(problem.weighted(energy(residual)))).sqrt()
    fall = torch.where(change > _FALL * search.error, _FALL, 1.0).to(weight.dtype)
    fall = fall.where(change > tol, 1.0)

    # On one support the misfit is linear in the square of the weight. The aim lies inside the
    # constraint by what costs a third of the tolerance.
    margin = (tol / 3 * weight * problem.regularizer(x)).minimum(epsilon / 2)
    through_zero = misfit / weight**2
    slope = (misfit - search.last_misfit) / (weight**2 - search.last_weight**2)
    slope = slope.where(slope > 0, through_zero).minimum(through_zero)
    squared = 1 + (epsilon - margin - misfit) / (slope * weight**2)
    factor = squared.nan_to_num(1.0).clamp(_FALL**2, 1 / _FALL).sqrt()
    distance = ((factor - 1).abs()).minimum(search.error)
    return replace(
        search,
        weight=weight * fall.where(exact, factor),
        shift=residual * per_item(fall * exact, residual),
        error=change.where(exact, distance).clamp(max=1),
        last_weight=weight,
        last_misfit=misfit,
    )


def _bound(
    problem: Problem, lasso: Problem, search: _Search, x: Tensor, epsilon: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """The lower bound that the lasso's dual point ``u`` gives, and that point.

    The two duals differ only in their data terms: ``-<u, y + shift> - ||u||² / 4`` there, and
    ``-<u, y> - √epsilon ||u||`` here.
    """
    found = certify(lasso, x, tol, torch.zeros_like(epsilon))
    u, weights = found.dual, problem.data_weights
    squares = total(energy(u) if weights is None else ratio(energy(u), weights))
    value = found.lower_bound + dot(u, search.shift) + squares / 4 - (epsilon * squares).sqrt()
    value = value.where(found.lower_bound > 0, 0.0)  # zero is the bound that needs no dual point
    return value / search.weight, u / per_item(search.weight, u)


def _pruned(problem: Problem, x: Tensor, allowed: Tensor, tol: float) -> Tensor:
    """``x`` without the entries that are only the iteration's error, if it still fits."""
    size = problem.regularizer.magnitude(x)
    pruned = x * (size > _EXACT_FIT * tol * per_item(size.flatten(1).amax(1), x))
    if problem.bounds is not None:
        pruned = pruned.clamp(*problem.bounds)
    return choose(problem.misfit(pruned) <= allowed, pruned, x)
