"""The analysis of a window of small states, with its error bars and its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.assimilation import first_guess
from torchsparse.assimilation.analysis import Fit, with_graph
from torchsparse.assimilation.small.fitting import Fitter, candidates
from torchsparse.assimilation.small.marginal import Marginal
from torchsparse.assimilation.small.optimality import Conditions, deviance, deviance_graph
from torchsparse.assimilation.small.posterior import Piece, Smoothed
from torchsparse.assimilation.small.record import Estimate, Record
from torchsparse.assimilation.small.shooting import ROUGH, Solution, minimise
from torchsparse.assimilation.small.smoother import Root, root
from torchsparse.assimilation.window import Window
from torchsparse.core.derivatives.linear_map import refusing
from torchsparse.core.runtime import notices
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.core.trial import solving, trial_points

# Up to this many values, their covariance is the inverse of the observed information. Beyond it,
# and for the sizes of errors alone, the average information spares two solves for each.
_MOST_OBSERVED = 32


def prepared(window: Window, start: Tensor | None) -> tuple[Record, Callable[[int], Tensor], int]:
    """The record, a function that gives its first guesses by number, and how many there are."""
    with solving():
        found = first_guess.climate(window, start)
    record = Record.of(window, found.resolution, found.linear and window.loss is None)
    makers: list[Callable[[], Tensor]] = [lambda: found.states]
    if start is None and window.steps and window.loss is not None:
        makers.append(lambda: _grown(record, found.states))
    elif start is None and window.steps and not found.linear:
        ensembles = [
            partial(first_guess.ensemble_smoother, window, found, seed) for seed in range(3)
        ]
        makers = [*ensembles, *makers] if found.chaotic else [*makers, *ensembles[:2]]
    return record, cache(lambda index: makers[index]()), len(makers)


def _grown(record: Record, states: Tensor) -> Tensor:
    """Fit ever longer beginnings, each from the forecast of the last, as wrapped angles need."""
    times, estimate = states.shape[1], record.estimate(states[:, :2])
    while (length := estimate.states.shape[1]) < times:
        enough = record.seen[:, :length].sum((1, 2), keepdim=True)[:, 0] > 4 * record.count
        part = estimate._replace(free=record.estimate(states).free & enough)
        estimate = minimise(record.part(0, length), part, ROUGH).estimate
        known = list(estimate.states.unbind(1))
        for time in range(length, min(times, length + max(1, length // 2))):
            pair = torch.stack([known[-1], torch.zeros_like(known[-1])], 1)
            ahead = -record.part(time - 1, time + 1).at(pair, estimate.values, False).defects[:, 1]
            known.append(record.clipped(ahead.where(ahead.isfinite(), states[:, time])))
        estimate = estimate._replace(states=torch.stack(known, 1))
    return estimate.states


def analyse(
    window: Window, start: Tensor | None, max_iter: int, tol: float | None, progress: bool
) -> tuple[Fit, Smoothed, bool]:
    """The fit, its posterior, and whether the model is linear."""
    record, guess, count = prepared(window, start)
    # Items are solved together, unless each has its own choices or its own loss.
    alone = candidates(record.item(0)) is not None or window.unknowns.of_role("loss").any()
    items = [slice(i, i + 1) for i in range(len(window.y))] if alone else [slice(None)]
    fits, pieces = [], []

    for item in progress_bar("FourDVar", progress, items, total=len(items)):
        own = record.item(item.start) if alone else record
        fitter = Fitter(own, candidates(own) if alone else None, max_iter, tol)
        with solving():
            solution = fitter.best(lambda index, item=item: guess(index)[item], count)  # type: ignore[misc]
        fit, piece = concluded(fitter, solution)
        fits.append(fit)
        pieces.append(piece)
    if fitter.wants_marginal and fitter.joint:
        warn_of_bias("the model has too many parameters, or no second derivatives")
    return joined(fits), Smoothed(pieces), record.linear


def warn_of_bias(cause: str) -> None:
    """Say that the parameters minimise the joint objective, which a model error biases."""
    notices.warn(
        f"The states cannot be integrated out, since {cause}. With a model error the parameters "
        "are then biased, and their standard errors may be too small.",
        stacklevel=6,
    )


def joined(fits: list[Fit]) -> Fit:
    """The fits of several batches as one."""
    if len(fits) == 1:
        return fits[0]
    tensors = {k: torch.cat([vars(fit)[k] for fit in fits]) for k in vars(fits[0]) if k != "status"}
    return Fit(**tensors, status=tuple(status for fit in fits for status in fit.status))


def _source(record: Record, estimate: Estimate) -> Tensor:
    """A number that requires a gradient if anything in the record does."""
    if not torch.is_grad_enabled():
        return record.y.new_zeros(())
    with trial_points():
        local = record.at(estimate.states, estimate.values, jacobians=False)
    parts = [local.defects, local.cost, record.errors, record.first, record.precision]
    parts += [local.residuals, local.variances] if record.window.loss is None else []
    parts += [record.start] if record.precision.any() else []
    return sum((v.sum() for v in parts if v.requires_grad), record.y.new_zeros(()))


class _Observed(NamedTuple):
    """The inverse of the observed information, and the differences that gave it."""

    root: Root
    directions: Tensor
    ends: list[tuple[Solution, Solution]]


def _outer(
    marginal: Marginal, solution: Solution, observed: bool, tracking: bool
) -> tuple[Root, _Observed | None]:
    """The covariance of the values that maximise the likelihood."""
    of_model = bool((marginal.outer & ~marginal.logarithmic).any())
    observed = observed and of_model and int(marginal.outer.sum(1).max()) <= _MOST_OBSERVED
    average = root(marginal.information(solution), marginal.interior(solution))
    # Near zero it describes an error's variance, whose root has a smaller standard error.
    spread = average.inverse.square().sum(2, keepdim=True) * marginal.logarithmic[:, None]
    average = average._replace(inverse=average.inverse / (1 + spread / 4) ** 0.25)
    if not (observed or tracking):
        return average, None
    directions, ends = marginal.differences(solution)
    if not ends:
        return average, None
    exact = _Observed(marginal.observed(directions, ends), directions, ends)
    return _sound(exact.root, average) if observed else average, exact


def concluded(fitter: Fitter, solution: Solution, observed: bool = True) -> tuple[Fit, Piece]:
    """The fit and the posterior of a solution, with a graph if anything requires a gradient."""
    record, estimate, p = fitter.record, solution.estimate, fitter.record.count
    marginal, source = fitter.marginal(estimate.free), _source(record, estimate)
    with solving():
        nothing = estimate.values.new_zeros(*estimate.values.shape, 0)
        outer, exact = Root(nothing, nothing, nothing.sum((1, 2))), None
        inner = estimate.free[:, :p]
        if marginal is not None:
            inner = inner & ~marginal.outer[:, :p]
            outer, exact = _outer(marginal, solution, observed, source.requires_grad)
        prior = record.prior(estimate.values)
        piece = Piece(solution, outer, inner, (prior - deviance(solution)) / 2)
        jumps, outliers = record.spread(estimate.places, solution.sizes)
        price = record.window.unknowns.penalty(estimate.values)
        if fitter.search is not None:
            price = price + fitter.search.cost * int(jumps[:, 1:].count_nonzero())
        costs = solution.objective + price, (solution.squares + prior) / record.freedom(estimate)
        estimates = estimate.states, estimate.values, jumps[:, 1:], outliers != 0
        fit = Fit(*estimates, *costs, *fitter.doubts(solution), solution.status)
    if not source.requires_grad:
        return fit, piece
    held = replace(solution, at=solution.at._replace(free=record.widened(inner)))
    try:
        with trial_points():
            values = estimate.values
            if marginal is not None and exact is not None:
                values = values - marginal.stretch(values) * _change(record, exact)
            return _tracked(fit, piece, Conditions(record, held, values)), piece
    except RuntimeError as error:  # the analysis itself is good, and may be all that is wanted
        piece.graph = partial(refusing, piece.likelihood, source, str(error))
        return fit.refusing(source, str(error)), piece


def _change(record: Record, exact: _Observed) -> Tensor:
    """Zero, with the graph of a Newton step on the deviance."""
    graphs = [
        [deviance_graph(record, end, end.estimate.values, True) for end in pair]
        for pair in exact.ends
    ]
    slopes = torch.stack([(ahead - behind) / 4 for ahead, behind in graphs], 1)
    along = torch.linalg.pinv(exact.directions) @ exact.root.inverse
    return (exact.root.inverse @ (along.mT @ (slopes - slopes.detach())[..., None]))[..., 0]


def _tracked(fit: Fit, piece: Piece, conditions: Conditions) -> Fit:
    """The fit with its graph. The outer values enter as given, and the rest follows from them."""
    record, held = conditions.record, conditions.solution
    states, values, sizes = conditions.unknowns(conditions.attached())
    objective = conditions.lagrangian(conditions.point)

    def likelihood() -> Tensor:
        with trial_points():
            with torch.no_grad():
                same = conditions.lagrangian(conditions.point).equal(objective)
            if not same:
                late = "the model has changed since this analysis; read log_likelihood before that"
                return refusing(piece.likelihood, objective, late)
            graph = deviance_graph(record, held, conditions.values, True)
            return (record.prior(values) - graph) / 2

    piece.graph = likelihood
    misfit = with_graph(fit.misfit, objective / record.freedom(held.at))
    if record.window.loss is not None:
        message = "the misfit under a loss has no derivative; use objective"
        misfit = refusing(fit.misfit, objective, message)
    return replace(
        fit,
        states=with_graph(fit.states, states),
        values=with_graph(fit.values, values),
        jumps=with_graph(fit.jumps, record.spread(held.at.places, sizes)[0][:, 1:]),
        objective=with_graph(fit.objective, objective),
        misfit=misfit,
    )


def _sound(observed: Root, average: Root) -> Root:
    """The observed information, but the average one for items where that is not positive."""
    width = average.inverse.shape[2] - observed.inverse.shape[2]
    failed = (observed.null.any((1, 2)) | ~observed.inverse.isfinite().all((1, 2)))[:, None, None]
    return average._replace(
        inverse=average.inverse.where(failed, torch.nn.functional.pad(observed.inverse, (0, width)))
    )
