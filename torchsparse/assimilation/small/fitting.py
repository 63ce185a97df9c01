"""The whole fit of a record: first guesses, the search, and the marginal likelihood in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.assimilation.analysis import is_implausible, is_patterned
from torchsparse.assimilation.small.marginal import Marginal, chosen
from torchsparse.assimilation.small.optimality import deviance
from torchsparse.assimilation.small.record import Estimate, Record
from torchsparse.assimilation.small.search import Search, tilted
from torchsparse.assimilation.small.shooting import (
    ROUGH,
    SLACKS,
    Effort,
    Solution,
    minimise,
    slacks,
    tightened,
)
from torchsparse.assimilation.small.smoother import root
from torchsparse.core.derivatives.linearization import has_foreign_backward
from torchsparse.core.result import Status

# The default tolerances, in standard errors: for the states, and for the marginal likelihood.
_TOL, _OUTER_TOL = 1e-5, 1e-3
# The most parameters of the model for which the states are integrated out.
_MOST_OUTER = 256
# Turns of the search and the likelihood, and the effort of the latter while the choice changes.
_TURNS, _INTERIM = 10, Effort(20, 0.1)
# The share of the given model error that stands for none.
_NO_ERROR = 1e-4
# Fits whose criteria differ by less are the same.
_SAME = 1e-3


@dataclass(frozen=True, eq=False)
class Fitter:
    """How a record is fitted. It has one item if there is a ``search``."""

    record: Record
    search: Search | None
    max_iter: int
    tol: float | None

    @property
    def wants_marginal(self) -> bool:
        """Whether the model's parameters would be biased by minimising over the states."""
        record = self.record
        random = bool(record.errors.any()) or record.window.loss is not None
        return bool(record.count) and random and not record.linear

    @cached_property
    def twice_differentiable(self) -> bool:
        """Whether autograd gives the model's second derivatives, as far as a short test shows."""
        record = self.record.part(0, min(2, self.record.y.shape[1]))
        with torch.enable_grad():
            states = (
                torch.ones(*record.y.shape[:2], record.first.shape[1]).to(record.y).requires_grad_()
            )
            local = record.at(states, record.start, jacobians=False)
            value = local.defects.square().sum() + local.residuals.square().sum()
            try:
                torch.autograd.grad(value, states, create_graph=True)
            except RuntimeError:
                return False
        return not has_foreign_backward(value)

    @cached_property
    def joint(self) -> bool:
        """Whether the model's parameters are minimised over together with the states."""
        return not (
            self.wants_marginal and self.record.count <= _MOST_OUTER and self.twice_differentiable
        )

    def marginal(self, free: Tensor) -> Marginal | None:
        """The likelihood in those of the ``free`` values that need it."""
        outer = free & ~(self.record.window.unknowns.of_role("model") & self.joint)
        if not outer.any():
            return None
        return Marginal(self.record, outer, not self.record.linear and self.twice_differentiable)

    def finished(self, estimate: Estimate, near: Solution | None = None) -> Solution:
        """The solution to the full tolerance, with the choices of the estimate."""
        effort, marginal = Effort(self.max_iter, self.tol or _TOL), self.marginal(estimate.free)
        if near is None or marginal is None:
            free = estimate.free if marginal is None else estimate.free & ~marginal.outer
            local = None if near is None else near.local
            near = minimise(
                self.record,
                estimate._replace(free=free),
                ROUGH if marginal else effort,
                local=local,
            )
        if marginal is None:
            return near
        found = marginal.maximise(near, effort._replace(tol=self.tol or _OUTER_TOL))
        return replace(found, at=found.at._replace(free=estimate.free))

    def _searched(self, estimate: Estimate, calibrated: bool) -> tuple[Solution, bool]:
        """The search, from a model error that lets the states follow the data to the given one."""
        assert self.search is not None
        record, local = self.record, self.record.at(*estimate[:2])
        stages = slacks(record, estimate, local._replace(defects=local.defects + record.resolution))
        for slack in [s for s in stages if s in SLACKS[:3:2]] if record.linear else stages:
            found = minimise(record, estimate, ROUGH, slack, local)
            if slack >= SLACKS[4]:
                found, _ = self.search.run(found, slack, calibrated)
            estimate, local = found.at, found.local
        return self.search.run(
            minimise(record, estimate, Effort(self.max_iter, 0.1), local=local), 0.0, calibrated
        )

    def _alternated(self, solution: Solution, free: Tensor) -> tuple[Solution, bool]:
        """The likelihood and the search in turn, until the choice stands."""
        assert self.search is not None
        calibrated = self.record.owners("noise") is not None
        for _ in range(_TURNS):
            marginal = self.marginal(free)
            assert marginal is not None
            solution = marginal.maximise(solution, _INTERIM)
            record, estimate = self.record, solution.at._replace(free=free)
            if not self.joint:
                everything = Marginal(record, torch.ones_like(free), True)
                record, estimate = tilted(solution, free, everything.slope(solution))
            start = minimise(record, estimate, ROUGH, local=solution.local)
            found, ended = self.search.run(start, 0.0, calibrated)
            if found is start:
                return replace(solution, at=estimate), ended
            solution, free = replace(found, record=self.record), found.at.free
        return solution, False

    def criterion(self, solution: Solution) -> Tensor:
        """What decides between fits: the deviance at the shocks' best sizes, plus their costs."""
        if self.marginal(solution.at.free) is None:
            value = solution.objective
        else:
            smoother, value = solution.smoother, deviance(solution)
            index = torch.arange(smoother.gram.shape[1]) - self.record.count
            kept = (index >= 0) & (index < len(self.record.vague)) | (
                index >= len(solution.at.places)
            )
            value = (
                value
                - smoother.integrated.log_determinant
                + root(smoother.gram, kept.expand(len(value), -1))[2]
            )
        return value.nan_to_num(torch.inf) + (
            0 if self.search is None else self.search.price(solution.estimate)
        )

    def attempt(self, states: Tensor) -> Solution:
        """The fit from one first guess."""
        record = self.record
        estimate = record.estimate(states)
        estimate = estimate._replace(values=estimate.values.clamp(*record.window.unknowns.limits))
        marginal = self.marginal(estimate.free)
        if self.search is None:
            if marginal is None:
                return tightened(record, estimate, Effort(self.max_iter, self.tol or _TOL))
            return self.finished(estimate, tightened(record, estimate, ROUGH))
        if marginal is None:
            ends = [self._searched(estimate, False)]
        else:
            # One start has no jumps. In the other they come first, before a model error hides them.
            ends = [self._alternated(tightened(record, estimate, ROUGH), estimate.free)]
            values, owners = estimate.values.clone(), record.owners("model_error")
            if owners is not None:
                values[:, owners] *= _NO_ERROR
            found, _ = self._searched(estimate._replace(values=values), False)
            given = found.estimate.values.where(values == estimate.values, estimate.values)
            found = minimise(record, found.estimate._replace(values=given), ROUGH)
            ends.append(self._alternated(found, found.at.free))
        best, ended = min(ends, key=lambda end: float(self.criterion(end[0])))
        found = self.finished(best.at, best)
        return (
            found
            if ended or found.status != (Status.CONVERGED,)
            else replace(found, status=(Status.MAX_ITER,))
        )

    def doubts(self, solution: Solution) -> tuple[Tensor, Tensor]:
        """Whether the misfit is too large, and whether estimated errors leave a pattern."""
        record, local = self.record, solution.local
        costs, value = solution.scores.square() * local.variances, solution.objective
        if record.window.loss is not None:  # whose tails may be heavy, so no stretch is tested
            costs, value = 0 * costs, solution.squares
        freedom, counts = record.freedom(solution.at), record.seen.sum(2)
        implausible = is_implausible(value, freedom, costs.sum(2), counts)
        patterned = torch.zeros_like(implausible)
        if record.window.loss is not None or record.window.unknowns.of_role("error").any():
            patterned = is_patterned(
                solution.step.response.innovations[..., : record.y.shape[2]], record.seen
            )
        return implausible, patterned

    def best(self, guess: Callable[[int], Tensor], count: int) -> Solution:
        """The best fit from as many first guesses as it takes to find a plausible one."""
        best, doubted = None, torch.ones(len(self.record.y), dtype=torch.bool)
        for index in range(count):
            found, same = self.attempt(guess(index)), False
            if best is not None:
                new, old = self.criterion(found), self.criterion(best)
                same = bool(new.isfinite().all()) and new.allclose(old, atol=_SAME)
                better = doubted & (new < old - _SAME)
                if not better.all():
                    found = (
                        self.finished(chosen(better, found.estimate, best.estimate))
                        if better.any()
                        else best
                    )
            best = found
            if index == count - 1:
                break
            doubted = (
                ~best.converged
                | torch.stack(self.doubts(best)).any(0)
                | (self.record.window.loss is not None)
            )
            # If two first guesses agree, the stated errors are more likely at fault.
            if same or not doubted.any():
                break
        assert best is not None
        return best


def candidates(record: Record) -> Search | None:
    """The search that a record of one item asks for, if any."""
    window, (_, times, _), n = record.window, record.y.shape, record.first.shape[1]
    jumps = torch.zeros(times, n, dtype=torch.bool)
    if window.jumps is not None:
        jumps[1:] = window.jumps
    costs = []
    for part in window.unknowns.parts.values():
        ones = record.y.new_ones(1, *(part.shape or (1,)))
        costs.append(
            torch.nan
            if part.penalty is None
            else part.penalty.elementwise(ones).detach().reshape(part.shape)
        )
    allowed = torch.cat([jumps, record.seen[0] & window.outliers], 1).flatten()
    search = Search(allowed, window.unknowns.flat(costs)[: record.count], len(record.vague))
    return search if allowed.any() or search.costs.isfinite().any() else None
