"""A single-precision problem, restated in double precision."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.problem import Problem

_TENSORS = ("y", "target", "weights", "data_weights", "target_misfit")


def widened(value: Tensor) -> Tensor:
    """A real or complex tensor in double precision."""
    return value.to(torch.promote_types(value.dtype, torch.float64))


def in_double(problem: Problem, x: Tensor) -> Problem | None:
    """The problem in double precision, or None if its device or its model has none."""
    if x.dtype.to_real() == torch.float64:
        return problem
    if x.device.type == "mps":
        return None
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
