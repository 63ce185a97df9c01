"""Tensors of an operator that differ from item to item, and so travel in the batch."""

from collections.abc import Mapping
from itertools import combinations, islice

import torch
from torch import Tensor, nn

from torchsparse.core.modules import variant

#: A batch holds such a tensor under this and its name in the operator, as in ``operator.0.maps``.
PREFIX = "operator."
_MOST_TRIALS = 256  # every choice among eight tensors


def operator_of(
    operator: nn.Module, batch: Mapping[str, Tensor], prefix: str = PREFIX
) -> nn.Module:
    """``operator`` with the tensors that the batch holds for it. It is left as it is."""
    changes: dict[str, object] = {}
    for key in (key for key in batch if key.startswith(prefix)):
        name, nested, _ = key.removeprefix(prefix).partition(".")
        if not hasattr(operator, name):
            raise ValueError(f"the batch holds {key}, and the model's operator has no such part")
        part = getattr(operator, name)
        changes[name] = operator_of(part, batch, f"{prefix}{name}.") if nested else batch[key]
    return variant(operator, **changes) if changes else operator


@torch.no_grad()
def tensors_by_item(operator: nn.Module, count: int, x: Tensor) -> dict[str, Tensor]:
    """The tensors with a row for each of ``count`` items, found by trying one item ``x``.

    The length alone does not tell, since a mask may have as many rows as there are items.
    """
    found = {
        ".".join(filter(None, [PREFIX[:-1], path, name])): tensor
        for path, part in operator.named_modules()
        for name, tensor in (
            *vars(part).items(),
            *part.named_buffers(recurse=False),
            *part.named_parameters(recurse=False),
        )
        if isinstance(tensor, Tensor) and tensor.shape[:1] == (count,) and count > 1
    }

    def takes_one(cut: set[str]) -> bool:
        try:
            return len(operator_of(operator, {key: found[key][:1] for key in cut})(x)) == 1
        except (ValueError, RuntimeError, IndexError, TypeError):
            return False

    if not found or takes_one(set()):
        return {}
    # Cut as few as serve, so that a shared tensor of that length stays whole.
    choices = (set(c) for n in range(1, len(found) + 1) for c in combinations(found, n))
    own = {key: found[key] for key in next(filter(takes_one, islice(choices, _MOST_TRIALS)), ())}
    if trained := [key for key, tensor in own.items() if tensor.requires_grad]:
        raise ValueError(
            f"{trained[0]} has a row for each item, so it cannot be trained; detach it"
        )
    return dict(sorted(own.items()))
