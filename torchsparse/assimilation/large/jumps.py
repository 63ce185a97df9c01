"""A sparse part of the model error: shocks, leaks and sources, with their time and place.

The criterion is the objective plus ``z²`` for each jump. On a given support the jumps are free, so
the model error there counts as missing. The support is found by stepwise selection, with the
statistics that de Jong and Penzer (1998) derive from a smoother.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation import selection
from torchsparse.assimilation.first_guess import Climate
from torchsparse.assimilation.large.weak import (
    STAGE,
    inflations,
    solve_roughly,
    whitened_size,
)
from torchsparse.assimilation.window import Window
from torchsparse.core.numerics.batch import choose, ratio, standard_normal

# The search ends at this share of the resolution. Below it the statistics would change little,
# and cancellation would spoil them.
_FINEST = 0.01
# A candidate this much weaker than the best may be its echo, and waits for the next round.
_ECHO = 0.5
# Rounds of one stage. Each adds or drops some jumps.
_ROUNDS = 60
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
    """``z²``, the cost of a jump."""
    jumps = 0 if window.jumps is None else len(window.steps) * int(window.jumps.sum())
    return selection.threshold(jumps)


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
        # Most candidates are no jumps, so their scores show the spread. Where this understates it,
        # a candidate is let in too easily and then dropped more easily still.
        rank = round(_QUANTILE * score.shape[2])
        usual = score.square().topk(rank, largest=False, sorted=False).values.amax(2, True)
        score_variance = usual / _QUANTILE_VALUE
        jump_variance = ratio(torch.ones_like(usual), score_variance, torch.inf)
        present = ratio(errors.flatten(2).square(), jump_variance)
        gain = present.where(support, ratio(score.square(), score_variance)).nan_to_num(0.0)
        return Evidence(result.x, result.objective, support, gain)

    def _additions(self, found: Evidence, barred: Tensor) -> Tensor:
        """The best candidate of each time, if it pays its cost and is no echo of a better one."""
        assert self.window.jumps is not None
        best, index = (found.gain * (self.window.jumps & ~(found.support | barred))).max(2)
        # Among so many places, strong candidates at different places are different jumps.
        rival = (index[:, :, None] == index[:, None]) & (best[:, :, None] < best[:, None])
        chosen = ~rival.any(2) & (best > self.cost[:, 0])
        chosen &= best >= _ECHO**2 * best.amax(1, keepdim=True)
        return torch.zeros_like(found.support).scatter(2, index[..., None], chosen[..., None])

    def select(self, found: Evidence) -> tuple[Evidence, Tensor]:
        """Add and drop jumps until none pays; also say which items were still changing."""
        barred = torch.zeros_like(found.support)
        for _ in range(_ROUNDS):
            dropped = found.support & (found.gain < self.cost)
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
    stages = [*inflations(first, STAGE**2), 1.0]
    searched = [stage for stage in stages if stage >= _FINEST * first / STAGE**0.5] or stages[:1]
    later = stages[len(searched) : -1]
    searched = searched[-2:]  # conjugate gradients are slowest where the model error is large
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
