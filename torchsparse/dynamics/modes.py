"""Which kind of differentiation is under way."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch.autograd import forward_ad


def transformed() -> bool:
    """Whether forward-mode AD or a ``torch.func`` transform is active.

    Both need to see ordinary operations, so the hand-written backward passes then stand aside.
    Torch has no public way to ask.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def untracked() -> AbstractContextManager:
    """Where nothing is being differentiated, skip autograd's bookkeeping in each operation.

    That is a tenth of the time on small grids. Inference mode saves as much, but a backward pass
    may not keep its tensors.
    """
    if torch.is_grad_enabled() or transformed():
        return nullcontext()
    return torch._C._AutoDispatchBelowADInplaceOrView()
