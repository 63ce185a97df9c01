"""The forward-backward recursion of Drémeau, Héas and Herzet as an autograd function."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import linearize
from torchsparse.core.derivatives.replay import Gradient, pull, random_state, set_random_state
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.runtime.precision import autocast_dtype
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.core.trial import trial_points
from torchsparse.dynamics.levels import Level, observations
from torchsparse.dynamics.sqg import SQG
from torchsparse.dynamics.sqg.integrator import FIELDS_PER_STEP
from torchsparse.dynamics.sqg.tape import TapeBuffer

# The multiple of ``cache`` for the last level, whose tape the backward pass would allocate anyway.
_LAST_LEVEL_ALLOWANCE = 4


def observe(
    model: nn.Module, levels: Sequence[Level], x: Tensor, stride: int, cache: float
) -> Sequence[Tensor]:
    """The levels' observations, keeping for their gradient every ``stride``-th state.

    The last levels also keep their linearizations, if those fit in ``cache`` bytes. The very
    last may take four times that, in the block that the backward pass would allocate anyway.
    """
    if not torch.is_grad_enabled() or transformed() or autocast_dtype(x):
        return observations(levels, x)
    snapshot = ParameterSnapshot(model)
    if not (x.requires_grad or snapshot.trainable):
        return observations(levels, x)

    generators = random_state(x.device)
    state, kept, observed, cached, buffer = x.detach(), [], [], {}, TapeBuffer()
    fields_to_end = list(accumulate(_fields_recorded(level.step) for level in reversed(levels)))
    # Gradients stay enabled, so that a trainable tensor the model does not own shows in the output.
    with snapshot.detached():
        for index, level in enumerate(levels):
            if index and index % stride == 0:
                kept.append(state)
            size = fields_to_end.pop() * state.numel() * state.element_size()
            if size <= cache:
                with level.named_in_errors(), torch.no_grad():
                    cached[level.number] = linearize(level.step, state)
                state = cached[level.number].value
            elif (
                not fields_to_end
                and size <= _LAST_LEVEL_ALLOWANCE * cache
                and is_plain(level.step, SQG)
            ):
                with level.named_in_errors(), torch.no_grad():
                    cached[level.number] = level.step.record_into(state, buffer)
                state = cached[level.number].value
            else:
                state = level.advance(state)
            if (value := level.observe(state)) is not None:
                observed.append(value)
    random = not all(map(torch.equal, generators, random_state(x.device)))
    if random or snapshot.modified() or any(value.requires_grad for value in observed):
        # Running these steps again would not give the same function of the same inputs.
        set_random_state(x.device, generators)
        return observations(levels, x)
    run = levels, snapshot, stride, cached, buffer, kept, observed
    return _Recursion.apply(run, x, *snapshot.trainable)


def _fields_recorded(step: nn.Module) -> float:
    """The size of a step's linearization, in states; infinite if that is not known."""
    return FIELDS_PER_STEP * step.steps if is_plain(step, SQG) else math.inf


class _Recursion(torch.autograd.Function):
    """Attaches observations already computed to the graph of ``x`` and the parameters."""

    @staticmethod
    def forward(ctx: Any, run: Any, x: Tensor, *parameters: Tensor) -> Any:
        ctx.levels, ctx.snapshot, ctx.stride, ctx.cached, ctx.buffer, kept, observed = run
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, *kept)
        return tuple(value.detach() for value in observed)

    @staticmethod
    def backward(ctx: Any, *seeds: Gradient) -> tuple[Gradient, ...]:
        if ctx.snapshot.modified():
            raise RuntimeError(
                "a parameter or buffer of Nested was modified in place between the forward and "
                "backward passes; call backward() before changing it"
            )
        differentiable = torch.is_grad_enabled()
        states = ctx.saved_tensors
        # The forward pass has dealt with blow-ups, by raising or by leaving them to the solver.
        with torch.enable_grad(), trial_points():
            if differentiable or transformed():
                gradients = _through_graph(ctx, states[0], seeds, differentiable)
            else:
                gradients = _sweep(ctx, states, seeds)
        return None, *gradients


def _through_graph(ctx: Any, x: Tensor, seeds: Sequence[Gradient], graph: bool) -> list[Gradient]:
    """The gradients from one graph over all levels, which a second derivative needs."""
    # Views, so that a parameter that also produced x is not reached through it a second time.
    inputs = [tensor.view_as(tensor) for tensor in (x, *ctx.snapshot.trainable)]
    with ctx.snapshot.restored(inputs[1:]):
        return pull(observations(ctx.levels, inputs[0]), seeds, inputs, graph)


def _sweep(ctx: Any, kept: Sequence[Tensor], seeds: Sequence[Gradient]) -> list[Gradient]:
    """``p_l = Df_l(s_{l-1})ᵀ (Dg_l(s_l)ᵀ w_l + p_{l+1})`` from the last level to the first."""
    parameters = [tensor.detach().requires_grad_() for tensor in ctx.snapshot.trainable]
    totals: list[Gradient] = [None] * len(parameters)
    pending, adjoint, buffer = list(seeds), None, ctx.buffer
    ctx.buffer = TapeBuffer()  # so that the block is freed after this pass, not with the graph
    with ctx.snapshot.restored(parameters):
        for level, before in _in_reverse(ctx.levels, kept, ctx.stride):
            seed = None if level.observer is None else pending.pop()
            step = ctx.cached.pop(level.number, None)  # frees it; a second pass runs the step again
            if seed is None and adjoint is None:
                continue
            if step is None and is_plain(level.step, SQG):
                with torch.no_grad():
                    step = level.step.record_into(before, buffer)
            if step is None:
                source = before.requires_grad_(level.number > 1 or ctx.needs_input_grad[1])
                state = level.advance(source)
            else:
                state = source = step.value.detach().requires_grad_()
            adjoint, *parts = pull(
                [level.observe(state), state], [seed, adjoint], [source, *parameters], False
            )
            if step is not None and adjoint is not None:
                with torch.no_grad():
                    adjoint = step.vjp(adjoint)
            totals = [
                part if total is None else total if part is None else total + part
                for total, part in zip(totals, parts, strict=True)
            ]
    return [adjoint, *totals]


def _in_reverse(
    levels: Sequence[Level], kept: Sequence[Tensor], stride: int
) -> Iterator[tuple[Level, Tensor]]:
    """Each level with the state before it, last first, recomputing those between kept ones."""
    for index in reversed(range(len(kept))):
        segment = levels[index * stride : (index + 1) * stride]
        states = [kept[index]]
        with torch.no_grad():
            for level in segment[:-1]:
                states.append(level.advance(states[-1]))
        for level in reversed(segment):
            yield level, states.pop().detach()
