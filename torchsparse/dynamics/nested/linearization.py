"""The Jacobian of a nested model, from those of its steps and observers."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import Linearization, linearize, stages
from torchsparse.core.derivatives.replay import random_state, set_random_state
from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.numerics.batch import as_real, from_real
from torchsparse.core.trial import trial_points
from torchsparse.dynamics.levels import Level
from torchsparse.dynamics.nested.recursion import checkpoint_stride
from torchsparse.dynamics.states import State, layout, packed, unpacked

Linearized = tuple[Linearization, Linearization | None]


def _on_packed(
    level: Level, role: str, flat: Tensor, form: State | None
) -> tuple[Linearization, State | None]:
    """The step or the observer as a map between packed states, and the layout of its result."""
    module, forms = getattr(level, role), []
    if form is None and (
        type(module) is nn.Identity or any(offers(link, "linearize") for link in stages(module))
    ):
        return linearize(module, flat), None

    def function(flat: Tensor) -> Tensor:
        value = level.checked(role, module(unpacked(flat, form)), flat)
        forms.append(layout(value))
        return packed(value)

    return linearize(function, flat), forms[0]


def _linearized(levels: Sequence[Level], flat: Tensor, form: State | None) -> list[Linearized]:
    found: list[Linearized] = []
    for level in levels:
        with level.named_in_errors():
            step, form = _on_packed(level, "step", flat, form)
        flat = step.value
        seen = None if level.observer is None else _on_packed(level, "observer", flat, form)[0]
        found.append((step, seen))
    return found


class NestedLinearization(Linearization):
    """The forward and backward recursions over linearised levels, the last of them observed.

    Given the ``checkpointed`` model, it keeps only some states, and every product linearises the
    levels between two of them again.
    """

    def __init__(
        self, levels: Sequence[Level], x: Tensor, checkpointed: nn.Module | None = None
    ) -> None:
        observed = None if checkpointed is None else self._checkpoint(checkpointed, levels, x)
        self._kept = _linearized(levels, x, None) if observed is None else None
        if observed is None:
            observed = [seen.value for _, seen in self._kept or () if seen is not None]
        self._observed, self._sizes = observed, [value.shape[1:].numel() for value in observed]
        super().__init__(x, packed(tuple(observed)))

    def _checkpoint(
        self, model: nn.Module, levels: Sequence[Level], x: Tensor
    ) -> list[Tensor] | None:
        """The observations, or None if running the steps again would not repeat them."""
        self._snapshot, generators = ParameterSnapshot(model), random_state(x.device)
        self._segments, stride, observed = [], checkpoint_stride(levels), []
        state: State = x
        for index, level in enumerate(levels):
            if index % stride == 0:
                self._segments.append(
                    (levels[index : index + stride], packed(state), layout(state))
                )
            state = level.advance(state)
            observed.append(level.observe(state))
        if self._snapshot.modified() or not all(
            map(torch.equal, generators, random_state(x.device))
        ):
            set_random_state(x.device, generators)
            return None
        return [value for value in observed if value is not None]

    def _levels(self, order: int) -> Iterator[Linearized]:
        """First to last if ``order`` is 1, and last to first if it is -1."""
        if self._kept is not None:
            yield from self._kept[::order]
            return
        if self._snapshot.modified():
            raise RuntimeError(
                "a parameter or buffer of Nested was modified in place since it was linearised, "
                "and with checkpoint=True its steps run again; linearise it anew"
            )
        for segment in self._segments[::order]:
            with torch.no_grad(), trial_points(), self._snapshot.detached():
                pending = _linearized(*segment)[::-order]
            while pending:
                yield pending.pop()

    def _tangent(self, v: Tensor, product: str, axes: int) -> Tensor:
        leading, parts = v.shape[:axes], []
        for step, observer in self._levels(1):
            v = getattr(step, product)(v)
            if observer is not None:
                parts.append(getattr(observer, product)(v).reshape(*leading, -1))
        return torch.cat(parts, -1)

    def _adjoint(self, w: Tensor, product: str) -> Tensor:
        seeds = [
            (part if like.is_complex() else part.real).reshape(w.shape[:-1] + like.shape[1:])
            for part, like in zip(w.split(self._sizes, -1), self._observed, strict=True)
        ]
        adjoint: Tensor | float = 0.0
        for step, observer in self._levels(-1):
            if observer is not None:
                adjoint = getattr(observer, product)(seeds.pop()) + adjoint
            adjoint = pulled = getattr(step, product)(adjoint)
        return pulled

    def jvp(self, v: Tensor) -> Tensor:
        return self._tangent(v, "jvp", 1)

    def vjp(self, w: Tensor) -> Tensor:
        return self._adjoint(w, "vjp")

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._tangent(v, "jvp_many", 2)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self._adjoint(w, "vjp_many")

    def matrix(self) -> Tensor:
        """The Jacobian. Each level's rows join the backward recursion only at that level."""
        mixed = any(value.is_complex() != self.value.is_complex() for value in self._observed)
        # A row passes through half of the levels on average, and a column through all.
        if mixed or 2 * as_real(self.x).shape[1] < as_real(self.value).shape[1]:
            return super().matrix()
        rows: list[Tensor] = []
        for step, observer in self._levels(-1):
            if observer is not None:
                rows.insert(0, from_real(observer.matrix(), observer.x))
            rows = [step.vjp_many(torch.cat(rows, 1) if len(rows) > 1 else rows[0])]
        return as_real(rows[0].flatten(0, 1)).unflatten(0, (len(self.x), -1))
