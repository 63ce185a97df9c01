"""States that are tuples of tensors, and the one tensor that stands for such a state."""

from collections.abc import Sequence

import torch
from torch import Tensor

#: One batch-first tensor, or a tuple of them.
State = Tensor | tuple[Tensor, ...]


def parts(state: State) -> tuple[Tensor, ...]:
    """The tensors of a state."""
    return state if isinstance(state, tuple) else (state,)


def rebuilt(like: State, tensors: Sequence[Tensor]) -> State:
    """``tensors`` in the form of ``like``, which may be a named tuple."""
    return getattr(like, "_make", tuple)(tensors) if isinstance(like, tuple) else tensors[0]


def packed(state: State) -> Tensor:
    """A tensor as it is, and a tuple's parts flattened and joined."""
    if isinstance(state, Tensor):
        return state
    return torch.cat([_rows(part) for part in state], 1)


def _rows(part: Tensor) -> Tensor:
    return part if part.ndim == 2 else part.reshape(len(part), -1)


def layout(state: State) -> State | None:
    """What :func:`unpacked` needs: for a tuple, its parts for an empty batch."""
    if isinstance(state, Tensor):
        return None
    return rebuilt(state, [part.detach().new_empty(0, *part.shape[1:]) for part in state])


def unpacked(flat: Tensor, form: State | None) -> State:
    """Undo :func:`packed`."""
    if form is None:
        return flat
    pieces = zip(flat.split([like.shape[1:].numel() for like in form], 1), form, strict=True)
    found = [(x if like.is_complex() else x.real).to(like.dtype) for x, like in pieces]
    return rebuilt(
        form, [x.reshape(len(x), *like.shape[1:]) for x, like in zip(found, form, strict=True)]
    )
