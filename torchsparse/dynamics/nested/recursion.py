"""The forward-backward recursion of Drémeau, Héas and Herzet as an autograd function."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import linearize
from torchsparse.core.derivatives.replay import Gradient, pull, random_state, set_random_state
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.runtime.precision import autocast_dtype
from torchsparse.core.runtime.torch_private import transformed, version
from torchsparse.core.trial import trial_points
from torchsparse.dynamics.levels import Level, observations
from torchsparse.dynamics.sqg import SQG
from torchsparse.dynamics.sqg.integrator import FIELDS_PER_STEP
from torchsparse.dynamics.sqg.tape import TapeBuffer
from torchsparse.dynamics.states import State, layout, packed, parts, rebuilt, unpacked

# The multiple of ``cache`` for the last level, whose tape the backward pass would allocate anyway.
_LAST_LEVEL_ALLOWANCE = 4


def observe(
    model: nn.Module, levels: Sequence[Level], x: Tensor, checkpointed: bool, cache: float
) -> Sequence[Tensor]:
    """The levels' observations, keeping for their gradient every state, or only checkpoints.

    Without checkpoints, the last levels also keep their linearizations, if those fit in ``cache``
    bytes. The very last may take four times that, in the block that the backward pass would
    allocate anyway. With them, the backward pass may record that much of a segment at once.
    """
    careful = levels if levels[0].copies else [level._replace(copies=True) for level in levels]
    if not torch.is_grad_enabled() or transformed() or autocast_dtype(x):
        return observations(careful, x)
    snapshot = ParameterSnapshot(model)
    if not (x.requires_grad or snapshot.trainable):
        return observations(careful, x)

    generators, taped = random_state(x.device), 0 if checkpointed else cache
    stride = checkpoint_stride(levels) if checkpointed else 1
    state: Any = x.detach() if levels[0].copies else x.detach().clone()
    touched = False
    forms: list[State | None] = [None]
    kept, observed, cached, buffer = [], [], {}, TapeBuffer()
    fields_to_end = list(accumulate(_fields_recorded(level.step) for level in reversed(levels)))
    # Gradients stay enabled, so that a trainable tensor the model does not own shows in the output.
    with snapshot.detached():
        for index, level in enumerate(levels):
            if index and index % stride == 0:
                kept.append(packed(state))
                forms.append(layout(state))
            before = parts(state)
            first, versions = before[0], [*map(version, before)]
            size = fields_to_end.pop() * first.numel() * first.element_size()
            if size <= taped:
                with level.named_in_errors(), torch.no_grad():
                    cached[level.number] = linearize(level.step, state)
                state = cached[level.number].value
            elif (
                not fields_to_end
                and size <= _LAST_LEVEL_ALLOWANCE * taped
                and is_plain(level.step, SQG)
            ):
                with level.named_in_errors(), torch.no_grad():
                    cached[level.number] = level.step.record_into(state, buffer)
                state = cached[level.number].value
            else:
                state = level.advance(state)
            watched, versions = (*before, *parts(state)), [*versions, *map(version, parts(state))]
            if (value := level.observe(state)) is not None:
                observed.append(value)
            if touched := not level.copies and versions != [*map(version, watched)]:
                break
    if touched:  # a step or an observer works in place, so it needs copies
        set_random_state(x.device, generators)
        return observe(model, careful, x, checkpointed, cache)
    random = not all(map(torch.equal, generators, random_state(x.device)))
    if random or snapshot.modified() or any(value.requires_grad for value in observed):
        # Running these steps again would not give the same function of the same inputs.
        set_random_state(x.device, generators)
        return observations(careful, x)
    run = levels, snapshot, stride, cache, cached, buffer, forms, kept, observed
    return _Recursion.apply(run, x, *snapshot.trainable)


def checkpoint_stride(levels: Sequence[Level]) -> int:
    """The distance between checkpoints that keeps the fewest states."""
    return math.ceil(math.sqrt(len(levels)))


def _fields_recorded(step: nn.Module) -> float:
    """The size of a step's linearization, in states; infinite if that is not known."""
    return FIELDS_PER_STEP * step.steps if is_plain(step, SQG) else math.inf


class _Recursion(torch.autograd.Function):
    """Attaches observations already computed to the graph of ``x`` and the parameters."""

    @staticmethod
    def forward(ctx: Any, run: Any, x: Tensor, *parameters: Tensor) -> Any:
        ctx.levels, ctx.snapshot, ctx.stride, ctx.cache, ctx.cached, *others = run
        ctx.buffer, ctx.forms, kept, observed = others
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
    sweep = _Sweep(ctx, seeds)
    ctx.buffer = TapeBuffer()  # so that the block is freed after this pass, not with the graph
    whole = ctx.stride > 1 and ctx.cache and not any(is_plain(lv.step, SQG) for lv in ctx.levels)
    with ctx.snapshot.restored(sweep.parameters):
        for index in reversed(range(len(kept))):
            segment = ctx.levels[index * ctx.stride : (index + 1) * ctx.stride]
            states = [unpacked(kept[index], ctx.forms[index])]
            if whole := whole and sweep.across(segment, states[0]):
                continue
            with torch.no_grad():
                for level in segment[:-1]:
                    states.append(level.advance(states[-1]))
            for level in reversed(segment):
                sweep.back(level, states.pop())
    return [sweep.adjoint[0], *sweep.totals]


class _Sweep:
    """The adjoint of each part of the state, and the parameters' gradients so far."""

    def __init__(self, ctx: Any, seeds: Sequence[Gradient]) -> None:
        self._ctx, self._pending, self._buffer = ctx, list(seeds), ctx.buffer
        self.parameters = [tensor.detach().requires_grad_() for tensor in ctx.snapshot.trainable]
        self.totals: list[Gradient] = [None] * len(self.parameters)
        self.adjoint: list[Gradient] = [None]

    def back(self, level: Level, before: Any) -> None:
        """Go back over one level, from the state before it."""
        step = self._ctx.cached.pop(level.number, None)  # frees it; a second pass runs it again
        seeds = self._seeds([level])
        if all(seed is None for seed in (*seeds, *self.adjoint)):
            return
        if step is None and is_plain(level.step, SQG):
            with torch.no_grad():
                step = level.step.record_into(before.detach(), self._buffer)
        source = (
            self._source(level, before) if step is None else step.value.detach().requires_grad_()
        )
        state = level.advance(source) if step is None else source
        self._pull([level.observe(state)], seeds, state, source)
        if step is not None and self.adjoint[0] is not None:
            with torch.no_grad():
                self.adjoint = [step.vjp(self.adjoint[0])]

    def across(self, levels: Sequence[Level], before: State) -> bool:
        """Go back over several levels in one graph, unless it outgrows ``cache``."""
        room = self._ctx.cache

        def counted(tensor: Tensor) -> Tensor:
            nonlocal room
            room -= tensor.numel() * tensor.element_size()
            return tensor.detach()

        state = source = self._source(levels[0], before)
        observed = []
        try:
            with torch.autograd.graph.saved_tensors_hooks(counted, lambda tensor: tensor):
                for level in levels:
                    if room < 0:
                        return False
                    state = level.advance(state)
                    observed.append(level.observe(state))
        except RuntimeError:  # torch.func refuses these hooks; any other error will recur
            return False
        self._pull(observed, self._seeds(levels), state, source)
        return True

    def _source(self, level: Level, state: State) -> State:
        needed = level.number > 1 or self._ctx.needs_input_grad[1]
        return rebuilt(state, [part.detach().requires_grad_(needed) for part in parts(state)])

    def _seeds(self, levels: Sequence[Level]) -> list[Gradient]:
        return [None if lv.observer is None else self._pending.pop() for lv in levels[::-1]][::-1]

    def _pull(
        self, observed: Sequence[Gradient], seeds: Sequence[Gradient], state: State, source: State
    ) -> None:
        ends, inputs = parts(state), parts(source)
        adjoint = self.adjoint if len(self.adjoint) == len(ends) else [None] * len(ends)
        found = pull([*observed, *ends], [*seeds, *adjoint], [*inputs, *self.parameters], False)
        self.adjoint = found[: len(inputs)]
        self.totals = [
            part if total is None else total if part is None else total + part
            for total, part in zip(self.totals, found[len(inputs) :], strict=True)
        ]
