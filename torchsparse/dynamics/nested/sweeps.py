"""The passes that run a nested model again, for its derivatives."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.derivatives.replay import Gradient, pull
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.core.trial import trial_points
from torchsparse.dynamics.levels import Level, observations
from torchsparse.dynamics.nested.stretch import Stretch
from torchsparse.dynamics.sqg import SQG
from torchsparse.dynamics.sqg.tape import TapeBuffer
from torchsparse.dynamics.states import State, packed, parts, rebuilt


@dataclass
class Run:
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
    zero: Tensor = field(default_factory=lambda: torch.zeros((), device="cpu", requires_grad=True))

    @contextmanager
    def again(self, connected: bool = False) -> Iterator[list[Tensor]]:
        """Record the model as it was. Yields what stands for its trainable tensors."""
        # The forward pass has dealt with blow-ups, by raising or by leaving them to the solver.
        with torch.enable_grad(), trial_points():
            # Views, so that a parameter that also produced x is not reached through it twice.
            parameters = [
                p.view_as(p) if connected or transformed() else p.detach().requires_grad_()
                for p in self.snapshot.trainable
            ]
            with self.snapshot.restored(parameters):
                yield parameters

    def source(self, state: State) -> State:
        """The state as the start of a graph. Under ``vmap``, no tensor can be made a leaf."""
        if transformed():
            return rebuilt(state, [part.detach() + self.zero for part in parts(state)])
        return rebuilt(state, [part.detach().requires_grad_() for part in parts(state)])

    def segments(self) -> list[Sequence[Level]]:
        """The levels from each kept state to the next."""
        return [self.levels[n : n + self.stride] for n in range(0, len(self.levels), self.stride)]


def through_graph(
    run: Run, x: Tensor, seeds: Sequence[Gradient], graph: bool
) -> tuple[list[Gradient], list[Tensor]]:
    """The gradients from one graph over all levels, and the tensors that this graph starts at."""
    with run.again(connected=True) as parameters:
        state: State = x.view_as(x)
        inputs = [*parts(state), *parameters]
        observed = [] if run.stretches else observations(run.levels, state)
        for stretch in run.stretches:
            state, seen = stretch(state)
            observed += seen
        return pull(observed, seeds, inputs, graph), inputs


def tangents(run: Run, x: Tensor, directions: Sequence[Gradient]) -> list[Gradient]:
    """The observations' derivatives along ``directions`` of ``x`` and the parameters."""
    state: State = x
    moved, found = directions[:1], []
    with run.again() as parameters:
        for segment in run.segments():
            seen: list[Tensor] = []
            for level in segment:
                source = run.source(state)
                state = level.advance(source)
                ends = [end for end in (*parts(state), level.observe(state)) if end is not None]
                seeds = parts(run.source(tuple(map(torch.zeros_like, ends))))
                pulled = pull(ends, seeds, [*parts(source), *parameters], True)
                pushed = pull(pulled, [*moved, *directions[1:]], seeds, False)
                moved = pushed[: len(parts(state))]
                if level.observer is not None:
                    seen.append(torch.zeros_like(ends[-1]) if pushed[-1] is None else pushed[-1])
            found += [packed(tuple(seen))] if seen and run.stretches else seen
    return [*found]


def sweep(
    run: Run, saved: Sequence[Tensor], seeds: Sequence[Gradient], of_x: bool
) -> list[Gradient]:
    """``p_l = Df_l(s_{l-1})ᵀ (Dg_l(s_l)ᵀ w_l + p_{l+1})`` from the last level to the first."""
    tensors = iter(saved)
    kept: list[State] = [next(tensors).detach()]
    kept += [rebuilt(form, [next(tensors) for _ in parts(form)]) for form in run.forms]
    whole, segments = bool(run.stretches), run.segments()
    with run.again() as parameters:
        adjoint = _Adjoint(run, seeds, parameters, of_x)
        run.buffer = TapeBuffer()  # so that the block is freed after this pass, not with the graph
        for index in reversed(range(len(kept))):
            states = [kept[index]]
            if whole := whole and adjoint.across(run.stretches[index], states[0]):
                continue
            if run.stretches:
                adjoint.separate(run.stretches[index])
            with torch.no_grad():
                for level in segments[index][:-1]:
                    states.append(level.advance(states[-1]))
            for level in reversed(segments[index]):
                adjoint.back(level, states.pop())
    return [adjoint.state[0], *adjoint.totals]


class _Adjoint:
    """The adjoint of each part of the state, and the parameters' gradients so far."""

    def __init__(
        self, run: Run, seeds: Sequence[Gradient], parameters: list[Tensor], of_x: bool
    ) -> None:
        self._run, self._pending, self._buffer, self._of_x = run, list(seeds), run.buffer, of_x
        self._fitted: set[Hashable] = set()
        self.parameters = parameters
        self.totals: list[Gradient] = [None] * len(self.parameters)
        self.state: list[Gradient] = [None]

    def back(self, level: Level, before: Any) -> None:
        """Go back over one level, from the state before it."""
        step = self._run.cached.pop(level.number, None)  # frees it; a second pass runs it again
        seed = None if level.observer is None else self._pending.pop()
        if all(part is None for part in (seed, *self.state)):
            return
        if step is None and is_plain(level.step, SQG) and not transformed():
            with torch.no_grad():
                step = level.step.record_into(before.detach(), self._buffer)
        source = self._source(level, before if step is None else step.value, step is not None)
        state = level.advance(source) if step is None else source
        self._pull([level.observe(state)], [seed], state, source)
        if step is not None and self.state[0] is not None:
            with torch.no_grad():
                self.state = [step.vjp(self.state[0])]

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
        return self._run.source(state) if needed or level.number > 1 or self._of_x else state

    def _pull(
        self, observed: Sequence[Gradient], seeds: Sequence[Gradient], state: State, source: State
    ) -> None:
        ends, inputs = parts(state), parts(source)
        adjoint = self.state if len(self.state) == len(ends) else [None] * len(ends)
        found = pull([*observed, *ends], [*seeds, *adjoint], [*inputs, *self.parameters], False)
        self.state = found[: len(inputs)]
        self.totals = [
            part if total is None else total if part is None else total + part
            for total, part in zip(self.totals, found[len(inputs) :], strict=True)
        ]
