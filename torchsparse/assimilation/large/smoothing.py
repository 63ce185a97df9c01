"""The minimum of the joint problem, under the strong or the weak constraint."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchsparse.assimilation.analysis import Fit, is_implausible
from torchsparse.assimilation.first_guess import Climate, climate, first_guess, unknown, with_floor
from torchsparse.assimilation.large import jumps as sparse
from torchsparse.assimilation.large.footprints import has_few_readings, trace_jumps
from torchsparse.assimilation.large.weak import (
    PriorConjugateGradient,
    Settings,
    correlated_priors,
    linear_solver,
    solve_weak,
)
from torchsparse.assimilation.parameters import Unknowns
from torchsparse.assimilation.small.results import analyse
from torchsparse.assimilation.trajectory import Parts
from torchsparse.assimilation.window import Window
from torchsparse.core.numerics.batch import choose, total
from torchsparse.core.penalty import Penalty
from torchsparse.core.result import Status
from torchsparse.core.runtime import notices
from torchsparse.core.term import Term
from torchsparse.solvers import ConjugateGradient, Direct, LinearSolver

# Beside jumps, a perfect model has this share of the resolution as its Gaussian error: for a direct
# solve in double precision, and for a matrix-free one.
_NEGLIGIBLE = {True: 1e-3, False: 1e-2}
# A nonlinear fit converges linearly. This leaves about 1e-11 of the objective to gain.
_NONLINEAR_TOL = 1e-4
# First guesses that are tried while the misfit shows a local minimum.
_ATTEMPTS = 3
# The conjugate gradients of a large first state, and the effort for each shorter window, whose fit
# only starts the next.
_CG_STEPS, _CG_TOL, _SHORT = 100, 0.01, Settings(max_iter=8, tol=0.1, progress=False)


def frames_of(fit: Fit) -> Tensor:
    """``(batch, times, n + p)``."""
    return Parts(fit.states, None, fit.values).frames()


def joint(window: Window, found: Callable[[], Climate], everywhere: bool = False) -> Window:
    """The window as its joint problem needs it, with negligible errors in place of none."""
    found = cache(found)
    window = with_floor(window, lambda: found().resolution, _NEGLIGIBLE[window.dense], everywhere)
    given = window.background
    return window.levelled(lambda: found().states[:, 0] if given is None else given)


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
    freedom, size = window.freedom(jumps), window.layout.size
    squares = costs[0] - window.unknowns.penalty(frames[:, 0, size:])
    counts = window.y.isfinite().flatten(2).sum(2)
    implausible = is_implausible(squares, freedom, residuals.flatten(2).square().sum(2), counts)
    never = torch.zeros_like(implausible)
    found = (
        frames[..., :size],
        frames[:, 0, size:],
        jumps.flatten(2),
        window.y.flatten(2) > torch.inf,
    )
    misfit = squares / freedom
    if window.loss is not None:  # it has no expected value to compare with
        misfit, implausible = torch.full_like(misfit, torch.nan), never
    return Fit(*found, costs[0] + costs[1], misfit, implausible, never, status)


def _no_jumps(window: Window) -> Tensor:
    return window.y.new_zeros(len(window.y), len(window.steps), *window.state_shape)


def first_state_solver(window: Window) -> LinearSolver:
    """The solver of the normal equations under the strong constraint."""
    if correlated_priors(window) and not window.dense:
        return PriorConjugateGradient(window, _CG_STEPS, _CG_TOL)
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
    if window.dense and window.y.is_cpu and window.y.dtype == torch.float64:
        # A penalty's minimisation starts from the jumps that the smoother counts.
        parts = {k: part._replace(penalty=None) for k, part in window.unknowns.parts.items()}
        with notices.collected():
            fit = analyse(
                replace(window, small=True, unknowns=Unknowns(parts)),
                window.layout.split(x).states,
                _SHORT.max_iter,
                _SHORT.tol,
                False,
            )[0]
        x, changing = window.layout.join(fit.states, None, fit.values), fit.patterned
        support = (fit.jumps != 0).unflatten(2, window.state_shape)
    elif has_few_readings(window):
        x, support, changing = trace_jumps(window, x, found.linear)
    else:
        x, support, changing = sparse.find_jumps(window, x, found)
    solver = settings.solver(window.dense, linear_solver=linear_solver(window))
    result = solver.run(window.weak(1.0, support), x)
    jumps = sparse.sizes(window, result.x, support)
    if penalty is None:
        cut = changing.tolist()
        status = tuple(Status.MAX_ITER if c else s for c, s in zip(cut, result.status, strict=True))
        costs = result.objective, sparse.threshold(window) * total(support).to(x)
        return _judged(window, window.layout.split(result.x).frames(), jumps, costs, status)
    layout = replace(window.layout, jumps=True)
    solver = settings.solver(
        window.dense, linear_solver=linear_solver(window, layout), continuation=False
    )
    result = solver.run(window.penalized(penalty), window.with_jumps(result.x, jumps))
    jumps = window.space(layout).unpack(result.x)["jumps"]
    costs = result.objective - penalty(jumps), penalty(jumps)
    return _judged(window, layout.split(result.x).frames(), jumps, costs, result.status)


def _better(old: Fit, new: Fit) -> Fit:
    gains = old.implausible & (new.objective < old.objective)
    triples = zip(gains.tolist(), new.status, old.status, strict=True)
    tensors = {k: choose(gains, v, getattr(old, k)) for k, v in vars(new).items() if k != "status"}
    return Fit(**tensors, status=tuple(a if gain else b for gain, a, b in triples))


def smooth(
    window: Window, penalty: Penalty | None, start: Tensor | None, settings: Settings
) -> tuple[Fit, Window, bool]:
    """The fit, the window with the model error that it used, and whether the model is linear."""
    found = climate(window, start)
    solved = joint(window, lambda: found, everywhere=window.dense)
    if settings.tol is None and window.dense and not found.linear:
        settings = settings._replace(tol=_NONLINEAR_TOL)

    def attempt(seed: int) -> Fit:
        x = unknown(window, first_guess(window, found, seed) if start is None else start)
        if window.jumps is not None and window.steps:
            return _with_jumps(solved, x, found, penalty, settings)
        if window.model_error is None:
            return _strong(solved, x, found.linear, settings)
        result = solve_weak(solved, x, found.linear, settings)
        frames, costs = window.layout.split(result.x).frames(), (result.objective, 0.0)
        return _judged(solved, frames, _no_jumps(window), costs, result.status)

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
