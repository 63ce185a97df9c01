"""Gradient checkpointing for layers that differentiate inside.

``torch.utils.checkpoint`` would run a layer again for every derivative that the layer itself takes.
Here the first run records nothing, and so takes the models' fast paths too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchsparse.core.derivatives.replay import pull, random_state, set_random_state
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.precision import full_precision
from torchsparse.solvers.state import State

Layer = Callable[[dict[str, Tensor], Problem, State], State]


class _Inputs:
    """Every tensor of a problem and a network that a gradient may reach."""

    def __init__(self, network: nn.Module, problem: Problem) -> None:
        self._terms = [*problem.terms, *filter(None, [problem.whitened_data])]
        parts = [network, problem.operator, problem.penalty, problem.data_loss]
        parts += [p for term in self._terms for p in (term.operator, term.covariance, term.penalty)]
        self.snapshot = ParameterSnapshot(
            nn.ModuleList(p for p in parts if isinstance(p, nn.Module))
        )
        self._problem = problem
        self.data = [term.y for term in self._terms]
        self.data += [problem.target, problem.data_weights, *(problem.bounds or ())]

    def problem(self, data: Sequence[Tensor | None]) -> Problem:
        """The problem with substitutes for its ``data``."""
        terms = [term.variant(y=y) for term, y in zip(self._terms, data, strict=False)]
        target, weights, *bounds = data[len(terms) :]
        whitened = self._problem.whitened_data and terms.pop()
        return self._problem.variant(
            target=target,
            data_weights=weights,
            bounds=tuple(bounds) or None,
            terms=tuple(terms),
            whitened_data=whitened,
        )


def check_recomputable(network: nn.Module, problem: Problem, x: Tensor) -> None:
    """Refuse a trainable tensor that no module holds, since its gradient would be lost."""
    inputs = _Inputs(network, problem)
    bare = inputs.problem([None if t is None else t.detach() for t in inputs.data])
    with inputs.snapshot.restored([t.detach() for t in inputs.snapshot.trainable]):
        if bare.objective(x.detach()).requires_grad:
            raise ValueError(
                "checkpoint=True needs every trainable tensor of the problem to be a parameter or "
                "buffer of an operator, covariance, penalty or loss; write that function as an "
                "nn.Module"
            )


def recomputed(
    layer: Layer, network: nn.Module, factors: dict[str, Tensor], problem: Problem, state: State
) -> State:
    """``layer(factors, problem, state)``, keeping only its inputs for the backward pass."""
    inputs = _Inputs(network, problem)
    fields = {name: value for name, value in vars(state).items() if isinstance(value, Tensor)}
    groups: list[list[Any]] = [
        [*factors.values()],
        [*fields.values()],
        inputs.data,
        inputs.snapshot.trainable,
    ]

    settings: dict[str, Any] = {}  # the fields of the next state that are not tensors

    def run(tensors: Sequence[Any]) -> tuple[Tensor, ...]:
        rest = iter(tensors)
        own, before, data, held = ([next(rest) for _ in group] for group in groups)
        start = replace(state, **dict(zip(fields, before, strict=True)))
        with inputs.snapshot.restored(held):
            after = layer(dict(zip(factors, own, strict=True)), inputs.problem(data), start)
        settings.update({name: value for name, value in vars(after).items() if name not in fields})
        return tuple(getattr(after, name) for name in fields)

    outputs = _Recompute.apply(run, *(tensor for group in groups for tensor in group))
    return replace(state, **settings, **dict(zip(fields, outputs, strict=True)))


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Callable, *tensors: Any) -> tuple[Tensor, ...]:
        ctx.run, ctx.device = run, next(t for t in tensors if t is not None).device
        ctx.like = torch.empty(0, device=ctx.device)
        ctx.generators = random_state(ctx.device)  # a network may use dropout
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return run([None if t is None else t.detach() for t in tensors])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[1:]
        tensors = [
            None if t is None else t.detach().requires_grad_(needed)
            for t, needed in zip(ctx.saved_tensors, needs, strict=True)
        ]
        present = random_state(ctx.device)
        set_random_state(ctx.device, ctx.generators)
        with torch.enable_grad(), full_precision(ctx.like):
            outputs = ctx.run(tensors)
        set_random_state(ctx.device, present)
        found = iter(pull(outputs, seeds, [t for t in tensors if t is not None], False))
        return None, *(None if t is None else next(found) for t in tensors)
