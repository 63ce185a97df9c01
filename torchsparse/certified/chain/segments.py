"""The exact ℓ0 deconvolution of an exponential decay, by optimal partitioning."""

import math

import numpy as np
import torch
from torch import nn

from torchsparse.certified.criterion import LOCAL_SOLVERS, acts_as, require_least_squares
from torchsparse.certified.report import certified_result, round_down
from torchsparse.core.derivatives.linearization import stages
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.operators import AR
from torchsparse.penalties import L0

# The rounding of the recursion, as a share of the data's energy.
_ROUNDING = 1e-13


def is_recursive(problem: Problem) -> bool:
    """Whether the model begins with an ``AR`` filter."""
    return isinstance(problem, Problem) and any(
        isinstance(p, AR) for p in stages(problem.operator)[:1]
    )


def partition(problem: Problem, tol: float) -> Result:
    """Minimise ``||d - AR(x)||² + λ ||x||₀`` for a filter of order one.

    Of the bounds, only a common sign enters the recursion. An item whose minimiser breaks the rest
    is clipped and keeps its true lower bound, so that its gap shows the loss.
    """
    require_least_squares(problem, "Chain")
    model, *others = (p for p in stages(problem.operator) if not is_plain(p, nn.Identity))
    penalty, y = problem.regularizer, problem.target
    if others or not (acts_as(model, AR) and acts_as(penalty, L0) and y.ndim == 2):
        raise ValueError(
            "Chain takes an AR filter only alone, with no hook or subclass, on one signal and "
            f"under penalties.L0; use {LOCAL_SOLVERS}"
        )
    start = problem.replace(shape=y.shape[1:]).start(None)
    history = problem.objective(start)[:, None].expand(-1, 2)
    coefficients = np.atleast_2d(cast(model.coefficients, y).numpy(force=True))
    if coefficients.shape[1] != 1 or not ((coefficients > 0) & (coefficients <= 1)).all():
        raise ValueError(f"Chain needs one AR coefficient, in (0, 1]; use {LOCAL_SOLVERS}")
    low, high = problem.bounds or (y.new_tensor(-math.inf), y.new_tensor(math.inf))
    given = (y, problem.weighted(torch.ones_like(y)), cast(penalty.weight, y), low, high)
    data, weights, costs, lows, highs = (
        np.broadcast_to(part.numpy(force=True).astype(float), y.shape) for part in given
    )
    if np.ptp(costs, axis=1).any():
        raise ValueError(
            f"Chain needs one weight for all samples of an AR filter; use {LOCAL_SOLVERS}"
        )

    from torchsparse.certified.chain.pruning import optimal_partition

    spikes, minima = np.zeros(y.shape), np.zeros(len(y))
    for i, decay in enumerate(np.broadcast_to(coefficients[:, 0], len(y)).tolist()):
        sign = -1.0 if highs[i].max() <= 0 else 1.0
        one_sign = bool(sign < 0 or lows[i].min() >= 0)
        found, minima[i] = optimal_partition(
            sign * data[i], weights[i].copy(), decay, float(costs[i, 0]), one_sign
        )
        spikes[i] = sign * found + 0.0
    margin = _ROUNDING * (weights * data**2).sum(1)
    unclipped = cast(torch.from_numpy(spikes), y)
    x = clip(unclipped, problem.bounds)
    bound = torch.from_numpy((minima - margin).clip(min=0))
    objective = problem.objective(x).cpu().double()
    closed = (x == unclipped).all(1).cpu() | (objective - bound <= tol * objective)
    status = [Status.CONVERGED if done else Status.STALLED for done in closed.tolist()]
    warn_unconverged("Chain", status, stacklevel=7)
    iterations = torch.ones(len(y), dtype=torch.long, device=y.device)
    return certified_result(
        problem, x, round_down(bound, y.dtype).to(y.device), status, iterations, history
    )
