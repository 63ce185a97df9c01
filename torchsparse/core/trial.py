"""Marks evaluations at a solver's trial points.

A model called by a user raises :class:`BlowUpError` when it overflows. A solver tries bold points
on purpose, and one such item must not stop its batch. There the model skips its check, which also
spares a host synchronisation, and returns the non-finite values for the solver to reject.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_TRIAL = ContextVar("torchsparse_trial", default=False)


@contextmanager
def trial_points(active: bool = True) -> Iterator[None]:
    """Let models return non-finite values inside the block."""
    token = _TRIAL.set(active)
    try:
        yield
    finally:
        _TRIAL.reset(token)


@contextmanager
def solving() -> Iterator[None]:
    """Trial points with no graph, and with autograd still open to a linearisation."""
    with torch.inference_mode(False), torch.no_grad(), trial_points():
        yield


def on_trial() -> bool:
    """Whether the caller handles non-finite values itself."""
    return _TRIAL.get()
