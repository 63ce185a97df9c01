"""What a device can do, and how constants get there."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchsparse.core.runtime.torch_private import Converting, tensor_tables
from torchsparse.core.runtime.tree import mapped

T = TypeVar("T")

HOST = torch.device("cpu")
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def has_float64(device: torch.device) -> bool:
    """Whether the device computes in double precision. Apple's MPS does not."""
    return device == HOST or _adds_in_float64(device)


@cache
def _adds_in_float64(device: torch.device) -> bool:
    one = torch.ones(1, dtype=torch.float32, device=device)
    with suppress(TypeError, RuntimeError):
        return (one.double() + 1).dtype == torch.float64
    return False


def float64_device(device: torch.device) -> torch.device:
    """Where work in double precision runs: on ``device`` if it can, and otherwise on the CPU."""
    return device if has_float64(device) else HOST


def widened(value: Tensor) -> Tensor:
    """A tensor in double precision, on the CPU if its device has none."""
    wide = torch.promote_types(value.dtype, torch.float64)
    return value.to(float64_device(value.device)).to(wide)


class Portable(Converting):
    """A module that ``.to(device)`` rounds to single precision if the device has no other.

    Numbers and NumPy arrays become float64 constants, so most of the library's modules hold some.
    """

    #: Buffers that rounding would spoil, such as times that are far from zero. They stay behind.
    unrounded: tuple[str, ...] = ()

    def _converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        try:
            return convert(tensor)
        except TypeError:
            if tensor.dtype not in _SINGLE:
                raise
        rounded = convert(tensor.to(_SINGLE[tensor.dtype]))  # fails again if float64 was asked for
        return tensor if _is_unrounded(self, tensor) else rounded


def _is_unrounded(module: nn.Module, tensor: Tensor) -> bool:
    buffers = tensor_tables(module)[1]
    return isinstance(module, Portable) and any(buffers.get(n) is tensor for n in module.unrounded)


def moved(value: T, device: torch.device) -> T:
    """``value`` with its tensors on ``device``. It is not changed, and gradients reach it.

    A user's module may hold tensors on the CPU on purpose, so its own are brought back from a
    device and never sent to one.
    """

    def move(tensor: Tensor) -> Tensor:
        rounds = tensor.dtype in _SINGLE and not has_float64(device)
        return (tensor.to(_SINGLE[tensor.dtype]) if rounds else tensor).to(device)

    def stays(module: nn.Module, tensor: Tensor) -> bool:
        foreign = device != HOST and not type(module).__module__.startswith("torchsparse.")
        return foreign or (not has_float64(device) and _is_unrounded(module, tensor))

    return mapped(value, move, stays)
