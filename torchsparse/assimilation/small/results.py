"""The analysis of a window of small states, with its error bars and its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from torchsparse.assimilation import first_guess
from torchsparse.assimilation.analysis import Fit, with_graph
from torchsparse.assimilation.small.fitting import Fitter, candidates
from torchsparse.assimilation.small.optimality import Conditions, deviance, deviance_graph
from torchsparse.assimilation.small.posterior import Piece, Smoothed
from torchsparse.assimilation.small.record import Record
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


def concluded(fitter: Fitter, solution: Solution, observed: bool = True) -> tuple[Fit, Piece]:
    """The fit and the posterior of a solution, with a graph if anything requires a gradient."""
    record, estimate, p = fitter.record, solution.estimate, fitter.record.count
    marginal, tracking = fitter.marginal(estimate.free), torch.is_grad_enabled()
    if tracking:
        with trial_points():
            local = record.at(estimate.states, estimate.values, jacobians=False)
        parts = local if record.window.loss is None else (local.defects, local.cost)
        tracking = any(
            v.requires_grad for v in (*parts, record.errors, record.first, record.precision)
        )
        tracking = tracking or (record.start.requires_grad and bool(record.precision.any()))
    with solving():
        nothing = estimate.values.new_zeros(*estimate.values.shape, 0)
        outer = exact = Root(nothing, nothing, nothing.sum((1, 2)))
        inner, ends = estimate.free[:, :p], []
        if marginal is not None:
            inner = inner & ~marginal.outer[:, :p]
            sizes_alone = not (marginal.outer & ~marginal.logarithmic).any()
            observed = (
                observed and not sizes_alone and marginal.outer.sum(1).max() <= _MOST_OBSERVED
            )
            if observed or tracking:
                directions, ends = marginal.differences(solution)
                exact = marginal.observed(directions, ends) if ends else exact
            outer = root(marginal.information(solution), marginal.interior(solution))
            # Near zero it describes an error's variance, whose root has a smaller standard error.
            spread = outer.inverse.square().sum(2, keepdim=True) * marginal.logarithmic[:, None]
            outer = outer._replace(inverse=outer.inverse / (1 + spread / 4) ** 0.25)
            if observed and ends:
                outer = _sound(exact, outer)
        likelihood = (record.prior(estimate.values) - deviance(solution)) / 2
        piece = Piece(solution, outer, inner, likelihood)
        jumps, outliers = record.spread(estimate.places, solution.sizes)
        price = (
            0.0 if fitter.search is None else fitter.search.cost * int(jumps[:, 1:].count_nonzero())
        )
        squares, freedom = (
            solution.squares + record.prior(estimate.values),
            record.freedom(estimate),
        )
        fit = Fit(
            *(estimate.states, estimate.values, jumps[:, 1:], outliers != 0),
            *(
                solution.objective + price + record.window.unknowns.penalty(estimate.values),
                squares / freedom,
                *fitter.doubts(solution),
                solution.status,
            ),
        )
    if not tracking:
        return fit, piece

    with trial_points():
        try:
            # The outer values enter the conditions as given, and the inner ones follow from them.
            values, held = (
                estimate.values,
                replace(solution, at=solution.at._replace(free=record.widened(inner))),
            )
            if marginal is not None and ends:
                graphs = [
                    [deviance_graph(record, end, end.estimate.values, True) for end in pair]
                    for pair in ends
                ]
                slopes = torch.stack([(ahead - behind) / 4 for ahead, behind in graphs], 1)
                along = torch.linalg.pinv(directions) @ exact.inverse
                change = exact.inverse @ (along.mT @ (slopes - slopes.detach())[..., None])
                values = values - marginal.stretch(values) * change[..., 0]
            conditions = Conditions(record, held, values)
            states, moved, sizes = conditions.unknowns(conditions.attached())
            objective = conditions.lagrangian(conditions.point)
        except RuntimeError as error:  # the analysis itself is good, and may be all that is wanted
            source = (
                local.defects.sum()
                + local.residuals.sum()
                + record.errors.sum()
                + local.variances.sum()
            )
            piece.graph = partial(refusing, likelihood, source, str(error))
            names = "states", "values", "jumps", "objective", "misfit"
            return replace(
                fit, **{k: refusing(getattr(fit, k), source, str(error)) for k in names}
            ), piece

    def graph() -> Tensor:
        with trial_points():
            with torch.no_grad():
                same = conditions.lagrangian(conditions.point).equal(objective)
            if not same:
                return refusing(
                    likelihood,
                    objective,
                    "the model has changed since this analysis; read log_likelihood before that",
                )
            return (record.prior(moved) - deviance_graph(record, held, values, True)) / 2

    piece.graph = graph
    misfit = with_graph(fit.misfit, objective / freedom)
    return replace(
        fit,
        states=with_graph(fit.states, states),
        values=with_graph(fit.values, moved),
        jumps=with_graph(fit.jumps, record.spread(estimate.places, sizes)[0][:, 1:]),
        objective=with_graph(fit.objective, objective),
        misfit=misfit
        if record.window.loss is None
        else refusing(
            fit.misfit, objective, "the misfit under a loss has no derivative; use objective"
        ),
    ), piece


def _sound(observed: Root, average: Root) -> Root:
    """The observed information, but the average one for items where that is not positive."""
    width = average.inverse.shape[2] - observed.inverse.shape[2]
    failed = (observed.null.any((1, 2)) | ~observed.inverse.isfinite().all((1, 2)))[:, None, None]
    return average._replace(
        inverse=average.inverse.where(failed, torch.nn.functional.pad(observed.inverse, (0, width)))
    )
