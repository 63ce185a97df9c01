"""Keeps a solver's arithmetic out of autocast and TF32, whose three digits would swamp a step."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.backends import cuda, cudnn, mkldnn

P = ParamSpec("P")
T = TypeVar("T")


class _WithoutTF32:
    """Switches TF32 off while any thread is inside, since torch's flags belong to the process."""

    def __init__(self) -> None:
        self._lock, self._depth, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._switch_off()
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._undo.close()

    def matters_on_cpu(self) -> bool:
        """Whether oneDNN rounds products, or would once the threads that are inside have left."""
        if not hasattr(cudnn, "conv"):
            return self._depth > 0 or torch.get_float32_matmul_precision() != "highest"
        flags = (getattr(*pair).fp32_precision for pair in _NEWER_FLAGS[-2:])
        return self._depth > 0 or any(flag in _REDUCED for flag in flags)

    def _switch_off(self) -> None:
        # Torch has two sets of flags, and refuses to read the older once the newer contradicts it.
        # So the older is used where it can be read; setting it writes to both.
        newer: list[Any] = []
        if hasattr(cudnn, "conv"):
            newer = [getattr(*pair) for pair in _NEWER_FLAGS]
        for flag in newer:
            self._undo.callback(_set_precision, flag, flag.fp32_precision)
        with suppress(RuntimeError):
            if (level := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                self._undo.callback(torch.set_float32_matmul_precision, level)
        with suppress(RuntimeError):
            if cudnn.allow_tf32:
                cudnn.allow_tf32 = False
                self._undo.callback(setattr, cudnn, "allow_tf32", True)
        for flag in newer:
            if flag.fp32_precision in _REDUCED:
                flag.fp32_precision = "ieee"


def _set_precision(flag: Any, precision: str) -> None:
    if flag.fp32_precision != precision:
        flag.fp32_precision = "none"  # it follows the backend's flag again, if it did before
    if flag.fp32_precision != precision:
        flag.fp32_precision = precision


_NEWER_FLAGS = (
    (cuda, "matmul"),
    (cudnn, "conv"),
    (cudnn, "rnn"),
    (mkldnn, "matmul"),
    (mkldnn, "conv"),
)
_REDUCED = ("tf32", "bf16")
_WITHOUT_TF32 = _WithoutTF32()


@contextmanager
def without_tf32() -> Iterator[None]:
    """Suspend TF32, for work that makes its own tensors."""
    with _WITHOUT_TF32:
        yield


def autocast_dtype(tensor: Tensor) -> torch.dtype | None:
    """The reduced precision of matrix products on the device of ``tensor``, if autocast is on."""
    kind = tensor.device.type
    active = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if active else None


def full_precision(tensor: Tensor) -> AbstractContextManager:
    """Suspend autocast and TF32 on the device of ``tensor``."""
    # A compiled graph takes the flags that hold when it runs, and cannot record a change of them.
    if torch.compiler.is_compiling() or (tensor.is_cpu and not _WITHOUT_TF32.matters_on_cpu()):
        return _without_autocast(tensor)
    return _without_either(tensor)


def _without_autocast(tensor: Tensor) -> AbstractContextManager:
    if autocast_dtype(tensor) is None:
        return nullcontext()
    return torch.autocast(tensor.device.type, enabled=False)


@contextmanager
def _without_either(tensor: Tensor) -> Iterator[None]:
    with _WITHOUT_TF32, _without_autocast(tensor):
        yield


def numerical(function: Callable[P, T]) -> Callable[P, T]:
    """Run without a graph, and at full precision on the device of its tensors or its problem."""

    @wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        data = (getattr(given, "y", given) for given in (*arguments, *keywords.values()))
        like = next((value for value in data if isinstance(value, Tensor)), None)
        with torch.no_grad(), nullcontext() if like is None else full_precision(like):
            return function(*arguments, **keywords)

    return run


def reduced_precision(tensor: Tensor, dtype: torch.dtype | None) -> AbstractContextManager:
    """Resume the autocast that :func:`autocast_dtype` reported before it was suspended."""
    if dtype is None:
        return nullcontext()
    # A cached cast would outlive a change of the weights, and of whether gradients are recorded.
    return torch.autocast(tensor.device.type, dtype, cache_enabled=False)
