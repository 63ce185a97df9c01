"""Where the minimisation starts: a fit of each time's data, then an ensemble smoother."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchsparse.assimilation.errors import diagonal, floored
from torchsparse.assimilation.trajectory import Parts
from torchsparse.assimilation.window import SWEPT, Window
from torchsparse.core.numerics.batch import median, ratio, standard_normal, total
from torchsparse.core.numerics.linalg import cholesky
from torchsparse.core.term import Term
from torchsparse.solvers import ConjugateGradient, GaussNewton
from torchsparse.solvers.newton.quadratic import Model

# Iterations and tolerance of the fit to each time's data, which only has to come near.
_FIT_ITERATIONS, _FIT_TOL = 15, 0.1
# A map is affine if its second difference is within so many roundings, which a long step gathers,
# plus this share of its first difference.
_ROUNDINGS, _CURVATURE = 1e3, 1e-9
# Intervals over which an unobserved variable may take to reach an observed one.
_REACH = 4
# The entries of the Jacobians that show it.
_COUPLINGS = 2**17
# An ensemble needs several members for each variable to do without localisation.
_MEMBERS_PER_VARIABLE, _MEMBERS = 10, (100, 1000)
# Earlier times that each observation updates, and the model noise that keeps the ensemble from
# collapsing, in units of the resolution.
_SMOOTHER_LAG, _JITTER = 4, 0.05
# Innovations this many standard errors above their expected size widen the ensemble.
_SURPRISE = 2.0
# Up to this many variables, a fit from the data themselves is tried before any ensemble.
_FEW = 4
# A level for the unseen variables must predict this many times better to replace the plain one.
_BETTER = 4.0
# The times from which the level, and the resolution of a linear model, are judged.
_SAMPLED = 256
# Steps with the data put back, and then without, that show where the unseen variables live.
_SPIN_UP, _FREE_RUN = 8, 32


@dataclass(frozen=True)
class Climate:
    """What the data alone say of the states.

    Attributes:
        states: Each time's fit, with gaps filled from neighbouring times, ``(batch, times, n)``.
        informed: Which of those entries the data of their own time bear on.
        spread: The size of each variable's variations, ``(batch, 1, n)``.
        resolution: The error to which one time's data determine it, ``(batch, 1, n)``.
        linear: Whether the steps and observers are affine around these states.
        chaotic: Whether so many variables are never seen that an ensemble gives the better start.
    """

    states: Tensor
    informed: Tensor
    spread: Tensor
    resolution: Tensor
    linear: bool
    chaotic: bool = False


def unknown(window: Window, states: Tensor) -> Tensor:
    """The unknown of these ``(batch, times, n)`` states and the given parameters."""
    return window.layout.join(states, None, window.parameters)


def _fit(window: Window, start: Tensor | None, linear: bool) -> tuple[Tensor, Tensor]:
    """States that explain the data, and the precision that the data give each entry."""
    layout, y = window.layout, window.y
    problem = window.fitting(window.observations(), bounds=window.limits(layout)).frozen()
    states = start
    if start is None and window.observes_states and window.loss is None:
        states = y.nan_to_num().flatten(2)
    if states is None:
        states = _within(window, y.new_zeros(len(y), layout.times, layout.size))
        if window.background is not None:
            states = _within(window, window.background.flatten(1)[:, None].expand_as(states))
        if not linear:
            # Zero can be a singular or stationary point, as of a logarithm or a square.
            slope = total(problem.value_and_gradient(unknown(window, states))[1].abs())
            states = _within(window, states + ~(slope.isfinite() & (slope > 0))[:, None, None])
            solver = GaussNewton(
                linear_solver=ConjugateGradient(), max_iter=_FIT_ITERATIONS, tol=_FIT_TOL
            )
            states = layout.split(solver.run(problem, unknown(window, states)).x).states
    x = unknown(window, states)
    return _within(window, states), layout.split(Model(problem, x).diagonal() / 2).states


def _within(window: Window, states: Tensor) -> Tensor:
    return states if window.bounds is None else states.clamp(*window.bounds)


def _with_noise(window: Window, share: float = 0.1) -> Window:
    """The window in which exact readings have this share of their spread as their noise."""

    def floor() -> Tensor:
        y = window.y
        variance = (y - y.nanmean(1, True)).square().nanmean(1, True)
        return share**2 * variance.where(variance > 0, 1.0)

    return replace(window, noise=floored(window.noise, floor))


def _mean(values: Tensor, mask: Tensor, dims: tuple[int, ...], otherwise: Tensor | float) -> Tensor:
    return ratio((values * mask).sum(dims, True), mask.sum(dims, True).to(values), otherwise)


def _filled(states: Tensor, informed: Tensor, otherwise: Tensor) -> Tensor:
    """Each gap with its variable's latest value, or else its next."""
    times = torch.arange(states.shape[1], device=states.device)[:, None]
    latest = times.where(informed, -1).cummax(1).values
    first = informed.to(torch.uint8).argmax(1, keepdim=True)
    nearest = states.gather(1, latest.where(latest >= 0, first))
    return nearest.where(informed.any(1, keepdim=True), otherwise)


def _is_affine(window: Window, states: Tensor, spread: Tensor) -> bool:
    generator = torch.Generator().manual_seed(0)
    x = unknown(window, states)
    sizes = window.parameters.abs().where(window.parameters != 0, 1.0)
    move = window.layout.join(spread.expand(states.shape), None, sizes) * standard_normal(
        x, generator
    )
    for operator in (window.observations(), window.model_errors())[: 1 + bool(window.steps)]:
        ahead, here, behind = (operator(x + sign * move) for sign in (1, 0, -1))
        bend, change, size = (
            v.abs().amax(1) for v in (ahead - 2 * here + behind, ahead - behind, ahead)
        )
        if not (
            bend <= _ROUNDINGS * window.eps * (size + here.abs().amax(1)) + _CURVATURE * change
        ).all():
            return False
    return True


def _resolution(window: Window, states: Tensor, precision: Tensor) -> Tensor:
    precision = _mean(precision, precision > 0, (1,), 0.0)
    if window.steps and window.dense and not precision.all():
        # An unobserved variable is resolved through the observed ones that it drives.
        part = window.part(0, min(states.shape[1], 2 + _COUPLINGS // window.layout.size**2))
        steps = part.model_errors().linearize(unknown(part, states[:, : part.layout.times])).steps
        coupling = steps.matrices[..., : window.layout.size].nan_to_num(0, 0, 0).square().mean(1)
        for _ in range(_REACH):
            precision = precision.where(precision > 0, precision @ coupling)
    typical = median(precision, precision > 0, 2)
    return precision.where(precision > 0, typical.nan_to_num(1.0)).rsqrt()


def _linear(window: Window) -> Climate | None:
    """That of a linear Gaussian model for the smoother, which needs no first guess."""
    times, y = window.layout.times, window.y
    first = int(y.flatten(2).isfinite().any(2).any(0).to(torch.uint8).argmax())
    part = window.part(first := min(first, max(times - 2, 0)), min(first + _SAMPLED, times))
    level = part.y.abs().flatten(1).nanmean(1).nan_to_num()[:, None, None]
    level = level.where(level > 0, 1.0)
    states = level.expand(-1, part.layout.times, window.layout.size)
    if window.loss is not None or not _is_affine(part, states, 3 * level):
        return None
    part = _with_noise(part)
    states, precision = _fit(part, None, True)
    resolution, states = _resolution(part, states, precision), states[:, :1].expand(-1, times, -1)
    return Climate(states, states.isfinite(), resolution, resolution, True)


def _level(window: Window, states: Tensor, unseen: Tensor, informed: Tensor) -> Tensor:
    """A common level for the ``unseen`` variables from which the model predicts the others.

    It has no units of the seen ones, so all magnitudes are scanned, ever more finely.
    """
    plain, times = _mean(states, unseen, (1, 2), 0.0), min(states.shape[1] - 1, 4)

    def misses(levels: Tensor) -> Tensor:
        found = []
        for time in range(times):
            members = levels.where(unseen, states[:, time : time + 1])
            error = _run(window.steps[time], window, members).flatten(2) - states[:, time + 1, None]
            found.append(error.abs().where(informed[:, time + 1, None], 0.0).nan_to_num(torch.inf))
        return (
            torch.stack(found).sum(0).log1p().sum(2, keepdim=True)
            / informed.any(1).sum(1)[:, None, None]
        )

    grid = 10 ** torch.arange(-6, 6.1, 0.125).to(states)
    levels = torch.cat([-grid.flip(0), grid]).expand(len(states), -1)[..., None]
    for _ in range(3):
        least, index = misses(levels).min(1, keepdim=True)
        best, last = levels.gather(1, index), levels.shape[1] - 1
        low, high = (levels.gather(1, (index + shift).clamp(0, last)) for shift in (-1, 1))
        levels = low + (high - low) * torch.linspace(0, 1, 17).to(states)[:, None]
    return best.where(least + math.log(_BETTER) < misses(plain), plain)


def _free_runs(window: Window, states: Tensor, seen: Tensor) -> Tensor:
    """States of the model's own climate, from a run that starts at each time.

    The data are put back until the first level is forgotten, and then the runs go on alone.
    """
    errors, found = window.model_errors(), []
    for count in range(_SPIN_UP + _FREE_RUN):
        ahead = states[:, 1:] - errors(unknown(window, states)).flatten(2)
        ahead = _within(window, torch.cat([ahead[:, -1:], ahead], 1))
        held = (seen & (count < _SPIN_UP)) | ~total(ahead).isfinite()[:, None, None]
        found.append(states := states.where(held, ahead))
    return torch.cat(found[-_FREE_RUN // 2 :], 1)


def climate(window: Window, start: Tensor | None = None) -> Climate:
    """Fit each time's data alone, unless ``start`` gives the states, and take their statistics."""
    if window.small and start is None and (found := _linear(window)) is not None:
        return found
    window = _with_noise(window)
    states, precision = _fit(window, start, False)
    informed = precision > 0
    mean, unseen = _mean(states, informed, (1, 2), 0.0), ~informed.any(1, keepdim=True)
    guessing = start is None and bool(window.dense and window.steps and unseen.any())
    chaotic = guessing and window.layout.size > _FEW
    if start is None:
        given = mean if window.background is None else window.background.flatten(1)[:, None]
        states = _filled(states, informed, given)
    if guessing and window.background is None:
        states = _level(window, states, unseen, informed).where(unseen, states)
    states = _within(window, states)
    pooled = _mean((states - mean).square(), informed, (1, 2), 0.0)
    own = _mean((states - _mean(states, informed, (1,), mean)).square(), informed, (1,), 0.0)
    variance = own.where(informed.sum(1, keepdim=True) > 1, pooled)
    if chaotic and window.background is None:
        # The model itself shows where the unseen variables live, and how much they vary.
        runs = _free_runs(window, states, ~unseen)
        states = runs.mean(1, keepdim=True).where(unseen, states)
        variance = runs.var(1, keepdim=True).where(unseen, variance)
    resolution = _resolution(window, states, precision)
    spread = variance.sqrt().maximum(resolution)
    linear = _is_affine(window, states, spread)
    return Climate(states, informed, spread, resolution, linear, chaotic)


def with_floor(
    window: Window, resolution: Callable[[], Tensor], share: float, everywhere: bool = False
) -> Window:
    """The window in which errors that are zero have this share of the ``resolution()``.

    An exact model stays exact unless it has jumps. ``everywhere`` also raises smaller errors.
    """

    def floor() -> Tensor:
        return (share * resolution().unflatten(2, window.state_shape)).square()

    errors = window.model_error
    if errors is None and window.jumps is not None:
        errors = diagonal(floor())
    first = floored(window.background_error, lambda: floor()[:, 0])
    return replace(
        _with_noise(window, share),
        model_error=floored(errors, floor, everywhere),
        background_error=first,
    )


def _run(module: nn.Module, window: Window, members: Tensor) -> Tensor:
    """A step or an observer on ``(batch, members, n)`` states."""
    frames = Parts(_within(window, members), None, window.parameters).frames().flatten(0, 1)
    output = module(frames.unflatten(1, window.layout.frame_shape))
    return output.unflatten(0, members.shape[:2])


def _finite(values: Tensor) -> Tensor:
    """The members, with the median in place of those that overflowed."""
    good = values.isfinite().all(2, keepdim=True)
    middle = median(values, good, 1).nan_to_num()
    return values.where(good, middle)


def ensemble_smoother(window: Window, found: Climate, seed: int) -> Tensor:
    """``(batch, times, n)`` means of Evensen's ensemble smoother with perturbed observations.

    It takes no derivative and looks at one time after the other, so it keeps to the trajectory of
    a chaotic model where a minimisation over the whole window would not.
    """
    # Jumps and wrong parameters need the ensemble to stay wide.
    jitter = 1.0 if window.jumps is not None or window.parameters.shape[1] else _JITTER
    window = with_floor(replace(window, jumps=None), lambda: found.resolution, _JITTER)
    generator, size = torch.Generator().manual_seed(seed), window.layout.size
    count = min(max(_MEMBERS_PER_VARIABLE * size, _MEMBERS[0]), _MEMBERS[1])
    batch, shape = len(window.y), window.state_shape

    def white(*entries: int) -> Tensor:
        """``(members, batch, ...)``; the same for each item, so that a batch equals a loop."""
        draws = standard_normal(window.y.new_empty(count, 1, *entries), generator)
        return draws.expand(count, batch, *entries)

    def noise() -> Tensor:
        return white(size).transpose(0, 1)

    def innovations(term: Term, members: Tensor, time: int) -> Tensor:
        seen = _run(window.observers[time], window, members).transpose(0, 1)[:, :, None]
        return _finite(term.whitened(seen, term.factor(seen[0])).flatten(2).transpose(0, 1))

    if window.background is None or window.background_error is None:
        members = found.states[:, :1] + found.spread * noise()
    else:
        drawn = window.background_error.factor(window.background).color(white(*shape))
        members = (window.background + drawn).flatten(2).transpose(0, 1)
    means, recent = [], []
    for time in range(window.layout.times):
        if time:
            members = _finite(_run(window.steps[time - 1], window, members).flatten(2)[..., :size])
            members = members + jitter * found.resolution * noise()
            if (errors := window.part(time - 1, time + 1).model_error) is not None:
                drawn = white(1, *shape)
                members = members + errors.factor(drawn[0]).color(drawn).flatten(2).transpose(0, 1)
        now = window.part(time, time + 1)
        term, observed = Term(nn.Identity(), now.y, covariance=now.noise), now.y.isfinite()
        misses, rows = innovations(term, members, time), total(observed).clamp(min=1)
        expected = 1 + total(misses.var(1)) / rows
        excess = total(misses.mean(1).square()) / rows - expected * (
            1 + _SURPRISE * (2 / rows) ** 0.5
        )
        widening = excess.relu().sqrt()[:, None, None] * found.resolution * noise()
        if time and widening.any():
            members = members + widening
            misses = innovations(term, members, time)
        recent.append(members.contiguous())
        perturbed = misses + white(misses.shape[2]).transpose(0, 1)
        rows = observed.flatten(1).any(0)
        members = _updated(recent, misses[..., rows], perturbed[..., rows])
        if len(recent) > _SMOOTHER_LAG:
            means.append(recent.pop(0).mean(1))
    states = _within(window, torch.stack([*means, *(v.mean(1) for v in recent)], 1))
    seen = window.observations()(unknown(window, states)).where(window.y.isfinite(), 0.0)
    return states.where(seen.flatten(2).sum(2, keepdim=True).isfinite(), found.states)


def _updated(recent: list[Tensor], misses: Tensor, perturbed: Tensor) -> Tensor:
    """Subtract the Kalman gain times each member's whitened innovation; return the newest time."""
    count, rows = misses.shape[1:]
    seen = (misses - misses.mean(1, keepdim=True)) / (count - 1) ** 0.5
    # The gain has a form in the space of the observations and one in that of the members.
    gram = seen.mT @ seen if rows <= count else seen @ seen.mT
    lower, _ = cholesky(gram + torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device))
    weights = torch.cholesky_solve(perturbed.mT if rows <= count else seen @ perturbed.mT, lower).mT
    for members in recent:
        states = (members - members.mean(1, keepdim=True)) / (count - 1) ** 0.5
        members -= weights @ (seen.mT @ states if rows <= count else states)
    return recent[-1]


def inserted(window: Window, found: Climate) -> Tensor:
    """For large states: the data where there are any, and the forecast from before elsewhere."""
    states, size = [found.states[:, :1]], window.layout.size
    for time, step in enumerate(window.steps, 1):
        forecast, own = _run(step, window, states[-1]).flatten(2)[..., :size], slice(time, time + 1)
        states.append(
            found.states[:, own].where(found.informed[:, own] | ~forecast.isfinite(), forecast)
        )
    return torch.cat(states, 1)


def first_guess(window: Window, found: Climate, seed: int) -> Tensor:
    """``(batch, times, n)`` states for the joint problem."""
    if found.linear or not window.steps or window.loss is not None:
        return found.states
    if not window.dense:
        return inserted(window, found)
    if not seed and window.layout.size > SWEPT:  # an ensemble has too few members to do better
        return found.states
    return ensemble_smoother(window, found, seed)
