"""The one guard of every fast path: does a module still compute what its class promises?

A class may offer shortcuts beside ``forward``: its own derivatives, a flag that it is linear, its
matrix. They describe that class's ``forward``. A hook, or a subclass that overrides ``forward``,
makes them describe another model, and the solver must then call the module and use autograd.
"""

from functools import cache
from typing import Any, TypeGuard, TypeVar

from torch import nn

from torchsparse.core.runtime.torch_private import has_hooks

T = TypeVar("T")
_CALLS = ("forward", "__call__")


def _is_patched(module: Any) -> bool:
    return isinstance(module, nn.Module) and (has_hooks(module) or "forward" in vars(module))


@cache
def _describes(kind: type, name: str) -> bool:
    owner = next((base for base in kind.__mro__ if name in vars(base)), None)
    if owner is None or getattr(owner, "forward", None) is nn.Module.forward:
        return True  # set on the instance, or by a base class that leaves forward to its heirs
    calls = [call for call in _CALLS if any(call in vars(base) for base in owner.__mro__)]
    return all(getattr(kind, call) is getattr(owner, call) for call in calls)


def offers(module: Any, name: str) -> bool:
    """Whether ``module`` has the attribute ``name``, and it describes what a call computes."""
    kind: type = type(module)
    return hasattr(module, name) and not _is_patched(module) and _describes(kind, name)


def is_plain(module: Any, kind: type[T]) -> TypeGuard[T]:
    """Whether ``module`` is exactly a ``kind`` with no hook, so that its fields say it all."""
    return type(module) is kind and not _is_patched(module)
