"""A single-precision problem, restated in double precision."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.runtime.devices import HOST, has_float64, moved, widened

_TENSORS = ("y", "target", "weights", "data_weights", "target_misfit")


def on_host(
    solve: Callable[[Problem, Tensor | None], Result], problem: Problem, x0: Tensor | None
) -> Result:
    """Solve on the CPU, for a method that needs float64, and bring the result to the data."""
    return moved(solve(problem.moved(HOST), moved(x0, HOST)), problem.y.device)


def in_double(problem: Problem, x: Tensor) -> Problem | None:
    """The problem in double precision, or None if its model has none.

    It is on the CPU if the device has none, as ``widened(x)`` is.
    """
    if x.dtype.to_real() == torch.float64:
        return problem
    if not has_float64(x.device):
        problem = problem.moved(HOST)
    x = widened(x)
    tensors = {name: widened(v) for name in _TENSORS if (v := getattr(problem, name)) is not None}
    bounds = problem.bounds and tuple(map(widened, problem.bounds))
    wide = problem.variant(dtype=x.dtype, bounds=bounds, **tensors)
    # A model that cannot take the wider input says so in either of these ways.
    with suppress(RuntimeError, TypeError):
        for candidate in _candidates(wide):
            with suppress(RuntimeError, TypeError):
                if candidate.value_and_gradient(x)[1].dtype == x.dtype:
                    return candidate
    return None


def _candidates(problem: Problem) -> Iterator[Problem]:
    """The library's operators cast their constants on use; a user's module may need converting."""
    yield problem
    terms = tuple(term.variant(operator=_converted(term.operator)) for term in problem.terms)
    yield problem.variant(operator=_converted(problem.operator), terms=terms)


def _converted(operator: Any) -> Any:
    return copy.deepcopy(operator).double() if isinstance(operator, nn.Module) else operator
