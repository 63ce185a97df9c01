"""Counts the operations that would make a GPU wait for the host."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode

_READS = {
    *("item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"),
    *("__array__", "nonzero", "argwhere", "masked_select", "unique", "equal", "allclose"),
    # These read an error code back; their `_ex` forms do not.
    *("linalg_cholesky", "linalg_solve", "linalg_inv", "linalg_eigh", "linalg_svd"),
    *("linalg_lstsq", "linalg_pinv", "linalg_eigvalsh", "linalg_lu_factor"),
}


class _Counter(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        if name in _READS:
            self.count += 1
        elif name in ("__getitem__", "__setitem__"):
            keys = args[1] if isinstance(args[1], tuple) else (args[1],)
            self.count += any(isinstance(k, torch.Tensor) and k.dtype == torch.bool for k in keys)
        return func(*args, **(kwargs or {}))


@contextmanager
def count_synchronisations():
    """Yields an object whose `count` grows by one for each synchronising call in the block."""
    with _Counter() as counter:
        yield counter
