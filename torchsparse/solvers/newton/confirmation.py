"""Looks for a better point than one that a solver calls stationary, by one long Gauss-Newton step.

On an ill-conditioned problem, short steps and a small gradient can occur far from the minimum. A
strong smoothness prior in single precision is the usual case.
"""

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import dot, energy, ratio, total
from torchsparse.core.penalty import clip, free_entries
from torchsparse.core.problem import Problem
from torchsparse.solvers.consistency import matches
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.newton.quadratic import Model

#: The most conjugate-gradient steps of the check, and the residual at which a long solve ends.
CHECK_STEPS, LONG_TOL = 1000, 1e-4
# Shares of the step that are tried, since it ignores kinks, bounds and the model's curvature.
_LENGTHS = (1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 256)


def has_slope(problem: Problem) -> bool:
    """Whether the objective is smooth on the support of a point."""
    if problem.penalized_terms or not problem.regularizer.has_majorizer:
        return False
    return matches(problem, "majorizer")


def can_improve(problem: Problem, model: Model, share: float, tol: float) -> tuple[Tensor, Tensor]:
    """Whether the objective can fall by over ``share`` of itself, with no further nonzeros.

    Of an exact fit, all that is left could always be gained. So this also tells whether the step
    that gains it is shorter than the root of ``tol`` times ``x``.
    """
    x, penalty, bounds = model.x, problem.regularizer, problem.bounds
    size, kinked = penalty.magnitude(x), ~penalty.unpenalized(x)
    free = free_entries(penalty, x, bounds)
    # The parabola above the penalty gives curvature to entries that the data do not hold.
    ridge = ratio(penalty.majorizer(x), size)
    gradient = (model.gradient + ridge * x).where(free, 0.0)
    # Estimated, since a solver without Jacobians may have been chosen for lack of room for them.
    diagonal = positive_metric(model.estimated_diagonal() + ridge)
    step = model.solve(gradient, ridge, free, diagonal, None)

    objective, gain = model.misfit + penalty(x), dot(gradient, step) / 2
    scale, stride = (total(diagonal * energy(v)) for v in (x, step))
    rounding = torch.finfo(size.dtype).eps ** 2 * scale  # the cost of the last digit of x
    least = share * objective.abs() + rounding
    # The predicted gain is free of the objective's rounding, and a trial of the model's faults.
    promising = gain > least
    found = torch.zeros_like(promising)
    for length in _LENGTHS if promising.any() else ():
        trial = x - length * step
        crossed = kinked & (penalty.pool((trial.conj() * x).real) < 0)
        for point in (clip(trial, bounds), clip(trial.masked_fill(crossed, 0), bounds)):
            found |= problem.cost(problem.predict(point)) + penalty(point) < objective - least
    return promising & found, stride <= tol * scale
