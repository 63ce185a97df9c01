"""Which kind of differentiation is under way."""

import torch
from torch.autograd import forward_ad


def transformed() -> bool:
    """Whether forward-mode AD or a ``torch.func`` transform is active.

    Both need to see ordinary operations, so the hand-written backward passes then stand aside.
    Torch has no public way to ask.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
