"""A function that runs again for each derivative, and that torch's transforms need not enter.

``torch.utils.checkpoint`` would run it again for every derivative that it takes itself. Here the
first run records nothing, and so takes the models' fast paths too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.derivatives.replay import pull, random_state, set_random_state
from torchsparse.core.runtime.precision import full_precision

Run = Callable[[list[Any]], Sequence[Tensor | None]]


def recompute(run: Run, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """``run(tensors)``, with derivatives of any order, for which only the inputs are kept."""
    device, first = tensors[-1].device, random_state(tensors[-1].device)
    runs = 0

    def again(inputs: list[Tensor]) -> Sequence[Tensor | None]:
        nonlocal runs
        if (runs := runs + 1) == 1:
            return run(inputs)
        present = random_state(device)
        set_random_state(device, first)  # a network may use dropout
        try:
            with full_precision(inputs[-1]):
                return run(inputs)
        finally:
            set_random_state(device, present)

    return _Recompute.apply(again, *tensors)


def _seed(output: Tensor | None) -> Tensor | None:
    if output is None or not (output.is_floating_point() or output.is_complex()):
        return None
    return torch.zeros_like(output, requires_grad=True)


def _product(ctx: Any, vectors: Sequence[Any], wanted: Sequence[bool], forward: bool) -> Any:
    """The product of the Jacobian in the inputs ``wanted``, or of its transpose, with vectors."""
    run, count = ctx.run, len(wanted)

    def product(values: list[Any]) -> Sequence[Tensor | None]:
        graph = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [
                t.detach().requires_grad_() if want and not t.requires_grad else t
                for t, want in zip(values, wanted, strict=False)
            ]
            outputs = run(inputs)
            if not forward:
                return pull(outputs, values[count:], inputs, graph)
            # The transposed product is linear in its seeds, so its own transpose is the product.
            seeds = [_seed(output) for output in outputs]
            found = pull(pull(outputs, seeds, inputs, True), values[count:], seeds, graph)
        return [s if t is None else t for t, s in zip(found, seeds, strict=True)]

    return _Recompute.apply(product, *ctx.saved_tensors, *vectors)


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(run: Run, *tensors: Any) -> tuple[Tensor | None, ...]:
        found = run([t if t is None else t.detach() for t in tensors])
        return tuple(t if t is None else t.detach() for t in found)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.run, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> Any:
        return None, *_product(ctx, seeds, ctx.needs_input_grad[1:], forward=False)

    @staticmethod
    def jvp(ctx: Any, _: Any, *tangents: Any) -> Any:
        return _product(ctx, tangents, [t is not None for t in tangents], forward=True)

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> Any:
        runs = [
            _Recompute.apply(
                *(a if d is None else a.select(d, i) for a, d in zip(arguments, dims, strict=True))
            )
            for i in range(info.batch_size)
        ]
        found = tuple(None if t[0] is None else torch.stack(t) for t in zip(*runs, strict=True))
        return found, tuple(None if t is None else 0 for t in found)
