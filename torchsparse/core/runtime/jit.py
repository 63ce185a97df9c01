"""Compiles sequential loops with Numba. This is the only use of its private interfaces.

Importing this module imports Numba, so a module of kernels is imported inside the function that
needs it, and never at the top of another.
"""

import hashlib
import inspect
import json
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.extending import intrinsic, is_jitted


@cache
def _fingerprint(name: str) -> str:
    """A hash of a module's source and constants, and those of the kernels that it can call."""
    module = sys.modules[name]
    others = filter(inspect.ismodule, list(vars(module).values()))
    scopes = [module, *(other for other in others if other.__package__ == module.__package__)]
    values = [v for scope in scopes for key, v in vars(scope).items() if not key.startswith("__")]
    called = {value.__module__ for value in values if is_jitted(value)} - {name}
    # Numba freezes the constants that a kernel reads, wherever they were imported from.
    constants = json.dumps(values, skipkeys=True, default=_constant)
    text = inspect.getsource(module) + constants + "".join(map(_fingerprint, sorted(called)))
    return hashlib.sha256(text.encode()).hexdigest()


def _constant(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    return repr(value.tolist()) if isinstance(value, np.ndarray | np.generic) else None


@cache
def _announce() -> None:
    """Tell a terminal once. Even the smallest kernel takes seconds, to load the compiler."""
    if sys.stderr is not None and sys.stderr.isatty():
        from tqdm import tqdm

        tqdm.write("torchsparse: compiling for this machine; later runs start sooner", sys.stderr)


class _Files(IndexDataCacheFile):
    """Machine code with a checksum and its key, since a failed write leaves the older code."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, zlib.compress(self._dump((key, data)), 0))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        found, data = pickle.loads(zlib.decompress(stored)) if stored else (None, None)
        return data if found == key else None


class _Cache(FunctionCache):
    """Numba's cache on disk: quicker to open, aware of other files, and never a cause of errors."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)
        # A kernel holds copies of its callees, which an upgrade may change without touching it.
        self._sources = _fingerprint(function.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import all that it can compile, and SciPy's linear algebra. That takes
        # several times as long as loading machine code, which needs only the allocator.
        rtsys.initialize(target_context)
        try:
            if (loaded := self._load_overload(sig, target_context)) is not None:
                return loaded
        except Exception:  # damaged files fail in any way
            with suppress(OSError):
                self.flush()
        _announce()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # the disk is full, or holds a damaged index that must stay
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), self._sources


@intrinsic
def hear_signals(_: Any = None) -> Any:
    """In a kernel that may run for seconds, let Python handle Ctrl-C.

    It waits for the GIL, so call it after milliseconds of work. As with any exception in a kernel,
    an interruption leaves the kernel's arrays allocated.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        python, kind = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        lock = python.gil_ensure()
        raised = cgutils.is_not_null(builder, builder.call(check, []))
        python.gil_release(lock)
        with builder.if_then(raised, likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return numba.none(), generate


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
