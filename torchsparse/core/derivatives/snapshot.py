"""The tensors of a model, remembered so that it can be run again as it was."""

import threading
from collections import UserDict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.runtime.torch_private import child_table, tensor_tables, version

_TABLES = "_parameters", "_buffers"
_SWAPPING = threading.Lock()
# TorchScript reads its tensors in C++, where they cannot differ by thread. So threads take turns.
_SCRIPTED = threading.RLock()


class _Table(UserDict, threading.local):
    """Stands for a module's table of tensors. Each thread may have its own ``data``."""

    __slots__ = ("users",)  # which, unlike other attributes, all threads share

    def __init__(self, original: dict[str, Any]) -> None:  # runs once in each thread
        self.data = self.original = original

    def __reduce__(self) -> Any:
        return dict, (dict(self.data),)

    def copy(self) -> Any:
        return dict(self.data)


@contextmanager
def _in_this_thread(module: nn.Module, name: str, tensors: dict[str, Any]) -> Iterator[None]:
    """Let ``module`` hold ``tensors``, without writing to its table."""
    with _SWAPPING:
        if not isinstance(table := vars(module)[name], _Table):
            table = vars(module)[name] = _Table(table)
        table.users = getattr(table, "users", 0) + 1
    before, table.data = table.data, table.data | tensors
    try:
        yield
    finally:
        table.data = before
        with _SWAPPING:
            table.users -= 1
            if not table.users:
                vars(module)[name] = table.original


@contextmanager
def _written(table: Any, values: dict[str, Any]) -> Iterator[None]:
    before = {name: table[name] for name in values}
    try:
        for name, value in values.items():
            table[name] = value
        yield
    finally:
        for name, value in before.items():
            table[name] = value


class ParameterSnapshot:
    """The parameters, buffers and training flags that a model holds at one moment.

    The backward pass runs the steps again, and must do so with these tensors even if the model
    holds others by then, as it does after ``torch.func.functional_call``.
    """

    def __init__(self, model: nn.Module) -> None:
        # A long Nested has hundreds of modules, and `modules()` would build the name of each.
        self._flags, pending = {model: model.training}, [model]
        for parent in pending:
            for child in child_table(parent).values():
                if child is not None and child not in self._flags:
                    self._flags[child] = child.training
                    pending.append(child)
        scripted = any(isinstance(module, torch.jit.ScriptModule) for module in self._flags)
        self._turn: AbstractContextManager[Any] = _SCRIPTED if scripted else nullcontext()
        with self._turn:
            self._tables = [
                (module, name, held)
                for module in self._flags
                if any(tensor_tables(module))
                for name, table in zip(_TABLES, tensor_tables(module), strict=True)
                if (held := {key: tensor for key, tensor in table.items() if tensor is not None})
            ]
        tensors = {id(t): t for *_, held in self._tables for t in held.values()}.values()
        self.trainable = [tensor for tensor in tensors if tensor.requires_grad]
        self._tracked = [tensor for tensor in tensors if not tensor.is_inference()]
        self._versions = [version(tensor) for tensor in self._tracked]

    def modified(self) -> bool:
        """Whether any of the tensors has since been changed in place."""
        return self._versions != [version(tensor) for tensor in self._tracked]

    @contextmanager
    def restored(self, substitutes: Sequence[Tensor]) -> Iterator[None]:
        """Put the tensors back for this thread, with ``substitutes`` for the trainable ones."""
        replacement = dict(zip(map(id, self.trainable), substitutes, strict=True))
        with self._turn, ExitStack() as stack:
            for module, name, held in self._tables:
                tensors = {key: replacement.get(id(tensor), tensor) for key, tensor in held.items()}
                if isinstance(module, torch.jit.ScriptModule):
                    stack.enter_context(_written(getattr(module, name), tensors))
                else:
                    stack.enter_context(_in_this_thread(module, name, tensors))
            for module, flag in self._flags.items():
                if module.training != flag:
                    stack.callback(setattr, module, "training", module.training)
                    module.training = flag
            yield

    def detached(self) -> AbstractContextManager[None]:
        """Run the model with none of its own tensors trainable, to expose any others it uses."""
        return self.restored([tensor.detach() for tensor in self.trainable])
