"""The weak constraint: the states are the unknowns, and the model's errors have a cost."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.assimilation.trajectory import ErrorsLinearization, Layout
from torchsparse.assimilation.window import Window
from torchsparse.core.covariance import Factor
from torchsparse.core.derivatives.linearization import Linearization, Operator
from torchsparse.core.numerics.batch import ratio, running_sum
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.stack import StackLinearization
from torchsparse.core.term import ResidualLinearization
from torchsparse.solvers import BlockTridiagonal, ConjugateGradient, GaussNewton, LinearSolver
from torchsparse.solvers.newton.quadratic import Model

# A matrix-free step ends at this many conjugate gradients, or at this share of its first residual.
_CG_STEPS, _CG_TOL = 50, 0.03
# The same for a draw from the posterior, which no later step corrects.
_DRAW_STEPS, _DRAW_TOL = 1000, 1e-3
# An intermediate solve ends when about 1e-5 of the objective is left to gain, or after a few
# iterations: of a direct solve, and of a matrix-free one.
_ROUGH_ITERATIONS, _ROUGH_TOL = {True: 6, False: 2}, 0.1
# The last solve of a large window leaves about 1e-7 of it, far less than its sampling error.
_LARGE_TOL = 1e-2
# The factor by which the model error falls at each stage of the continuation.
STAGE = 10**0.5


class Settings(NamedTuple):
    """What the user asked of the last solve."""

    max_iter: int
    tol: float | None
    progress: bool

    def solver(self, dense: bool, **options: object) -> GaussNewton:
        """The solver that gives the status."""
        tol = self.tol if dense or self.tol is not None else _LARGE_TOL
        return GaussNewton(max_iter=self.max_iter, tol=tol, progress=self.progress, **options)  # type: ignore[arg-type]


class ForcingConjugateGradient(ConjugateGradient):
    """Conjugate gradients preconditioned by the change of variables from states to model errors.

    With ``L`` the Jacobian of that change, the preconditioner is ``L⁻¹ D L⁻ᵀ``: one sweep of the
    adjoint and one of the tangent model. ``D`` is the covariance of the first state and of the
    model errors, limited by what the later observations allow. The count of steps then does not
    grow as the model error falls.
    """

    def __init__(self, window: Window, layout: Layout, iterations: int, tol: float) -> None:
        super().__init__(iterations, tol=tol)
        self.window, self.layout = window, layout

    def model(self, problem: Problem, x: Tensor) -> Model:
        model = super().model(problem, x)
        if self.window.steps:
            model.preconditioner = _Sweeps.at(self.window, self.layout, problem, model)
        return model


@dataclass(frozen=True)
class _Sweeps:
    layout: Layout
    steps: list[Linearization]
    first: Operator
    errors: Operator
    diagonal: Tensor | None  # for the entries that are not states

    @classmethod
    def at(cls, window: Window, layout: Layout, problem: Problem, model: Model) -> "_Sweeps":
        local, x = model.local, model.x
        assert isinstance(local, StackLinearization)
        term = local.blocks[1]
        assert isinstance(term, ResidualLinearization)
        assert isinstance(term.inner, ErrorsLinearization)
        data = layout.split(Model(problem.variant(terms=()), x).diagonal() / 2).states
        later = running_sum(data.mean(2, keepdim=True).flip(1), 1).flip(1)
        later = later.reshape(*later.shape[:2], *[1] * len(layout.state_shape))
        background = None
        if window.background is not None and window.background_error is not None:
            background = window.background_error.factor(window.background)
        errors = _limited(term.factor, later[:, 1:], term.inner.inflation)
        others = layout.parameters or layout.jumps
        diagonal = model.diagonal() / 2 if others else None
        return cls(
            layout, term.inner.steps.parts, _limited(background, later[:, 0]), errors, diagonal
        )

    def _through(self, local: Linearization, product: Operator, v: Tensor) -> Tensor:
        frame = torch.nn.functional.pad(v, (0, self.layout.parameters))
        return product(frame.view(local.x.shape)).flatten(1)[:, : self.layout.size]

    def __call__(self, v: Tensor) -> Tensor:
        layout = self.layout
        pulled = list(layout.split(v).states.unbind(1))
        for time, step in reversed(list(enumerate(self.steps))):
            pulled[time] = pulled[time] + self._through(step, step.vjp, pulled[time + 1])
        adjoint = torch.stack(pulled, 1).unflatten(2, layout.state_shape)
        states = [self.first(adjoint[:, 0]).flatten(1)]
        for step, error in zip(self.steps, self.errors(adjoint[:, 1:]).unbind(1), strict=True):
            states.append(error.flatten(1) + self._through(step, step.jvp, states[-1]))
        rest = layout.split(v if self.diagonal is None else ratio(v, self.diagonal))
        return layout.join(torch.stack(states, 1), rest.jumps, rest.parameters)


def _limited(factor: Factor | None, observed: Tensor, inflation: float = 1.0) -> Operator:
    """The product with a covariance, or if it is diagonal with ``(C⁻¹ + observed)⁻¹``."""
    if factor is not None and factor.scale is None:
        return lambda v: inflation**2 * factor.multiply(v)
    precision = observed + (
        0 if factor is None or factor.scale is None else (factor.scale / inflation) ** 2
    )
    return ratio(torch.ones_like(precision), precision).mul


def linear_solver(
    window: Window, layout: Layout | None = None, draws: bool = False
) -> LinearSolver:
    """The solver of the window's normal equations, for a step or for draws from the posterior."""
    layout = layout or window.layout
    if window.dense:
        return BlockTridiagonal(layout.block, layout.parameters)
    effort = (_DRAW_STEPS, _DRAW_TOL) if draws else (_CG_STEPS, _CG_TOL)
    return ForcingConjugateGradient(window, layout, *effort)


def solve_roughly(window: Window, problem: Problem, x: Tensor) -> Result:
    """A few iterations, for a stage that another follows."""
    solver = GaussNewton(
        linear_solver=linear_solver(window),
        max_iter=_ROUGH_ITERATIONS[window.dense],
        tol=_ROUGH_TOL,
    )
    return solver.run(problem, x)


def whitened_size(window: Window, errors: Tensor) -> float:
    """The root mean square of model errors in units of their covariance, for the worst item."""
    assert window.model_error is not None
    size = window.model_error.whiten(errors).nan_to_num(0, 0, 0).square().flatten(1).mean(1)
    return math.sqrt(float(size.max()))


def inflations(first: float, factor: float = STAGE) -> list[float]:
    """Factors of the model error that fall from about ``first``, and stop short of one."""
    count = round(math.log(max(first, 1), factor))
    return [factor**power for power in range(count, 0, -1)]


def solve_weak(window: Window, x: Tensor, linear: bool, settings: Settings) -> Result:
    """Minimise from ``x``, tightening the model error from the size it has there."""
    if window.steps and not linear:
        first = whitened_size(window, window.model_errors()(x))
        for inflation in inflations(first, STAGE if window.dense else STAGE**2):
            x = solve_roughly(window, window.weak(inflation), x).x
    solver = settings.solver(window.dense, linear_solver=linear_solver(window))
    return solver.run(window.weak(), x)
