"""A step or an observer at every time, with its known arguments, run on all times at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.assimilation.adapters import Given, Repeated
from torchsparse.core.derivatives.linearization import linearize


@dataclass(frozen=True, eq=False)
class Timewise:
    """A sequence of modules that take any number of frames for each item.

    Attributes:
        modules: One for all the times, or one for each.
        arguments: What they take after the frames, each ``(batch, count, ...)``.
    """

    modules: Sequence[nn.Module]
    count: int
    arguments: tuple[Tensor, ...] = ()

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[nn.Module]:
        return (self[time] for time in range(self.count))

    def __getitem__(self, at: int | slice) -> Any:
        if isinstance(at, int):
            return self._given(self.modules[at % len(self.modules)], slice(at, at + 1))
        modules = self.modules if len(self.modules) == 1 else self.modules[at]
        return Timewise(
            modules, len(range(self.count)[at]), tuple(v[:, at] for v in self.arguments)
        )

    def _given(self, module: nn.Module, times: slice | list[int]) -> nn.Module:
        return Given(module, [v[:, times] for v in self.arguments]) if self.arguments else module

    def map(self, adapt: Callable[[nn.Module], Any]) -> Self:
        """With each distinct module adapted."""
        adapted = {key: adapt(module) for key, module in {id(m): m for m in self.modules}.items()}
        return replace(self, modules=[adapted[id(module)] for module in self.modules])

    def groups(self) -> list[tuple[nn.Module, Sequence[int]]]:
        """Each distinct module, ready for the frames of all its times, and those times."""
        if len(self.modules) == 1:
            return [(self._given(self.modules[0], slice(None)), range(self.count))]
        times: dict[int, list[int]] = {}
        for time, module in enumerate(self.modules):
            times.setdefault(id(module), []).append(time)
        return [(self._given(self.modules[group[0]], group), group) for group in times.values()]

    def item(self, index: int) -> Self:
        """For one item of the batch."""
        own = self.map(
            lambda module: module.only(index) if isinstance(module, Repeated) else module
        )
        return replace(own, arguments=tuple(v[index : index + 1] for v in self.arguments))


class Framewise:
    """One module for each time, from ``(batch, times, inputs)`` to ``(batch, times, outputs)``.

    With ``dense``, the times of one module run as one batch, and the Jacobians are formed when many
    products are wanted.
    """

    def __init__(self, modules: Timewise, shape: tuple[int, ...], dense: bool) -> None:
        self.shape, self.dense = shape, dense
        self.groups = modules.groups() if dense else [(f, [t]) for t, f in enumerate(modules)]
        self._order = None
        if dense and len(self.groups) > 1:
            self._order = torch.tensor([time for _, times in self.groups for time in times])
            self._inverse = self._order.argsort()

    def gather(self, values: Tensor) -> Sequence[Tensor]:
        """``(batch, times, ...)`` as ``(batch · k, ...)`` for each group."""
        ordered = values if self._order is None else values[:, self._order.to(values.device)]
        return [part.flatten(0, 1) for part in ordered.split([len(g) for _, g in self.groups], 1)]

    def scatter(self, parts: Sequence[Tensor]) -> Tensor:
        """Undo :meth:`gather`."""
        pairs = zip(parts, self.groups, strict=True)
        parts = [part.unflatten(0, (-1, len(group))) for part, (_, group) in pairs]
        joined = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return joined if self._order is None else joined[:, self._inverse.to(joined.device)]

    def __call__(self, frames: Tensor) -> Tensor:
        pairs = zip(self.groups, self.gather(frames), strict=True)
        return self.scatter([f(x.unflatten(1, self.shape)).flatten(1) for (f, _), x in pairs])


class FramewiseLinearization:
    """The values and Jacobians of a :class:`Framewise`, for ``(batch, k, times, n)`` directions."""

    def __init__(self, maps: Framewise, frames: Tensor) -> None:
        pairs = zip(maps.groups, maps.gather(frames), strict=True)
        self.parts = [linearize(module, x.unflatten(1, maps.shape)) for (module, _), x in pairs]
        self.value = maps.scatter([part.value.flatten(1) for part in self.parts])
        self._maps = maps
        self._diagonal = None
        if all(part.diagonal is not None for part in self.parts):
            slopes = [p.diagonal.expand(p.x.shape) for p in self.parts if p.diagonal is not None]
            self._diagonal = maps.scatter([slope.flatten(1) for slope in slopes])

    @cached_property
    def matrices(self) -> Tensor:
        """``(batch, times, outputs, inputs)``."""
        if self._diagonal is not None:
            return self._diagonal.diag_embed()
        return self._maps.scatter([part.matrix() for part in self.parts])

    def product(self, v: Tensor, transposed: bool) -> Tensor:
        """Each time's Jacobian, or its transpose, times that time's part of the directions."""
        if self._diagonal is not None:
            return self._diagonal[:, None] * v
        v, count = v.transpose(1, 2), v.shape[1]
        if self._maps.dense and (count > 1 or "matrices" in vars(self)):
            return (v @ (self.matrices if transposed else self.matrices.mT)).transpose(1, 2)
        images = []
        for local, part in zip(self.parts, self._maps.gather(v), strict=True):
            part = part.unflatten(2, (local.value if transposed else local.x).shape[1:])
            if count == 1:
                image = (local.vjp if transposed else local.jvp)(part[:, 0])[:, None]
            else:
                image = (local.vjp_many if transposed else local.jvp_many)(part)
            images.append(image.flatten(2))
        return self._maps.scatter(images).transpose(1, 2)

    def column_energy(self, weights: Tensor) -> Tensor | None:
        """``Σ_i weights_i J_ij²`` at each time, if it is cheap."""
        pairs = zip(self.parts, self._maps.gather(weights), strict=True)
        own = [local.column_energy(part.reshape(local.value.shape)) for local, part in pairs]
        if all(part is not None for part in own):
            return self._maps.scatter([part.flatten(1) for part in own if part is not None])
        if self._maps.dense:
            return (weights[:, :, None] @ self.matrices.square())[:, :, 0]
        return None
