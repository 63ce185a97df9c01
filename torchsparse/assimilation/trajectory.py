"""Operators on a whole trajectory: the observations at each time, and the model's errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsparse.assimilation.timewise import Framewise, FramewiseLinearization, Timewise
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.space import Space


class Parts(NamedTuple):
    """An unknown taken apart. Any axes before these are kept."""

    states: Tensor  # (times, n)
    jumps: Tensor | None  # (times, n), into each time; the first is unused
    parameters: Tensor  # (p,)

    def frames(self) -> Tensor:
        """What a step or an observer takes: each state, followed by the parameters."""
        if not self.parameters.shape[-1]:
            return self.states
        repeated = self.parameters[..., None, :].expand(*self.states.shape[:-1], -1)
        return torch.cat([self.states, repeated], -1)


@dataclass(frozen=True)
class Layout:
    """How the states, the jumps if they are unknowns, and the parameters make one unknown."""

    times: int
    state_shape: tuple[int, ...]
    parameters: int = 0
    jumps: bool = False

    @property
    def size(self) -> int:
        """The entries of one state."""
        return math.prod(self.state_shape)

    @property
    def block(self) -> int:
        """The entries of one time."""
        return self.size * (1 + self.jumps)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """Of the input of a step or an observer."""
        return (self.size + self.parameters,) if self.parameters else self.state_shape

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the unknown."""
        if self.parameters:
            return (self.times * self.block + self.parameters,)
        return (self.times, *[2] * self.jumps, *self.state_shape)

    def split(self, x: Tensor) -> Parts:
        """The parts of ``(..., *shape)``."""
        flat, end = x.flatten(-len(self.shape)), self.times * self.block
        blocks = flat[..., :end].unflatten(-1, (self.times, self.block))
        jumps = blocks[..., self.size :] if self.jumps else None
        return Parts(blocks[..., : self.size], jumps, flat[..., end:])

    def join(self, states: Tensor, jumps: Tensor | None, parameters: Tensor) -> Tensor:
        """Undo :meth:`split`; missing jumps are zero."""
        if self.jumps:
            states = torch.cat([states, torch.zeros_like(states) if jumps is None else jumps], -1)
        flat = states.flatten(-2)
        if self.parameters:
            flat = torch.cat([flat, parameters], -1)
        return flat.unflatten(-1, self.shape)

    def of_frames(self, frames: Tensor) -> Tensor:
        """The unknown that has these frames, and no jumps."""
        return self.join(frames[..., : self.size], None, frames[..., 0, self.size :])

    def from_frames(self, frames: Tensor, jumps: Tensor | None = None) -> Tensor:
        """The adjoint of taking the frames."""
        return self.join(frames[..., : self.size], jumps, frames[..., self.size :].sum(-2))


class _OnTrajectory(nn.Module):
    def __init__(self, modules: Timewise, layout: Layout, dense: bool) -> None:
        super().__init__()
        self.maps, self.layout = Framewise(modules, layout.frame_shape, dense), layout
        self.parts = nn.ModuleList(module for module, _ in self.maps.groups)
        self.input_shape = layout.shape


class Observations(_OnTrajectory):
    """``h_t(s_t)`` at each time, ``(batch, times, *shape)``."""

    def __init__(
        self, observers: Timewise, layout: Layout, dense: bool, shape: tuple[int, ...]
    ) -> None:
        super().__init__(observers, layout, dense)
        self.output_shape = shape

    def forward(self, x: Tensor) -> Tensor:
        return self.maps(self.layout.split(x).frames()).unflatten(2, self.output_shape)

    def linearize(self, x: Tensor) -> Linearization:
        """The derivatives, time by time."""
        return _ObservationsLinearization(self, x)


class ModelErrors(_OnTrajectory):
    """``(s_{t+1} - f_t(s_t) - jump_t) / inflation``, ``(batch, times - 1, *state shape)``."""

    def __init__(
        self, steps: Timewise, layout: Layout, dense: bool, inflation: float = 1.0
    ) -> None:
        super().__init__(steps, layout, dense)
        self.inflation = inflation
        #: Tells a solver that the normal equations are block tridiagonal, and worth forming.
        self.time_blocks = (layout.block, layout.parameters) if dense else None

    def errors(self, parts: Parts, forecasts: Tensor) -> Tensor:
        """The output, from the steps' outputs."""
        errors = parts.states[..., 1:, :] - forecasts
        if parts.jumps is not None:
            errors = errors - parts.jumps[..., 1:, :]
        return (errors / self.inflation).unflatten(-1, self.layout.state_shape)

    def forward(self, x: Tensor) -> Tensor:
        parts = self.layout.split(x)
        return self.errors(parts, self.maps(parts.frames()[:, :-1]))

    def linearize(self, x: Tensor) -> "ErrorsLinearization":
        """The derivatives, interval by interval."""
        return ErrorsLinearization(self, x)


class _FromMany(Linearization):
    def jvp(self, v: Tensor) -> Tensor:
        return self.jvp_many(v[:, None])[:, 0]

    def vjp(self, w: Tensor) -> Tensor:
        return self.vjp_many(w[:, None])[:, 0]


class _ObservationsLinearization(_FromMany):
    def __init__(self, operator: Observations, x: Tensor) -> None:
        self._layout, self._shape = operator.layout, operator.output_shape
        self._local = FramewiseLinearization(operator.maps, self._layout.split(x).frames())
        super().__init__(x, self._local.value.unflatten(2, self._shape))

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._local.product(self._layout.split(v).frames(), False).unflatten(3, self._shape)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self._layout.from_frames(self._local.product(w.flatten(3), True))

    def column_energy(self, weights: Tensor) -> Tensor | None:
        energies = self._local.column_energy(weights.expand(self.value.shape).flatten(2))
        return None if energies is None else self._layout.from_frames(energies)


class ErrorsLinearization(_FromMany):
    """That of :class:`ModelErrors`; ``steps`` is that of the forecasts."""

    def __init__(self, operator: ModelErrors, x: Tensor) -> None:
        self._operator, parts = operator, operator.layout.split(x)
        self.inflation = operator.inflation
        self.steps = FramewiseLinearization(operator.maps, parts.frames()[:, :-1])
        super().__init__(x, operator.errors(parts, self.steps.value))

    def jvp_many(self, v: Tensor) -> Tensor:
        parts = self._operator.layout.split(v)
        return self._operator.errors(parts, self.steps.product(parts.frames()[:, :, :-1], False))

    def vjp_many(self, w: Tensor) -> Tensor:
        layout, w = self._operator.layout, w.flatten(3) / self._operator.inflation
        framed = pad(w, (0, layout.parameters))
        frames = pad(framed, (0, 0, 1, 0)) - pad(self.steps.product(w, True), (0, 0, 0, 1))
        return layout.from_frames(frames, -pad(w, (0, 0, 1, 0)) if layout.jumps else None)


class LayoutSpace(Space):
    """A layout's parts by name, for the terms and the penalties of single ones.

    They are the ``first`` state and the ``later`` ones, the ``jumps`` and the ``unused`` one into
    the first time, and each parameter under its name with a dot in front.
    """

    def __init__(self, layout: Layout, parameters: Mapping[str, Tensor]) -> None:
        self.layout, self._parameters = layout, Space({f".{k}": v for k, v in parameters.items()})
        self._pairs = [("first", "later"), ("unused", "jumps")][: 1 + layout.jumps]
        shapes = layout.state_shape, (layout.times - 1, *layout.state_shape)
        own = {name: s for pair in self._pairs for name, s in zip(pair, shapes, strict=True)}
        own = {name: shape for name, shape in own.items() if all(shape)}
        self.shapes, self.paired = own | self._parameters.shapes, set()

    def unpack(self, x: Tensor) -> dict[str, Tensor]:
        parts = self.layout.split(x)
        found = self._parameters.unpack(parts.parameters) if self.layout.parameters else {}
        for (first, later), values in zip(self._pairs, parts, strict=False):
            values = values.unflatten(2, self.layout.state_shape)  # type: ignore[union-attr]
            found[first], found[later] = values[:, 0], values[:, 1:]
        return {name: found[name] for name in self.shapes}

    def pack(self, parts: Mapping[str, Tensor]) -> Tensor:
        chains = [
            torch.cat([parts[a][:, None], parts.get(b, parts[a][:, None][:, :0])], 1).flatten(2)
            for a, b in self._pairs
        ]
        values = self._parameters.pack(parts) if self.layout.parameters else chains[0][:, 0, :0]
        return self.layout.join(chains[0], chains[-1], values)

    def spread(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        return self.pack({k: values[k].expand(len(like), *s) for k, s in self.shapes.items()})
