"""Adaptive steps that are short enough for the gradient as well as for the state.

Autograd differentiates the steps that were taken. A state at rest, or one that excites no fast
mode, allows steps on which perturbations are integrated wrongly or even explode. So the error
control also watches two tangents that travel with the state, for random ``r`` and ``d``:

    dv/dt = ∂f/∂s v,            v(0) = r    for the gradient in the state
    dw/dt = ∂f/∂s w + ∂f/∂θ d,  w(0) = 0    for the gradients in the parameters

The derivative of a step's error estimate is the error estimate of its derivative.
"""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, per_item
from torchsparse.core.runtime.constants import constants
from torchsparse.dynamics.ode.derivatives import Derivatives, Parts, Pull, vjp
from torchsparse.dynamics.ode.field import Segment, unwrapped
from torchsparse.dynamics.ode.methods import Step
from torchsparse.dynamics.ode.stepping import DECAYED, Settings, Stepper, largest, rms

# A tangent's largest error may be this many times `rtol`; the state's bound is on a mean.
_SLACK = 5
# A parameter's direction is enlarged by at most this, lest it show nothing but rounding.
_MOST_GAIN = 1e6
_MOST_REMEMBERED = 2**16


def pattern(like: Tensor, seed: int) -> Tensor:
    """Numbers with no regularity and none near zero. Random draws are not allowed under vmap."""
    build = _remembered if like.numel() <= _MOST_REMEMBERED else _pattern
    return build(like.shape, seed, like.dtype, like.device)


def _pattern(shape: torch.Size, seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(seed, seed + shape.numel(), device=device).view(shape)
    wave = (index.square() % 65521).to(dtype.to_real()).cos()
    return (wave + wave.sign()).to(dtype)


_remembered = constants(_pattern)


class ProbingStepper(Stepper):
    """Also holds the tangents to ``rtol`` of their size, in units of the state's tolerance."""

    def __init__(
        self,
        settings: Settings,
        segments: Sequence[Segment],
        derivatives: Derivatives,
        states: tuple[Tensor, Tensor],
        of_state: bool,
    ) -> None:
        s = states[0]
        super().__init__(settings, s)
        self.failed = largest(states[1]).isnan()
        self._derivatives, self._twice = derivatives, not segments[0].field.foreign
        # Every item gets the same pattern, so that its steps do not depend on its place.
        size, r = s.abs().maximum(states[1].abs().nan_to_num(0, 0)), pattern(s[0], 1).expand_as(s)
        whole = per_item(largest(size), s)
        size = size.where(size > 0, whole.where(whole > 0, 1))
        values = [p.detach() for p in derivatives.parameters]
        self._tangents, self._directions = [r * size], [[torch.zeros_like(p) for p in values]]
        if values:
            moves = [p.where(p != 0, 1) * pattern(p, k) for k, p in enumerate(values, 2)]
            if len(moves) > 1:  # so that no tensor's effect hides behind another's
                seed = r * (size.amin() / size)
                found = derivatives.sensitivities(segments[0], seed, (s, states[1].nan_to_num()))
                effects = torch.stack(
                    [(a * b).norm().to(s) for a, b in zip(found, moves, strict=True)]
                )
                gains = (effects.max() / effects).nan_to_num(1, 1).clamp(max=_MOST_GAIN)
                moves = [
                    move * gain.to(move.device) for move, gain in zip(moves, gains, strict=True)
                ]
            self._tangents.append(torch.zeros_like(s))
            self._directions.append(moves)
        if values and self._twice and not of_state:
            del self._tangents[0], self._directions[0]
        self._peaks = [v.abs() for v in self._tangents]

    def _attempt(self, segment: Segment, u: Tensor, du: Tensor) -> tuple[Step, Tensor]:
        inputs = [self.s, *self._derivatives.parameters]
        advance = self._derivatives.of(lambda s: self._step(segment, u, du, s)[:3])
        (value, error, reach), pull = vjp(advance, inputs, graph=True)
        step = Step(value, error, reach)
        allowed = self._allowed(step)
        excess = rms(error / allowed)
        weights = per_item(allowed.flatten(1).amin(1), value) / allowed
        self._next = []
        if unwrapped(self.joined(excess) > 1).all():
            return step, excess
        for (new, wrong), old, peak in zip(
            self._pushed(pull, step), self._tangents, self._peaks, strict=True
        ):
            size = largest(weights * new.abs().maximum(old.abs()).maximum(DECAYED * peak))
            share = largest(weights * wrong) / (_SLACK * self.settings.rtol * size)
            # A derivative that does not exist is for the backward pass to report.
            excess = excess.maximum(share.nan_to_num(0, 0))
            self._next.append(new.nan_to_num(0, 0, 0))
        return step, excess

    def _pushed(self, pull: Pull, step: Step) -> list[Parts]:
        """Each tangent after the step, and its error."""
        zero, nothing = torch.zeros_like(step.value), torch.zeros_like(step.reach)
        if self._twice:
            with suppress(RuntimeError):
                push = vjp(lambda *seeds: pull([*seeds, nothing]), [zero, zero])[1]
                return [
                    push([v, *d]) for v, d in zip(self._tangents, self._directions, strict=True)
                ]
            self._twice = False
        # Without a second derivative, the transposed Jacobian shows the same time scales.
        seeds = [([v, zero, nothing], [zero, v, nothing]) for v in self._tangents]
        return [[pull(seed)[0].detach() for seed in pair] for pair in seeds]

    def outputs(self) -> list[tuple[Tensor, Tensor]]:
        """The tangents, each with its size in the units of the state."""
        ((_, size),) = super().outputs()
        return [(v, size * per_item(largest(v / size), v)) for v in self._tangents]

    def rough_error(self) -> Tensor:
        """The tangents' relative error if each step made its full error at their peak."""
        pairs = zip(self._peaks, self.outputs(), strict=True)
        falls = torch.stack([(peak / size).nan_to_num(0).max() for peak, (_, size) in pairs])
        return sum(map(len, self.shares)) * self.settings.rtol * falls.max()

    def _accept(self, step: Step, rows: Tensor) -> None:
        super()._accept(step, rows)
        for k, new in enumerate(self._next):
            self._tangents[k] = choose(rows, new, self._tangents[k])
            self._peaks[k] = self._peaks[k].maximum(self._tangents[k].abs())
