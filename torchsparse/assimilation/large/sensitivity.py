"""The derivative of an analysis, from its optimality conditions.

At the minimum ``∇J(x, θ) = 0``, so ``dx/dθ = -H⁻¹ ∂_θ ∇J``. The graph is that of one gradient of
``J``, however many iterations the fit took. Jumps keep their places.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsparse.assimilation.analysis import (
    SECOND_ORDER,
    Fit,
    check_second_derivative,
    refusing,
    with_graph,
)
from torchsparse.assimilation.large.jumps import sizes
from torchsparse.assimilation.large.smoothing import first_state_solver, frames_of
from torchsparse.assimilation.large.weak import linear_solver
from torchsparse.assimilation.penalized import OnJumps, joint_layout, joint_problem, joint_unknown
from torchsparse.assimilation.window import Window
from torchsparse.core.derivatives.linearization import has_foreign_backward
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.trial import solving
from torchsparse.solvers import LinearSolver
from torchsparse.solvers.adjoint import attach, solve_adjoint
from torchsparse.solvers.newton.marquardt import positive_metric

# The relative residual of the adjoint solve, which is about the relative error of the gradient, and
# the most conjugate gradients: with the Gauss-Newton factor, and matrix-free.
_TOL, _STEPS = {torch.float32: 1e-3, torch.float64: 1e-6}, {True: 128, False: 1024}


def differentiable(window: Window, fit: Fit, jumps: bool | Penalty) -> Fit:
    """The same fit, with its derivative in whatever requires a gradient in the ``window``."""
    layout, found = window.layout, fit.jumps.unflatten(2, window.state_shape)
    x, penalty = layout.of_frames(frames_of(fit)), fit.objective.new_zeros(())
    if window.model_error is None:
        problem, x = window.strong(), frames_of(fit)[:, 0].unflatten(1, layout.frame_shape)
        solver = first_state_solver(window)
    elif isinstance(jumps, Penalty):
        layout, x = joint_layout(window), joint_unknown(window, x, found)
        problem, solver = joint_problem(window, jumps), linear_solver(window, layout)
    else:
        problem, solver = window.weak(1.0, found != 0 if jumps else None), linear_solver(window)
    if not problem.objective(x).requires_grad:
        return fit

    # Nested would hide the steps' own graphs.
    states = window.layout.of_frames(frames_of(fit)).clone().requires_grad_()
    foreign = has_foreign_backward(window.weak().objective(states))
    x = _attached(problem, x, solver, _STEPS[window.dense], foreign)
    objective = problem.objective(x)
    if window.model_error is None:
        frames = window.run()(x).unflatten(1, (layout.times, -1))
    else:
        frames = layout.split(x).frames()
    if isinstance(problem.penalty, OnJumps):
        found, penalty = problem.penalty.jumps(x), problem.penalty(x)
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


def _attached(
    problem: Problem, x: Tensor, solver: LinearSolver, steps: int, foreign: bool
) -> Tensor:
    """The minimiser ``x``, with its derivative; ``foreign`` backward passes are checked first."""
    penalty, point = problem.regularizer, x.clone().requires_grad_()
    with torch.no_grad():
        free = (penalty.magnitude(x) > 0) | (penalty.majorizer(x) == 0)
        for bound in problem.bounds or ():
            free = free & (x != bound)
    # At exactly zero, autograd finds no finite curvature in a group's norm.
    nudge = torch.finfo(x.dtype).tiny ** 0.25 * (x == 0).to(x.dtype)
    objective = (problem.cost(problem.predict(point)) + penalty(point + nudge)).sum()
    try:
        (gradient,) = torch.autograd.grad(objective, point, create_graph=True)
    except RuntimeError as error:  # the analysis itself is good, and may be all that is wanted
        return refusing(x, objective, f"{SECOND_ORDER}they failed: {error}")

    def hessian(v: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, point, v, retain_graph=True)[0].where(free, 0)

    def adjoint(seed: Tensor) -> Tensor:
        with solving(x):
            if foreign:
                check_second_derivative(lambda v: problem.cost(problem.predict(v)), x)
            model = solver.model(problem.frozen(), x)
            metric = positive_metric(model.diagonal())
            precondition = model.inverse(model.least_damping * metric, free, metric)
            return -solve_adjoint(
                hessian,
                seed.where(free, 0),
                precondition,
                max_iter=steps,
                tol=_TOL[x.dtype],
                name="FourDVar",
                remedy="The fit may not have converged, or the data leave a variable undetermined; "
                "give a background or a larger model_error.",
            )

    if not gradient.requires_grad:
        return refusing(x, objective, f"{SECOND_ORDER}autograd finds none")
    return x + attach(gradient, adjoint)
