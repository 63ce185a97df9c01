"""Constants inside modules, and cheap copies of modules for other weights or fewer items."""

import copy
from typing import Any, TypeVar

from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.derivatives.shortcuts import is_plain, offers
from torchsparse.core.runtime.torch_private import unshare_tables

M = TypeVar("M", bound=nn.Module)


def store(module: nn.Module, name: str, value: Tensor) -> None:
    """Keep a parameter as a parameter, and any other tensor, with its graph, as a buffer."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


def variant(module: M, **changes: Any) -> M:
    """A copy that shares everything with ``module`` but the attributes given."""
    other = copy.copy(module)
    unshare_tables(other)
    for name, value in changes.items():
        if isinstance(value, Tensor) and hasattr(other, name):
            delattr(other, name)
            store(other, name, value)
        else:
            setattr(other, name, value)
    return other


def select_items(operator: Operator, index: Tensor, batch: int) -> Operator:
    """The operator for the items ``index`` of a batch, so that solvers can drop finished ones.

    Any operator may hold one constant per item, so a module opts in with a method
    ``select(index, batch)``. Raises ``NotImplementedError`` for the others.
    """
    if is_plain(operator, nn.Identity):
        return operator
    if is_plain(operator, nn.Sequential):
        children: list[Any] = [select_items(child, index, batch) for child in operator]
        return nn.Sequential(*children)
    if offers(operator, "select"):
        return operator.select(index, batch)  # type: ignore[attr-defined]
    raise NotImplementedError
