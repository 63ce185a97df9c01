"""The one promotion to double precision."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.modules import select_items
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.runtime.devices import HOST, has_float64, moved, widened

_TENSORS = ("y", "target", "weights", "data_weights", "target_misfit")
_SINGLE, _DOUBLE = (torch.float32, torch.complex64), (torch.float64, torch.complex128)
# A model that cannot take the wider input says so in one of these ways.
_REFUSALS = (RuntimeError, TypeError, ValueError, AssertionError)


def on_host(
    solve: Callable[[Problem, Tensor | None], Result], problem: Problem, x0: Tensor | None
) -> Result:
    """Solve on the CPU, for a method that needs float64, and bring the result to the data."""
    return moved(solve(problem.moved(HOST), moved(x0, HOST)), problem.y.device)


def _has_double(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.dtype in _DOUBLE
    return type(value) in (list, tuple) and any(map(_has_double, value))


def _doubled(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype in _SINGLE:
        return widened(value)
    return type(value)(map(_doubled, value)) if type(value) in (list, tuple) else value


class _Promotion(TorchFunctionMode):
    """Widens the single-precision arguments of an operation that has a double-precision one."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        writes = name.endswith("_") and not name.endswith("__")
        writes = writes or name.startswith(("__i", "__set")) or "out" in kwargs
        if not writes and _has_double([args, *kwargs.values()]):
            args, kwargs = _doubled(args), {key: _doubled(v) for key, v in kwargs.items()}
        return func(*args, **kwargs)


class Promoted(nn.Module):
    """An operator that holds or has captured single-precision constants, on wider inputs."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator, self.linear = operator, structure.is_linear(operator)

    def forward(self, *inputs: Any) -> Tensor:
        with _Promotion():
            return self.operator(*inputs)

    def select(self, index: Tensor, batch: int) -> Self:
        """The operator for some of the items."""
        return type(self)(select_items(self.operator, index, batch))


def promoted(operator: Any, *probes: Any) -> Any:
    """A form of ``operator`` that is in double precision on the wide ``probes``, or None."""
    for form in (operator, Promoted(operator)):
        with suppress(*_REFUSALS):
            if form(*probes).dtype in _DOUBLE:
                return form
    return None


def in_double(problem: Problem, x: Tensor) -> Problem | None:
    """The problem in double precision, or None if its model has none.

    It is on the CPU if the device has none, as ``widened(x)`` is.
    """
    if x.dtype in _DOUBLE:
        return problem
    problem, x = problem.variant() if has_float64(x.device) else problem.moved(HOST), widened(x)
    operator, others = (
        promoted(problem.operator, x),
        [promoted(t.operator, x) for t in problem.terms],
    )
    if operator is None or None in others:
        return None
    wide = problem.variant(
        operator=operator,
        terms=tuple(t.variant(operator=op) for t, op in zip(problem.terms, others, strict=True)),
        bounds=problem.bounds and tuple(map(widened, problem.bounds)),
        dtype=x.dtype,
        _dtype=None,
        **{name: widened(v) for name in _TENSORS if (v := getattr(problem, name)) is not None},
    )
    with suppress(*_REFUSALS):  # a backward pass, or a loss, may still hold single precision
        wide.value_and_gradient(x)
        wide.regularizer(x)
        return wide
    return None
