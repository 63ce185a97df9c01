"""A composition of steps, observed along the way."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_batched, check_number
from torchsparse.core.derivatives.linearization import (
    AutogradLinearization,
    Linearization,
    Operator,
)
from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.modules import select_items, variant
from torchsparse.dynamics.levels import Level, Wrapped, as_module, input_shape_of
from torchsparse.dynamics.nested import recursion
from torchsparse.dynamics.nested.linearization import NestedLinearization
from torchsparse.dynamics.states import State, layout, packed, parts, unpacked


class Nested(nn.Module):
    """``x ↦ (g_1(s_1), ..., g_L(s_L))``, where ``s_l = f_l(s_{l-1})`` and ``s_0 = x``.

    The backward pass is the adjoint recursion ``p_l = Df_l(s_{l-1})ᵀ (∇J_l(s_l) + p_{l+1})``. It
    keeps one state per level, runs each step once more, and applies each transposed Jacobian once.
    Parameters of steps and observers get their gradients too.

    Steps that cannot be run again to the same effect are left to ordinary autograd, which is as
    exact and takes more memory: those that draw from torch's global generator, update their buffers
    in place, or use a trainable tensor that they do not hold as a parameter or buffer. Any
    other source of change between two runs, such as a generator of the step's own, goes unnoticed
    and gives a wrong gradient.

    Args:
        steps: ``f_1 ... f_L``, modules or functions on batches. One may appear many times.
            A state may be a tuple of floating-point tensors, which is given as one argument.
        observe: ``g_1 ... g_L``; ``None`` for a level without observations.
        checkpoint: Keep about ``2 √L`` states in place of ``L``, also inside solvers.
        cache: Bytes of trajectory that the last ``SQG`` levels may keep beside the states, so that
            they need not run again; the very last may take four times this. With ``checkpoint``,
            the bytes of graph up to which the levels between two kept states run again only once.

    Example:
        >>> model = Nested([torch.square, torch.square], [torch.neg, nn.Identity()])
        >>> model(torch.tensor([[2.0, 3.0]]))
        tensor([[-4., -9., 16., 81.]])
    """

    def __init__(
        self,
        steps: Iterable[Operator],
        observe: Iterable[Operator | None],
        *,
        checkpoint: bool = False,
        cache: float = 2**26,
    ) -> None:
        super().__init__()
        self.steps = _modules("steps", steps, optional=False)
        self.observe = _modules("observe", observe, optional=True)
        if len(self.observe) != len(self.steps):
            raise ValueError(
                f"observe must have one entry for each of the {len(self.steps)} steps, found "
                f"{len(self.observe)}; give None for a level without observations"
            )
        if all(observer is None for observer in self.observe):
            raise ValueError("observe must observe at least one level; nn.Identity() shows a state")
        self.checkpoint = checkpoint
        self.cache = check_number("cache", cache, allow_zero=True)

    @property
    def input_shape(self) -> tuple[int, ...] | None:
        """The shape of one unknown, if the first step says."""
        return input_shape_of(self.steps)

    def forward(self, x: State) -> Tensor:
        """The levels' observations, flattened and joined: ``(batch, total)``."""
        return packed(tuple(self._run(self._observed_levels(), x, joined=True)))

    def states(self, x: State) -> list[Any]:
        """``[s_1, ..., s_L]``, differentiable by the same recursion."""
        forms: dict[int, State | None] = {}

        def noted(number: int, state: State) -> Any:
            forms[number] = layout(state)
            return state

        levels = [Level(n, f, Wrapped(partial(noted, n))) for n, f in enumerate(self.steps, 1)]
        return [unpacked(flat, forms[n]) for n, flat in enumerate(self._run(levels, x, False), 1)]

    def linearize(self, x: Tensor) -> Linearization:
        """The value at ``x`` and products with the Jacobian there; it carries no graph."""
        _check_input(x)
        with torch.no_grad():
            if not offers(self, "linearize"):
                return AutogradLinearization(self, x)
            return NestedLinearization(
                self._observed_levels(), x.detach(), self if self.checkpoint else None
            )

    def select(self, index: Tensor, batch: int) -> Self:
        """The model for the items ``index`` of a batch, if all its parts have ``select``."""

        def narrowed(name: str, parts: nn.ModuleList) -> nn.ModuleList:
            chosen = [None if part is None else select_items(part, index, batch) for part in parts]
            return _modules(name, chosen, optional=True)

        return variant(
            self, **{name: narrowed(name, getattr(self, name)) for name in ("steps", "observe")}
        )

    def _observed_levels(self) -> list[Level]:
        pairs = zip(self.steps, self.observe, strict=True)
        levels = [Level(number, *pair) for number, pair in enumerate(pairs, 1)]
        while levels[-1].observer is None:
            levels.pop()
        return levels

    def _run(self, levels: Sequence[Level], x: State, joined: bool) -> Sequence[Tensor]:
        for part in parts(x) or [x]:
            _check_input(part)
        if (form := layout(x)) is not None:
            first = levels[0].step
            step = Wrapped(lambda flat: first(unpacked(flat, form)))
            levels = [levels[0]._replace(step=step), *levels[1:]]
        return recursion.observe(self, levels, packed(x), self.checkpoint, self.cache, joined)


def _check_input(x: Any) -> None:
    if not isinstance(x, Tensor):
        found = type(x).__name__
        raise TypeError(f"x must be a torch.Tensor, found {found}; use torch.as_tensor(x)")
    check_batched("x", x)


def _modules(name: str, values: Iterable[Any], *, optional: bool) -> nn.ModuleList:
    if not isinstance(values, Iterable):
        found = type(values).__name__
        raise TypeError(f"{name} must be a list with one entry per level, found {found}")
    modules = nn.ModuleList()
    for index, value in enumerate(values):
        skipped = optional and value is None
        modules.add_module(str(index), None if skipped else as_module(f"{name}[{index}]", value))
    return modules
