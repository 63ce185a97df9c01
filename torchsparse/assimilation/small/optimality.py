"""Derivatives of a solution, from the smoother's own optimality conditions.

The Lagrangian ``2 λᵀ defects - λᵀ Q λ + 2 uᵀ residuals - uᵀ R u`` is stationary at a solution, in
the unknowns and in the multipliers. It holds no inverse of an error. Its exact Hessian is solved by
conjugate gradients, with the smoother as the preconditioner.
"""

import math
import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.analysis import REMEDY, SECOND_ORDER
from torchsparse.assimilation.small.record import Record
from torchsparse.assimilation.small.shooting import Solution
from torchsparse.assimilation.small.smoother import root
from torchsparse.core.derivatives.linearization import has_foreign_backward
from torchsparse.core.errors import ConvergenceWarning, DerivativeError
from torchsparse.core.loss import BARE
from torchsparse.core.numerics.batch import dot, standard_normal
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.core.problem import Problem
from torchsparse.solvers.adjoint import attach
from torchsparse.solvers.implicit.gradient import has_second_derivative

# The relative residual of the adjoint solve, the one that earns a warning, and the most steps.
_TOL, _INEXACT, _STEPS = 1e-6, 1e-4, 128


class Conditions:
    """Those of a solution, as functions of a ``record`` and of ``values`` that may carry graphs.

    The unknown is one flat tensor: states, columns, multipliers and scores.
    """

    def __init__(self, record: Record, solution: Solution, values: Tensor) -> None:
        self.record, self.solution, self.values = record, solution, values
        estimate, step, p = solution.estimate, solution.step, record.count
        lower, upper = record.window.unknowns.limits
        self.free = (estimate.free & (estimate.values > lower) & (estimate.values < upper))[:, :p]
        sizes = solution.sizes * (torch.arange(len(estimate.places)) >= len(record.vague))
        columns = torch.cat([torch.zeros_like(values[:, :p]), sizes], 1)
        parts = estimate.states, columns, step.response.multipliers, step.response.scores
        self._shapes = [part.shape[1:] for part in parts]
        self.point = torch.cat([part.flatten(1) for part in parts], 1).detach()

    def _split(self, x: Tensor) -> list[Tensor]:
        parts = x.split([shape.numel() for shape in self._shapes], 1)
        return [v.reshape(len(x), *shape) for v, shape in zip(parts, self._shapes, strict=True)]

    def unknowns(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The states, the values of all parameters, and the sizes of the shocks."""
        (states, columns, *_), p = self._split(x), self.record.count
        return states, self.values + self.record.widened(columns[:, :p] * self.free), columns[:, p:]

    def lagrangian(self, x: Tensor) -> Tensor:
        """``(batch,)``; at the solution it is the objective."""
        record, (states, values, sizes) = self.record, self.unknowns(x)
        (*_, multipliers, scores), m = self._split(x), record.y.shape[2]
        local = record.at(states, values, jacobians=False)
        jumps, outliers = record.spread(self.solution.at.places, sizes)
        errors = record.scaled(record.model_errors(values), multipliers)
        total = record.prior(values) + dot(multipliers, 2 * (local.defects - jumps) - errors)
        if (pins := self.solution.step.pins) is not None:
            held, variances = scores[..., m:], self.solution.step.smoother.system.variances[..., m:]
            gaps = 2 * (pins.nan_to_num() - states) - variances.nan_to_num(posinf=0) * held
            total = total + dot(held * pins.isfinite(), gaps)
        if record.window.loss is not None:
            return total + local.cost
        scores = scores[..., :m] * record.seen
        return total + dot(scores, 2 * (local.residuals - outliers) - local.variances * scores)

    def _check_second_derivative(self) -> None:
        """Along a random change of the states and the parameters."""
        states, *others = self._split(self.point)
        change = standard_normal(self.point, torch.Generator().manual_seed(0))
        change[:, states[0].numel() + others[0][0].numel() :] = 0
        problem = Problem(lambda x: self.lagrangian(x)[:, None], change[:, :1] * 0, loss=BARE)
        if not has_second_derivative(problem.frozen(), self.point, change):
            raise DerivativeError(
                f"{SECOND_ORDER}autograd's disagree with finite differences; write the backward "
                "pass of your autograd.Function in differentiable torch operations"
            )

    def attached(self, warn: bool = True) -> Tensor:
        """The solution, with its derivative. ``RuntimeError`` if the model has no second one."""
        point = self.point.clone().requires_grad_()
        value = self.lagrangian(point).sum() / 2
        foreign = has_foreign_backward(value)
        try:
            (gradient,) = torch.autograd.grad(value, point, create_graph=True)
        except RuntimeError as error:
            raise RuntimeError(f"{SECOND_ORDER}they failed: {error}") from error
        smoother, m = self.solution.step.smoother, self.record.y.shape[2]
        with torch.no_grad():
            columns = root(smoother.gram, smoother.free(self.free))
        count, hidden = smoother.count, smoother.gram.shape[1] - smoother.count

        def hessian(v: Tensor) -> Tensor:
            return torch.autograd.grad(gradient, point, v, retain_graph=True)[0]

        def reduced(b: Tensor) -> tuple:
            forces, pull, d, y = self._split(b)
            own, more = smoother.reduced(d, -y, forces)
            return own, pad(pull, (0, hidden)) + more

        def precondition(b: Tensor) -> Tensor:
            own, pull = reduced(b)
            sizes = columns.solve(pull)
            found = smoother.combined(own, sizes)
            if self.record.window.loss is not None:  # the loss is in the Hessian as it is
                found.scores[..., :m] = 0
            return torch.cat([v.flatten(1) for v in (found[0], sizes[:, :count], *found[1:3])], 1)

        @torch.no_grad()
        def adjoint(seed: Tensor) -> Tensor:
            if not seed.any():
                return seed
            if foreign:
                self._check_second_derivative()
            x = conjugate_gradient(
                hessian,
                seed,
                iterations=_STEPS,
                precondition=precondition,
                tol=_TOL,
                early_exit=True,
            )
            # The norm of that iteration ignores the multipliers, and one more step sets them.
            left = seed - hessian(x)
            last, size = precondition(left), dot(seed, x).abs()
            if warn:
                lost = (columns.null.mT @ reduced(seed)[1][..., None]).square().sum((1, 2))
                _check(~(dot(left, last).abs() + lost <= _INEXACT**2 * size))
            return -(x + last)

        return self.point + attach(gradient, adjoint)


def _check(inexact: Tensor) -> None:
    if count := int(inexact.sum()):
        warnings.warn(
            f"FourDVar's gradient is inexact for {count} of {len(inexact)} items. {REMEDY}",
            ConvergenceWarning,
            stacklevel=3,
        )


def deviance(solution: Solution) -> Tensor:
    """``-2 log p(y, parameters)`` with the states and shocks integrated out, ``(batch,)``.

    It is exact for a linear Gaussian model, and otherwise Laplace's approximation with the
    Gauss-Newton Hessian.
    """
    record, smoother = solution.record, solution.smoother
    value = solution.objective + smoother.log_determinant()
    if record.window.loss is not None:
        return value - solution.local.variances.where(record.seen, 1.0).log().sum((1, 2))
    return (
        value + math.log(2 * math.pi) * (smoother.W > 0).sum((1, 2)).double() + record.whitening()
    )


def deviance_graph(record: Record, solution: Solution, values: Tensor, moving: bool) -> Tensor:
    """A tensor with the first derivatives of :func:`deviance`, in ``values`` and the ``record``.

    Without ``moving`` the Jacobians are held as they are. That is exact for the sizes of a linear
    Gaussian model's errors, and needs no second derivative.
    """
    smoother, n = solution.smoother, record.first.shape[1]
    with torch.no_grad():
        errors, variances = smoother.error_slopes()
    if moving:
        conditions = Conditions(record, solution, values)
        total = conditions.lagrangian(conditions.point) + record.whitening()
        states, values, _ = conditions.unknowns(conditions.attached(warn=False))
        local = record.at(states, values)
        with torch.no_grad():
            slopes = smoother.model_slopes()
        for slope, jacobian in zip(slopes, (local.steps, local.observers), strict=True):
            total = total + dot(slope, jacobian[..., :n])
        readings = local.variances.where(record.seen, 1.0)
        if record.window.loss is not None:
            total = total - readings.log().sum((1, 2))
    else:
        multipliers = solution.step.response.multipliers
        errors = errors - multipliers[..., None] * multipliers[:, :, None]
        variances, readings = variances - solution.scores**2, record.variances(values)
        total = record.prior(values)
    total = total + dot(variances, readings) + (errors[:, 0] * record.first).sum((1, 2))
    return total + (errors[:, 1:] * record.model_errors(values)).sum((1, 2, 3))
