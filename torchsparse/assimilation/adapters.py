"""Wrappers that let a user's step or observer run on many states, in double precision."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import cast
from torchsparse.core.space import Space
from torchsparse.losses import Likelihood

# What a module raises when it is given a batch size, or is traced in a way, that it cannot take.
_REFUSALS = (RuntimeError, ValueError, IndexError, AssertionError)
# Two forms of a module agree if they differ by this share: by rounding in single precision.
_SAME = 1e-4


class Adapter(nn.Module):
    """A wrapper of a module of states and known arguments, all with one row for each state."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module


class Given(Adapter):
    """A module with its ``(batch, times, ...)`` arguments, which repeat for further states."""

    def __init__(self, module: nn.Module, arguments: Sequence[Tensor]) -> None:
        super().__init__(module)
        self.arguments = [value.flatten(0, 1) for value in arguments]

    def forward(self, x: Tensor) -> Tensor:
        count = len(x) // len(self.arguments[0])
        rows = (v[:, None].expand(-1, count, *v.shape[1:]).flatten(0, 1) for v in self.arguments)
        return self.module(x, *rows)


class Timed(Adapter):
    """An ``ODEFlow`` that takes the start and the length of each row's interval as arguments."""

    def forward(self, x: Tensor, start: Tensor, duration: Tensor, *inputs: Tensor) -> Tensor:
        return self.module(x, *inputs, start=start, duration=duration)


class Repeated(Adapter):
    """A module that holds constants for each of ``batch`` items, on ``batch · k`` states.

    With an ``item`` it takes ``k`` states of that one alone.
    """

    def __init__(self, module: nn.Module, batch: int, vectorised: bool, item: int | None = None):
        super().__init__(module)
        self.batch, self.vectorised, self.item = batch, vectorised, item

    def only(self, item: int) -> "Repeated":
        """The form for one item."""
        return Repeated(self.module, self.batch, self.vectorised, item)

    def forward(self, *rows: Tensor) -> Tensor:
        if self.item is not None:
            copies = [v.expand(self.batch, *v.shape).contiguous() for v in rows]
            return _over(self.module, copies, 1, self.vectorised)[self.item]
        by_item = [v.unflatten(0, (self.batch, -1)) for v in rows]
        return _over(self.module, by_item, 1, self.vectorised).flatten(0, 1)


def _over(
    function: Callable[..., Tensor], given: Sequence[Tensor], axis: int, vectorised: bool
) -> Tensor:
    if vectorised:
        return torch.vmap(function, in_dims=axis, out_dims=axis)(*given)
    slices = zip(*(value.unbind(axis) for value in given), strict=True)
    return torch.stack([function(*parts) for parts in slices], axis)


@torch.no_grad()
def on_many(module: nn.Module, probes: Sequence[Tensor]) -> nn.Module:
    """The fastest form of ``module`` that takes ``k`` states of each item, one after the other.

    Each form is tried on ``(batch, k, ...)`` states and arguments against ``k`` ordinary calls.
    """
    batch, (states, *arguments) = len(probes[0]), (value.flatten(0, 1) for value in probes)
    loop = Repeated(module, batch, False)
    expected = loop(states.clone(), *arguments)
    for form in (module, Repeated(module, batch, True)):
        with suppress(*_REFUSALS):
            found = form(states.clone(), *arguments)
            room = _SAME * float(expected.nan_to_num(0, 0, 0).abs().max())
            if found.shape == expected.shape and found.allclose(expected, 0, room, True):
                return form
    return loop


class Converted(Adapter):
    """A module that needs the device and precision of ``like``, for a caller that has others."""

    def __init__(self, module: nn.Module, like: Tensor) -> None:
        super().__init__(module)
        self.like = like.new_empty(())

    def forward(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self.module(cast(x, self.like), *arguments).to(x.device).to(x.dtype)


class Padded(Adapter):
    """An observer whose output is filled with zeros to the ``shape`` of one time's data."""

    def __init__(self, module: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__(module)
        self.shape = shape

    def forward(self, *rows: Tensor) -> Tensor:
        seen = self.module(*rows).reshape(len(rows[0]), -1)
        missing = torch.Size(self.shape).numel() - seen.shape[1]
        return nn.functional.pad(seen, (0, missing)).unflatten(1, self.shape)


class Copying(Adapter):
    """A module that writes to its input, given a copy."""

    def forward(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self.module(x.clone(), *arguments)


class Carrying(Adapter):
    """A step from a flat frame to the next, which ends with the same parameters."""

    def forward(self, frames: Tensor, *arguments: Tensor) -> Tensor:
        states = self.module(frames, *arguments).flatten(1)
        return torch.cat([states, frames[:, states.shape[1] :]], 1)


def in_evaluation(module: nn.Module) -> nn.Module:
    """The module, or a copy in which dropout is off and running statistics stand still."""
    children = {
        k: new for k, old in module.named_children() if (new := in_evaluation(old)) is not old
    }
    varies = hasattr(module, "running_mean") or "Dropout" in type(module).__name__
    return (
        variant(module, training=False, **children)
        if children or (varies and module.training)
        else module
    )


def attribute(module: Any, name: str) -> Any:
    """The attribute with a dotted ``name``, or None."""
    value = module.module if isinstance(module, Timed) else module
    value = value.distribution if isinstance(value, Likelihood) else value
    for part in name.split("."):
        value = getattr(value, part, None)
    return value


def with_attribute(module: Any, name: str, value: Tensor) -> nn.Module:
    """A copy of the module in which that attribute has this value."""
    if isinstance(module, Timed):
        return Timed(with_attribute(module.module, name, value))
    if isinstance(module, Likelihood):
        return variant(module, distribution=with_attribute(module.distribution, name, value))
    first, _, rest = name.partition(".")
    if rest:
        return variant(module, **{first: with_attribute(getattr(module, first), rest, value)})
    other = variant(module)
    vars(other)[first] = value  # hides a parameter, a buffer and an attribute of the class alike
    return other


class Parametrised(Adapter):
    """A module on flat frames, each a state followed by its own values of the parameters.

    Args:
        module: A step or an observer.
        shape: Of a state.
        parameters: A batch of each unknown, by name. Those that the module lacks are skipped.
    """

    def __init__(
        self, module: nn.Module, shape: tuple[int, ...], parameters: Mapping[str, Tensor]
    ) -> None:
        super().__init__(module)
        self.space = Space({"": torch.empty(0, *shape, device="meta"), **parameters})
        self._own = [name for name in parameters if attribute(module, name) is not None]
        self._vectorised = True

    def _one(self, frame: Tensor, *arguments: Tensor) -> Tensor:
        parts, module = self.space.unpack(frame), self.module
        for name in self._own:
            module = with_attribute(module, name, parts[name])
        output = module(parts[""][None].clone(), *(v[None] for v in arguments))
        if len(output) != 1:
            raise ValueError(
                "a module with unknown parameters cannot also hold constants for each item; "
                "give those as inputs or covariates"
            )
        return output[0]

    def forward(self, frames: Tensor, *arguments: Tensor) -> Tensor:
        if not self._own:
            return self.module(self.space.unpack(frames)[""].clone(), *arguments)
        if self._vectorised and len(frames) > 1:
            with suppress(*_REFUSALS):
                return _over(self._one, [frames, *arguments], 0, True)
            self._vectorised = False
        return _over(self._one, [frames, *arguments], 0, False)
