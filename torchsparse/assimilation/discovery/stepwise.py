"""The choice of terms: rank sets on the quadratic model of the whole library, and fit the best."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.assimilation.discovery.record import LEAST_NOISE, Equations, Guess, Setting
from torchsparse.assimilation.discovery.terms import degree_of
from torchsparse.assimilation.parameters import rough_noise
from torchsparse.assimilation.selection import threshold
from torchsparse.assimilation.small.marginal import Marginal
from torchsparse.assimilation.small.optimality import deviance
from torchsparse.assimilation.small.record import Record
from torchsparse.assimilation.small.search import Search, tilted
from torchsparse.assimilation.small.shooting import Effort, Solution, minimise, normal_equations
from torchsparse.assimilation.small.smoother import root

# What a term costs for each degree above one, beside the threshold on false finds.
_PER_DEGREE = 4.0
# The prior of the whole library lets each term be this many times the size of the derivative.
_WIDE = 30.0
# A fit from the data starts with this share of the model error that no terms at all leave.
_FIRST = 0.3
# A set is a rival if its criterion is within this of the best: a likelihood ratio of 150.
RIVAL = 10.0
# The most rounds, the sets that each fits, and the predicted loss up to which one is tried.
_ROUNDS, _TRIED, _HOPELESS = 50, 6, 1.2 * RIVAL
# The share of the costs at which a round looks for bolder sets, if none of those pays.
_BOLD = 0.4
# The search starts anew from so many rivals, which differ from its ends by more terms than this.
_RESTARTS, _NEIGHBOURING = 3, 2
# The efforts for the states from a neighbouring fit and from the data, and for the errors.
_WARM, _COLD, _ERRORS = Effort(4, 1.0), Effort(15, 1.0), Effort(6, 0.5)
# The information on the logarithm of a model error whose variance is two standard errors.
_EVIDENT = 16.0
# The share of its spread by which a variable may move in one of the first substeps, the χ² by which
# halving them may then change the fit, and the most of them.
_STRIDE, _EXACT, _SUBSTEPS = 0.4, 0.1, 64


class Trial(NamedTuple):
    """A set of terms, fitted."""

    guess: Guess
    solution: Solution
    deviance: float


def _key(guess: Guess) -> bytes:
    return guess.support.numpy().tobytes()


def _of_errors(record: Record) -> Marginal:
    return Marginal(record, record.window.unknowns.of_role("error")[None], False)


def is_random(solution: Solution) -> bool:
    """Whether the model error is evident. Minimising over the states then biases coefficients."""
    information = _of_errors(solution.record).information(solution)[0].diagonal()
    return bool(solution.record.window.unknowns.named(information)["model_error"].max() > _EVIDENT)


def _fitted(record: Equations, guess: Guess, effort: Effort, unbiased: bool = True) -> Trial:
    """At the maximum of the likelihood, if the states are found with this effort."""
    found, value = minimise(record, record.estimate(guess.states), effort), math.inf
    if found.converged:
        found = _of_errors(record).maximise(found, _ERRORS)
        if unbiased and record.count and is_random(found):
            record = replace(record, tilt=0 * record.tilt, precision=0 * record.precision)
            every = torch.ones_like(found.at.free)
            found = Marginal(record, every, True).maximise(found, _ERRORS)
        value = float((deviance(found) - record.prior(found.estimate.values)).nan_to_num(math.inf))
    return Trial(record.guess(found.estimate), found, value)


class Stepwise:
    """The search of one record. It holds every set that it has fitted, in ``trials``."""

    def __init__(self, setting: Setting) -> None:
        grid, library = setting.grid, setting.library
        y, m = grid.y, library.count
        self.trials: dict[bytes, Trial] = {}
        self._ranked: set[bytes] = set()
        degrees = torch.tensor([degree_of(term) for term in library.terms], dtype=y.dtype)
        self.least = threshold(m * len(degrees))
        self.costs = (self.least + _PER_DEGREE * (degrees - 1).relu()).expand(m, -1)

        # With no terms the smoother gives a smoothing spline, which is the first guess.
        if setting.noise is None:
            noise = rough_noise(y[None])[0].clamp(LEAST_NOISE * setting.spread, setting.spread)
        else:
            noise = setting.noise.nanmedian(0).values
        level, none = y.nanmean(0).expand_as(y), torch.zeros_like(self.costs)
        states = torch.cat([level, torch.zeros_like(y)][: library.order], 1)[None]
        empty = Guess(states, none != 0, none, setting.per_step(noise), noise)
        held = replace(setting, noise=noise) if setting.noise is None else setting
        self.spline = _fitted(held.record(empty), empty, _COLD)
        smooth = self.spline.guess

        terms = library.values(smooth.states[0, :-1], setting.known[:, 0])
        if not terms.isfinite().all():
            term = library.terms[int((~terms.isfinite()).any(0).nonzero()[0])]
            raise ValueError(f"the term {term} is not finite on the record; leave it out")
        changes, spans = smooth.states[0].diff(dim=0)[grid.spans > 0], grid.spans[grid.spans > 0]
        rates = (changes[:, -m:] / spans[:, None]).square().mean(0)
        rates = rates.maximum((setting.per_step(noise) / len(y)) ** 2 / grid.span)
        self.prior = terms.square().mean(0) / (_WIDE**2 * rates[:, None])
        stride = (changes[:, :m] / setting.spread).square().mean(0).sqrt().max()
        self.setting = replace(setting, substeps=max(1, math.ceil(stride / _STRIDE)))

    def criterion(self, trial: Trial) -> float:
        """The deviance and the costs of the terms."""
        return trial.deviance + float(self.costs[trial.guess.support].sum())

    def _from_data(self, support: Tensor, unbiased: bool = True) -> Trial:
        """The fit from zero coefficients under the wide prior, with a model error that shrinks."""
        guess = self.spline.guess
        guess = guess._replace(support=support, model_error=_FIRST * guess.model_error)
        return _fitted(self.setting.record(guess, prior=self.prior), guess, _COLD, unbiased)

    def _near(self, guess: Guess, tilt: Tensor | None = None) -> Trial:
        # The likelihood is flat in the logarithm of an error that is too small to be seen.
        least = self.setting.per_step(guess.noise) / len(self.setting.grid.y)
        guess = guess._replace(model_error=guess.model_error.maximum(least))
        return _fitted(self.setting.record(guess, tilt=tilt), guess, _WARM)

    def _tried(self, guess: Guess, tilt: Tensor | None = None) -> Trial:
        """The fit from the guess, or from the data if that is too far."""
        if (key := _key(guess)) not in self.trials:
            trial = self._near(guess, tilt)
            self.trials[key] = (
                trial if trial.deviance < math.inf else self._from_data(guess.support)
            )
        return self.trials[key]

    def _widened(self, guess: Guess, prior: Tensor | None) -> Solution:
        """The whole library about the guess, with every coefficient held."""
        record = self.setting.record(guess._replace(support=guess.support | True), prior=prior)
        estimate = record.estimate(guess.states)
        return minimise(record, estimate._replace(free=estimate.free & False), Effort(0, math.inf))

    def _proposals(self, trial: Trial, first: bool) -> tuple[Iterator[Guess], Tensor]:
        """Other sets with their predicted coefficients, best first, and the tilt of their fits.

        The tilt stands for the log-determinant, without which a model error biases the choice.
        """
        guess = trial.guess
        wide, shape = self._widened(guess, self.prior if first else None), guess.support.shape
        record, p = wide.record, shape.numel()
        free = record.widened(guess.support.view(1, p))
        if not first and is_random(trial.solution):
            slope = Marginal(record, torch.ones_like(free), True).slope(wide)
            record = tilted(wide, free, slope)[0]
        wide = replace(wide, record=record, at=wide.at._replace(free=free))
        rows = torch.eye(shape[0], dtype=torch.bool).repeat_interleave(shape[1], 1)
        gram, pull = (
            wide.smoother.gram,
            normal_equations(record, wide.at, wide.local, wide.smoother)[1],
        )
        pull = pull + gram[..., :p] @ guess.coefficients.flatten()

        def ranked(costs: Tensor, count: int, least: float) -> Iterator[Guess]:
            search = Search(free.new_zeros(0), costs.flatten(), len(record.vague), tuple(rows))
            for estimate, gain in search.proposals(wide, True)[0][:count]:
                if gain > least:
                    support = estimate.free[:, :p]
                    values = root(gram, wide.smoother.free(support)).solve(pull)[0, :p].view(shape)
                    yield guess._replace(support=support.view(shape), coefficients=values)

        # The model holds the errors at their sizes, and so underrates terms that would shrink them.
        guesses = chain(ranked(self.costs, _TRIED, -_HOPELESS), ranked(_BOLD * self.costs, 2, 0.0))
        return guesses, record.tilt[0, :p].view(shape)

    def _refined(self, trial: Trial) -> Trial:
        """The trial with as many substeps as it takes for more of them not to matter."""
        solution, before = trial.solution, self.setting.substeps
        assert isinstance(solution.record, Equations)
        coarse, nothing = solution.local.defects, torch.zeros_like(solution.record.y)
        while self.setting.substeps < _SUBSTEPS and trial.deviance < math.inf:
            finer = replace(self.setting, substeps=2 * self.setting.substeps)
            fine = replace(solution.record, setting=finer).at(*solution.at[:2], False).defects
            change = solution.smoother.reduced(fine - coarse, nothing)[0].innovations
            if not change.square().sum() > _EXACT:
                break
            self.setting, coarse = finer, fine
        if solution.record.setting.substeps == self.setting.substeps:
            return trial
        if self.setting.substeps > before:
            self.trials, self._ranked = {}, set()
        return self._tried(trial.guess)

    def descended(self, best: Trial, first: bool = False) -> tuple[Trial, bool]:
        """Change the terms until no change pays; also say whether that point was reached."""
        for _ in range(_ROUNDS):
            best = best if first else self._refined(best)
            guesses, tilt = self._proposals(best, first)
            if not first:
                self._ranked.add(_key(best.guess))
            # A start is always left, since the quadratic model is poor there.
            level = math.inf if first else self.criterion(best)
            tried = (self._tried(guess, tilt) for guess in guesses)
            better = next((trial for trial in tried if self.criterion(trial) < level), None)
            if better is None and not first:
                return best, True
            best, first = better or self._tried(self.spline.guess), False
        return best, False

    @cached_property
    def whole(self) -> Trial:
        """The fit with every term."""
        return self._from_data(~self.spline.guess.support, unbiased=False)

    def run(self) -> tuple[Trial, bool]:
        """The best end of searches from all the terms, from none, and from distant rivals."""
        ends = [self.descended(self.whole, True), self.descended(self.spline, True)]
        self._tried(self.spline.guess)
        for _ in range(_RESTARTS):
            level = min(self.criterion(end) for end, _ in ends)
            for trial in sorted(self.trials.values(), key=self.criterion):
                distance = min((trial.guess.support ^ end.guess.support).sum() for end, _ in ends)
                near = self.criterion(trial) < level + _HOPELESS * (distance > _NEIGHBOURING)
                if near and _key(trial.guess) not in self._ranked:
                    ends.append(self.descended(trial))
                    break
        best, ended = min(ends, key=lambda end: self.criterion(end[0]))
        # Finer substeps have voided the trials before them.
        return (best, ended) if self.trials.get(_key(best.guess)) is best else self.descended(best)
