"""Turns a point and a bound found in float64 into a result in the problem's own precision."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, relative_gap


def round_down(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """A bound in another precision, rounded so that it stays one."""
    rounded = bound.to(dtype)
    return rounded.where(rounded <= bound, rounded.nextafter(torch.full_like(rounded, -torch.inf)))


def certified_result(
    problem: Problem,
    x: Tensor,
    lower_bound: Tensor,
    status: Sequence[Status],
    iterations: Tensor,
    history: Tensor,
) -> Result:
    """The result; each item's history holds the objective of ``x`` from its last iteration on."""
    x = x.to(problem.dtype, copy=True)
    objective = problem.objective(x)
    # The objective is rounded too, and can fall just below a bound that it attains.
    bound = round_down(lower_bound, objective.dtype)
    rounding = torch.finfo(objective.dtype).eps ** 0.5 * objective.abs()
    bound = bound.where((bound <= objective) | (bound > objective + rounding), objective)
    ended = torch.arange(history.shape[1], device=x.device) >= iterations[:, None]
    history = torch.where(ended, objective[:, None], history.to(objective.dtype))
    gap = relative_gap(objective, bound)
    return Result(x, objective, tuple(status), iterations.clone(), history, bound, gap)
