"""The forward-backward recursion of Drémeau, Héas and Herzet as an autograd function."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import linearize
from torchsparse.core.derivatives.replay import Gradient, pull, random_state, set_random_state
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.runtime.precision import autocast_dtype
from torchsparse.core.runtime.torch_private import is_batched_gradient, transformed
from torchsparse.dynamics.levels import Level, observations
from torchsparse.dynamics.nested.stretch import Stretch
from torchsparse.dynamics.nested.sweeps import Run, sweep, tangents, through_graph
from torchsparse.dynamics.sqg import SQG
from torchsparse.dynamics.sqg.integrator import FIELDS_PER_STEP
from torchsparse.dynamics.states import State, parts, rebuilt

# The multiple of ``cache`` for the last level, whose tape the backward pass would allocate anyway.
_LAST_LEVEL_ALLOWANCE = 4


def observe(
    model: nn.Module,
    levels: Sequence[Level],
    x: Tensor,
    checkpointed: bool,
    cache: float,
    joined: bool,
) -> Sequence[Tensor]:
    """The levels' observations, keeping for their gradient every state, or only checkpoints.

    Without checkpoints, the last levels also keep their linearizations, if those fit in ``cache``
    bytes. The very last may take four times that, in the block that the backward pass would
    allocate anyway. With them, the backward pass may record that much of a segment at once.
    Observations that will be ``joined`` may come partly joined already.
    """
    if not torch.is_grad_enabled() or transformed() or autocast_dtype(x):
        return observations(levels, x)
    snapshot = ParameterSnapshot(model)
    if not (x.requires_grad or snapshot.trainable):
        return observations(levels, x)

    generators, found = random_state(x.device), None
    run = Run(levels, snapshot, checkpoint_stride(levels) if checkpointed else 1, cache)
    # Gradients stay enabled, so that a trainable tensor the model does not own shows in the output.
    with snapshot.detached():
        if checkpointed and cache and joined and not (found := _by_stretches(run, x.detach())):
            set_random_state(x.device, generators)
        states, observed = found or _by_levels(run, x.detach(), 0 if checkpointed else cache)
    random = not all(map(torch.equal, generators, random_state(x.device)))
    if random or snapshot.modified() or any(value.requires_grad for value in observed):
        # Running these steps again would not give the same function of the same inputs.
        set_random_state(x.device, generators)
        return observations(levels, x)
    empty = x.new_empty(0)
    run.forms = [rebuilt(state, [empty] * len(parts(state))) for state in states[1:]]
    kept = [part for state in states[1:] for part in parts(state)]
    return _Recursion.apply((run, kept, observed), x, *snapshot.trainable)


def _by_levels(run: Run, state: Any, taped: float) -> tuple[list[State], list[Tensor]]:
    """The states to keep, and the observations."""
    kept, observed = [], []
    fields_to_end = list(accumulate(_fields_recorded(level.step) for level in run.levels[::-1]))
    for index, level in enumerate(run.levels):
        if index % run.stride == 0:
            kept.append(state)
        size = fields_to_end.pop() * parts(state)[0].numel() * parts(state)[0].element_size()
        if size <= taped * (1 if fields_to_end else _LAST_LEVEL_ALLOWANCE):
            with level.named_in_errors(), torch.no_grad():
                step: Any = level.step
                tape = (
                    linearize(step, state) if size <= taped else step.record_into(state, run.buffer)
                )
            run.cached[level.number], state = tape, tape.value
        else:
            state = level.advance(state)
        if (value := level.observe(state)) is not None:
            observed.append(value)
    return kept, observed


def _by_stretches(run: Run, x: Tensor) -> tuple[list[State], list[Tensor]] | None:
    """The same at less cost a level, or None if the levels need their copies and checks."""
    stretches = [*map(Stretch, run.segments())]
    if any(isinstance(step, SQG) for stretch in stretches for step, _ in stretch.calls):
        return None  # it goes back on a tape of its own
    states: list[State] = [x.clone()]
    observed = []
    for stretch in stretches:
        if (found := stretch.tried(states[-1])) is None:
            return None
        states.append(found[0])
        observed += found[1]
    run.stretches = stretches
    return states[:-1], observed


def checkpoint_stride(levels: Sequence[Level]) -> int:
    """The distance between checkpoints that keeps the fewest states."""
    return math.ceil(math.sqrt(len(levels)))


def _fields_recorded(step: nn.Module) -> float:
    """The size of a step's linearization, in states; infinite if that is not known."""
    return FIELDS_PER_STEP * step.steps if is_plain(step, SQG) else math.inf


class _Recursion(torch.autograd.Function):
    """Attaches observations already computed to the graph of ``x`` and the parameters."""

    @staticmethod
    def forward(ctx: Any, found: Any, x: Tensor, *parameters: Tensor) -> Any:
        ctx.run, kept, observed = found
        ctx.hides_graph = True  # a step's backward pass may be the user's own
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, *kept)
        return tuple(value.detach() for value in observed)

    @staticmethod
    def backward(ctx: Any, *seeds: Gradient) -> tuple[Gradient, ...]:
        if ctx.run.snapshot.modified():
            raise RuntimeError(
                "a parameter or buffer of Nested was modified in place between the forward and "
                "backward passes; call backward() before changing it"
            )
        run, saved, differentiable = ctx.run, ctx.saved_tensors, torch.is_grad_enabled()
        mapped = transformed() or any(is_batched_gradient(s) for s in seeds if s is not None)
        if (differentiable and mapped) if run.stride > 1 else (differentiable or transformed()):
            return None, *through_graph(run, saved[0], seeds, differentiable)[0]
        gradients = sweep(run, saved, seeds, ctx.needs_input_grad[1])
        return None, *(_attached(run, saved[0], seeds, gradients) if differentiable else gradients)


def _attached(
    run: Run, x: Tensor, seeds: Sequence[Gradient], gradients: Sequence[Gradient]
) -> list[Gradient]:
    """The gradients, made differentiable.

    Their derivative in the seeds is a product with the Jacobian, which solvers need and which takes
    little memory. It has a node of its own, so that it does not pay for the second derivative.
    """

    def derivative(of_seeds: bool, *directions: Gradient) -> list[Gradient]:
        graph = torch.is_grad_enabled()
        if of_seeds and not graph:
            return tangents(run, x, directions)
        with torch.enable_grad():
            own = [None if seed is None else seed.view_as(seed) for seed in seeds]
        found, inputs = through_graph(run, x, own, True)
        if of_seeds:
            inputs = [x.new_empty(0) if seed is None else seed for seed in own]
        return pull(found, directions, inputs, graph)

    zeros = [None if part is None else torch.zeros_like(part) for part in gradients]
    linear = _Deferred.apply(gradients, partial(derivative, True), *seeds)
    curved = _Deferred.apply(zeros, partial(derivative, False), x, *run.snapshot.trainable)
    return [None if a is None else a + b for a, b in zip(linear, curved, strict=True)]


class _Deferred(torch.autograd.Function):
    """Attaches ``values`` to the inputs, with ``rule`` as the backward pass."""

    @staticmethod
    def forward(ctx: Any, values: Any, rule: Callable[..., Any], *inputs: Gradient) -> Any:
        ctx.rule = rule
        ctx.set_materialize_grads(False)
        return tuple(None if value is None else value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *seeds: Gradient) -> tuple[Gradient, ...]:
        pairs = zip(ctx.rule(*seeds), ctx.needs_input_grad[2:], strict=True)
        return None, None, *(part if needed else None for part, needed in pairs)
