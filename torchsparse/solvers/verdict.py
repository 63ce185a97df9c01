"""The one judge, which turns a solver's last state into a status.

A solver stops on a local measure, which can be small far from the minimum. The judge measures the
evidence: the duality gap where there is one, and otherwise whether a long Gauss-Newton step finds a
better point. Where that is not enough, the solver goes on under tighter tolerances and in double
precision. What is still open after that has ``stalled``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, energy, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, relative_gap
from torchsparse.core.runtime.devices import widened
from torchsparse.solvers.convex.certificate import certify
from torchsparse.solvers.convex.duality import has_convex_fit, has_dual
from torchsparse.solvers.newton.confirmation import can_improve, has_slope
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.precision import in_double

#: ``(problem, x, iteration limit of each item, tol)`` to a result.
Resume = Callable[[Problem, Tensor, Sequence[int], float], Result]
#: ``(problem, x, widened)`` to the model for ``can_improve``, or None if it could add nothing.
CheckingModel = Callable[[Problem, Tensor, bool], Model | None]

#: The default distance from stationarity, and the largest gap of a converged item.
DEFAULT_TOL = {torch.float32: 1e-4, torch.float64: 1e-7}
GAP_TOL = {torch.float32: 5e-4, torch.float64: 1e-5}
# From this tolerance on an answer is meant to be rough, and only a duality gap is held against it.
_ROUGH_TOL = 1e-2
# The further rounds, as factors of `tol`: in the data's precision, and then in double. A gap is
# cheap and tells when to end. Without one there is a single round: at the default of double
# precision, or at `tol` itself for a solver that measures its own gap.
_WITH_GAP, _WITHOUT, _SPLIT = ((1e-1, 1e-2), (1e-4, 1e-6, 0.0)), ((), (1e-3,)), ((), (1.0,))
# No relative measure closes on a minimum of zero. A residual counts as zero below this share of
# `tol` times the data, with a gap and without, or below this many units of rounding.
_EXACT_FIT, _EXACT_FIT_WITHOUT, _ROUNDING_UNITS = 1e-4, 1e-2, 4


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


@dataclass(frozen=True)
class _Evidence:
    """What is known of each item: its gap or NaN, and whether its objective is clearly too high."""

    gap: list[float]
    refuted: list[bool]
    fields: dict[str, Any]  # the result's bound, gap and dual point


def judge(
    problem: Problem,
    result: Result,
    resume: Resume,
    limit: int,
    tol: float,
    checking_model: CheckingModel,
) -> Result:
    """The result with its gap, if it has one, and with statuses that the evidence supports."""
    if is_settled(result, gap_tolerance(result.x.dtype, tol)):
        return result
    case = _Case(problem, result, tol, checking_model)
    single = result.x.dtype.to_real() == torch.float32
    own, wide = _WITH_GAP if case.dual else _SPLIT if problem.penalized_terms else _WITHOUT
    point, evidence = result.x, case.examine(result, result.x, last=False)
    for count, factor in enumerate((*own, *wide) if tol > 0 else ()):
        items = zip(result.status, evidence.refuted, result.iterations.tolist(), strict=True)
        # A solver that has stalled may still close a gap, or gain from a higher precision.
        limits = [
            (limit - spent) * (wrong or (s is Status.STALLED and single and not case.dual))
            if s in (Status.CONVERGED, Status.STALLED)
            else 0
            for s, wrong, spent in items
        ]
        if not any(limits) or (not case.dual and case.wide is None):
            break
        stated = case.wide if count >= len(own) and case.wide is not None else problem
        start = result.x if stated is problem else widened(point)
        further = resume(stated, start, limits, tol * factor)
        if stated is not problem:
            point = choose(further.iterations > 0, further.x, start)
            further = case.rounded(further, result.x)
        result = joined(result, further)
        point = result.x if stated is problem else point
        evidence = case.examine(result, point, last=True)
    return replace(result, status=case.verdict(result, evidence), **evidence.fields)


class _Case:
    """One solve, and the ways to find evidence on it.

    Under ``L0`` or ``Sparsity`` the claim is that the fit on the support is the best one. Duality
    checks that too, and gives no bound on the problem itself.
    """

    def __init__(
        self, problem: Problem, result: Result, tol: float, checking_model: CheckingModel
    ) -> None:
        self._problem, self._first, self._checking_model = problem, result, checking_model
        self._tol, self._dtype = tol, result.x.dtype
        self._gap_tol = gap_tolerance(self._dtype, tol)
        counted = problem.regularizer._counts and problem.target_misfit is None
        self._on_support = counted and has_convex_fit(problem)
        self.dual = self._on_support or has_dual(problem)

    @cached_property
    def wide(self) -> Problem | None:
        """The problem in double precision, if it has that."""
        return in_double(self._problem, self._first.x)

    def _exactly(self, x: Tensor) -> tuple[Problem, Tensor]:
        return (self._problem, x) if self.wide is None else (self.wide, widened(x))

    def rounded(self, run: Result, before: Tensor) -> Result:
        """A run in double precision that ends at the objective of its rounded answer.

        A huge minimiser can fit badly once it is rounded. An item's run is then void.
        """
        assert self.wide is not None
        objective, start = (
            self.wide.objective(widened(x.to(self._dtype))) for x in (run.x, before)
        )
        steps = torch.arange(run.history.shape[1], device=objective.device)
        history = run.history.where(steps < run.iterations[:, None], objective[:, None])
        useful = objective <= start + self._gap_tol * start.abs()
        return replace(run, iterations=run.iterations * useful, history=history)

    def examine(self, result: Result, point: Tensor, last: bool) -> _Evidence:
        """The evidence on ``result``, whose ``x`` is ``point`` after rounding."""
        fields = {name: getattr(result, name) for name in ("lower_bound", "gap", "dual")}
        gap = torch.full_like(result.objective, torch.nan) if result.gap is None else result.gap
        refuted = torch.zeros_like(gap, dtype=torch.bool)
        if self.dual:
            gap, refuted, fields = self._by_duality(result)
        elif point.dtype != self._dtype:
            # Rounding can raise the objective, and so open a gap that the solver had closed.
            refuted = _like(self._lost_to_rounding(result.x, point), refuted)
        gaps, wrong = gap.tolist(), refuted.tolist()
        items = zip(result.status, gaps, wrong, strict=True)
        claims = [s is Status.CONVERGED and math.isnan(g) and not w for s, g, w in items]
        if any(claims) and 0 < self._tol < _ROUGH_TOL and has_slope(self._problem):
            better = self._by_long_step(point, last)
            wrong = [w or (claim and b) for w, claim, b in zip(wrong, claims, better, strict=True)]
        return _Evidence(gaps, wrong, fields)

    def _by_duality(self, result: Result) -> tuple[Tensor, Tensor, dict[str, Any]]:
        exact, x = self._exactly(result.x)
        reference = exact.cost(exact.predict(clip(torch.zeros_like(x), exact.bounds)))
        if exact.bounds is not None and exact.fit.quadratic:
            reference = reference.maximum(exact.data_cost(torch.zeros_like(exact.y)))
        reference = reference.where(reference > 0, result.history[:, 0].to(x.device))
        negligible = negligible_share(self._dtype, self._tol) * reference.nan_to_num(0.0, 0.0, 0.0)
        if self._on_support:
            found = certify(exact.variant(penalty=None), x, self._gap_tol, negligible, x != 0)
        else:
            found = certify(exact, x, self._gap_tol, negligible)
        refuted = found.estimate > self._gap_tol
        unproved = ~refuted & (found.gap > self._gap_tol)
        gap, like = found.gap.masked_fill(unproved, torch.nan), result.objective
        if self._on_support or unproved.all():
            return gap, refuted, dict.fromkeys(("lower_bound", "gap", "dual"))
        bound, dual = (
            _like(found.lower_bound, like).minimum(like),
            _like(found.dual, self._problem.y),
        )
        return gap, refuted, {"lower_bound": bound, "gap": _like(gap, like), "dual": dual}

    def _negligible(self, x: Tensor, last: bool) -> Tensor:
        """The objective below which a fit without a gap is exact, in double precision if any."""
        exact, point = self._exactly(x)
        prediction = exact.predict(point)
        stiffness = exact.stiffness(prediction)

        def squares(v: Tensor) -> Tensor:
            return total(stiffness * energy(v).where(stiffness > 0, 0.0)) / 2

        tol, single = self._tol, exact is not self._problem
        if single:
            tol *= DEFAULT_TOL[torch.float64] / DEFAULT_TOL[torch.float32]
        strict = not last and self.wide is not None  # less passes for exact while there is a remedy
        data, units = squares(prediction), _ROUNDING_UNITS * torch.finfo(self._dtype).eps
        level = data * max(tol * _EXACT_FIT_WITHOUT**strict, units) ** 2
        if single:  # data that the model made in single precision hold its rounding errors
            errors = squares(widened(self._problem.predict(_like(x, self._first.x))) - prediction)
            level = level.maximum((_ROUNDING_UNITS**2 * errors).minimum(self._tol**2 * data))
        return level

    def _lost_to_rounding(self, x: Tensor, point: Tensor) -> Tensor:
        """Whether the answer as it is returned is clearly worse than ``point``."""
        assert self.wide is not None
        returned, reached = self.wide.objective(widened(x)), self.wide.objective(point)
        lost = returned - reached > self._gap_tol * reached.abs()
        return lost & (returned.abs() > self._negligible(x, last=True))

    def _by_long_step(self, x: Tensor, last: bool) -> list[bool]:
        problem, point, first = self._problem, x, self._first.objective.abs()
        if self._dtype.to_real() == torch.float32:
            # Single precision cannot compare the objectives of fits that are so close to the data.
            data = total(problem.weighted(energy(problem.y.nan_to_num())))
            if x.dtype != self._dtype or (first <= DEFAULT_TOL[torch.float32] ** 2 * data).any():
                problem, point = self._exactly(x)
        model = self._checking_model(problem, point, point.dtype != x.dtype)
        if model is None:
            return [False] * len(x)
        better, short = can_improve(problem, model, self._gap_tol, self._tol)
        if (better & short).any():
            exact = problem.objective(point).abs() <= _like(self._negligible(x, last), point.real)
            better = better & ~(short & exact)
        return better.tolist()

    def verdict(self, result: Result, evidence: _Evidence) -> tuple[Status, ...]:
        """A refuted claim has stalled, and a gap that is small enough needs no claim."""
        # A tolerance tighter than the default is a wish for more than the usual gap.
        usual = self._tol >= DEFAULT_TOL[self._dtype.to_real()]
        enough = {Status.STALLED: self._gap_tol if usual else self._tol}
        enough[Status.MAX_ITER] = 0 if self._on_support else self._tol
        return tuple(
            (Status.STALLED if wrong else claim)
            if claim is Status.CONVERGED
            else Status.CONVERGED
            if self.dual and enough.get(claim, 0) > 0 and gap <= enough[claim]
            else claim
            for claim, gap, wrong in zip(result.status, evidence.gap, evidence.refuted, strict=True)
        )


def _like(value: Tensor, like: Tensor) -> Tensor:
    return value.to(like.dtype).to(like.device)  # in this order, for a device without float64


def joined(first: Result, second: Result) -> Result:
    """Two runs as one, for the items that took part in the second."""
    spent = _like(second.iterations, first.iterations)
    ran, before, iterations = spent > 0, first.iterations[:, None], first.iterations + spent
    steps = torch.arange(int(iterations.max()) + 1, device=ran.device)
    early = first.history.gather(1, steps.minimum(before))
    later = (steps - before).clamp(0, second.history.shape[1] - 1)
    history = (
        _like(second.history, early).gather(1, later).where((steps > before) & ran[:, None], early)
    )
    pairs = zip(first.status, second.status, ran.tolist(), strict=True)
    status = tuple(new if took_part else old for old, new, took_part in pairs)
    fields = {"iterations": iterations, "history": history, "objective": history[:, -1]}
    for name, old in vars(first).items():
        if name not in fields and isinstance(new := getattr(second, name), Tensor):
            like = first.objective if old is None else old
            fields[name] = choose(
                ran,
                _like(new, like),
                torch.full_like(_like(new, like), torch.nan) if old is None else old,
            )
    return _with_objective(replace(first, status=status, **fields), ran)


def _with_objective(result: Result, changed: Tensor) -> Result:
    """The result with the gap of its present objective, for the items whose objective changed."""
    if result.gap is None or result.lower_bound is None:
        return result
    bound = result.lower_bound.minimum(result.objective)
    gap = relative_gap(result.objective, bound).where(changed & (result.gap > 0), result.gap)
    return replace(result, lower_bound=bound, gap=gap)


def no_worse(problem: Problem, start: Tensor, result: Result, tol: float) -> Result:
    """The result, with the start for an item that has ended above it.

    Such an item has stalled, unless the two objectives are within the tolerance of each other.
    """
    if not (result.objective > result.history[:, 0]).any():
        return result
    start = problem.regularizer._feasible(start, problem.bounds)
    first, last = problem.objective(start), problem.objective(result.x)
    worse, far = last > first, last - first > gap_tolerance(start.dtype, tol) * first.abs()
    far = far & (last > negligible_share(start.dtype, tol) * problem.data_cost(0 * problem.target))
    items = zip(result.status, far.tolist(), strict=True)
    status = tuple(Status.STALLED if s is Status.CONVERGED and wrong else s for s, wrong in items)
    ended = torch.arange(result.history.shape[1], device=worse.device) >= result.iterations[:, None]
    history = first[:, None].where(ended & worse[:, None], result.history)
    x = choose(worse, start, result.x)
    changed = replace(result, x=x, objective=history[:, -1], status=status, history=history)
    return _with_objective(changed, worse)
