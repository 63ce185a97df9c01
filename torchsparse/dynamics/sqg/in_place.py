"""When the time steps may work in place and skip autograd."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchsparse.core.runtime import torch_private


def allows_in_place(tensor: Tensor) -> bool:
    """Whether no differentiation, vmap or tracer will see what is now done to ``tensor``."""
    return not (
        torch.is_grad_enabled()
        or torch.compiler.is_compiling()
        or torch_private.transformed()
        or torch_private.is_batched_gradient(tensor)
    )


def skipping_autograd(tensor: Tensor) -> AbstractContextManager:
    """Skip autograd's bookkeeping in each operation, if ``tensor`` allows work in place.

    That is a tenth of the time on small grids. Inference mode saves as much, but a backward pass
    may not keep its tensors.
    """
    return torch_private.without_autograd_dispatch() if allows_in_place(tensor) else nullcontext()
