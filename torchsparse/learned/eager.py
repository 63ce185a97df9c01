"""Keeps the solvers' loops away from torch's tracers."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

from torchsparse.core.runtime.torch_private import transformed
from torchsparse.learned.recomputation import check_recomputable, recomputed
from torchsparse.solvers.base import check_problem

F = TypeVar("F", bound=Callable[..., Any])


def eager(method: F) -> F:
    """Run a method as it is inside a compiled model or ``torch.func``, and refuse to export it."""

    @wraps(method)
    def call(self: Any, problem: Any, x0: Any = None) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(method)(self, problem, x0)
        if torch.compiler.is_compiling():
            raise ValueError(
                f"{type(self).__name__} cannot be exported: it reads its data to find missing "
                "values and diverged items, so no fixed graph describes it. Use learned.save and "
                "learned.load, or export a prox network alone"
            )
        if not transformed():
            return method(self, problem, x0)
        check_problem(problem)
        check_recomputable(problem, x0, "torch.func")
        return recomputed(method, self, problem, x0)

    return cast(F, call)
