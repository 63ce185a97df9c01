"""Copies of modules and records with other tensors. The originals are never touched."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchsparse.core.runtime.torch_private import child_table, tensor_tables, unshare_tables

T = TypeVar("T")


class Record:
    """An object whose attributes :func:`mapped` looks into, as it does those of a dataclass."""


def shallow_copy(item: T, /, **changes: Any) -> T:
    """``copy.copy`` without pickling's hooks, which a parametrised module refuses."""
    other = object.__new__(type(item))
    vars(other).update(vars(item), **changes)
    return other


def mapped(
    value: T,
    function: Callable[[Tensor], Tensor],
    stays: Callable[[nn.Module, Tensor], bool] = lambda module, tensor: False,
) -> T:
    """``value`` with ``function`` of each tensor, but for those that a module holds and ``stays``.

    This looks into modules, tuples, dicts, dataclasses and records, and copies only those in
    which something changes. What was shared stays shared.
    """
    copies: dict[int, Any] = {}

    def new(item: Any) -> Any:
        if id(item) not in copies:
            copies[id(item)] = item  # for what refers back to it
            copies[id(item)] = rebuilt(item)
        return copies[id(item)]

    def changes(table: dict[Any, Any]) -> dict[Any, Any]:
        return {key: new(item) for key, item in table.items() if new(item) is not item}

    def rebuilt(item: Any) -> Any:
        if isinstance(item, Tensor):
            return function(item)
        if type(item) is tuple:
            return tuple(map(new, item)) if changes(dict(enumerate(item))) else item
        if type(item) is dict:
            return item | found if (found := changes(item)) else item
        if isinstance(item, nn.Module) and not isinstance(item, torch.jit.ScriptModule):
            own = [{k: t for k, t in d.items() if not stays(item, t)} for d in tensor_tables(item)]
            tables = [changes(table) for table in (child_table(item), *own)]
            if not any(tables):
                return item
            other = shallow_copy(item)
            unshare_tables(other)
            for table, changed in zip(
                (child_table(other), *tensor_tables(other)), tables, strict=True
            ):
                table.update(changed)
            return other
        if (isinstance(item, Record) or is_dataclass(type(item))) and (c := changes(vars(item))):
            return shallow_copy(item, **c)
        return item

    return new(value)


def substituted(value: T, old: list[Tensor], new: list[Tensor]) -> T:
    """``value`` with each of the tensors ``old`` replaced by its counterpart."""
    pairs = dict(zip(map(id, old), new, strict=True))
    return mapped(value, lambda tensor: pairs.get(id(tensor), tensor))


def tensors_of(value: Any) -> list[Tensor]:
    """Each tensor that :func:`mapped` meets in ``value``, once."""
    found: dict[int, Tensor] = {}
    mapped(value, lambda tensor: found.setdefault(id(tensor), tensor))
    return [*found.values()]
