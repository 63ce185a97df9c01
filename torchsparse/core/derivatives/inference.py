"""Autograd on tensors that were made under ``torch.inference_mode``."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode

T = TypeVar("T")


def ordinary(value: Any) -> Any:
    """``value``, with copies in place of its inference tensors. Call it outside that mode."""
    if isinstance(value, Tensor):
        return value.clone() if Tensor.is_inference(value) else value
    if type(value) in (list, tuple):
        return type(value)(ordinary(item) for item in value)
    return value


class _CopyInferenceTensors(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*ordinary(args), **{k: ordinary(v) for k, v in (kwargs or {}).items()})


def recorded(function: Callable[[Tensor], T], x: Tensor) -> T:
    """Call ``function`` for autograd, even if it holds constants that autograd may not save."""
    try:
        return function(x)
    except RuntimeError as error:
        if "inference tensor" not in str(error).lower():
            raise
    with _CopyInferenceTensors():
        return function(x)
