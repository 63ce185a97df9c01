"""The derivative of the joint minimum. Jumps keep their places."""

from dataclasses import replace

import torch

from torchsparse.assimilation.analysis import (
    REMEDY,
    Fit,
    with_graph,
)
from torchsparse.assimilation.large.jumps import sizes
from torchsparse.assimilation.large.smoothing import first_state_solver, frames_of
from torchsparse.assimilation.large.weak import linear_solver
from torchsparse.assimilation.window import Window
from torchsparse.core.penalty import Penalty
from torchsparse.solvers.implicit.gradient import ImplicitGradient

# The relative residual of the adjoint solve, which is about the relative error of the gradient, and
# the most conjugate gradients: with the Gauss-Newton factor, and matrix-free.
_TOL, _STEPS = {torch.float32: 1e-3, torch.float64: 1e-6}, {True: 128, False: 1024}


def differentiable(window: Window, fit: Fit, jumps: bool | Penalty) -> Fit:
    """The same fit, with its derivative in whatever requires a gradient in the ``window``."""
    layout, found = window.layout, fit.jumps.unflatten(2, window.state_shape)
    x = layout.of_frames(frames_of(fit))
    if window.model_error is None:
        problem, x = window.strong(), frames_of(fit)[:, 0].unflatten(1, layout.frame_shape)
        solver = first_state_solver(window)
    elif isinstance(jumps, Penalty):
        layout, x = replace(layout, jumps=True), window.with_jumps(x, found)
        problem, solver = window.penalized(jumps), linear_solver(window, layout)
    else:
        problem, solver = window.weak(1.0, found != 0 if jumps else None), linear_solver(window)
    gradient = ImplicitGradient(
        "FourDVar", REMEDY, _STEPS[window.dense], _TOL[x.dtype], linear_solver=solver
    )
    if not (x := gradient(problem.posed(x), x)).requires_grad:
        return fit
    objective = problem.objective(x)
    if window.model_error is None:
        frames = window.run()(x).unflatten(1, (layout.times, -1))
    else:
        frames = layout.split(x).frames()
    penalty = window.unknowns.penalty(frames[:, 0, layout.size :])
    if isinstance(jumps, Penalty):
        found = window.space(layout).unpack(x)["jumps"]
        penalty = penalty + jumps(found)
    elif jumps:
        found = sizes(window, x, found != 0)
    return replace(
        fit,
        states=with_graph(fit.states, frames[..., : layout.size]),
        values=with_graph(fit.values, frames[:, 0, layout.size :]),
        jumps=with_graph(fit.jumps, found.flatten(2)),
        objective=with_graph(fit.objective, objective),
        misfit=with_graph(fit.misfit, (objective - penalty) / window.freedom(fit.jumps)),
    )
