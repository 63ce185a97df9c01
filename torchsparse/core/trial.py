"""Marks evaluations at a solver's trial points.

A model called by a user raises :class:`BlowUpError` when it overflows. A solver tries bold points
on purpose, and one such item must not stop its batch. There the model skips its check, which also
spares a host synchronisation, and returns the non-finite values for the solver to reject.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import torch
from torch import Tensor

from torchsparse.core.runtime.precision import full_precision

_TRIAL = ContextVar("torchsparse_trial", default=False)


@contextmanager
def trial_points(active: bool = True) -> Iterator[None]:
    """Let models return non-finite values inside the block."""
    token = _TRIAL.set(active)
    try:
        # A device's backward pass would run on a thread of its own, which lacks this flag, and
        # a checkpointed model runs again there.
        with torch.autograd.set_multithreading_enabled(False):
            yield
    finally:
        _TRIAL.reset(token)


@contextmanager
def solving(like: Tensor | None = None) -> Iterator[None]:
    """Trial points with no graph, and with autograd still open to a linearisation.

    Arithmetic on the device of ``like`` keeps its full precision.
    """
    precision = nullcontext() if like is None else full_precision(like)
    with torch.inference_mode(False), torch.no_grad(), trial_points(), precision:
        yield


def on_trial() -> bool:
    """Whether the caller handles non-finite values itself."""
    return _TRIAL.get()
