"""What the time-stepping models share to check their input and notice a blow-up."""

from contextlib import nullcontext, suppress

import torch
from torch import Tensor

from torchsparse.core.checks import check_batched
from torchsparse.core.runtime.torch_private import transformed


def check_state(
    name: str, state: Tensor, shape: tuple[int, ...] | None, *, real: bool = True
) -> None:
    """Require a ``(batch, *shape)`` tensor, without reading its values."""
    if not isinstance(state, Tensor):
        found = type(state).__name__
        raise TypeError(
            f"{name} must be a torch.Tensor, found {found}; use torch.as_tensor({name})"
        )
    if (state.dtype if real else state.dtype.to_real()) not in (torch.float32, torch.float64):
        raise TypeError(
            f"{name} must be float32 or float64, found {state.dtype}; use {name}.float()"
        )
    check_batched(name, state, shape)
    if len(state) == 0:
        raise ValueError(f"{name} is an empty batch; give at least one item")


def first_failure(stable: Tensor) -> int | None:
    """The first item that the ``(batch,)`` mask does not mark as stable."""
    # Under vmap no value can be read, and the caller gets the non-finite numbers.
    with suppress(RuntimeError) if transformed() else nullcontext():
        if not stable.is_meta and not stable.all():
            return int(stable.int().argmin())
    return None
