"""For code that runs a model again: the same random draws, and gradients that may be absent."""

from collections.abc import Sequence

import torch
from torch import Tensor

Gradient = Tensor | None


def random_state(device: torch.device) -> list[Tensor]:
    """The states of the global generators that work on ``device`` draws from."""
    if device.type in ("cpu", "meta"):
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def set_random_state(device: torch.device, states: Sequence[Tensor]) -> None:
    """Put back what :func:`random_state` gave."""
    torch.set_rng_state(states[0])
    if len(states) > 1:
        torch.get_device_module(device).set_rng_state(states[1], device)


def pull(
    outputs: Sequence[Gradient], seeds: Sequence[Gradient], inputs: Sequence[Gradient], graph: bool
) -> list[Gradient]:
    """``Σ D(output)ᵀ seed`` for each input; ``None`` stands for zero throughout."""
    pairs = [
        (output, seed)
        for output, seed in zip(outputs, seeds, strict=True)
        if output is not None and seed is not None and output.requires_grad
    ]
    if not pairs:
        return [None] * len(inputs)
    ends, weights = zip(*pairs, strict=True)
    sources = [tensor for tensor in inputs if tensor is not None and tensor.requires_grad]
    found = iter(torch.autograd.grad(ends, sources, weights, create_graph=graph, allow_unused=True))
    return [next(found) if t is not None and t.requires_grad else None for t in inputs]


def product(output: Tensor, source: Tensor, v: Tensor) -> Tensor:
    """``D(output)ᵀ v`` on a graph that is kept; zero if ``output`` does not depend on it."""
    if not output.requires_grad:
        return torch.zeros_like(v)
    return torch.autograd.grad(output, source, v, retain_graph=True, materialize_grads=True)[0]
