"""Warnings that a caller within the library can collect, on its own thread alone.

``warnings.catch_warnings`` swaps the filters of the whole process. It takes the warnings of other
threads too, and two threads that use it at once leave each other's filters behind for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Notices = list[tuple[type[Warning], str]]

_COLLECTED: ContextVar[Notices | None] = ContextVar("torchsparse_notices", default=None)


def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """``warnings.warn``, unless this thread is within :func:`collected`."""
    if (notices := _COLLECTED.get()) is None:
        warnings.warn(message, category, stacklevel + 1)
    else:
        notices.append((category, message))


@contextmanager
def collected() -> Iterator[Notices]:
    """Yields the list that receives what :func:`warn` is given in the block."""
    notices: Notices = []
    token = _COLLECTED.set(notices)
    try:
        yield notices
    finally:
        _COLLECTED.reset(token)
