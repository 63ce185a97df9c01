"""Keeps the thread pools of NumPy and SciPy out of work that is sequential by nature."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

# The limit belongs to the process. A second block would take one thread for the count to restore.
_LIMITING = threading.Lock()


@cache
def _blas_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # only libraries that are loaded are found
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run OpenBLAS on one thread within the block.

    NumPy and SciPy each bring a pool, whose threads spin for a while after every call. Between the
    short calls of a compiled loop they take the cores from that loop and from each other.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _blas_pools().limit(limits=1):
            yield
    finally:
        _LIMITING.release()
