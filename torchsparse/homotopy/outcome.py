"""Gathers the ends of a batch of paths into one :class:`Result`."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.result import Result, Status, relative_gap


class Outcome(NamedTuple):
    """One item's share of a :class:`Result`, in float64."""

    x: Tensor
    dual: Tensor
    objective: Tensor
    lower_bound: Tensor
    history: Tensor
    status: Status


def gather(outcomes: Sequence[Outcome], dtype: torch.dtype) -> Result:
    """The result of a batch."""
    x, dual, objective, bound = map(torch.stack, zip(*(o[:4] for o in outcomes), strict=True))
    lengths = [len(o.history) for o in outcomes]
    history = [
        torch.cat([o.history, o.history[-1].expand(max(lengths) - len(o.history))])
        for o in outcomes
    ]
    return Result(
        x=x.to(dtype),
        objective=objective.to(dtype),
        status=tuple(o.status for o in outcomes),
        iterations=torch.tensor(lengths, device=x.device) - 1,
        history=torch.stack(history).to(dtype),
        lower_bound=bound.to(dtype),
        gap=relative_gap(objective.detach(), bound).to(dtype),
        dual=dual.to(dtype),
    )


def with_gradient(value: Tensor, indices: Tensor, twin: Tensor) -> Tensor:
    """``value`` unchanged, with the gradient of ``twin``, which recomputes ``value[indices]``."""
    return value.index_add(0, indices, twin - twin.detach())


def wants_gradient(*tensors: Tensor) -> bool:
    """Whether a result computed from these has to carry a graph."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def warn_stopped(method: str, causes: Sequence[str | None]) -> None:
    """Warn once, giving each of the first few items that stopped short its own figures."""
    stopped = [(item, cause) for item, cause in enumerate(causes) if cause]
    if stopped:
        told = "; ".join(c if len(causes) == 1 else f"item {i}: {c}" for i, c in stopped[:3])
        more = f"; and {len(stopped) - 3} more items" if len(stopped) > 3 else ""
        warnings.warn(f"{method} stopped short: {told}{more}.", ConvergenceWarning, stacklevel=3)


def cause_of(status: Status, where: str) -> str | None:
    """Why a path stopped short ``where``, for the causes that both paths share."""
    if status is Status.MAX_ITER:
        return f"it reached max_iter at {where}: raise max_iter"
    if status is Status.STALLED:
        return (
            f"the active columns are so nearly dependent at {where} that rounding spoils the "
            "optimality conditions: stop at a larger value, or use float64"
        )
    return None
