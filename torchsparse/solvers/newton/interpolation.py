"""Optimal interpolation: the linear Gaussian problem, solved in the space of the observations."""

import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_number
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import dot
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.core.runtime.precision import numerical
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.newton.background import DataSpace


@numerical
def optimal_interpolation(
    problem: Problem,
    *,
    dual: Tensor | None = None,
    preconditioner: Operator | None = None,
    max_iter: int = 1000,
    tol: float | None = None,
    warn: bool = True,
) -> Result:
    """``x = x_b + B Gᵀ μ``, where ``(R + G B Gᵀ) μ = y - G x_b``, by conjugate gradients.

    This is kriging, or the physical-space form of 3D-Var. ``B`` is only multiplied, so it may be a
    sum of parts with no inverse. ``result.dual`` is ``μ``.

    Args:
        problem: Linear least squares with a background, ``Term(nn.Identity(), x_b, covariance=B)``.
        dual: The multipliers of a similar problem, to start from.
        preconditioner: Approximates ``(R + G B Gᵀ)⁻¹`` on tensors shaped as ``y``.
        max_iter: The most conjugate-gradient steps.
        tol: The residual in the preconditioner's norm, relative to the right-hand side. By default
            1e-8 in double precision and 1e-4 in single.
        warn: Whether to warn of items that stop short. Their status says so in any case.

    Example:
        >>> import torchsparse as ts
        >>> prior = ts.Term(torch.nn.Identity(), covariance=3.0)
        >>> problem = ts.Problem(torch.nn.Identity(), torch.tensor([[4.0]]), terms=[prior])
        >>> optimal_interpolation(problem).x.round(decimals=3)
        tensor([[3.]])
    """
    check_problem(problem, "optimal_interpolation")
    problem = problem.frozen()
    if not problem.quadratic or problem.penalized_terms:
        raise ValueError(
            "optimal_interpolation needs linear operators, least squares and no terms with a "
            "penalty; use torchsparse.solve"
        )
    if tol is None:
        tol = 1e-8 if problem.y.real.dtype == torch.float64 else 1e-4
    tol, max_iter = check_number("tol", tol), check_count("max_iter", max_iter)
    products = 0

    def counted(v: Tensor) -> Tensor:
        nonlocal products
        products += 1
        return covariance(v)

    system = DataSpace(problem, problem.start(None), preconditioner, "optimal_interpolation")
    covariance, system.multiply = system.multiply, counted
    b = system.innovation - system.observe(system.mean)
    multipliers = system.solve(b, dual, max_iter, tol)
    steps = products - (dual is not None)
    pulled = system.local.vjp(multipliers)
    increment = covariance(pulled)
    x = system.mean + increment
    objective = system.rest.cost(system.rest.predict(x)) + dot(pulled, increment)
    # The recurrence's residual drifts from the true one, which gets a little room for that.
    errors = system.relative_size(system.residual(b, multipliers, increment), b) / 2
    short = Status.MAX_ITER if steps >= max_iter else Status.STALLED
    status = tuple(
        Status.CONVERGED if error <= tol else short if error > tol else Status.DIVERGED
        for error in (errors + 0 * objective).tolist()
    )
    if warn:
        warn_unconverged("optimal_interpolation", status, stacklevel=4)
    iterations = torch.full_like(objective, steps, dtype=torch.long)
    return Result(x, objective, status, iterations, objective[:, None], dual=multipliers)
