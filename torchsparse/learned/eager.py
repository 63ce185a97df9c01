"""Keeps the solvers' loops away from torch's tracers."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

from torchsparse.core.problem import Problem
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.learned.recomputation import check_recomputable, recomputed

F = TypeVar("F", bound=Callable[..., Any])


def eager(method: F) -> F:
    """Run a method as it is inside a compiled model or ``torch.func``, and refuse to export it."""

    @wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(method)(self, *arguments, **options)
        if torch.compiler.is_compiling():
            raise ValueError(
                f"{type(self).__name__} cannot be exported: it reads its data to find missing "
                "values and diverged items, so no fixed graph describes it. Use learned.save and "
                "learned.load, or export a prox network alone"
            )
        given = [*arguments, options.get("problem")]
        if transformed() and any(isinstance(argument, Problem) for argument in given):
            return _outside_transforms(method, self, *arguments, **options)
        return method(self, *arguments, **options)

    return cast(F, call)


def _outside_transforms(method: Any, solver: Any, problem: Problem, x0: Any = None) -> Any:
    check_recomputable(problem, x0, "torch.func")
    return recomputed(method, solver, problem, x0)
