"""The analysis of one window, under the strong or the weak constraint."""

from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor, nn

from torchsparse.assimilation import jumps as sparse
from torchsparse.assimilation.analysis import Uncertainty, is_implausible
from torchsparse.assimilation.first_guess import Climate, climate, first_guess, unknown
from torchsparse.assimilation.penalized import OnJumps, joint_layout, joint_problem, joint_unknown
from torchsparse.assimilation.weak import Settings, linear_solver, solve_weak
from torchsparse.assimilation.window import Window
from torchsparse.core.covariance import Diagonal
from torchsparse.core.numerics.batch import choose, total
from torchsparse.core.penalty import Penalty
from torchsparse.core.result import Status
from torchsparse.core.term import Term
from torchsparse.solvers import ConjugateGradient, Direct, LinearSolver, Posterior
from torchsparse.solvers.uncertainty import posterior

# Beside jumps, a perfect model has this share of the resolution as its Gaussian error: for a direct
# solve in double precision, and for a matrix-free one.
_NEGLIGIBLE = {True: 1e-3, False: 1e-2}
# A nonlinear fit converges linearly. This leaves about 1e-11 of the objective to gain.
_NONLINEAR_TOL = 1e-4
# First guesses that are tried while the misfit shows a local minimum.
_ATTEMPTS = 3
# Draws behind the standard errors of large states, which are then good to about 12%.
_DRAWS = 32
# The conjugate gradients of a large first state, and the effort for each shorter window, whose fit
# only starts the next.
_CG_STEPS, _CG_TOL, _SHORT = 100, 0.01, Settings(max_iter=8, tol=0.1, progress=False)


@dataclass(frozen=True)
class Fit:
    """The estimate in a window, in the window's precision."""

    frames: Tensor  # (batch, times, n + p)
    jumps: Tensor
    objective: Tensor
    misfit: Tensor
    status: tuple[Status, ...]
    implausible: Tensor


def with_floor(window: Window, found: Climate) -> Window:
    """The window with a negligible model error in place of none, so that states can be unknowns."""
    if window.model_error is not None:
        return window
    std = _NEGLIGIBLE[window.dense] * found.resolution.unflatten(2, window.state_shape)
    return replace(window, model_error=Diagonal(std.square()))


def _judged(
    window: Window,
    frames: Tensor,
    jumps: Tensor,
    costs: tuple[Tensor, Tensor | float],
    status: tuple[Status, ...],
) -> Fit:
    """The fit with the test of its misfit; ``costs`` are the smooth part and the penalty."""
    x = window.layout.of_frames(frames)
    residuals = Term(window.observations(), window.y, covariance=window.noise).residual(x)
    freedom = window.freedom(jumps)
    counts = window.y.isfinite().flatten(2).sum(2)
    implausible = is_implausible(costs[0], freedom, residuals.flatten(2).square().sum(2), counts)
    return Fit(frames, jumps, costs[0] + costs[1], costs[0] / freedom, status, implausible)


def _no_jumps(window: Window) -> Tensor:
    return window.y.new_zeros(len(window.y), len(window.steps), *window.state_shape)


def first_state_solver(window: Window) -> LinearSolver:
    """The solver of the normal equations under the strong constraint."""
    return Direct() if window.dense else ConjugateGradient(_CG_STEPS, tol=_CG_TOL)


def _strong(window: Window, x: Tensor, linear: bool, settings: Settings) -> Fit:
    """Lengthen the window by doubling (Pires, Vautard and Talagrand), to stay in one valley."""
    layout = window.layout
    first = layout.split(x).frames()[:, 0].unflatten(1, layout.frame_shape)
    inner = first_state_solver(window)
    # A window with fewer observations than this leaves the first state too free to be a guide.
    enough = (window.y.isfinite().flatten(2).sum(2).amin(0).cumsum(0) < 2 * first[0].numel()).sum()
    length = max(2, int(enough) + 1)
    while not linear and length < layout.times:
        solver = _SHORT.solver(True, linear_solver=inner)
        first, length = solver.run(window.part(0, length).strong(), first).x, 2 * length
    result = settings.solver(window.dense, linear_solver=inner).run(window.strong(), first)
    frames = window.run()(result.x).unflatten(1, (layout.times, -1))
    return _judged(window, frames, _no_jumps(window), (result.objective, 0.0), result.status)


def _with_jumps(
    window: Window, x: Tensor, found: Climate, penalty: Penalty | None, settings: Settings
) -> Fit:
    x, support, changing = sparse.find_jumps(window, x, found)
    solver = settings.solver(window.dense, linear_solver=linear_solver(window))
    result = solver.run(window.weak(1.0, support), x)
    jumps = sparse.sizes(window, result.x, support)
    if penalty is None:
        cut = changing.tolist()
        status = tuple(Status.MAX_ITER if c else s for c, s in zip(cut, result.status, strict=True))
        costs = result.objective, sparse.threshold(window) * total(support).to(x)
        return _judged(window, window.layout.split(result.x).frames(), jumps, costs, status)
    layout = joint_layout(window)
    solver = settings.solver(
        window.dense, linear_solver=linear_solver(window, layout), continuation=False
    )
    result = solver.run(joint_problem(window, penalty), joint_unknown(window, result.x, jumps))
    jumps = OnJumps(penalty, layout).jumps(result.x)
    costs = result.objective - penalty(jumps), penalty(jumps)
    return _judged(window, layout.split(result.x).frames(), jumps, costs, result.status)


def _better(old: Fit, new: Fit) -> Fit:
    gains = old.implausible & (new.objective < old.objective)
    triples = zip(gains.tolist(), new.status, old.status, strict=True)
    tensors = {k: choose(gains, v, getattr(old, k)) for k, v in vars(new).items() if k != "status"}
    return Fit(**tensors, status=tuple(a if gain else b for gain, a, b in triples))


def smooth(
    window: Window, jumps: bool | Penalty, start: Tensor | None, settings: Settings
) -> tuple[Fit, Window, bool]:
    """The fit, the window with the model error that it used, and whether the model is linear."""
    found = climate(window, start)
    jumps = jumps if window.steps else False
    solved = with_floor(window, found) if jumps else window
    if settings.tol is None and window.dense and not found.linear:
        settings = settings._replace(tol=_NONLINEAR_TOL)
    loose = bool(jumps or window.names)

    def attempt(seed: int) -> Fit:
        x = unknown(window, first_guess(window, found, seed, loose) if start is None else start)
        if jumps:
            return _with_jumps(solved, x, found, None if jumps is True else jumps, settings)
        if window.model_error is None:
            return _strong(window, x, found.linear, settings)
        result = solve_weak(window, x, found.linear, settings)
        frames, costs = window.layout.split(result.x).frames(), (result.objective, 0.0)
        return _judged(window, frames, _no_jumps(window), costs, result.status)

    fit = attempt(0)
    for seed in range(1, _ATTEMPTS if start is None and window.dense and not found.linear else 1):
        if not fit.implausible.any():
            break
        other = attempt(seed)
        same = other.objective.allclose(fit.objective)
        fit = _better(fit, other)
        if same:  # two first guesses agree, so the stated errors are more likely at fault
            break
    return fit, solved, found.linear


def uncertainty(window: Window, fit: Fit) -> Uncertainty:
    """The posterior of the frames, given where the jumps are."""
    layout = window.layout
    if window.model_error is None:
        first = fit.frames[:, 0].unflatten(1, layout.frame_shape)
        run = nn.Sequential(window.run(), nn.Unflatten(1, fit.frames.shape[1:]))

        @cache
        def strong() -> Posterior:
            return posterior(window.strong(), first, samples=_DRAWS)

        @torch.no_grad()
        def trajectories(count: int, seed: int) -> Tensor:
            return torch.stack([run(draw) for draw in strong().sample(count, seed)])

        return Uncertainty(lambda: strong().std_of(run), trajectories)

    @cache
    def weak() -> Posterior:
        x = layout.of_frames(fit.frames)
        solver = linear_solver(window, draws=True)
        return posterior(window.weak(1.0, fit.jumps != 0), x, linear_solver=solver, samples=_DRAWS)

    return Uncertainty(
        lambda: layout.split(weak().std).frames(),
        lambda count, seed: layout.split(weak().sample(count, seed)).frames(),
    )
