"""Keeps a solver's arithmetic out of autocast, whose three digits would swamp a step."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def autocast_dtype(tensor: Tensor) -> torch.dtype | None:
    """The reduced precision of matrix products on the device of ``tensor``, if autocast is on."""
    kind = tensor.device.type
    active = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if active else None


def full_precision(tensor: Tensor) -> AbstractContextManager:
    """Suspend autocast on the device of ``tensor``."""
    if autocast_dtype(tensor) is None:
        return nullcontext()
    return torch.autocast(tensor.device.type, enabled=False)


def reduced_precision(tensor: Tensor, dtype: torch.dtype | None) -> AbstractContextManager:
    """Resume the autocast that :func:`autocast_dtype` reported before it was suspended."""
    if dtype is None:
        return nullcontext()
    # A cached cast would outlive a change of the weights, and of whether gradients are recorded.
    return torch.autocast(tensor.device.type, dtype, cache_enabled=False)
