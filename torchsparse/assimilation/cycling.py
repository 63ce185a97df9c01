"""Cycled 4D-Var: a short window slides over the data, and carries its background along."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsparse.assimilation.analysis import Uncertainty
from torchsparse.assimilation.first_guess import climate
from torchsparse.assimilation.kalman import Linearized, Sweep, sweep
from torchsparse.assimilation.smoothing import smooth, uncertainty
from torchsparse.assimilation.trajectory import Framewise, FramewiseLinearization
from torchsparse.assimilation.weak import Settings
from torchsparse.assimilation.window import Window
from torchsparse.core.covariance import Covariance
from torchsparse.core.numerics.batch import choose, ratio, standard_normal, total
from torchsparse.core.penalty import Penalty
from torchsparse.core.result import Status
from torchsparse.core.term import Term
from torchsparse.covariances import Dense

# Without a background, the first state of a linear model is this many spreads wide. A nonlinear
# one gets one spread, since a wider prior would only let the first steps run wild.
_VAGUE = 1e4
# So few variables do not show a spread between them, and their size stands in for it.
_FEW = 10
# A window is solved when a step moves its states by this share of their standard errors.
_SETTLED = 0.1
_MOST_ITERATIONS = 20
# Beyond this change of a step's Jacobian, the inflation that makes up for it stops growing.
_MOST_CHANGE = 1.0
# A jump's prior, in standard deviations per unit of its size: wide enough to leave it free.
_FREE = 10.0


class Cycle(NamedTuple):
    """The analysis at the newest time of a window. Tensors are ``(batch, n)`` or ``(batch,)``."""

    state: Tensor
    jump: Tensor
    innovation: Tensor
    status: tuple[Status, ...]
    std: Callable[[], Tensor]
    sample: Callable[[int, torch.Generator], Tensor]
    linear: bool


def _matrices(covariance: Covariance, like: Tensor) -> Tensor:
    """The ``(*leading, n, n)`` matrices of a covariance of states such as ``like``."""
    factor, size = covariance.factor(like), like[0, 0].numel()
    basis = torch.eye(size, dtype=like.dtype, device=like.device).view(size, 1, 1, *like.shape[2:])
    columns = factor.multiply(basis.expand(size, *like.shape))
    return columns.flatten(3).movedim(0, -1)


class _Relinearized:
    """Linearises one window again and again."""

    def __init__(self, window: Window) -> None:
        shape, self.y = window.state_shape, window.y
        self.steps = Framewise(window.steps, shape, True)
        self.observers = Framewise(window.observers, shape, True)
        self.data = Term(nn.Identity(), window.y, covariance=window.noise)
        self.factor = self.data.factor(window.y)
        self.errors = None
        if window.model_error is not None and window.steps:
            like = self.y.new_empty(len(self.y), len(window.steps), *shape)
            self.errors = _matrices(window.model_error, like)

    def at(self, states: Tensor) -> Linearized:
        """The window about ``(batch, times, n)`` states."""
        assert self.factor is not None
        seen = FramewiseLinearization(self.observers, states)
        residuals = self.data.whitened(seen.value.view(self.y.shape), self.factor).flatten(2)
        columns = seen.matrices.movedim(-1, 0).unflatten(3, self.y.shape[2:])
        observers = self.factor.whiten(columns).flatten(3).movedim(0, -1)
        defects, steps = states[:, 1:], states[:, 1:].diag_embed()
        if self.steps.groups:
            local = FramewiseLinearization(self.steps, states[:, :-1])
            defects, steps = local.value - defects, local.matrices
        return Linearized(defects[..., None], steps, self.errors, residuals[..., None], observers)


def _first_background(window: Window) -> tuple[Tensor, Tensor, bool]:
    """Its mean and covariance, and whether the model is linear; from the first data alone."""
    seen = window.y.flatten(2).isfinite().any(2)
    stop = int(seen.to(torch.uint8).argmax(1).max()) + 1
    early = window.part(0, min(max(stop, 2), seen.shape[1]))
    first = seen[:, : early.y.shape[1]].cumsum(1) <= 1
    early = replace(
        early, y=early.y.where(first.view(*first.shape, *[1] * (early.y.ndim - 2)), torch.nan)
    )
    found = climate(early)
    if window.background is not None and window.background_error is not None:
        covariance = _matrices(window.background_error, window.background[:, None])[:, 0]
        return window.background.flatten(1), covariance, found.linear
    spread = found.spread[:, 0]
    if found.linear:
        spread = _VAGUE * spread
    elif spread.shape[1] < _FEW:
        spread = spread.maximum(found.states[:, 0].abs().amax(1, keepdim=True))
    return found.states[:, 0], spread.square().diag_embed(), found.linear


def _solve(
    problem: _Relinearized, states: Tensor, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor, Sweep, Tensor, Tensor, Tensor]:
    """Gauss-Newton iterations.

    Returns the states, those that the last sweep started from, that sweep, the steps' first and
    last Jacobians, and which items settled.
    """
    length, before = torch.ones_like(mean[:, 0]), torch.full_like(mean[:, 0], torch.inf)
    settled, safe, first = length < 0, states, None
    for _ in range(_MOST_ITERATIONS):
        linearized, start = problem.at(states), states
        found = sweep(linearized, (mean - states[:, 0])[..., None], covariance)
        first = linearized.steps if first is None else first
        variance = found.covariance.diagonal(dim1=1, dim2=2).sum(1)
        size = ratio(found.increments.square().sum(2).mean(1), variance) + 0 * total(
            found.increments
        )
        settled = size <= _SETTLED**2
        if settled.all():
            break
        # Steps that do not shrink are cut, and one that overflowed is half taken back.
        length = length.where(size < before, length / 2)
        moved = states + (length * ~settled)[:, None, None] * found.increments
        states, safe = (
            choose(size.isfinite(), moved, (states + safe) / 2),
            choose(size.isfinite(), states, safe),
        )
        before = size.where(size.isfinite(), before)
    assert first is not None
    states = choose(settled, start + found.increments, states)
    return states, start, found, first, linearized.steps, settled


def _inflation(first: Tensor, last: Tensor, covariance: Tensor) -> Tensor:
    """``1 + δ``, where ``δ`` is how much relinearising changed the step's effect on errors.

    A covariance that a Jacobian carries is wrong by about that share. It is one for a linear model.
    """
    change = last - first
    share = ratio(total((change @ covariance) * change), total((last @ covariance) * last))
    return 1 + share.nan_to_num().sqrt().clamp(max=_MOST_CHANGE)


def _gaussian(state: Tensor, covariance: Tensor) -> tuple[Callable, Callable]:
    def sample(count: int, generator: torch.Generator) -> Tensor:
        values, vectors = torch.linalg.eigh(covariance)
        noise = standard_normal(state.expand(count, -1, -1), generator) * values.relu().sqrt()
        return state + (vectors @ noise[..., None])[..., 0]

    std = covariance.diagonal(dim1=1, dim2=2).relu().sqrt()
    return (lambda: std), sample


def _last(spread: Uncertainty) -> tuple[Callable, Callable]:
    def sample(count: int, generator: torch.Generator) -> Tensor:
        seed = int(torch.randint(2**31, (), generator=generator, device="cpu"))
        return spread.sample(count, seed)[:, :, -1]

    return (lambda: spread.std()[:, -1]), sample


def small_cycles(
    window: Window, lag: int, jumps: bool | Penalty, inflation: float | None, settings: Settings
) -> Iterator[Cycle]:
    """Carry the Gaussian posterior of the state that leaves the window."""
    mean, covariance, linear = _first_background(window)
    states, shape, jacobians = mean[:, None], window.state_shape, []
    for time in range(window.layout.times):
        part = window.part(max(0, time - lag), time + 1)
        if time:
            forecast = window.steps[time - 1](states[:, -1].unflatten(1, shape)).flatten(1)
            forecast = choose(total(forecast).isfinite(), forecast, states[:, -1])
            states = torch.cat([states, forecast[:, None]], 1)
        problem, jump = _Relinearized(part), torch.zeros_like(mean)
        if jumps and time:
            # Rounding must not make the covariance singular or asymmetric.
            ridge = 1e-12 * covariance.diagonal(dim1=1, dim2=2).diag_embed()
            carried = Dense((covariance + covariance.mT) / 2 + ridge)
            part = replace(part, background=mean.unflatten(1, shape), background_error=carried)
            fit, part, _ = smooth(part, jumps, states, settings)
            problem, states, sizes = _Relinearized(part), fit.frames, fit.jumps.flatten(2)
            assert problem.errors is not None
            problem.errors, jump = (
                problem.errors + (_FREE * sizes).square().diag_embed(),
                sizes[:, -1],
            )
        states, start, found, first, last, settled = _solve(problem, states, mean, covariance)
        finite = total(found.covariance).isfinite()
        status = tuple(
            Status.CONVERGED if done else Status.MAX_ITER if alive else Status.DIVERGED
            for done, alive in zip(settled.tolist(), finite.tolist(), strict=True)
        )
        newest = states[:, -1]
        yield Cycle(
            newest, jump, found.innovation, status, *_gaussian(newest, found.covariance), linear
        )

        if time:
            jacobians.append(first[:, -1])
        if time >= lag:
            factor = _inflation(jacobians.pop(0), last[:, 0], covariance)
            factor = factor if inflation is None else torch.full_like(factor, inflation)
            increment, spread = found.forecast
            mean = choose(finite, start[:, 1] + increment[..., 0], states[:, 1])
            covariance = choose(
                finite, factor[:, None, None] * (spread + spread.mT) / 2, covariance
            )
            states = states[:, 1:]


def large_cycles(
    window: Window, lag: int, jumps: bool | Penalty, settings: Settings
) -> Iterator[Cycle]:
    """Carry the mean alone, with ``background_error`` as the error of every window's background."""
    if window.background is None:
        raise ValueError(
            f"filter cannot carry the covariance of states of {window.layout.size} entries; give "
            "background, and a background_error that serves for every window"
        )
    backgrounds, states = [window.background], None
    for time in range(window.layout.times):
        start = max(0, time - lag)
        part = replace(window.part(start, time + 1), background=backgrounds[0])
        fit, solved, linear = smooth(part, jumps, states, settings)
        newest = fit.frames[:, -1]
        jump = fit.jumps[:, -1].flatten(1) if time else torch.zeros_like(newest)
        innovation = fit.misfit * total(part.y[:, -1].isfinite())
        yield Cycle(newest, jump, innovation, fit.status, *_last(uncertainty(solved, fit)), linear)
        if time < len(window.steps):
            forecast = window.steps[time](newest.unflatten(1, window.state_shape))
            backgrounds = [*backgrounds, forecast][-lag - 1 :]
            states = torch.cat([fit.frames, forecast.flatten(1)[:, None]], 1)[:, -lag - 1 :]
