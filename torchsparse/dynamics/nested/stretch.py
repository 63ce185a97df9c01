"""The levels between two checkpoints, run as a plain loop would run them.

On a small grid, a level's copies and checks cost half as much as its step.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.runtime.torch_private import version
from torchsparse.dynamics.levels import Level, Wrapped
from torchsparse.dynamics.states import State, packed, parts, unpacked

#: The last state, and a list of the joined observations, which is empty if there are none.
Outcome = tuple[State, list[Tensor]]


def _bare(module: Any) -> Any:
    return module.function if is_plain(module, Wrapped) else module


class Stretch:
    """Consecutive levels. A call is safe once :meth:`tried` has succeeded on the same state."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = levels
        self.calls = [(_bare(level.step), _bare(level.observer)) for level in levels]
        #: The shape and dtype of each observation.
        self.forms: list[tuple[torch.Size, torch.dtype]] = []

    def __call__(self, state: State, visit: Callable[[State], None] | None = None) -> Outcome:
        state, seen = self._apart(state, visit)
        return state, [packed(tuple(seen))] if seen else []

    def _apart(self, state: State, visit: Callable[[State], None] | None) -> Outcome:
        seen = []
        for step, observer in self.calls:
            state = step(state)
            if visit is not None:
                visit(state)
            if observer is not None:
                seen.append(packed(observer(state)))
        return state, seen

    def tried(self, first: State) -> Outcome | None:
        """A call, or None if a level works in place or fails, which the level itself explains."""
        versions: dict[int, tuple[Tensor, int]] = {}

        def watch(state: State) -> None:
            for part in parts(state):
                if id(part) not in versions:
                    versions[id(part)] = part, version(part)

        with suppress(Exception):
            watch(first)
            state, seen = self._apart(first, watch)
            self.levels[-1].checked("step", state, first)
            self.forms, batch = [(x.shape, x.dtype) for x in seen], len(parts(first)[0])
            untouched = all(version(part) == count for part, count in versions.values())
            if untouched and all(s[0] == batch for s, _ in self.forms):
                return state, [packed(tuple(seen))] if seen else []
        return None

    def within(self, room: float, state: State) -> Outcome | None:
        """A call, or None as soon as its graph holds more than ``room`` bytes."""

        def counted(tensor: Tensor) -> Tensor:
            nonlocal room
            room -= tensor.numel() * tensor.element_size()
            return tensor.detach()

        def check(_: State) -> None:
            if room < 0:
                raise MemoryError

        # torch.func refuses these hooks. Any other error will recur.
        hooks = torch.autograd.graph.saved_tensors_hooks(counted, lambda tensor: tensor)
        with suppress(MemoryError, RuntimeError), hooks:
            return self(state, check)
        return None

    def separated(self, joined: Tensor) -> tuple[Tensor, ...]:
        """The parts of a tensor that is laid out as the joined observations are."""
        form = [joined.new_empty(0, *shape[1:], dtype=dtype) for shape, dtype in self.forms]
        return parts(unpacked(joined, tuple(form)))
