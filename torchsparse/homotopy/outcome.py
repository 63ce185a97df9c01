"""Gathers the ends of a batch of paths into one :class:`Result`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.result import Result, Status, relative_gap


class Outcome(NamedTuple):
    """One item's share of a :class:`Result`, in float64 on the CPU."""

    x: Tensor
    dual: Tensor
    objective: Tensor
    lower_bound: float
    history: np.ndarray
    status: Status


def gather(outcomes: Sequence[Outcome], dtype: torch.dtype, device: torch.device) -> Result:
    """The result of a batch."""
    x, dual, objective = map(torch.stack, zip(*(o[:3] for o in outcomes), strict=True))
    bound = objective.new_tensor([o.lower_bound for o in outcomes])
    lengths = [len(o.history) for o in outcomes]
    history = [np.pad(o.history, (0, max(lengths) - len(o.history)), "edge") for o in outcomes]
    fields = {
        "x": x,
        "objective": objective,
        "history": torch.from_numpy(np.stack(history)),
        "lower_bound": bound,
        "gap": relative_gap(objective.detach(), bound),
        "dual": dual,
    }
    return Result(
        status=tuple(o.status for o in outcomes),
        iterations=torch.tensor(lengths, device=device) - 1,
        **{name: value.to(dtype).to(device) for name, value in fields.items()},
    )


def with_gradient(value: Tensor, indices: Tensor, twin: Tensor) -> Tensor:
    """``value`` unchanged, with the gradient of ``twin``, which recomputes ``value[indices]``."""
    return value.index_add(0, indices, twin - twin.detach())


def wants_gradient(*tensors: Tensor) -> bool:
    """Whether a result computed from these has to carry a graph."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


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
