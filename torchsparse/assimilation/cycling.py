"""Cycled 4D-Var: a short window slides over the data, and carries its background along."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.assimilation.analysis import Fit, Uncertainty, is_implausible
from torchsparse.assimilation.first_guess import climate
from torchsparse.assimilation.large.posterior import Deferred, Joint
from torchsparse.assimilation.large.smoothing import smooth
from torchsparse.assimilation.large.weak import Settings
from torchsparse.assimilation.small.fitting import Fitter, candidates
from torchsparse.assimilation.small.record import Record
from torchsparse.assimilation.small.results import joined
from torchsparse.assimilation.small.shooting import Effort, Solution, minimise, normal_equations
from torchsparse.assimilation.small.smoother import Smoother, square_root
from torchsparse.assimilation.window import Window
from torchsparse.core.numerics.batch import choose, ratio, standard_normal, total
from torchsparse.core.penalty import Penalty
from torchsparse.core.result import Status
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.core.trial import solving
from torchsparse.covariances import Dense

# Without a background, the first state of a linear model is this many spreads wide. A nonlinear
# one gets one spread, since a wider prior would only let the first steps run wild.
_VAGUE = 1e4
# So few variables do not show a spread between them, and their size stands in for it.
_FEW = 10
# By default a window is solved when a step moves each variable by this share of its standard error.
_SETTLED = 0.1
# Beyond this change of a step's Jacobian, the inflation that makes up for it stops growing.
_MOST_CHANGE = 1.0
# The joint problem inverts a carried covariance, to whose diagonal this share is added.
_RIDGE = 1e-12


class Cycle(NamedTuple):
    """The analysis at the newest time of a window."""

    state: Tensor  # (batch, n)
    jumps: Tensor  # of all the window's intervals, which overrule those of earlier windows
    outliers: Tensor
    innovation: Tensor
    status: tuple[Status, ...]
    spread: Tensor | Uncertainty  # a small state's covariance, or a large window's posterior


def _first_background(window: Window) -> tuple[Record, Tensor]:
    """The record with a finite prior from the first data alone, and the first state to try."""
    seen = window.y.flatten(2).isfinite().any(2)
    stop = int(seen.to(torch.uint8).argmax(1).max()) + 1
    early = window.part(0, min(max(stop, 2), seen.shape[1]))
    first = seen[:, : early.y.shape[1]].cumsum(1) <= 1
    y = early.y.where(first.view(*first.shape, *[1] * (early.y.ndim - 2)), torch.nan)
    found = climate(replace(early, y=y, small=False))
    record = Record.of(window, found.resolution, found.linear and window.loss is None)
    if record.mean is not None:
        return record, record.mean
    spread, mean = found.spread[:, 0], found.states[:, 0]
    if record.linear:
        spread = _VAGUE * spread
    elif spread.shape[1] < _FEW:
        spread = spread.maximum(mean.abs().amax(1, keepdim=True))
    return replace(record, mean=mean, first=spread.square().diag_embed()), mean


def _inflation(first: Tensor, last: Tensor, covariance: Tensor) -> Tensor:
    """``1 + δ``, where ``δ`` is how much relinearising changed the step's effect on errors.

    A covariance that a Jacobian carries is wrong by about that share. It is one for a linear model.
    """
    change = last - first
    share = ratio(total((change @ covariance) * change), total((last @ covariance) * last))
    return 1 + share.nan_to_num().sqrt().clamp(max=_MOST_CHANGE)


def _covariance(smoother: Smoother, own: Tensor, time: int) -> Tensor:
    """A state's covariance given the columns, with that of the columns added."""
    loadings = smoother.columns.states[:, time] @ smoother.integrated.inverse
    return own + loadings @ loadings.mT


def _carried(solution: Solution) -> tuple[Tensor, Tensor]:
    """The mean and covariance at the window's second time, given the data of its first."""
    record, system = solution.record, solution.smoother.system
    at, local = solution.at, solution.local
    jumps, outliers = (v[:, :2] for v in record.spread(at.places, solution.sizes))
    variances = system.variances[:, :2].masked_fill(outliers != 0, torch.inf)
    variances[:, 1] = torch.inf
    # A jump that leaves the window keeps a prior that is wide enough to leave it free.
    errors = system.errors[:, :1] + (_VAGUE**0.25 * jumps[:, 1:]).square().diag_embed()
    two = {
        "steps": system.steps[:, :1],
        "observers": system.observers[:, :2],
        "places": at.places[:0],
    }
    smoother = Smoother(system._replace(**two, errors=errors, variances=variances))
    own, pull = smoother.reduced(jumps - local.defects[:, :2], local.residuals[:, :2])
    mean = at.states[:, 1] + smoother.combined(own, smoother.integrated.solve(pull)).states[:, 1]
    return mean, _covariance(smoother, smoother.P[:, 1], 1)


def _places(
    part: Record, window: Window, states: Tensor, penalty: Penalty, settings: Settings
) -> Tensor:
    """Where the minimum under a penalty has jumps, in a window of one item."""
    ridge = _RIDGE * (part.first.diagonal(dim1=1, dim2=2) + part.resolution[:, 0] ** 2)
    assert part.mean is not None
    window = replace(
        window,
        y=part.y.where(part.seen, torch.nan).view(1, -1, *window.y.shape[2:]),
        steps=part.steps,
        observers=part.observers,
        parameters=part.start,
        background=part.mean.unflatten(1, window.state_shape),
        background_error=Dense(part.first + ridge.diag_embed()),
        small=False,
    )
    _, when, where = smooth(window, penalty, states, settings)[0].jumps.nonzero().T
    return (when + 1) * (states.shape[2] + part.y.shape[2]) + where


def _small_cycles(
    record: Record,
    state: Tensor,
    lag: int,
    penalty: Penalty | None,
    inflation: float | None,
    settings: Settings,
) -> Iterator[Cycle]:
    """Carry the Gaussian posterior of the state that leaves the window."""
    states, jacobians, before, n = state[:, None], [], state.new_zeros(()), state.shape[1]
    effort = Effort(settings.max_iter, settings.tol or _SETTLED * n**0.5)
    for time in range(record.y.shape[1]):
        start = max(0, time - lag)
        part = record.part(start, time + 1)
        if time:
            forecast = record.steps[time - 1](
                states[:, -1].unflatten(1, record.window.state_shape)
            ).flatten(1)
            states = torch.cat(
                [states, choose(total(forecast).isfinite(), forecast, states[:, -1])[:, None]], 1
            )
        estimate = part.estimate(states)
        local = part.at(*estimate[:2])
        jacobians += list(local.steps[:, -1:].unbind(1))
        if penalty is not None and time:
            window = record.window.part(start, time + 1)
            estimate = estimate._replace(places=_places(part, window, states, penalty, settings))
        if penalty is None and time and (search := candidates(part)) is not None:
            found = Fitter(part, search, *effort).attempt(states)
        else:
            found = minimise(part, estimate, effort, local=local)
        smoother, states = found.smoother, found.estimate.states
        jumps, outliers = part.spread(found.at.places, found.sizes)
        covariance = _covariance(smoother, smoother.filtered[:, -1], -1)
        # What the newest data add to the objective of the window without them.
        own, pull = found.step.reduced
        if found.step.pins is not None:
            own, pull = normal_equations(part, found.at, found.local, smoother)
        whitened = smoother.columns.innovations[:, -1]
        newest = own.innovations[:, -1] + whitened @ smoother.integrated.solve(pull)[..., None]
        innovation = total(newest.square()) if time > lag else (found.squares - before).relu()
        yield Cycle(
            states[:, -1], jumps[:, 1:], outliers != 0, innovation, found.status, covariance
        )

        before = found.squares
        if time >= lag:
            factor = _inflation(
                jacobians.pop(0), found.local.steps[:, 0], record.first.expand_as(covariance)
            )
            factor = factor if inflation is None else torch.full_like(factor, inflation)
            mean, spread = _carried(found)
            finite = (total(spread) + total(mean)).isfinite()
            first = choose(finite, factor[:, None, None] * (spread + spread.mT) / 2, record.first)
            record = replace(record, mean=choose(finite, mean, states[:, 1]), first=first)
            states = states[:, 1:]


def _large_cycles(
    window: Window, lag: int, penalty: Penalty | None, settings: Settings
) -> Iterator[Cycle]:
    """Carry the mean alone, with ``background_error`` as the error of every window's background."""
    if window.background is None:
        raise ValueError(
            f"filter cannot carry the covariance of states of {window.layout.size} entries; give "
            "background, and a background_error that serves for every window"
        )
    backgrounds, states = [window.background], None
    for time in range(window.layout.times):
        part = replace(window.part(max(0, time - lag), time + 1), background=backgrounds[0])
        fit, solved, _ = smooth(part, penalty, states, settings)
        newest, innovation = fit.states[:, -1], fit.misfit * total(part.y[:, -1].isfinite())
        yield Cycle(newest, fit.jumps, fit.outliers, innovation, fit.status, Joint(solved, fit))
        if time < len(window.steps):
            forecast = window.steps[time](newest.unflatten(1, window.state_shape))
            backgrounds = [*backgrounds, forecast][-lag - 1 :]
            states = torch.cat([fit.states, forecast.flatten(1)[:, None]], 1)[:, -lag - 1 :]


def _collected(cycles: Iterator[Cycle], y: Tensor, vague: int, progress: bool) -> tuple[Fit, list]:
    """The fit of a filter. An item's status is that of its first window that stopped short."""
    found, outliers, jumps = [], torch.zeros_like(y, dtype=torch.bool), None
    for time, cycle in enumerate(progress_bar("filter", progress, cycles, total=y.shape[1])):
        jumps = (
            y.new_zeros(len(y), y.shape[1] - 1, cycle.state.shape[1]) if jumps is None else jumps
        )
        jumps[:, time - cycle.jumps.shape[1] : time] = cycle.jumps
        outliers[:, time - cycle.jumps.shape[1] : time + 1] = cycle.outliers
        kept = cycle.spread if isinstance(cycle.spread, Tensor) else None  # a large one is heavy
        found.append((cycle.state, cycle.innovation, cycle.status, kept))
    assert jumps is not None
    states, innovations, statuses, spreads = zip(*found, strict=True)
    status = tuple(
        next((s for s in item if s is not Status.CONVERGED), Status.CONVERGED)
        for item in zip(*statuses, strict=True)
    )
    costs, counts = torch.stack(innovations, 1), y.isfinite().sum(2)
    objective, freedom = costs.sum(1), (counts.sum(1) - vague).clamp(min=1)
    implausible = is_implausible(objective, freedom, costs, counts)
    doubts = implausible, torch.zeros_like(implausible)
    estimates = torch.stack(states, 1), y[:, 0, :0], jumps, outliers
    return Fit(*estimates, objective, objective / freedom, *doubts, status), list(spreads)


class _Gaussians(Uncertainty):
    def __init__(self, states: Tensor, covariances: Tensor) -> None:
        self.states, self.covariances = states.clone(), covariances

    def std(self) -> Tensor:
        return self.covariances.diagonal(dim1=2, dim2=3).relu().sqrt()

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        white = standard_normal(
            self.states[..., None].expand(-1, -1, -1, count), torch.Generator().manual_seed(seed)
        )
        draws = self.states[:, None] + (square_root(self.covariances) @ white).movedim(3, 1)
        return draws, draws[:, :, 0, :0]


class _Recycled(Deferred):
    """The error bars and draws of large states, which are made by cycling again."""

    def __init__(self, window: Window, fit: Fit, *arguments: object) -> None:
        super().__init__(window, fit)
        self._arguments = arguments

    def _posteriors(self) -> Iterator[Uncertainty]:
        with solving(self._window.y):
            yield from (cycle.spread for cycle in _large_cycles(self._window, *self._arguments))  # type: ignore[arg-type, misc]

    def _spreads(self) -> tuple[Tensor, ...]:
        return torch.stack([each.std()[:, -1] for each in self._posteriors()], 1), self._fit.values

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        self._check()
        times = self._window.layout.times
        draws = [
            each.sample(count, seed * times + time)[0][:, :, -1]
            for time, each in enumerate(self._posteriors())
        ]
        return torch.stack(draws, 2), draws[0][..., :0]


def cycle(
    window: Window, lag: int, penalty: Penalty | None, inflation: float | None, settings: Settings
) -> tuple[Fit, Uncertainty, bool]:
    """The fit of the filter, its uncertainty, and whether the model is linear."""
    y, vague = window.y.flatten(2), window.layout.size * (window.background is None)
    progress, settings = settings.progress, settings._replace(progress=False)
    if not window.small:
        fit, _ = _collected(_large_cycles(window, lag, penalty, settings), y, vague, progress)
        linear = climate(window.part(0, min(2, y.shape[1]))).linear
        return fit, _Recycled(window, fit, lag, penalty, settings), linear
    record, state = _first_background(window)
    alone = window.jumps is not None or window.outliers
    fits, covariances = [], []
    for item in [slice(i, i + 1) for i in range(len(y))] if alone else [slice(None)]:
        own = record.item(item.start) if alone else record
        fit, spreads = _collected(
            _small_cycles(own, state[item], lag, penalty, inflation, settings),
            y[item],
            vague,
            progress,
        )
        fits.append(fit)
        covariances.append(torch.stack(spreads, 1))
    fit = joined(fits)
    if window.loss is not None:
        fit = replace(fit, implausible=fit.patterned)
    return fit, _Gaussians(fit.states, torch.cat(covariances)), record.linear
