"""One word for one thing, where releases have spelled an argument in several ways."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

R = TypeVar("R")


def also_spelled(**released: str) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Let a function take each keyword in place of its released name, as in ``width="eps"``."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> R:
            for word in released.keys() & kwargs.keys():
                if released[word] in kwargs:
                    raise TypeError(f"{word} and {released[word]} are one argument; give {word}")
                kwargs[released[word]] = kwargs.pop(word)
            return function(*args, **kwargs)

        return call

    return decorate
