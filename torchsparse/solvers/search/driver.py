"""The one search: a proposal gives a start, the local solver polishes it, the objective decides."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, per_item, real_size
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status
from torchsparse.penalties import Sparsity
from torchsparse.solvers.base import Solver
from torchsparse.solvers.convex.duality import has_convex_fit
from torchsparse.solvers.greedy.cosamp import CoSaMP
from torchsparse.solvers.newton.linear_solvers import rows_of
from torchsparse.solvers.search import curvature, doubt, propagation, swaps
from torchsparse.solvers.search.batches import batches, divisible, proposed
from torchsparse.solvers.search.starts import random_starts
from torchsparse.solvers.verdict import gap_tolerance, joined

# Beyond so many entries in one item's Jacobian a problem is large, and gets no propagation.
_JACOBIAN_ENTRIES = 2**20
# The local solver's batches are this many times longer than those of the proposals.
_SOLVER_SHARE = 8
# The most entries of the shortlist's columns, and the longest shortlist, for swaps. A large
# problem gets them only if it has no more unknowns than that.
_COLUMN_ENTRIES, _SHORTLIST = 2**22, 512
# Each round of swaps has a new model and a new shortlist.
_SWAP_ROUNDS = 10
# A pursuit that has not found a support after so many iterations seldom does.
_PURSUIT = CoSaMP(max_iter=25)
# Under another penalty than ``Sparsity``, it takes one entry for so many data.
_DATA_PER_ENTRY = 10
# Propagation ends for a dense answer once so many of its starts have gained nothing.
_IN_VAIN = 2


class Search:
    """The best result so far for each item of a posed problem, from the local solver's first."""

    def __init__(self, problem: Problem, solver: Solver, start: Tensor, result: Result) -> None:
        self._stated, self._solver, self._start, self.result = problem, solver, start, result
        self._tol = solver.tolerance(start.dtype)
        jacobian = real_size(start) * real_size(problem.y)
        self._large = jacobian > _JACOBIAN_ENTRIES
        self._solver_room = min(jacobian, _JACOBIAN_ENTRIES) // _SOLVER_SHARE

    @cached_property
    def problem(self) -> Problem:
        """The problem, able to select items if it can be."""
        return divisible(self._stated, self.result.x)

    @cached_property
    def _negligible(self) -> Tensor:
        """An objective, or a change of one, that the solver's tolerance cannot tell from zero."""
        at_zero = self._stated.data_cost(torch.zeros_like(self._stated.target))
        return self._tol**2 * at_zero.abs().nan_to_num(0.0, 0.0)

    @property
    def _inexact(self) -> Tensor:
        return ~(self.result.objective.abs() <= self._negligible)

    def _lowered(self, objective: Tensor, negligible: Tensor) -> Tensor:
        """A clearly lower objective, so that rounding does not choose between equal minima."""
        margin = gap_tolerance(objective.dtype, self._tol) * objective.abs() + negligible
        return (objective - margin).nan_to_num(torch.inf, torch.inf)

    def polish(self, starts: Tensor) -> Tensor:
        """Solve from ``(count, batch, *shape)`` starts, and tell which items have improved."""
        x, wanted = self.result.x, starts.flatten(2).isfinite().all(2)
        improved = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        if not wanted.any():
            return improved
        levels = self._lowered(self.result.objective, self._negligible).tolist()
        for part, copies, items in batches(self.problem, x, wanted, self._solver_room):
            valid = wanted[copies, items]
            found = self._solver.run(part, choose(valid, starts[copies, items], x[items]))
            values = found.objective.where(valid, torch.nan).tolist()
            lowered, winners = self._lowered(found.objective, self._negligible[items]).tolist(), {}
            for row, item in enumerate(items.tolist()):
                if values[row] < levels[item]:
                    winners[item], levels[item] = row, lowered[row]
            if winners:
                self.result = _continued(self.result, found, winners)
                improved[list(winners)] = True
        return improved

    def _pursued(self, starts: Tensor) -> Tensor:
        """Under a sparse penalty, the best of CoSaMP's answers from rough starts.

        It exchanges many entries at a time, where the local solvers stay near a rough start.
        """
        problem, x, wanted = self._stated, self.result.x, starts.flatten(2).isfinite().all(2)
        counted, k = isinstance(problem.penalty, Sparsity), problem.y[0].numel() // _DATA_PER_ENTRY
        helps = counted or (curvature.favours_zeros(problem) and 0 < k < x[0].numel() // 2)
        fits = counted or k * (real_size(x) + real_size(problem.y)) <= _COLUMN_ENTRIES
        refused = problem.penalized_terms or clip(0 * x, problem.bounds).any()
        if refused or not (helps and fits and wanted.any()):
            return starts
        found, values = torch.full_like(starts, torch.nan), x.real.new_zeros(wanted.shape)
        for part, copies, items in batches(self.problem, x, wanted, self._solver_room):
            start = choose(wanted[copies, items], starts[copies, items], x[items])
            greedy = part if counted else part.variant(penalty=Sparsity(k))
            found[copies, items] = point = _PURSUIT.run(greedy, start, certify=False).x
            values[copies, items] = part.objective(point)
        found[~wanted], values = torch.nan, values.nan_to_num(torch.inf).where(wanted, torch.inf)
        # The first of those that are equally good, so that rounding does not choose.
        best = (self._lowered(values, self._negligible) <= values.amin(0)).to(torch.uint8).argmax(0)
        return found[best, torch.arange(len(x), device=x.device)][None]

    def _propose(
        self, wanted: Tensor, proposal: Callable[[Problem, Tensor], Tensor], room: int
    ) -> Tensor:
        """The starts proposed from the best points of the items ``wanted``; NaN for the others."""
        x = self.result.x
        if not wanted.any():
            return x[None][:0]
        return proposed(lambda part, i: proposal(part, x[i]), self.problem, x, wanted, room)

    def run(self, starts: Tensor | int, seed: int) -> Result:
        """The result after all proposals. ``starts`` are further ones, or how many to draw."""
        self.leave_stationary_start()
        self.swap(torch.ones_like(self.result.objective, dtype=torch.bool))
        self.swap(self.propagate())
        if isinstance(starts, Tensor):
            self.swap(self.polish(starts))
        elif starts:
            drawn = random_starts(self._stated, self._start, self.result.x, starts, seed)
            self.swap(self.polish(self._pursued(drawn)))
        return self.result

    def leave_stationary_start(self) -> None:
        """Follow negative curvature where the start gave the solver no slope."""
        problem, x, first = self._stated, self.result.x, self.result.history[:, 0]
        if has_convex_fit(problem.variant(terms=tuple(problem.smooth_terms), penalty=None)):
            return
        unmoved = ~(self.result.objective < first - self._tol * first.abs())
        # One part may be stuck while others move. A large flat problem is spared that gradient.
        partly = bool(problem.space) or not self._large
        entries = doubt.stationary_entries(problem, self._start, x, unmoved, partly)
        if entries.any() and (entries := entries & per_item(self._inexact, x)).any():
            self.polish(self._pursued(curvature.escapes(self.problem, x, entries)))

    def swap(self, wanted: Tensor) -> None:
        """Exchange entries of the support under ``Sparsity``, while that lowers the objective."""
        problem, x = self._stated, self.result.x
        if not isinstance(problem.penalty, Sparsity) or (problem.space and problem.space.paired):
            return
        size = swaps.shortlist_size(problem, x)
        room = size * (real_size(x) + real_size(problem.y))
        longest = real_size(x) if self._large else size
        if longest > _SHORTLIST or room > _COLUMN_ENTRIES or size <= problem.penalty.k:
            return
        for _ in range(_SWAP_ROUNDS):
            wanted = self.polish(self._propose(wanted & self._inexact, swaps.swapped, room))
            if not wanted.any() or (problem.quadratic and size == x[0].numel()):
                break

    def propagate(self) -> Tensor:
        """Try expectation propagation where a sparse answer is in doubt; tell where it gained."""
        problem, x = self._stated, self.result.x
        improved = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        sparse = not problem.regularizer.convex and curvature.favours_zeros(problem)
        if not sparse or problem.penalized_terms or self._large:
            return improved
        room = real_size(x) * rows_of(problem, x)
        wanted = doubt.observations(problem) < real_size(x)
        if room > _JACOBIAN_ENTRIES or not wanted.any():
            return improved
        in_vain = torch.zeros_like(wanted, dtype=torch.long)
        for attempt in range(len(propagation.ATTEMPTS)):
            x = self.result.x
            dense = doubt.is_dense(problem, x)
            wanted = wanted & (dense | self._inexact)
            if (wanted & ~dense).any():
                wanted = wanted & (dense | doubt.is_weak(problem, choose(dense, 0 * x, x)))
            if not wanted.any():
                break
            starts = self._propose(wanted, partial(propagation.propagated, attempt=attempt), room)
            gained, settled = self.polish(starts), starts[0].flatten(1).isfinite().all(1)
            improved, in_vain = improved | gained, in_vain + (settled & ~gained)
            wanted &= ~settled | (doubt.is_dense(problem, self.result.x) & (in_vain < _IN_VAIN))
        return improved


def _continued(first: Result, found: Result, winners: dict[int, int]) -> Result:
    """``first``, continued by the row ``winners[item]``. The jump to it counts as an iteration."""
    rows = [winners.get(item, 0) for item in range(len(first.x))]
    won = first.iterations.new_tensor([item in winners for item in range(len(rows))])
    fields = {name: v[rows] for name, v in vars(found).items() if isinstance(v, Tensor)}
    fields["iterations"] = (fields["iterations"] + 1) * won
    fields["history"] = torch.cat([fields["history"][:, :1], fields["history"]], 1)
    status: tuple[Status, ...] = tuple(found.status[row] for row in rows)
    return joined(first, replace(found, status=status, **fields))
