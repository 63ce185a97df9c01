"""The whole discovery of one set of equations: search, judge the library, and conclude."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch.nn.functional import pad

from torchsparse.assimilation.analysis import Fit
from torchsparse.assimilation.discovery.adequacy import bad_readings, unexplained
from torchsparse.assimilation.discovery.record import Setting
from torchsparse.assimilation.discovery.result import Posterior, Rival, as_equations
from torchsparse.assimilation.discovery.stepwise import RIVAL, Stepwise, is_random
from torchsparse.assimilation.small.fitting import Fitter
from torchsparse.assimilation.small.results import concluded
from torchsparse.core.result import Status

# The most iterations of the last fit, and its tolerance in standard errors.
_MAX_ITER, _TOL = 30, 0.05
# The most times that bad readings are left out, and the whole library is fitted again.
_PASSES = 4


class Found(NamedTuple):
    """The fit on the nodes."""

    fit: Fit
    posterior: Posterior
    rivals: list[Rival]
    explained: bool


class _Fitter(Fitter):
    twice_differentiable = True


def find(setting: Setting) -> Found:
    """The equations of a setting."""
    search = Stepwise(setting)
    for _ in range(_PASSES):
        flexible = search.whole if search.whole.deviance < math.inf else search.spline
        bad, grid = bad_readings(flexible.solution), search.setting.grid
        if not bad.any():
            break
        search = Stepwise(replace(setting, grid=replace(grid, y=grid.y.masked_fill(bad, math.nan))))
    best, ended = search.run()

    # A term that explains less than the library misses may only stand in for what is missing.
    missed = unexplained(search.setting, best.solution)
    implausible = _Fitter(best.solution.record, None, 0, None).doubts(best.solution)[0]
    factor = 1 + missed[:, None] / search.least
    if missed.any():
        search.costs = search.costs * factor
        best, ended = search.descended(min([best, *search.trials.values()], key=search.criterion))

    record = search.setting.record(best.guess)
    estimate = record.estimate(best.guess.states)
    fitter = _Fitter(record, None, _MAX_ITER, _TOL)
    last = fitter.finished(estimate)
    # The average information misses how an evident model error trades against the coefficients.
    fit, piece = concluded(fitter, last, observed=is_random(last))

    explained = not (missed.any() or implausible)
    status = last.status[0] if ended else Status.MAX_ITER
    status = Status.STALLED if status is Status.CONVERGED and not explained else status
    support, errors = best.guess.support, fit.values.shape[1] - record.count
    widening = pad(factor.sqrt().expand_as(support)[support], (0, errors), value=1.0)
    posterior = Posterior(
        piece, setting.grid.nodes, pad(support.flatten(), (0, errors), value=True), widening
    )
    excess = [(search.criterion(t) - search.criterion(best), t) for t in search.trials.values()]
    rivals = [
        Rival(as_equations(setting.library.terms, trial.guess.coefficients), worse)
        for worse, trial in sorted(excess, key=lambda pair: pair[0])
        if worse <= RIVAL and not trial.guess.support.equal(best.guess.support)
    ]
    outliers = setting.grid.y.isfinite() & ~record.seen
    return Found(replace(fit, status=(status,), outliers=outliers), posterior, rivals, explained)
