"""The forward-backward recursion of Drémeau, Héas and Herzet as an autograd function."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import Linearization, linearize
from torchsparse.core.derivatives.replay import Gradient, pull, random_state, set_random_state
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.runtime.precision import autocast_dtype
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.core.trial import trial_points
from torchsparse.dynamics.levels import Level, observations
from torchsparse.dynamics.nested.stretch import Stretch
from torchsparse.dynamics.sqg import SQG
from torchsparse.dynamics.sqg.integrator import FIELDS_PER_STEP
from torchsparse.dynamics.sqg.tape import TapeBuffer
from torchsparse.dynamics.states import State, parts, rebuilt

# The multiple of ``cache`` for the last level, whose tape the backward pass would allocate anyway.
_LAST_LEVEL_ALLOWANCE = 4


@dataclass
class _Run:
    """What the backward pass needs of the forward one, apart from the kept states.

    ``forms`` tell how their tensors are grouped, and ``cached`` holds the linearizations of some
    levels. If there are ``stretches``, each gives the observations of its levels as one tensor.
    """

    levels: Sequence[Level]
    snapshot: ParameterSnapshot
    stride: int
    cache: float
    forms: list[State] = field(default_factory=list)
    cached: dict[int, Linearization] = field(default_factory=dict)
    buffer: TapeBuffer = field(default_factory=TapeBuffer)
    stretches: Sequence[Stretch] = ()

    def segments(self) -> list[Sequence[Level]]:
        """The levels from each kept state to the next."""
        return [self.levels[n : n + self.stride] for n in range(0, len(self.levels), self.stride)]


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
    run = _Run(levels, snapshot, checkpoint_stride(levels) if checkpointed else 1, cache)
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


def _by_levels(run: _Run, state: Any, taped: float) -> tuple[list[State], list[Tensor]]:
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


def _by_stretches(run: _Run, x: Tensor) -> tuple[list[State], list[Tensor]] | None:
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
        differentiable = torch.is_grad_enabled()
        states = ctx.saved_tensors
        # The forward pass has dealt with blow-ups, by raising or by leaving them to the solver.
        with torch.enable_grad(), trial_points():
            if differentiable or transformed():
                gradients = _through_graph(ctx.run, states[0], seeds, differentiable)
            else:
                gradients = _sweep(ctx.run, states, seeds, ctx.needs_input_grad[1])
        return None, *gradients


def _through_graph(run: _Run, x: Tensor, seeds: Sequence[Gradient], graph: bool) -> list[Gradient]:
    """The gradients from one graph over all levels, which a second derivative needs."""
    # Views, so that a parameter that also produced x is not reached through it a second time.
    inputs = [tensor.view_as(tensor) for tensor in (x, *run.snapshot.trainable)]
    with run.snapshot.restored(inputs[1:]):
        state: State = inputs[0]
        observed = [] if run.stretches else observations(run.levels, state)
        for stretch in run.stretches:
            state, seen = stretch(state)
            observed += seen
        return pull(observed, seeds, inputs, graph)


def _sweep(
    run: _Run, saved: Sequence[Tensor], seeds: Sequence[Gradient], of_x: bool
) -> list[Gradient]:
    """``p_l = Df_l(s_{l-1})ᵀ (Dg_l(s_l)ᵀ w_l + p_{l+1})`` from the last level to the first."""
    sweep = _Sweep(run, seeds, of_x)
    run.buffer = TapeBuffer()  # so that the block is freed after this pass, not with the graph
    tensors = iter(saved)
    kept: list[State] = [next(tensors)]
    kept += [rebuilt(form, [next(tensors) for _ in parts(form)]) for form in run.forms]
    whole, segments = bool(run.stretches), run.segments()
    with run.snapshot.restored(sweep.parameters):
        for index in reversed(range(len(kept))):
            states = [kept[index]]
            if whole := whole and sweep.across(run.stretches[index], states[0]):
                continue
            if run.stretches:
                sweep.separate(run.stretches[index])
            with torch.no_grad():
                for level in segments[index][:-1]:
                    states.append(level.advance(states[-1]))
            for level in reversed(segments[index]):
                sweep.back(level, states.pop())
    return [sweep.adjoint[0], *sweep.totals]


class _Sweep:
    """The adjoint of each part of the state, and the parameters' gradients so far."""

    def __init__(self, run: _Run, seeds: Sequence[Gradient], of_x: bool) -> None:
        self._run, self._pending, self._buffer, self._of_x = run, list(seeds), run.buffer, of_x
        self._fitted: set[Hashable] = set()
        self.parameters = [tensor.detach().requires_grad_() for tensor in run.snapshot.trainable]
        self.totals: list[Gradient] = [None] * len(self.parameters)
        self.adjoint: list[Gradient] = [None]

    def back(self, level: Level, before: Any) -> None:
        """Go back over one level, from the state before it."""
        step = self._run.cached.pop(level.number, None)  # frees it; a second pass runs it again
        seed = None if level.observer is None else self._pending.pop()
        if all(part is None for part in (seed, *self.adjoint)):
            return
        if step is None and is_plain(level.step, SQG):
            with torch.no_grad():
                step = level.step.record_into(before.detach(), self._buffer)
        source = self._source(level, before if step is None else step.value, step is not None)
        state = level.advance(source) if step is None else source
        self._pull([level.observe(state)], [seed], state, source)
        if step is not None and self.adjoint[0] is not None:
            with torch.no_grad():
                self.adjoint = [step.vjp(self.adjoint[0])]

    def across(self, stretch: Stretch, before: State) -> bool:
        """Go back over several levels in one graph, unless it outgrows ``cache``."""
        source = self._source(stretch.levels[0], before)
        kind = *((id(f), id(g)) for f, g in stretch.calls), *(x.shape for x in parts(source))
        found = stretch(source) if kind in self._fitted else stretch.within(self._run.cache, source)
        if found is None:
            return False
        self._fitted.add(kind)
        self._pull(found[1], [self._pending.pop() for _ in found[1]], found[0], source)
        return True

    def separate(self, stretch: Stretch) -> None:
        """Give each level of the stretch its own seed."""
        if stretch.forms:
            seed, empty = self._pending.pop(), [None] * len(stretch.forms)
            self._pending += empty if seed is None else stretch.separated(seed)

    def _source(self, level: Level, state: State, needed: bool = False) -> State:
        needed = needed or level.number > 1 or self._of_x
        return rebuilt(state, [part.detach().requires_grad_(needed) for part in parts(state)])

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
