"""A sparse part of the model error: shocks, leaks and sources, with their time and place.

The criterion is the objective plus ``z²`` for each jump. On a given support the jumps are free, so
the model error there counts as missing. The support is found by stepwise selection, with the
statistics that de Jong and Penzer (1998) derive from a smoother.
"""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.first_guess import Climate
from torchsparse.assimilation.weak import (
    STAGE,
    inflations,
    linear_solver,
    solve_roughly,
    whitened_size,
)
from torchsparse.assimilation.window import Window
from torchsparse.core.numerics.batch import choose, ratio, standard_normal
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.tridiagonal import TridiagonalModel

# The chance of any false jump in a window.
_FALSE_ALARM = 0.01
# The search ends at this share of the resolution. Below it the statistics would change little,
# and cancellation would spoil them.
_FINEST = 0.01
# A candidate this much weaker than the best may be its echo, and waits for the next round.
_ECHO = 0.5
# Rounds of one stage. Each adds a jump to every stretch between those that it has, or drops one.
_ROUNDS = 60
# The share of a score's variance without data below which no observation bears on the jump.
_UNSEEN = 1e-9
# Gains that differ by less are a tie, as across times without data, and the jump stays put.
_TIE = 1e-3
# The quantile of the squared scores that shows their spread, and that of a squared standard normal
# variable. A high one reflects the best observed places, where false candidates come from.
_QUANTILE, _QUANTILE_VALUE = 0.99, 6.635


class Evidence(NamedTuple):
    """A fit on a support. The other fields are ``(batch, times - 1, n)``."""

    x: Tensor
    objective: Tensor
    support: Tensor
    gain: Tensor  # the fall of the objective that each jump brings, or would bring


def threshold(window: Window) -> float:
    """``z²``, the cost of a jump: Bonferroni's bound on false alarms among all the candidates."""
    count = max(1, len(window.steps) * window.layout.size)
    return NormalDist().inv_cdf(_FALSE_ALARM / (2 * count)) ** 2


def sizes(window: Window, x: Tensor, support: Tensor) -> Tensor:
    """The jumps: each model error on the support, less what its Gaussian part is expected to be."""
    term = window.weak(1.0, support).terms[0]
    errors = term.operator(x)
    factor = term.factor(errors)
    assert factor is not None
    assert window.model_error is not None
    expected = window.model_error(factor.whiten_adjoint(term.whitened(errors, factor)))
    return (errors - expected).where(support, 0.0)


class Search:
    """Selects the jumps of a window while the Gaussian model error is tightened."""

    def __init__(self, window: Window) -> None:
        self.window, self.inflation = window, 1.0
        self.cost = torch.full_like(window.y.flatten(1)[:, :1, None], threshold(window))

    def shaped(self, values: Tensor) -> Tensor:
        """``(batch, times - 1, n)`` as states."""
        return values.unflatten(2, self.window.state_shape)

    def fit(self, x: Tensor, support: Tensor) -> Evidence:
        """Solve on a support, and weigh every possible jump there."""
        problem = self.window.weak(self.inflation, self.shaped(support)).frozen()
        result = solve_roughly(self.window, problem, x)
        term = problem.terms[0]
        errors = term.operator(result.x)
        factor = term.factor(errors)
        assert factor is not None
        score = factor.whiten_adjoint(term.whitened(errors, factor)).flatten(2)
        if self.window.dense:
            score_variance, jump_variance = self._variances(problem, result.x)
        else:
            # Most candidates are no jumps, so their scores show the spread. Where this understates
            # it, a candidate is let in too easily and then dropped more easily still.
            rank = round(_QUANTILE * score.shape[2])
            usual = score.square().topk(rank, largest=False, sorted=False).values.amax(2, True)
            score_variance = usual / _QUANTILE_VALUE
            jump_variance = ratio(torch.ones_like(usual), score_variance, torch.inf)
        present = ratio(errors.flatten(2).square(), jump_variance)
        gain = present.where(support, ratio(score.square(), score_variance)).nan_to_num(0.0)
        return Evidence(result.x, result.objective, support, gain)

    def _variances(self, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
        """Of each score where there is no jump, and of each jump's estimate, as the term scales."""
        layout, term = self.window.layout, problem.terms[0]
        model = linear_solver(self.window).model(problem, x)
        assert isinstance(model, TridiagonalModel)
        own, across, border = model.factor(model.least_damping * model.diagonal()).inverse()
        # The covariance of each frame, and of the next state with it, give that of the errors.
        mixed = border[:, : layout.times * layout.size].unflatten(1, (layout.times, layout.size))
        corner = border[:, None, layout.times * layout.size :].expand(-1, layout.times, -1, -1)
        frames = torch.cat([torch.cat([own, mixed], 3), torch.cat([mixed.mT, corner], 3)], 2)
        steps = self.window.model_errors().linearize(x).steps.matrices[:, :, : layout.size]
        cross = torch.cat([across, mixed[:, 1:]], 3) @ steps.mT
        errors = own[:, 1:] - cross - cross.mT + steps @ frames[:, :-1] @ steps.mT
        errors = 2 * errors / self.inflation**2

        like = self.shaped(errors[..., 0])
        basis = torch.eye(layout.size, dtype=x.dtype, device=x.device)[:, None, None]
        basis = basis.unflatten(3, layout.state_shape).expand(-1, *like.shape)
        seen, whole = term.factor(like), self.window.model_error
        assert seen is not None
        assert whole is not None
        precision = seen.whiten_adjoint(seen.whiten(basis)).flatten(3).movedim(0, -1)
        prior = precision.diagonal(dim1=2, dim2=3)
        scores = prior - ((precision @ errors) * precision).sum(3)
        gaussian = whole.factor(like).color(basis).flatten(3).square().sum(0)
        return scores * (scores > _UNSEEN * prior), errors.diagonal(dim1=2, dim2=3) + gaussian

    def _additions(self, found: Evidence, barred: Tensor) -> Tensor:
        """The best candidate between each two times that have jumps, if it pays its cost."""
        gain = found.gain * ~(found.support | barred)
        best, index = gain.max(2)
        if not self.window.dense:
            # Among so many places, strong candidates at different places are different jumps.
            rival = (index[:, :, None] == index[:, None]) & (best[:, :, None] < best[:, None])
            return self._paying(found, best, index, ~rival.any(2))
        stretch = found.support.any(2).cumsum(1)
        leading = torch.zeros_like(pad(best, (0, 1))).scatter_reduce(1, stretch, best, "amax")
        tied = best == leading.gather(1, stretch)
        # Times without data between them tie; the last stands for all.
        chosen = tied & ~pad(tied[:, 1:] & (stretch.diff() == 0), (0, 1))
        return self._paying(found, best, index, chosen)

    def _paying(self, found: Evidence, best: Tensor, index: Tensor, chosen: Tensor) -> Tensor:
        chosen = chosen & (best > self.cost[:, 0]) & (best >= _ECHO**2 * best.amax(1, keepdim=True))
        return torch.zeros_like(found.support).scatter(2, index[..., None], chosen[..., None])

    def _removals(self, found: Evidence) -> Tensor:
        """The jumps that do not pay their cost; of a small state's, which interact, the weakest."""
        if not self.window.dense:
            return found.support & (found.gain < self.cost)
        gain = found.gain.where(found.support, torch.inf).flatten(1)
        least, index = gain.min(1, keepdim=True)
        weakest = torch.zeros_like(gain, dtype=torch.bool).scatter(
            1, index, least < self.cost[:, 0]
        )
        return weakest.view_as(found.support)

    def select(self, found: Evidence) -> tuple[Evidence, Tensor]:
        """Add and drop jumps until none pays; also say which items were still changing."""
        barred = torch.zeros_like(found.support)
        for _ in range(_ROUNDS):
            dropped = self._removals(found)
            change = dropped | self._additions(found, barred) & ~dropped.any((1, 2), keepdim=True)
            if not change.any():
                break
            found, barred = self.fit(found.x, found.support ^ change), barred | dropped
        return found, change.any((1, 2))

    def relocate(self, found: Evidence) -> Evidence:
        """Move each jump to a neighbouring time while that fits better.

        With both in the fit, the one whose loss would cost more is the better single jump.
        """
        for shift in (1, -1):
            moving = found.support
            for _ in range(_ROUNDS):
                beside = _shifted(moving, shift) & ~found.support
                if not beside.any():
                    break
                both = self.fit(found.x, found.support | beside)
                moving = beside & (both.gain > _shifted(both.gain, shift) + _TIE)
                if moving.any():
                    moved = self.fit(both.x, found.support & ~_shifted(moving, -shift) | moving)
                    better = moved.objective < found.objective
                    found = Evidence(
                        *(choose(better, a, b) for a, b in zip(moved, found, strict=True))
                    )
                    moving = moving & better[:, None, None]
        return found

    def recalibrate(self, found: Evidence) -> None:
        """Raise the cost of a jump by as much as the misfit shows the noise to be understated."""
        freedom = self.window.freedom(found.support)
        self.cost = threshold(self.window) * (found.objective / freedom).clamp(min=1)[:, None, None]


def _shifted(values: Tensor, shift: int) -> Tensor:
    return pad(values, (0, 0, shift, -shift))


def find_jumps(window: Window, x: Tensor, found: Climate) -> tuple[Tensor, Tensor, Tensor]:
    """The states, the support of the jumps, and which items' search was cut short."""
    search, like = Search(window), found.states[:, 1:]
    resolved = found.resolution * standard_normal(like[:1], torch.Generator().manual_seed(0)).sign()
    first = whitened_size(window, search.shaped(resolved))
    stages = [*inflations(first, STAGE if window.dense and not found.linear else STAGE**2), 1.0]
    searched = [stage for stage in stages if stage >= _FINEST * first / STAGE**0.5] or stages[:1]
    later = stages[len(searched) : -1]
    if not window.dense:  # conjugate gradients are slowest where the model error is large
        searched = searched[-2:]
    support = torch.zeros_like(like, dtype=torch.bool)
    for search.inflation in searched:
        evidence, _ = search.select(search.fit(x, support))
        search.recalibrate(evidence)
        x, support = evidence.x, evidence.support
    evidence, changing = search.select(search.relocate(evidence))
    x, support = evidence.x, search.shaped(evidence.support)
    for inflation in later:
        x = solve_roughly(window, window.weak(inflation, support), x).x
    return x, support, changing
