"""Finds and replaces the trainable tensors that a plain function takes from outside."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from torchsparse.core.runtime.torch_private import transformed
from torchsparse.dynamics.ode.field import unwrapped


def is_differentiated(x: Tensor) -> bool:
    """Whether autograd, forward-mode AD or a ``torch.func`` transform may be following ``x``."""
    if x.requires_grad or not transformed() or not (x.is_floating_point() or x.is_complex()):
        return x.requires_grad
    return unwrapped(x) is not x or forward_ad.unpack_dual(x).tangent is not None


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, item) for item in value)
    if type(value) is dict:
        return {key: _mapped(function, item) for key, item in value.items()}
    return function(value) if isinstance(value, Tensor) else value


class Capture(TorchFunctionMode):
    """Notes tensors that are differentiated, used in the block, and not made there or ``own``.

    Attributes:
        tensors: Those tensors, by ``id``.
        differentiates: Whether the block made a tensor of its own require a gradient.
    """

    def __init__(self, *own: Tensor) -> None:
        super().__init__()
        self.tensors: dict[int, Tensor] = {}
        self.differentiates = False
        self._made = {id(tensor): tensor for tensor in own}  # holding them keeps each id unique

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        _mapped(self._note_input, (args, kwargs))
        output = func(*args, **(kwargs or {}))
        _mapped(self._note_output, (args, output))  # an argument may be changed in place
        return output

    def _note_input(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._made and is_differentiated(tensor):
            self.tensors[id(tensor)] = tensor
        return tensor

    def _note_output(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self.tensors:
            self._made[id(tensor)] = tensor
            self.differentiates |= tensor.requires_grad and tensor.is_leaf
        return tensor


class Substitution(TorchFunctionMode):
    """Gives every operation in the block ``substitutes`` in place of ``tensors``."""

    def __init__(self, tensors: Sequence[Tensor], substitutes: Sequence[Tensor]) -> None:
        super().__init__()
        self._table = dict(zip(map(id, tensors), substitutes, strict=True))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._replaced(args), **_mapped(self._one, kwargs) if kwargs else {})

    def _one(self, tensor: Tensor) -> Tensor:
        return self._table.get(id(tensor), tensor)

    def _replaced(self, values: Sequence[Any]) -> list[Any]:
        find = self._table.get  # this runs for every operation, so plain tensors make no call
        return [
            _mapped(self._one, x) if type(x) in (list, tuple) else find(id(x), x) for x in values
        ]
