"""One level of a nested model: a step and what is observed of its result."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import stages
from torchsparse.core.errors import BlowUpError
from torchsparse.dynamics.states import State, packed, parts, rebuilt


class Level(NamedTuple):
    """``f_l`` and ``g_l``, with ``l`` counted from 1.

    Both get a copy of their input, so that working in place alters no kept state.
    """

    number: int
    step: nn.Module
    observer: nn.Module | None

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Say in a blow-up which level it happened at."""
        try:
            yield
        except BlowUpError as error:
            raise BlowUpError(f"level {self.number}: {error}") from None

    def advance(self, state: State) -> State:
        """``f_l(state)``."""
        try:
            return self.checked("step", self.step(_copy(state)), state)
        except BlowUpError:
            with self.named_in_errors():
                raise

    def observe(self, state: State) -> Tensor | None:
        """``g_l(state)``, if this level is observed."""
        if self.observer is None:
            return None
        value = packed(self.checked("observer", self.observer(_copy(state)), state))
        # A slice would keep the whole state in memory.
        return value if value.numel() >= parts(state)[0].numel() else value.clone()

    def checked(self, role: str, value: State, state: State) -> State:
        """``value``, if it is made of tensors with the batch of ``state``."""
        before = parts(state)[0].shape
        for part in parts(value) or [None]:
            if not isinstance(part, Tensor):
                raise TypeError(
                    f"the {role} of level {self.number} returned {type(part).__name__}, not a "
                    "tensor or a tuple of them"
                )
            if part is not value and not (part.is_floating_point() or part.is_complex()):
                raise TypeError(
                    f"the {role} of level {self.number} returned a tuple that holds {part.dtype}; "
                    "its parts must be floating-point tensors"
                )
            if part.shape[:1] != before[:1]:
                raise ValueError(
                    f"the {role} of level {self.number} turned shape {tuple(before)} into "
                    f"{tuple(part.shape)}; it must keep the batch axis first"
                )
        return value


def _copy(state: State) -> State:
    return rebuilt(state, [part.clone() for part in parts(state)])


def observations(levels: Sequence[Level], state: State) -> list[Tensor]:
    """The forward recursion ``s_l = f_l(s_{l-1})``, giving ``g_l(s_l)`` of the observed levels."""
    observed = []
    for level in levels:
        state = level.advance(state)
        observed.append(level.observe(state))
    return [value for value in observed if value is not None]


class Wrapped(nn.Module):
    """A plain callable as a module. A module's method brings that module's parameters along."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function
        owner = getattr(function, "__self__", None)
        self.owner = owner if isinstance(owner, nn.Module) else None

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)


def as_module(name: str, value: Callable[..., Tensor]) -> nn.Module:
    """``value`` if it is a module, and otherwise a module that calls it."""
    if not callable(value):
        raise TypeError(f"{name} must be a module or a function, found {type(value).__name__}")
    return value if isinstance(value, nn.Module) else Wrapped(value)


def input_shape_of(modules: Iterable[nn.Module]) -> tuple[int, ...] | None:
    """The shape of one item entering ``modules``, if one says it before another may alter it."""
    for stage in (stage for module in modules for stage in stages(module)):
        if isinstance(stage, nn.Linear):
            return (stage.in_features,)
        shape = getattr(stage.owner if isinstance(stage, Wrapped) else stage, "input_shape", None)
        if shape or not (type(stage) is nn.Identity or getattr(stage, "keeps_shape", False)):
            return shape
    return None
