"""Runs a layer or a whole solver again for its derivatives, in checkpoints and ``torch.func``."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsparse.core.derivatives.recompute import recompute
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.tree import mapped, shallow_copy, substituted, tensors_of

T = TypeVar("T")


def check_recomputable(problem: Problem, x0: Any, reason: str) -> None:
    """Refuse a trainable tensor that no module holds, since its gradient would be lost."""
    problem, x0 = mapped((problem, x0), Tensor.detach)
    problem = problem.posed(x0)
    value = problem.objective(problem.start(x0))
    if value.requires_grad or unpack_dual(value).tangent is not None:
        raise ValueError(
            f"{reason} needs every trainable tensor of the problem to be a parameter or buffer of "
            "an operator, covariance, penalty or loss; write that function as an nn.Module"
        )


def recomputed(function: Callable[..., T], *arguments: Any) -> T:
    """``function(*arguments)`` of modules and records, whose graph keeps only their tensors."""
    held = tensors_of(arguments)
    stand_ins = [tensor.detach() for tensor in held]
    # A copy, since the modules may hold other tensors by the time of the backward pass.
    template = substituted(arguments, held, stand_ins)
    found: list[Any] = []

    def run(tensors: list[Tensor]) -> list[Tensor]:
        # Fields that are one tensor in this run need not be in the next, so they go by name.
        result: Any = function(*substituted(template, stand_ins, tensors))
        fields = {k: v for k, v in vars(result).items() if isinstance(v, Tensor | dict)}
        outputs = [t.view_as(t) for v in fields.values() for t in tensors_of(v)]
        if not found:
            rest = iter(outputs)
            own = {k: mapped(v, lambda _: next(rest)) for k, v in fields.items()}
            found.extend([shallow_copy(result, **own), outputs])
        return outputs

    outputs = recompute(run, held)
    return substituted(found[0], found[1], [*outputs])
