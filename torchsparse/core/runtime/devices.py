"""What a device can do, and how constants get there."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchsparse.core.runtime.torch_private import (
    Converting,
    child_table,
    tensor_tables,
    unshare_tables,
)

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


def moved(value: T, device: torch.device, records: tuple[type, ...] = ()) -> T:
    """``value`` with its tensors on ``device``. It is not changed, and gradients reach it.

    This looks into modules, tuples, dataclasses and instances of ``records``, and copies only
    those in which something moves. A user's module may hold tensors on the CPU on purpose, so its
    own are brought back from a device and never sent to one.
    """
    copies: dict[int, Any] = {}  # what was shared stays shared

    def move(item: Any) -> Any:
        if id(item) not in copies:
            copies[id(item)] = rebuilt(item)
        return copies[id(item)]

    def changes(table: dict[Any, Any]) -> dict[Any, Any]:
        return {key: move(item) for key, item in table.items() if move(item) is not item}

    def rebuilt(item: Any) -> Any:
        if isinstance(item, Tensor):
            rounds = item.dtype in _SINGLE and not has_float64(device)
            return (item.to(_SINGLE[item.dtype]) if rounds else item).to(device)
        if type(item) is tuple:
            return tuple(map(move, item)) if changes(dict(enumerate(item))) else item
        if isinstance(item, nn.Module) and not isinstance(item, torch.jit.ScriptModule):
            found = [changes(table) for table in _movable_tables(item, device)]
            if not any(found):
                return item
            other = _shallow_copy(item)
            unshare_tables(other)
            for table, new in zip((child_table(other), *tensor_tables(other)), found, strict=False):
                table.update(new)
            return other
        if (isinstance(item, records) or is_dataclass(type(item))) and (new := changes(vars(item))):
            return _shallow_copy(item, **new)
        return item

    return move(value)


def _movable_tables(module: nn.Module, device: torch.device) -> list[dict[str, Any]]:
    """A module's children and, unless they must stay, its parameters and buffers."""
    if device != HOST and not type(module).__module__.startswith("torchsparse."):
        return [child_table(module)]
    parameters, buffers = tensor_tables(module)
    if not has_float64(device):
        buffers = {n: t for n, t in buffers.items() if not _is_unrounded(module, t)}
    return [child_table(module), parameters, buffers]


def _shallow_copy(item: T, **changes: Any) -> T:
    # `copy.copy` goes through pickling's hooks, which a parametrised module refuses.
    other = object.__new__(type(item))
    vars(other).update(vars(item), **changes)
    return other
