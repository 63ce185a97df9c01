"""Which of torch's modes are active, and how to work under each."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")


def transformed() -> bool:
    """Whether forward-mode AD or a ``torch.func`` transform is active.

    Both need to see ordinary operations, so the hand-written backward passes then stand aside.
    Torch has no public way to ask.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def unwatched(tensor: Tensor) -> bool:
    """Whether no differentiation or vmap will see what is now done to ``tensor``."""
    batched = torch._C._functorch.is_legacy_batchedtensor(tensor)  # by is_grads_batched=True
    return not (torch.is_grad_enabled() or transformed() or batched)


def untracked(tensor: Tensor) -> AbstractContextManager:
    """Skip autograd's bookkeeping in each operation, if ``tensor`` is unwatched.

    That is a tenth of the time on small grids. Inference mode saves as much, but a backward pass
    may not keep its tensors.
    """
    return torch._C._AutoDispatchBelowADInplaceOrView() if unwatched(tensor) else nullcontext()


def autocasting(tensor: Tensor) -> bool:
    """Whether matrix products on the device of ``tensor`` now run at reduced precision."""
    kind = tensor.device.type
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def full_precision(tensor: Tensor) -> AbstractContextManager:
    """Suspend autocast, whose three digits would swamp a time step."""
    return (
        torch.autocast(tensor.device.type, enabled=False) if autocasting(tensor) else nullcontext()
    )


def constants(build: Callable[..., T]) -> Callable[..., T]:
    """Remember the last results of ``build``, as tensors that are usable in every mode."""

    @lru_cache(maxsize=16)
    def remembered(*arguments: Any) -> T:
        with torch.inference_mode(False):
            return build(*arguments)

    @wraps(build)
    def get(*arguments: Any) -> T:
        # Tensors made under a torch.func transform belong to it and must not outlive it.
        return build(*arguments) if transformed() else remembered(*arguments)

    return get
