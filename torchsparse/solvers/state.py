"""What an algorithm carries from one iteration to the next, and what training may alter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.problem import Problem


@dataclass(frozen=True, kw_only=True)
class State:
    """The iterate of each item. Every tensor field, in subclasses too, has the batch first.

    Attributes:
        x: The estimate.
        objective: ``J(x)``.
        error: A relative distance from a solution, which the loop compares with ``tol``. It is
            infinite while unknown, and NaN once the item has diverged.
        stalled: Whether further steps are useless although the error may be large.
    """

    x: Tensor
    objective: Tensor
    error: Tensor
    stalled: Tensor

    def select(self, index: Tensor) -> Self:
        """The state of some of the items."""
        fields = {name: v[index] for name, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **fields)

    def size_needed(self) -> Tensor | None:
        """A size that the next step needs on the host. The loop reads it with the stopping test."""
        return None

    def with_size(self, size: int) -> Self:
        """The state that knows the largest ``size_needed`` of its items."""
        return self


def starting(x: Tensor, objective: Tensor) -> dict[str, Any]:
    """The fields of :class:`State` before the first step."""
    error = torch.full_like(objective, torch.inf)
    return {"x": x, "objective": objective, "error": error, "stalled": error < 0}


def settle(error: Tensor, at_rounding: Tensor) -> Tensor:
    """Zero in place of an error below ``eps^(1/3)``, where rounding allows no better."""
    return error.masked_fill(at_rounding & (error <= torch.finfo(error.dtype).eps ** (1 / 3)), 0)


@dataclass(frozen=True)
class Tuning:
    """How one layer of an unrolled network departs from the classical step.

    The factors are numbers, or tensors that broadcast against the unknown.

    Attributes:
        step: Multiplies the step length.
        threshold: Multiplies the penalty's weight in this step.
        momentum: Multiplies the extrapolation, where there is one.
        gradient: ``(problem, point, gradient)`` to the direction that is used instead.
        prox: ``(input, classical output)`` of the proximal map to the point that is used instead.
    """

    step: Tensor | float = 1.0
    threshold: Tensor | float = 1.0
    momentum: Tensor | float = 1.0
    gradient: Callable[[Problem, Tensor, Tensor], Tensor] | None = None
    prox: Callable[[Tensor, Tensor], Tensor] | None = None


CLASSICAL = Tuning()
