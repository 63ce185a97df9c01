"""The primal-dual solver."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.numerics.batch import choose, dot, per_item, ratio
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, relative_gap
from torchsparse.penalties import TV
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.consistency import require_match
from torchsparse.solvers.convex.splitting import (
    admm,
    denoising,
    forward_backward,
    multipliers,
    review,
    tight,
)
from torchsparse.solvers.convex.splitting.admm import SplitState
from torchsparse.solvers.convex.splitting.blocks import Splitting
from torchsparse.solvers.convex.splitting.conic import interior_point
from torchsparse.solvers.convex.splitting.denoising import DenoisingState
from torchsparse.solvers.convex.splitting.flat import flattened
from torchsparse.solvers.convex.splitting.forward_backward import ForwardState
from torchsparse.solvers.convex.splitting.multipliers import MultiplierState
from torchsparse.solvers.convex.splitting.system import is_direct
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.loop import iterate
from torchsparse.solvers.state import CLASSICAL, Tuning
from torchsparse.solvers.verdict import gap_tolerance, joined

# The default for a large problem, where each further digit takes three to five times the work.
_LARGE_TOL = 1e-4
# That of a small one without a gap, whose first-order conditions fall as the gap's square root.
_LOCAL_TOL = 1e-5
# A small convex problem that is still open after so many iterations goes to Clarabel.
_BEFORE_CONIC = 1024
# A start moves to the level of the data if that leaves less than this share of its objective.
_FAR_LEVEL = 0.01

AnyState = SplitState | DenoisingState | ForwardState | MultiplierState


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitResult(Result):
    """A result with the last multipliers and ``ρ``, from which ``x`` can be differentiated.

    They are laid out as in ``SplitState``. An item that ADMM never reached has ``ρ = 0``.
    """

    multipliers: Tensor = field(repr=False)
    rho: Tensor = field(repr=False)


class PrimalDual(Solver[AnyState]):
    """Minimises ``f(x) + g(x) + Σ h(r(x))``, as with ``TV`` or any ``Term`` that has a penalty.

    This is the primal-dual splitting in the form of the alternating direction method of
    multipliers (ADMM). Each ``h``, the penalty ``g`` with the bounds, and a Poisson or Huber loss
    has a variable ``z``, a multiplier ``p`` and a parameter ``ρ``::

        x ← argmin f(x) + Σ <p, r(x)> + ρ/2 ||r(x) - z||²
        z ← prox_{h/ρ}(r(x) + p/ρ)
        p ← p + ρ (r(x) - z)

    The first line is one Gauss-Newton step, damped if the model is nonlinear. Each item adapts
    its own ``ρ``. Plain denoising starts with FISTA on the dual, and a large linear reconstruction
    under ``TV`` with FISTA on the unknown. Samples of an orthogonal transform
    need no conjugate gradients. For a large nonlinear model, L-BFGS minimises over ``x``
    and ``z`` together between the updates of ``p``. A convex problem stops on its duality gap, and
    any other on its first-order conditions. If a convex one of up to 512 unknowns is still open
    after 1,024 iterations, Clarabel's interior-point method finishes it on the CPU.

    Args:
        cg_iter: Preconditioned conjugate-gradient steps in each update of ``x``.
        tol: The relative gap or residual. By default 1e-4; for up to 512 unknowns in double
            precision, a gap of 1e-7 or a residual of 1e-5.
        max_iter, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torchsparse as ts
        >>> y = torch.tensor([[0.0, 0.0, 4.0, 4.0]])
        >>> problem = ts.Problem(torch.nn.Identity(), y, ts.penalties.TV(2.0))
        >>> PrimalDual()(problem).x.round(decimals=2)
        tensor([[0.5000, 0.5000, 3.5000, 3.5000]])
    """

    takes_penalized_terms = True

    def __init__(
        self,
        *,
        cg_iter: int = 2,
        max_iter: int = 10_000,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter, tol=tol, progress=progress, callback=callback)
        self.cg_iter = check_count("cg_iter", cg_iter)

    def check(self, problem: Problem) -> None:
        require_match(self, problem, "prox")
        for term in problem.penalized_terms:
            if isinstance(term.penalty, TV) and not offers(term.penalty, "norm"):
                raise ValueError(
                    "a hook or a subclass may have changed the value of TV, which PrimalDual would "
                    "not see; state it as Term(operators.Gradient(), penalty=...)"
                )

    def init(self, problem: Problem, x: Tensor) -> SplitState:
        return admm.first_state(problem, x)

    def first_state(self, problem: Problem, x: Tensor, tol: float) -> AnyState:
        if tol == 0 or not problem.penalized_terms:
            return self.init(problem, _levelled(problem, x) if tol and problem.quadratic else x)
        if denoising.suits(problem):
            return denoising.first_state(problem, x)
        if multipliers.suits(problem, x):
            return multipliers.first_state(problem, x, tol)
        x = _levelled(problem, x) if problem.quadratic else x
        if forward_backward.suits(problem, x):
            return forward_backward.first_state(problem, x)
        return self.init(problem, x)

    def step(self, problem: Problem, state: AnyState, tuning: Tuning = CLASSICAL) -> AnyState:
        if isinstance(state, MultiplierState):
            return multipliers.step(problem, state)
        if isinstance(state, DenoisingState) and state.count < denoising.MOST_STEPS:
            return denoising.step(problem, state)
        if isinstance(state, ForwardState) and state.count < forward_backward.MOST_STEPS:
            return forward_backward.step(problem, state)
        if not isinstance(state, SplitState):
            dual = Splitting(problem).pack_first(state.dual, state.x)
            state = replace(admm.first_state(problem, state.x, dual), item=state.item)
        state = admm.advance(problem, state, tuning, self.cg_iter)
        if not review.is_due(state.count):
            return state
        if tuning is CLASSICAL:  # a network's layers do not stop
            state = review.measured(problem, state)
        return review.adapted(problem, state)

    def minimise(
        self,
        problem: Problem,
        x: Tensor,
        limits: Sequence[int],
        tol: float,
        callback: Callback | None = None,
    ) -> Result:
        if not problem.penalized_terms:
            if tol == 0 or (found := tight.projection(problem, x)) is None:
                return super().minimise(problem, x, limits, tol, callback)
            state, label = tight.first_state(problem, x, *found), self._label
            result = iterate(
                tight.step, problem, state, max_iter=limits, tol=tol, label=label, callback=callback
            )
            if not any(left := _left(limits, result)):
                return result
            finish = FISTA(progress=self.progress).minimise
            return joined(result, finish(problem, result.x, left, tol, callback))
        splitting, small = Splitting(problem), is_direct(x, problem.y)
        if self.tol is None:
            tol = max(tol, 0.0 if splitting.has_dual else _LOCAL_TOL) if small else _LARGE_TOL
        conic = small and splitting.has_dual and tol > 0 and x.real.dtype == torch.float64
        first = [min(limit, _BEFORE_CONIC) for limit in limits] if conic else limits
        result = self._iterate(problem, self.first_state(problem, x, tol), first, tol, callback)
        left = _left(limits, result)
        if conic and any(left):
            items = [item for item, count in enumerate(left) if count]
            start = admm.first_state(
                problem, *interior_point(splitting, result.x, result.multipliers, items)
            )
            result = joined(result, self._iterate(problem, start, left, tol, callback))
        return result

    @property
    def _label(self) -> str | None:
        return type(self).__name__ if self.progress else None

    def _iterate(
        self,
        problem: Problem,
        state: AnyState,
        limits: Sequence[int],
        tol: float,
        callback: Callback | None,
    ) -> Any:
        """The loop's result, with each item's multipliers, and its bound if it has one."""
        ends = _Ends(state)
        result = iterate(
            lambda part, state: ends.note(self.step(part, state)),
            problem,
            state,
            max_iter=limits,
            tol=tol,
            label=self._label,
            callback=callback,
        )
        splitting, states = Splitting(problem), ends.states()
        bound, dual, last, rho = _gathered(states, splitting, result.x)
        for index, block in enumerate(splitting.blocks):
            if block.counts and block.gradient is not None:
                z = _by_item([(s.item, s.z) for s in states if isinstance(s, SplitState)])
                slopes = splitting.unpack(z, splitting.linearize(result.x))[index]
                level = flattened(result.x, slopes, block.gradient.axes)
                result = replace(result, x=level, objective=problem.objective(level))
        result = SplitResult(**vars(result), multipliers=last, rho=rho)
        if not splitting.has_dual:
            return result
        enough = gap_tolerance(result.x.dtype, tol) if self.tol is None else tol
        exact = review.fits_to_rounding(problem, result.x, result.objective)
        return _with_gap(result, bound, dual, enough, exact)


def _left(limits: Sequence[int], result: Result) -> list[int]:
    """The iterations that each unfinished item has left for another method."""
    spent = zip(limits, result.iterations.tolist(), result.status, strict=True)
    return [(most - n) * (s in (Status.MAX_ITER, Status.STALLED)) for most, n, s in spent]


def _levelled(problem: Problem, x: Tensor) -> Tensor:
    """``x`` plus the best constant, for data that lie far from it, as temperatures in kelvin do.

    A penalty on differences would pull a gap up to such a level only by a bounded step at a time.
    """
    local = problem.linearize(x)
    image = local.jvp(torch.ones_like(x))
    slope, curvature = problem.slope(local.value), problem.curvature(local.value)
    shifted = x - per_item(ratio(dot(slope, image), dot(image, curvature * image)), x)
    shifted = clip(shifted, problem.bounds)
    return choose(problem.objective(shifted) < _FAR_LEVEL * problem.objective(x), shifted, x)


class _Ends:
    """Keeps the last state of each item, as the loop drops those that have finished."""

    def __init__(self, state: AnyState) -> None:
        self.state = state
        self._dropped: list[AnyState] = []

    def note(self, state: AnyState) -> AnyState:
        if len(state.item) < len(self.state.item):
            gone = torch.isin(self.state.item, state.item, invert=True)
            rows = gone.to(torch.uint8).topk(len(gone) - len(state.item)).indices
            self._dropped.append(self.state.select(rows))
        self.state = state
        return state

    def states(self) -> list[AnyState]:
        return [*self._dropped, self.state]


def _by_item(parts: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Values in the order of the items, from pairs of items and their values."""
    items, values = zip(*parts, strict=True)
    return values[0] if len(parts) == 1 else torch.cat(values)[torch.cat(items).argsort()]


def _gathered(states: list[AnyState], splitting: Splitting, x: Tensor) -> list[Tensor]:
    """Each item's bound, the dual point behind it, its last multipliers and its ``ρ``."""
    fits = cache(lambda: multipliers.fit_slopes(splitting, x))

    def ends(state: AnyState) -> list[tuple[Tensor, Tensor]]:
        if isinstance(state, SplitState):
            found = [state.certificate, state.dual, state.rho]
        else:
            if isinstance(state, MultiplierState):
                dual = multipliers.packed(splitting, state, fits())
            else:
                dual = splitting.pack_first(state.dual, state.x)
            found = [dual, dual, dual.new_zeros(len(dual), len(splitting.blocks))]
        bound = getattr(state, "bound", torch.zeros_like(state.objective))
        return [(state.item, values) for values in (bound, *found)]

    return [_by_item([*parts]) for parts in zip(*map(ends, states), strict=True)]


def _with_gap(result: Result, bound: Tensor, dual: Tensor, enough: float, exact: Tensor) -> Result:
    """The result with its bound. A gap of at most ``enough`` is converged in any case."""
    bound = bound.minimum(result.objective)
    gap = relative_gap(result.objective, bound).masked_fill(exact, 0)
    status, unproved = [], []
    for claim, own, lower in zip(result.status, gap.tolist(), bound.tolist(), strict=True):
        # Without a bound, the claim rests on the first-order conditions.
        unproved.append(claim is Status.CONVERGED and own > enough and lower <= 0)
        if own <= enough and enough > 0:
            claim = Status.CONVERGED
        status.append(claim)
    if all(unproved):
        return result
    gap = gap.masked_fill(torch.tensor(unproved, device=gap.device), torch.nan)
    return replace(result, status=tuple(status), lower_bound=bound, gap=gap, dual=dual)
