"""States of some hundred entries: conjugate gradients, preconditioned by a block Cholesky factor.

The factor is made one time after the other and keeps one matrix for each. It serves several
Gauss-Newton steps, since the Jacobians change little between them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.assimilation.trajectory import ErrorsLinearization
from torchsparse.assimilation.window import Window
from torchsparse.core.covariance import Diagonal
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.numerics.batch import norm, standard_normal
from torchsparse.core.numerics.linalg import cholesky
from torchsparse.core.problem import Problem
from torchsparse.core.stack import StackLinearization
from torchsparse.core.term import ResidualLinearization
from torchsparse.solvers import ConjugateGradient
from torchsparse.solvers.newton.quadratic import Model

# The most conjugate gradients of a step, and the share of its residual that they leave.
_STEPS, _TOL = 20, 0.01
# A factor is made again when it misses the Hessian by this share, in the norm of its inverse.
_STALE = 1.0
# This share of the diagonal is added to it, for variables that nothing determines.
_RIDGE = 1e-11


def is_factorable(window: Window, x: Tensor) -> bool:
    """Whether the factor is exact: the model errors are independent, and so are the readings."""
    if window.layout.parameters or not isinstance(window.model_error, Diagonal):
        return False
    model = Model(window.fitting(window.observations()).frozen(), x)
    v = standard_normal(x, torch.Generator().manual_seed(0))
    image = model.apply(v)
    return bool((norm(image - model.apply(torch.ones_like(x)) * v) <= 1e-6 * norm(image)).all())


@dataclass(frozen=True)
class _Factor:
    """Of half the Hessian, whose blocks below the diagonal are ``-W_t M_t``."""

    lowers: list[Tensor]  # of each time's Schur complement
    steps: list[Linearization]
    weights: Tensor  # W, (batch, times - 1, n)

    @classmethod
    def at(cls, window: Window, problem: Problem, model: Model) -> "_Factor":
        assert isinstance(model.local, StackLinearization)
        term, x = model.local.blocks[1], model.x
        assert isinstance(term, ResidualLinearization)
        assert isinstance(term.inner, ErrorsLinearization)
        assert term.factor is not None
        weights = (term.factor.whiten(torch.ones_like(term.value)) / term.inner.inflation) ** 2
        weights, steps, lowers = weights.flatten(2), term.inner.steps.parts, []
        data = Model(problem.variant(terms=()), x).apply(torch.ones_like(x)).flatten(2) / 2
        eye = torch.eye(data.shape[2]).to(x).expand(len(x), -1, -1)
        block = torch.zeros_like(eye)
        if window.background_error is not None and window.background is not None:
            factor = window.background_error.factor(window.background)
            rows = factor.whiten(eye.transpose(0, 1).unflatten(2, window.state_shape))
            block = rows.flatten(2).transpose(0, 1) @ rows.flatten(2).permute(1, 2, 0)
        for time, own in enumerate(data.unbind(1)):
            if moves := time < len(steps):
                matrix = steps[time].matrix()
                weighted = weights[:, time, :, None] * matrix
                block = block.baddbmm_(matrix.mT, weighted)
            diagonal = block.diagonal(dim1=1, dim2=2).add_(own)
            diagonal.add_(_RIDGE * diagonal + (diagonal == 0))
            lowers.append(cholesky(block)[0])
            if moves:
                half = torch.linalg.solve_triangular(lowers[-1], weighted.mT, upper=False)
                block = weights[:, time].diag_embed().baddbmm_(half.mT, half, alpha=-1)
        return cls(lowers, steps, weights)

    def _solved(self, time: int, b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lowers[time], b[..., None], upper=False)
        return torch.linalg.solve_triangular(self.lowers[time].mT, half, upper=True)[..., 0]

    def __call__(self, v: Tensor) -> Tensor:
        rows = v.flatten(2)
        found = [self._solved(0, rows[:, 0])]
        for time, step in enumerate(self.steps):
            carried = self.weights[:, time] * step.jvp(found[-1].view(step.x.shape)).flatten(1)
            found.append(self._solved(time + 1, rows[:, time + 1] + carried))
        for time, step in reversed(list(enumerate(self.steps))):
            pulled = step.vjp((self.weights[:, time] * found[time + 1]).view(step.value.shape))
            found[time] = found[time] + self._solved(time, pulled.flatten(1))
        return torch.stack(found, 1).view(v.shape) / 2


class FactoredConjugateGradient(ConjugateGradient):
    """It keeps its last factor, and so serves one problem. The window must not be ``dense``."""

    def __init__(self, window: Window) -> None:
        super().__init__(_STEPS, tol=_TOL)
        self.window = window
        self._factor: _Factor | None = None

    def _fits(self, model: Model) -> bool:
        if self._factor is None:
            return False
        step = self._factor(model.gradient)
        left = model.gradient - model.apply(step)
        return bool((left * self._factor(left)).sum() <= _STALE**2 * (step * model.gradient).sum())

    def model(self, problem: Problem, x: Tensor) -> Model:
        model = super().model(problem, x)
        if not self._fits(model):
            self._factor = None  # frees its memory first
            self._factor = _Factor.at(self.window, problem, model)
        model.preconditioner = lambda v: self._factor(v)  # type: ignore[misc]
        return model
