"""Compiles sequential loops with Numba. This is the only use of its private interfaces.

Importing this module imports Numba, so a module of kernels is imported inside the function that
needs it, and never at the top of another.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted


@cache
def _fingerprint(name: str) -> str:
    """A hash of a module's source, and of those of the modules whose kernels it can call."""
    module = sys.modules[name]
    values = list(vars(module).values())
    for other in filter(inspect.ismodule, values.copy()):
        values += vars(other).values() if other.__package__ == module.__package__ else ()
    called = {value.__module__ for value in values if is_jitted(value)} - {name}
    text = inspect.getsource(module) + "".join(map(_fingerprint, sorted(called)))
    return hashlib.sha256(text.encode()).hexdigest()


class _Cache(FunctionCache):
    """Numba's cache on disk, quicker to open, and aware of callees in other files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # A kernel holds copies of its callees, which an upgrade may change without touching it.
        self._sources = _fingerprint(function.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import all that it can compile, and SciPy's linear algebra. That takes
        # several times as long as loading machine code, which needs only the allocator.
        rtsys.initialize(target_context)
        with suppress(OSError):
            return self._load_overload(sig, target_context)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), self._sources


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit`` with IEEE division and without the GIL, cached on disk where possible."""
    if function is None:
        return partial(kernel, **options)
    compiled: Any = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    # This fails without the source, or if neither its folder nor the user's cache is writable.
    with suppress(RuntimeError, OSError):
        if compiled is not function and hasattr(FunctionCache, "_load_overload"):
            compiled._cache = _Cache(function)
        elif compiled is not function:  # which it is under NUMBA_DISABLE_JIT
            compiled.enable_caching()
    return compiled
