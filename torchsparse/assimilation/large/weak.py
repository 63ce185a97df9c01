"""The weak constraint: the states are the unknowns, and the model's errors have a cost."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.assimilation.large.blocks import FactoredConjugateGradient, is_factorable
from torchsparse.assimilation.trajectory import ErrorsLinearization, Layout
from torchsparse.assimilation.window import SWEPT, Window
from torchsparse.core.covariance import Covariance, Diagonal, Factor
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
DRAWING = 1000, 1e-3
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
    others: Operator | None  # for the entries that are not states

    @classmethod
    def at(cls, window: Window, layout: Layout, problem: Problem, model: Model) -> "_Sweeps":
        local, x = model.local, model.x
        assert isinstance(local, StackLinearization)
        term = local.blocks[1]
        assert isinstance(term, ResidualLinearization)
        assert isinstance(term.inner, ErrorsLinearization)
        data = layout.split(Model(problem.variant(terms=()), x).diagonal() / 2).states
        # The data's weight is shared among the variables in the units of their model errors.
        units = data.new_ones(())
        if term.factor is not None and window.model_error is not None:
            scale = window.model_error.factor(term.value).scale
            units = units if scale is None else scale.expand_as(term.value).flatten(2)[:, :1] ** 2
        later = running_sum((data / units).mean(2, keepdim=True).flip(1), 1).flip(1) * units
        later = later.expand_as(data).unflatten(2, layout.state_shape)
        background = None
        if window.background is not None and window.background_error is not None:
            background = window.background_error.factor(window.background)
        errors = _limited(term.factor, later[:, 1:], term.inner.inflation)
        others = _with_priors(window, model) if layout.parameters or layout.jumps else None
        first = _limited(background, later[:, 0])
        return cls(layout, term.inner.steps.parts, first, errors, others)

    def __call__(self, v: Tensor) -> Tensor:
        layout, parts = self.layout, self.layout.split(v)
        pulled, parameters = list(parts.states.unbind(1)), parts.parameters
        for time, step in reversed(list(enumerate(self.steps))):
            back = step.vjp(pulled[time + 1].view(step.value.shape)).flatten(1)
            pulled[time] = pulled[time] + back[:, : layout.size]
            parameters = parameters + back[:, layout.size :]
        if self.others is not None:
            parts = layout.split(self.others(layout.join(parts.states, parts.jumps, parameters)))
        adjoint = torch.stack(pulled, 1).unflatten(2, layout.state_shape)
        states = [self.first(adjoint[:, 0]).flatten(1)]
        for step, error in zip(self.steps, self.errors(adjoint[:, 1:]).unbind(1), strict=True):
            frame = torch.cat([states[-1], parts.parameters], 1).view(step.x.shape)
            states.append(error.flatten(1) + step.jvp(frame).flatten(1))
        return layout.join(torch.stack(states, 1), parts.jumps, parts.parameters)


def _with_priors(window: Window, model: Model) -> Operator:
    """The inverse of the diagonal, but a parameter's prior covariance where that is correlated."""
    diagonal, fields = model.diagonal() / 2, correlated_priors(window)

    def precondition(v: Tensor) -> Tensor:
        found, count = ratio(v, diagonal), window.parameters.shape[1]
        if fields:
            given, targets = (window.unknowns.named(u.flatten(1)[:, -count:]) for u in (v, found))
            for name, prior in fields.items():
                targets[name].copy_(prior(given[name]))
        return found

    return precondition


def correlated_priors(window: Window) -> dict[str, Covariance]:
    """Those of the parameters, by name."""
    priors = {name: part.prior for name, part in window.unknowns.parts.items()}
    return {k: v for k, v in priors.items() if v is not None and not isinstance(v, Diagonal)}


class PriorConjugateGradient(ConjugateGradient):
    """For a first state with parameter fields, whose priors serve as the preconditioner."""

    def __init__(self, window: Window, iterations: int, tol: float) -> None:
        super().__init__(iterations, tol=tol)
        self.window = window

    def model(self, problem: Problem, x: Tensor) -> Model:
        model = super().model(problem, x)
        model.preconditioner = _with_priors(self.window, model)
        return model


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
    effort = DRAWING if draws else (_CG_STEPS, _CG_TOL)
    return ForcingConjugateGradient(window, layout, *effort)


def _rough(dense: bool, inner: LinearSolver) -> GaussNewton:
    return GaussNewton(linear_solver=inner, max_iter=_ROUGH_ITERATIONS[dense], tol=_ROUGH_TOL)


def solve_roughly(window: Window, problem: Problem, x: Tensor) -> Result:
    """A few iterations, for a stage that another follows."""
    return _rough(window.dense, linear_solver(window)).run(problem, x)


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
    dense, lean = window.dense, replace(window, dense=False)
    factored = dense and window.layout.size > SWEPT and window.steps and is_factorable(lean, x)
    window = lean if factored else window
    inner = FactoredConjugateGradient if factored else linear_solver
    if window.steps and not linear:
        first = whitened_size(window, window.model_errors()(x))
        for inflation in inflations(first, STAGE if dense else STAGE**2):
            x = _rough(dense, inner(window)).run(window.weak(inflation), x).x
    return settings.solver(dense, linear_solver=inner(window)).run(window.weak(), x)
