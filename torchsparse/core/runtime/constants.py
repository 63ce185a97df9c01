"""The one cache for tensors that depend only on sizes, dtypes and devices."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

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
        tracing = torch.compiler.is_compiling() or makes_fake_tensors() or transformed()
        return build(*arguments) if tracing else remembered(*arguments)

    return get
