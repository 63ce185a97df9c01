"""Holds a solver's claim of convergence against the duality gap, or a long Gauss-Newton step.

A solver stops on a local measure, which can be small far from the minimum. Where the problem is
convex the gap decides. If it contradicts the claim, the solver goes on under tighter tolerances,
then in double precision, and what is still open after that has ``stalled``. Without a gap, a
claim stands unless that step finds a better point.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import choose
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status
from torchsparse.core.runtime.devices import HOST, moved, widened
from torchsparse.penalties import L0, Sparsity
from torchsparse.solvers.convex.certificate import Certificate, certify
from torchsparse.solvers.convex.duality import has_convex_fit, has_dual
from torchsparse.solvers.newton.confirmation import can_improve, has_slope
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.precision import in_double

#: ``(problem, x, iteration limit of each item, tol)`` to a result.
Resume = Callable[[Problem, Tensor, Sequence[int], float], Result]
#: ``(problem, x)`` to the model for ``can_improve``, or None if a claim needs no such check.
CheckingModel = Callable[[Problem, Tensor], Model | None]

#: The default distance from stationarity, and the largest gap of a converged item.
DEFAULT_TOL = {torch.float32: 1e-4, torch.float64: 1e-7}
GAP_TOL = {torch.float32: 5e-4, torch.float64: 1e-5}
# From this tolerance on an answer is meant to be rough, and only a duality gap is held against it.
_ROUGH_TOL = 1e-2
# The factor of `tol` after a better point was found: from the default in single to that in double.
_FINER = 1e-3
# The factor of `tol` at which a fit counts as exact before that.
_STRICTER = 1e-2
# The factors of `tol` in the further rounds. Single precision is left after the first two.
_TIGHTENING, _SINGLE_ROUNDS = (1e-1, 1e-2, 1e-4, 1e-6, 0.0), 2
# No relative gap closes on a minimum of zero. A residual counts as zero below this share of
# `tol` times the data, or below this many units of rounding.
_EXACT_FIT, _ROUNDING_UNITS = 1e-4, 4


def gap_tolerance(dtype: torch.dtype, tol: float) -> float:
    """The largest relative gap of an item that is called converged."""
    return max(tol, GAP_TOL[dtype.to_real()])


def negligible_share(dtype: torch.dtype, tol: float) -> float:
    """The share of the misfit at zero that cannot be told from an exact fit."""
    tol = max(tol, DEFAULT_TOL[dtype.to_real()])
    return max(_EXACT_FIT * tol, _ROUNDING_UNITS * torch.finfo(dtype).eps) ** 2


def is_settled(result: Result, gap_tol: float) -> bool:
    """Whether the gap that a solver gave leaves nothing to check or to decide."""
    closed = result.gap is not None and all(gap <= gap_tol for gap in result.gap.tolist())
    return closed and Status.STALLED not in result.status


def judge(
    problem: Problem,
    result: Result,
    resume: Resume,
    limit: int,
    tol: float,
    checking_model: CheckingModel,
) -> Result:
    """The result with its gap, if it has one, and with statuses that have been checked."""
    if is_settled(result, gap_tolerance(result.x.dtype, tol)):
        return result
    result = _by_duality(problem, result, resume, limit, tol)
    if not (0 < tol < _ROUGH_TOL and has_slope(problem)):
        return result
    dtype, share = result.x.dtype, gap_tolerance(result.x.dtype, tol)
    # Beside a large offset a poor fit looks exact, so less passes for one while there is a remedy.
    doubted = _confirmed(problem, result, checking_model, share, tol * _STRICTER)
    if Status.STALLED not in doubted.status:
        return result
    # A solver that stalled by itself has more to give only in a higher precision.
    own = [Status.STALLED] * (dtype.to_real() == torch.float32)
    hopeful = _without_gap(result, Status.CONVERGED, *own)
    items = zip(doubted.status, hopeful, result.iterations.tolist(), strict=True)
    limits = [(limit - n) * (hope and status is Status.STALLED) for status, hope, n in items]
    if not any(limits) or (wide := in_double(problem, result.x)) is None:
        same = doubted.status == result.status
        return result if same else _confirmed(problem, result, checking_model, share, tol)
    start = widened(result.x)
    further = resume(wide, start, limits, tol * _FINER)
    further = _confirmed(wide, further, checking_model, share, tol)
    before = wide.objective(start)
    further = _as_rounded(wide, further, dtype, before + share * before.abs())
    result = joined(doubted, moved(further, result.x.device))
    return _by_duality(problem, result, resume, limit, tol)


def _without_gap(result: Result, *statuses: Status) -> list[bool]:
    gaps = [math.nan] * len(result.status) if result.gap is None else result.gap.tolist()
    return [s in statuses and math.isnan(gap) for s, gap in zip(result.status, gaps, strict=True)]


def _confirmed(
    problem: Problem, result: Result, checking_model: CheckingModel, share: float, tol: float
) -> Result:
    """The result, in which a converged item without a gap has stalled if it can be improved."""
    claims = _without_gap(result, Status.CONVERGED)
    if not any(claims) or (model := checking_model(problem, result.x)) is None:
        return result
    improvable = can_improve(problem, model, share, tol).tolist()
    items = zip(result.status, claims, improvable, strict=True)
    status = (Status.STALLED if claim and better else s for s, claim, better in items)
    return replace(result, status=tuple(status))


def _by_duality(problem: Problem, result: Result, resume: Resume, limit: int, tol: float) -> Result:
    """The result with its gap, and with statuses that the gap supports.

    Under ``L0`` or ``Sparsity`` the claim is that the fit on the support is the best one. That is
    checked in the same way, and is no bound on the problem itself.
    """
    dtype = result.x.dtype
    gap_tol = gap_tolerance(dtype, tol)
    counted = any(is_plain(problem.penalty, kind) for kind in (L0, Sparsity))
    on_support = counted and has_convex_fit(problem) and problem.target_misfit is None
    if not (on_support or has_dual(problem)):
        return result
    wide = in_double(problem, result.x)
    if wide is not None and wide.y.device != problem.y.device:
        result = _by_duality(problem.moved(HOST), moved(result, HOST), resume, limit, tol)
        return moved(result, problem.y.device)
    exact = problem if wide is None else wide
    point = result.x if wide is None else widened(result.x)
    reference = exact.cost(exact.predict(torch.zeros_like(point)))
    reference = reference.where(reference > 0, result.history[:, 0])
    negligible = negligible_share(dtype, tol) * reference.nan_to_num(0.0, 0.0, 0.0)

    def examine(x: Tensor) -> Certificate:
        x = x.to(point.dtype)
        if on_support:
            return certify(exact.variant(penalty=None), x, gap_tol, negligible, x != 0)
        return certify(exact, x, gap_tol, negligible)

    found = examine(result.x)
    for count, factor in enumerate(_TIGHTENING if tol > 0 else ()):
        going = zip(result.status, (found.estimate > gap_tol).tolist(), strict=True)
        wanted = [wrong and status in (Status.CONVERGED, Status.STALLED) for status, wrong in going]
        limits = [(limit - n) * w for n, w in zip(result.iterations.tolist(), wanted, strict=True)]
        if not any(limits):
            break
        stated = problem if count < _SINGLE_ROUNDS else exact
        start = point if stated is exact else result.x
        further = resume(stated, start, limits, tol * factor)
        if stated is not problem:
            further = _as_rounded(exact, further, dtype, found.objective * (1 + gap_tol))
        advanced = (further.iterations > 0) & (further.x != start).flatten(1).any(1)
        point, result = choose(advanced, further.x.to(point.dtype), point), joined(result, further)
        if advanced.any():
            found = examine(result.x)
    return _with_verdict(problem, result, found, tol, reported=not on_support)


def joined(first: Result, second: Result) -> Result:
    """Two runs as one, for the items that took part in the second."""
    ran, before = second.iterations > 0, first.iterations[:, None]
    iterations = first.iterations + second.iterations
    steps = torch.arange(int(iterations.max()) + 1, device=ran.device)
    early = first.history.gather(1, steps.minimum(before))
    later = (steps - before).clamp(0, second.history.shape[1] - 1)
    late = second.history.to(early.dtype).gather(1, later)
    history = late.where((steps > before) & ran[:, None], early)
    pairs = zip(first.status, second.status, ran.tolist(), strict=True)
    return Result(
        x=choose(ran, second.x.to(first.x.dtype), first.x),
        objective=history[:, -1],
        status=tuple(new if took_part else old for old, new, took_part in pairs),
        iterations=iterations,
        history=history,
    )


def _as_rounded(problem: Problem, run: Result, dtype: torch.dtype, ceiling: Tensor) -> Result:
    """A run in double precision that ends at the objective of its rounded answer.

    A huge minimiser can fit badly once it is rounded. Above ``ceiling`` an item's run is void.
    """
    objective = problem.objective(run.x.to(dtype).to(run.x.dtype))
    steps = torch.arange(run.history.shape[1], device=objective.device)
    history = run.history.where(steps < run.iterations[:, None], objective[:, None])
    return replace(run, iterations=run.iterations * (objective <= ceiling), history=history)


def _with_verdict(
    problem: Problem, result: Result, found: Certificate, tol: float, reported: bool
) -> Result:
    real = result.objective.dtype
    gap_tol = gap_tolerance(real, tol)
    # A tolerance tighter than the default is a wish for more than the usual gap.
    usual = tol >= DEFAULT_TOL[real]
    enough = {Status.STALLED: gap_tol if usual else tol, Status.MAX_ITER: tol if reported else 0}
    status: list[Status] = []
    for claim, gap, estimate in zip(
        result.status, found.gap.tolist(), found.estimate.tolist(), strict=True
    ):
        if claim is Status.CONVERGED:
            status.append(claim if estimate <= gap_tol else Status.STALLED)
        else:
            allowed = enough.get(claim, 0)
            status.append(Status.CONVERGED if allowed > 0 and gap <= allowed else claim)
    result = replace(result, status=tuple(status), lower_bound=None, gap=None, dual=None)
    unproved = (found.estimate <= gap_tol) & (found.gap > gap_tol)
    if not reported or unproved.all():
        return result
    return replace(
        result,
        lower_bound=found.lower_bound.to(real).minimum(result.objective),
        gap=found.gap.masked_fill(unproved, torch.nan).to(real),
        dual=found.dual.to(problem.y.dtype),
    )
