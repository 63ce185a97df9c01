"""Refuses tensors whose gradient would be lost."""

from typing import Any

from torch import Tensor


def refuse_trainable(owner: str, **arguments: Any) -> None:
    """Refuse a tensor that requires a gradient, alone or in a list."""
    for name, value in arguments.items():
        parts = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(part, Tensor) and part.requires_grad for part in parts):
            raise ValueError(
                f"{owner} has no gradient in {name}, which requires one; give {name}.detach()"
            )
