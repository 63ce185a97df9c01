"""The Jacobian of a nested model, from those of its steps and observers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization, linearize
from torchsparse.core.numerics.batch import as_real, from_real
from torchsparse.dynamics.levels import Level


class NestedLinearization(Linearization):
    """The forward and backward recursions over linearised levels, the last of them observed."""

    def __init__(self, levels: Sequence[Level], x: Tensor) -> None:
        self._levels: list[tuple[Linearization, Linearization | None]] = []
        state = x
        for level in levels:
            with level.named_in_errors():
                step = linearize(level.step, state)
            state = step.value
            observer = None if level.observer is None else linearize(level.observer, state)
            self._levels.append((step, observer))
        self._observed = [observer.value for _, observer in self._levels if observer is not None]
        self._sizes = [value.shape[1:].numel() for value in self._observed]
        super().__init__(x, torch.cat([value.reshape(len(x), -1) for value in self._observed], 1))

    def _tangent(self, v: Tensor, product: str, axes: int) -> Tensor:
        leading, parts = v.shape[:axes], []
        for step, observer in self._levels:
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
        for step, observer in reversed(self._levels):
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
        for step, observer in reversed(self._levels):
            if observer is not None:
                rows.insert(0, from_real(observer.matrix(), observer.x))
            rows = [step.vjp_many(torch.cat(rows, 1) if len(rows) > 1 else rows[0])]
        return as_real(rows[0].flatten(0, 1)).unflatten(0, (len(self.x), -1))
