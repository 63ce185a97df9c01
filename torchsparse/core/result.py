"""What a solve returns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.runtime.notices import warn

# A warning that gives each item's own figures stays readable with this many.
_NAMED_ITEMS = 3


class Status(StrEnum):
    """Why the work on one item ended. Members equal their lower-case names as strings."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNDETERMINED = "undetermined"

    @property
    def message(self) -> str:
        """What happened and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "met the tolerance",
    Status.MAX_ITER: "reached the iteration limit: raise max_iter or loosen tol",
    Status.STALLED: "could not progress to the tolerance: loosen tol, use float64, "
    "or raise the method's limit on size if it has one",
    Status.DIVERGED: "met non-finite values and kept the last finite iterate: "
    "check the model at that point, or give another x0 or bounds",
    Status.INFEASIBLE: "no point meets the constraints: relax them",
    Status.UNBOUNDED: "no finite lower bound exists: add bounds or constraints",
    Status.UNDETERMINED: "the measurements do not determine the answer: take more of them",
}


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve, item by item.

    Attributes:
        x: The estimate, ``(batch, *shape)``, or with named unknowns a dict of those.
        objective: ``J(x)``, ``(batch,)``.
        status: One :class:`Status` per item.
        iterations: Iterations spent on each item, ``(batch,)``.
        history: The objective at the start and after each iteration, ``(batch, 1 + most)``.
            An item that ends early repeats its last value.
        lower_bound: A value that the global minimum cannot lie below, where the method has one.
        gap: ``(objective - lower_bound) / |objective|``, where there is a bound. It is zero for
            data that are fitted to rounding, and NaN for an item with no usable dual point.
        dual: The dual point behind the bound, where the method has one.
    """

    x: Any
    objective: Tensor
    status: tuple[Status, ...]
    iterations: Tensor
    history: Tensor
    lower_bound: Tensor | None = None
    gap: Tensor | None = None
    dual: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        """Which items met the tolerance, ``(batch,)`` booleans."""
        met = [status is Status.CONVERGED for status in self.status]
        return torch.tensor(met, dtype=torch.bool, device=self.objective.device)


def relative_gap(objective: Tensor, lower_bound: Tensor, negligible: Tensor | float = 0) -> Tensor:
    """``(objective - lower_bound) / |objective|``; zero within ``negligible`` of the bound."""
    excess = objective - lower_bound
    return torch.where(excess <= negligible, 0.0, excess / objective.abs())


def warn_unconverged(method: str, status: Sequence[Status], stacklevel: int = 3) -> None:
    """Warn once for all the items that stopped short."""
    causes = [None if item is Status.CONVERGED else item.message for item in status]
    warn_stopped_short(method, causes, stacklevel + 1)


def warn_stopped_short(
    method: str, causes: Sequence[str | None], stacklevel: int = 3, *, by_item: bool = False
) -> None:
    """Warn once, with the count of items for each cause; None stands for an item that converged.

    ``by_item`` is for causes that carry each item's own figures: it names the first few items.
    """
    stopped = {item: cause for item, cause in enumerate(causes) if cause}
    if not stopped:
        return
    if by_item:
        told = [c if len(causes) == 1 else f"item {i}: {c}" for i, c in stopped.items()]
        if len(told) > _NAMED_ITEMS:
            told[_NAMED_ITEMS:] = [f"and {len(told) - _NAMED_ITEMS} more items"]
    else:
        told = [f"{n} of {len(causes)} items: {c}" for c, n in Counter(stopped.values()).items()]
    warn(f"{method} stopped short. {'; '.join(told)}.", ConvergenceWarning, stacklevel)


def warn_zero_solution(count: int, batch: int, remedy: str, stacklevel: int = 3) -> None:
    """Warn, unless ``count`` is zero, that so many items with data have the answer zero."""
    if count:
        where = f"for {count} of {batch} items with" if batch > 1 else "for"
        message = f"The solution is zero {where} nonzero data; {remedy}"
        warn(message, ConvergenceWarning, stacklevel)
