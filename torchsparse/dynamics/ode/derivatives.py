"""Derivatives of a right-hand side, in the state and in its trainable tensors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.dynamics.ode.captured import Capture, Substitution, is_differentiated
from torchsparse.dynamics.ode.field import Field, Segment

Parts = Sequence[Tensor]
Pull = Callable[[Parts], Parts]
# Shares of the interval at which sensitivities are sampled. Multiples of the golden ratio cover
# it evenly, and no periodic forcing vanishes at all of them.
_SAMPLES = [(0.618034 * index) % 1 for index in range(1, 7)]


def vjp(function: Callable[..., Parts], inputs: Parts, graph: bool = False) -> tuple[Parts, Pull]:
    """``torch.func.vjp``, from ordinary autograd where no transform forbids that.

    Autograd is quicker and takes any ``autograd.Function``. With ``graph``, the map that is
    returned can be differentiated in its seeds.
    """
    inputs = [x.detach() for x in inputs]
    if transformed():
        outputs, transposed = torch.func.vjp(lambda *x: list(function(*x)), *inputs)[:2]
        return outputs, lambda seeds: transposed(list(seeds), create_graph=graph)
    with torch.enable_grad():
        outputs = function(*(x.requires_grad_() for x in inputs))

    def pull(seeds: Parts) -> Parts:
        pairs = [pair for pair in zip(outputs, seeds, strict=True) if pair[0].requires_grad]
        if not pairs:
            return [torch.zeros_like(x) for x in inputs]
        ends, weights = zip(*pairs, strict=True)
        found = torch.autograd.grad(ends, inputs, weights, True, graph, materialize_grads=True)
        return [part.to_dense() for part in found]

    return [y.detach() for y in outputs], pull


class Derivatives:
    """Differentiates a field on stand-ins, so that no graph grows and no hook of a tensor fires.

    Attributes:
        parameters: The trainable tensors that ``rhs`` holds, the input if it is trainable, and
            then the ``captured`` ones, which ``rhs`` uses without holding them.
        differentiates: Whether ``rhs`` uses autograd itself.
    """

    def __init__(self, field: Field, rhs: nn.Module) -> None:
        self._field, self._snapshot = field, ParameterSnapshot(rhs)
        self._inputs = [x for x in [field.input] if x is not None and is_differentiated(x)]
        self.captured: list[Tensor] = []
        self.parameters = [*self._snapshot.trainable, *self._inputs]
        values = [x.detach() for x in self.parameters]
        self.differentiates = False
        with self.standing_in(values):
            if not is_differentiated(field(field.time, field.first)):
                return
            with Capture(field.time, field.first, *values) as seen:
                field(field.time, field.first)
        self.captured, self.differentiates = list(seen.tensors.values()), seen.differentiates
        self.parameters += self.captured

    @contextmanager
    def standing_in(self, values: Parts) -> Iterator[None]:
        """Give the field ``values`` for the parameters, and its other tensors as they were."""
        held, original = len(self._snapshot.trainable), self._field.input
        others = Substitution(self.captured, values[held + len(self._inputs) :])
        self._field.input = values[held] if self._inputs else original
        try:
            with self._snapshot.restored(values[:held]), others if self.captured else nullcontext():
                yield
        finally:
            self._field.input = original

    def of(self, function: Callable[[Tensor], Parts]) -> Callable[..., Parts]:
        """``function`` of the state, which calls the field, as one of the parameters too."""

        def bound(s: Tensor, *values: Tensor) -> Parts:
            with self.standing_in(values):
                return function(s)

        return bound

    def sensitivities(self, segment: Segment, v: Tensor, states: tuple[Tensor, Tensor]) -> Parts:
        """For each parameter, the size of ``(∂f/∂θ)ᵀ v`` on the line between two states."""

        def rates(s: Tensor) -> Parts:
            return [segment.rate(u, torch.lerp(*states, u)) for u in shares]

        # Unequal weights keep the samples from cancelling.
        shares = _SAMPLES if self._field.timed else _SAMPLES[:2]
        pull = vjp(self.of(rates), [v, *self.parameters])[1]
        return [part.abs().nan_to_num(0, 0) for part in pull([v * (0.5 - u) for u in shares])[1:]]
