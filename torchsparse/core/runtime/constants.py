"""The caches for tensors that depend only on sizes, and for those derived from a module's."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch

from torchsparse.core.runtime.torch_private import makes_fake_tensors, transformed

T = TypeVar("T")

# Enough for the axes of a few models in both precisions; large grids make entries of megabytes.
_ENTRIES = 32


def constants(build: Callable[..., T]) -> Callable[..., T]:
    """Remember the last results of ``build``, as tensors that are usable in every mode.

    A tensor made under ``torch.export``, ``torch.compile`` or a ``torch.func`` transform belongs
    to that trace and must not outlive it, so there the cache is neither read nor written.
    """

    @lru_cache(maxsize=_ENTRIES)
    def remembered(*arguments: Any) -> T:
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            return build(*arguments)

    @wraps(build, updated=())
    def get(*arguments: Any) -> T:
        return build(*arguments) if _is_tracing() else remembered(*arguments)

    return get


def _is_tracing() -> bool:
    return torch.compiler.is_compiling() or makes_fake_tensors() or transformed()


def derived(*names: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Remember a method's last result while the tensors ``names`` of its object keep their values.

    Values are compared, since no counter sees an edit through ``.data`` or NumPy. Nothing is kept
    of tensors that are trained, nor of those on a device, where comparing would wait for it.
    """

    def decorate(build: Callable[..., T]) -> Callable[..., T]:
        kept: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # copies and pickles start afresh

        @wraps(build)
        def get(owner: Any, *arguments: Any) -> T:
            sources = [getattr(owner, name) for name in names]
            if _is_tracing() or any(t.requires_grad or not t.is_cpu for t in sources):
                return build(owner, *arguments)
            key, last = (arguments, [t.dtype for t in sources]), kept.get(owner)
            if last is None or last[0] != key or not all(map(torch.equal, last[1], sources)):
                with torch.inference_mode(False):
                    last = kept[owner] = key, [t.clone() for t in sources], build(owner, *arguments)
            return last[2]

        return get

    return decorate
