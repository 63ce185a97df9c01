"""Every use of a private interface of torch. Each has a test that fails if torch changes it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch._functorch import vmap as _vmap
from torch.autograd import Variable, forward_ad
from torch.nn.modules import module as _registry


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module runs anything besides ``forward``."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or _registry._global_forward_hooks
        or _registry._global_forward_pre_hooks
    )


def tensor_tables(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dictionaries of a module's own parameters and buffers. Writing to them checks nothing."""
    return module._parameters, module._buffers


def child_table(module: nn.Module) -> dict[str, Any]:
    """A module's children by name, with the repeats that ``named_children`` leaves out."""
    return module._modules


def unshare_tables(module: nn.Module) -> None:
    """Give a shallow copy of a module its own dictionaries of parameters, buffers and children."""
    for table in ("_parameters", "_buffers", "_modules"):
        vars(module)[table] = dict(vars(module)[table])


class Converting(nn.Module):
    """A module that has a say in what ``to``, ``float`` and their kin make of its own tensors."""

    def _converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        return convert(tensor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for child in self.children() if recurse else ():
            child._apply(fn)
        return super()._apply(lambda tensor: self._converted(tensor, fn), recurse=False)


def version(tensor: Tensor) -> int:
    """A counter that every change in place raises."""
    return tensor._version


def custom_function(node: Any) -> type | None:
    """The ``autograd.Function`` behind a node of the graph, or None for a built-in operation."""
    return getattr(node, "_forward_cls", None)


def transformed() -> bool:
    """Whether forward-mode AD or a ``torch.func`` transform is active."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_batched_gradient(tensor: Tensor) -> bool:
    """Whether ``tensor`` stands for several gradients, under ``is_grads_batched=True``."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def makes_fake_tensors() -> bool:
    """Whether new tensors have shapes and no values, as they do while torch traces a model."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def without_autograd_dispatch() -> AbstractContextManager:
    """A context in which operations skip autograd's bookkeeping, version counters included."""
    return torch._C._AutoDispatchBelowADInplaceOrView()


def pull_back(output: Tensor, source: Tensor, seed: Tensor, create_graph: bool) -> Tensor:
    """``torch.autograd.grad`` on a graph that is kept, without its slow checks where they pass."""
    plain = type(output) is type(seed) is Tensor and output.is_cpu
    if not plain or (seed.shape, seed.dtype) != (output.shape, output.dtype):
        return torch.autograd.grad(output, source, seed, True, create_graph)[0]
    arguments = (output,), (seed,), True, create_graph, (source,), False
    return Variable._execution_engine.run_backward(*arguments, accumulate_grad=False)[0]


def map_second_axis(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``torch.vmap(function, 1, 1)(x)``, without its handling of nested arguments."""
    _vmap.lazy_load_decompositions()
    with _vmap.vmap_increment_nesting(x.shape[1], "error") as level:
        found = function(_vmap._add_batch_dim(x, 1, level))
        return _vmap._remove_batch_dim(found, level, x.shape[1], 1)


def validates_distributions() -> bool:
    """Whether a new distribution checks its arguments by default."""
    return torch.distributions.Distribution._validate_args
