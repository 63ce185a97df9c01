"""Wrappers that let a user's step or observer run on many states, in double precision."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsparse.core.modules import variant

# What a module raises when it is given a batch size, or is traced in a way, that it cannot take.
_REFUSALS = (RuntimeError, ValueError, IndexError, AssertionError)
# Two forms of a module agree if they differ by this share: by rounding in single precision.
_SAME = 1e-4


class Repeated(nn.Module):
    """A module that holds constants for each of ``batch`` items, on ``batch · k`` states."""

    def __init__(self, module: nn.Module, batch: int, vectorised: bool) -> None:
        super().__init__()
        self.module, self.batch, self.vectorised = module, batch, vectorised

    def forward(self, x: Tensor) -> Tensor:
        return _over(self.module, x.unflatten(0, (self.batch, -1)), 1, self.vectorised).flatten(
            0, 1
        )


def _over(function: Callable[[Tensor], Tensor], x: Tensor, axis: int, vectorised: bool) -> Tensor:
    if vectorised:
        return torch.vmap(function, in_dims=axis, out_dims=axis)(x)
    return torch.stack([function(part) for part in x.unbind(axis)], axis)


def on_many(module: nn.Module, probes: Tensor) -> nn.Module:
    """The fastest form of ``module`` that takes ``k`` states of each item, one after the other.

    Each form is tried on the ``(batch, k, ...)`` ``probes`` against ``k`` ordinary calls.
    """
    loop, states = Repeated(module, len(probes), False), probes.flatten(0, 1)
    expected = loop(states.clone())
    for form in (module, Repeated(module, len(probes), True)):
        with suppress(*_REFUSALS):
            found = form(states.clone())
            room = _SAME * float(expected.nan_to_num(0, 0, 0).abs().max())
            if found.shape == expected.shape and found.allclose(expected, 0, room, True):
                return form
    return loop


def _doubled(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype == torch.float32:
        return value.double()
    return type(value)(map(_doubled, value)) if type(value) in (list, tuple) else value


class _Promotion(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except RuntimeError:
            return func(*_doubled(args), **{k: _doubled(v) for k, v in (kwargs or {}).items()})


class Promoted(nn.Module):
    """A module with single-precision constants, on double-precision states."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        with _Promotion():
            return self.module(x)


def in_double(module: nn.Module, probe: Tensor) -> nn.Module | None:
    """A form of ``module`` that computes in double precision, or None if there is none."""
    for form in (module, Promoted(module)):
        with suppress(*_REFUSALS, TypeError):
            if form(probe.double()).dtype == torch.float64:
                return form
    return None


class Padded(nn.Module):
    """An observer whose output is filled with zeros to the ``shape`` of one time's data."""

    def __init__(self, module: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.module, self.shape = module, shape

    def forward(self, x: Tensor) -> Tensor:
        seen = self.module(x).reshape(len(x), -1)
        missing = torch.Size(self.shape).numel() - seen.shape[1]
        return nn.functional.pad(seen, (0, missing)).unflatten(1, self.shape)


class Copying(nn.Module):
    """A module that writes to its input, given a copy."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x.clone())


def attribute(module: nn.Module, name: str) -> Any:
    """The attribute with a dotted ``name``, or None."""
    value: Any = module
    for part in name.split("."):
        value = getattr(value, part, None)
    return value


def _with_attribute(module: nn.Module, name: str, value: Tensor) -> nn.Module:
    first, _, rest = name.partition(".")
    return variant(
        module, **{first: _with_attribute(getattr(module, first), rest, value) if rest else value}
    )


class Augmented(nn.Module):
    """A module on flat states that end with the values of its unknown parameters.

    Args:
        module: A step or an observer.
        shape: Of a state.
        parameters: The shape of each unknown, by name. Those that the module lacks are skipped.
        carry: Whether the output ends with the parameters too, as that of a step does.
    """

    def __init__(
        self,
        module: nn.Module,
        shape: tuple[int, ...],
        parameters: Mapping[str, torch.Size],
        carry: bool,
    ) -> None:
        super().__init__()
        self.module, self.shape, self.unknowns, self.carry = module, shape, parameters, carry
        self._sizes = [torch.Size(shape).numel(), *(size.numel() for size in parameters.values())]
        self._vectorised = True

    def _one(self, frame: Tensor) -> Tensor:
        (state, *values), module = frame.split(self._sizes), self.module
        for (name, size), value in zip(self.unknowns.items(), values, strict=True):
            if attribute(module, name) is not None:
                module = _with_attribute(module, name, value.reshape(size))
        output = module(state.reshape(1, *self.shape).clone())[0]
        return torch.cat([output.flatten(), *values]) if self.carry else output

    def forward(self, frames: Tensor) -> Tensor:
        if self._vectorised:
            with suppress(*_REFUSALS):
                return _over(self._one, frames, 0, True)
            self._vectorised = False
        return _over(self._one, frames, 0, False)
