"""Where the minimisation starts: a fit of each time's data, then an ensemble smoother."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsparse.assimilation.trajectory import Parts
from torchsparse.assimilation.window import Window
from torchsparse.core.numerics.batch import median, ratio, standard_normal, total
from torchsparse.core.numerics.linalg import cholesky
from torchsparse.core.problem import Problem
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
# An ensemble needs several members for each variable to do without localisation.
_MEMBERS_PER_VARIABLE, _MEMBERS = 10, (100, 1000)
# Earlier times that each observation updates, and the model noise that keeps the ensemble from
# collapsing, in units of the resolution.
_SMOOTHER_LAG, _JITTER = 4, 0.05
# Innovations this many standard errors above their expected size widen the ensemble.
_SURPRISE = 2.0


@dataclass(frozen=True)
class Climate:
    """What the data alone say of the states.

    Attributes:
        states: Each time's fit, with gaps filled from neighbouring times, ``(batch, times, n)``.
        informed: Which of those entries the data of their own time bear on.
        spread: The size of each variable's variations, ``(batch, 1, n)``.
        resolution: The error to which one time's data determine it, ``(batch, 1, n)``.
        linear: Whether the steps and observers are affine around these states.
    """

    states: Tensor
    informed: Tensor
    spread: Tensor
    resolution: Tensor
    linear: bool


def unknown(window: Window, states: Tensor) -> Tensor:
    """The unknown of these ``(batch, times, n)`` states and the given parameters."""
    return window.layout.join(states, None, window.parameters)


def _fit(window: Window, start: Tensor | None) -> tuple[Tensor, Tensor]:
    """States that explain the data, and the precision that the data give each entry."""
    layout, y = window.layout, window.y
    problem = Problem(window.observations(), y, covariance=window.noise).frozen()
    if start is None and window.observes_states:
        start = y.nan_to_num().flatten(2)
    if start is not None:
        x = unknown(window, start)
    else:
        states = y.new_zeros(len(y), layout.times, layout.size)
        if window.background is not None:
            states = states + window.background.flatten(1)[:, None]
        # Zero can be a singular or stationary point, as of a logarithm or a square.
        slope = total(problem.value_and_gradient(unknown(window, states))[1].abs())
        states = states + ~(slope.isfinite() & (slope > 0))[:, None, None]
        solver = GaussNewton(
            linear_solver=ConjugateGradient(), max_iter=_FIT_ITERATIONS, tol=_FIT_TOL
        )
        x = unknown(window, layout.split(solver.run(problem, unknown(window, states)).x).states)
    return layout.split(x).states, layout.split(Model(problem, x).diagonal() / 2).states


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
        rounding = _ROUNDINGS * torch.finfo(x.dtype).eps * (here.abs().max() + ahead.abs().max())
        if (
            not (ahead - 2 * here + behind).abs().max()
            <= rounding + _CURVATURE * (ahead - behind).abs().max()
        ):
            return False
    return True


def climate(window: Window, start: Tensor | None = None) -> Climate:
    """Fit each time's data alone, unless ``start`` gives the states, and take their statistics."""
    states, precision = _fit(window, start)
    informed = precision > 0
    mean = _mean(states, informed, (1, 2), 0.0)
    if start is None:
        given = mean if window.background is None else window.background.flatten(1)[:, None]
        states = _filled(states, informed, given)
    precision = _mean(precision, informed, (1,), 0.0)
    if window.steps and window.dense and not precision.all():
        # An unobserved variable is resolved through the observed ones that it drives.
        steps = window.model_errors().linearize(unknown(window, states)).steps
        size = window.layout.size
        coupling = steps.matrices[..., :size, :size].nan_to_num(0, 0, 0).square().mean(1)
        for _ in range(_REACH):
            precision = precision.where(precision > 0, precision @ coupling)
    typical = median(precision, precision > 0, 2)
    resolution = precision.where(precision > 0, typical.nan_to_num(1.0)).rsqrt()
    pooled = _mean((states - mean).square(), informed, (1, 2), 0.0)
    own = _mean((states - _mean(states, informed, (1,), mean)).square(), informed, (1,), 0.0)
    spread = own.where(informed.sum(1, keepdim=True) > 1, pooled).sqrt().maximum(resolution)
    return Climate(states, informed, spread, resolution, _is_affine(window, states, spread))


def _run(module: nn.Module, window: Window, members: Tensor) -> Tensor:
    """A step or an observer on ``(batch, members, n)`` states."""
    frames = Parts(members, None, window.parameters).frames().flatten(0, 1)
    output = module(frames.unflatten(1, window.layout.frame_shape))
    return output.unflatten(0, members.shape[:2])


def _finite(values: Tensor) -> Tensor:
    """The members, with the median in place of those that overflowed."""
    good = values.isfinite().all(2, keepdim=True)
    middle = median(values, good, 1).nan_to_num()
    return values.where(good, middle)


def ensemble_smoother(window: Window, found: Climate, seed: int, jitter: float = _JITTER) -> Tensor:
    """``(batch, times, n)`` means of Evensen's ensemble smoother with perturbed observations.

    It takes no derivative and looks at one time after the other, so it keeps to the trajectory of
    a chaotic model where a minimisation over the whole window would not.
    """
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
    means, recent = [], members.new_zeros(batch, count, 0)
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
        recent = torch.cat([recent, members], 2)
        perturbed = misses + white(misses.shape[2]).transpose(0, 1)
        recent = recent - _increments(recent, misses, perturbed)
        members = recent[..., -size:]
        if recent.shape[2] > _SMOOTHER_LAG * size:
            means.append(recent[..., :size].mean(1, keepdim=True))
            recent = recent[..., size:]
    return torch.cat([*means, recent.mean(1).unflatten(1, (-1, size))], 1)


def _increments(members: Tensor, misses: Tensor, perturbed: Tensor) -> Tensor:
    """The Kalman gain of the ensemble times each member's whitened innovation."""
    count, rows = misses.shape[1:]
    seen, states = ((v - v.mean(1, keepdim=True)) / (count - 1) ** 0.5 for v in (misses, members))
    # The gain has a form in the space of the observations and one in that of the members.
    gram = seen.mT @ seen if rows <= count else seen @ seen.mT
    lower, _ = cholesky(gram + torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device))
    if rows <= count:
        return perturbed @ torch.cholesky_solve(seen.mT @ states, lower)
    return (perturbed @ seen.mT) @ torch.cholesky_solve(states, lower)


def inserted(window: Window, found: Climate) -> Tensor:
    """For large states: the data where there are any, and the forecast from before elsewhere."""
    states, size = [found.states[:, :1]], window.layout.size
    for time, step in enumerate(window.steps, 1):
        forecast, own = _run(step, window, states[-1]).flatten(2)[..., :size], slice(time, time + 1)
        states.append(
            found.states[:, own].where(found.informed[:, own] | ~forecast.isfinite(), forecast)
        )
    return torch.cat(states, 1)


def first_guess(window: Window, found: Climate, seed: int, loose: bool) -> Tensor:
    """``(batch, times, n)`` states; ``loose`` allows for jumps or wrong parameters."""
    if found.linear or not window.steps:
        return found.states
    if not window.dense:
        return inserted(window, found)
    return ensemble_smoother(window, found, seed, 1.0 if loose else _JITTER)
