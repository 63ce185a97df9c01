"""The continuous adjoint: gradients from integrating backwards, without a graph.

With ``a(T)`` the gradient in the final state, ``da/dt = -(∂f/∂s)ᵀ a`` gives ``a(0)``, and
``∫ (∂f/∂θ)ᵀ a dt`` the gradients in the parameters. The state is integrated backwards too. That is
unstable for a dissipative or chaotic flow, so an interval on which it does not return to its
start is halved, and each half starts from a state computed forwards.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.errors import BlowUpError
from torchsparse.core.numerics.batch import as_real, from_real, per_item
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.ode.derivatives import Derivatives, Parts, vjp
from torchsparse.dynamics.ode.field import Segment
from torchsparse.dynamics.ode.methods import Step
from torchsparse.dynamics.ode.stepping import Settings, Stepper, even_shares, largest, replay, rms

# The errors of many steps add up to this many tolerances on a round trip without any instability.
_MAX_ROUND_TRIP_ERROR = 30
# A state this many times larger than at both ends has left the trajectory; stop at once.
_MAX_GROWTH = 100
# About 4,000 intervals. A flow that needs more is too stiff for explicit steps anyway.
_MAX_HALVINGS = 12
# An integral that starts at zero is held to `rtol` of at least this share of its scale.
_SMALLEST_SHARE = 1e-3


class _NoSecondDerivative(ValueError, RuntimeError):
    """As a ``RuntimeError``, it makes a linearization take its tangents from differences."""


class _LeftTrajectory(ArithmeticError):
    """The state, integrated backwards, has grown far beyond the solution."""


class _OutOfSteps(ArithmeticError):
    """The adaptive steps ran out or shrank to nothing."""


class ContinuousAdjoint(torch.autograd.Function):
    """Attaches ``value``, the flow over one segment, to ``s`` and the parameters."""

    @staticmethod
    def forward(ctx: Any, run: Any, s: Tensor, *parameters: Tensor) -> Tensor:
        ctx.settings, ctx.segment, ctx.derivatives, value = run
        ctx.on_trial = on_trial()
        ctx.save_for_backward(s, value, *parameters)  # autograd then notices changes in place
        return value.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise _NoSecondDerivative(
                "ODEFlow with adjoint=True has no second derivative; use adjoint=False"
            )
        s, value, *parameters = ctx.saved_tensors
        # The adjoint is linear in the seed, so tolerances can be set for a seed of size one.
        size = seed.abs().max()
        try:
            a, *rows = _pull_back(ctx, s, value, seed / size.where(size > 0, 1.0))
        except _OutOfSteps:
            if seed.isfinite().all() and not (ctx.on_trial or on_trial()):
                raise BlowUpError(
                    f"ODEFlow could not integrate its adjoint with steps={ctx.settings.steps}; "
                    "raise steps or rtol, or check that rhs has a finite derivative"
                ) from None
            return None, *(torch.full_like(tensor, torch.nan) for tensor in (s, *parameters))
        pairs = zip(rows, parameters, strict=True)
        found = [from_real(size * row, p.reshape(1, -1)).view(p.shape).to(p) for row, p in pairs]
        return None, size * a, *found


def _pull_back(ctx: Any, first: Tensor, last: Tensor, seed: Tensor) -> Parts:
    """The adjoint at the first state, and each parameter's gradient as a real row."""
    settings, segment, derivatives = ctx.settings, ctx.segment, ctx.derivatives
    needed = 0  # the halvings that later intervals took, which earlier ones need not find again

    def advance(s: Tensor, low: float, high: float) -> Tensor:
        with derivatives.standing_in(derivatives.parameters):
            return Stepper(settings, s).run([segment.part(low, high)])

    def over(start: Tensor, a: Tensor, low: float, high: float, halvings: int) -> Parts:
        nonlocal needed
        if halvings >= needed:
            stop = advance(start, low, high) if halvings else last
            with suppress(_LeftTrajectory):
                return _Backwards(
                    settings, segment.part(high, low), derivatives, start, stop, a
                ).sums()
            needed = halvings + 1
            if needed > _MAX_HALVINGS:
                raise _OutOfSteps
        half = (low + high) / 2
        a, *late = over(advance(start, low, half), a, half, high, halvings + 1)
        a, *early = over(start, a, low, half, halvings + 1)
        return [a, *map(torch.add, early, late)]

    return over(first, seed, 0.0, 1.0, 0)


class _Backwards(Stepper):
    """The state, the adjoint and the parameters' integrals as one item, whose time is ``u``.

    The integrals are sums over the batch, so its rows share their steps.
    """

    timed = True

    def __init__(
        self,
        settings: Settings,
        segment: Segment,
        derivatives: Derivatives,
        first: Tensor,
        last: Tensor,
        seed: Tensor,
    ) -> None:
        self._segment, self._derivatives, self._target = segment, derivatives, first
        self._span = segment.length(1.0, seed)
        self._size = first.abs().maximum(last.abs())
        self._size = self._size.maximum(_SMALLEST_SHARE * per_item(largest(self._size), seed))
        self._atol = 0.0 if settings.atol is None else settings.atol
        found = derivatives.sensitivities(segment, self._span * seed, (last, first))
        parts = [last, seed, *(_row(torch.zeros_like(p), seed) for p in derivatives.parameters)]
        self._shapes = [part.shape for part in parts]
        # A parameter that shows no effect is left out, and so is what may be rounding alone.
        scales = [rms(_row(part, seed)) for part in found]
        noise = torch.finfo(seed.dtype).eps / settings.rtol * sum(scales, seed.new_zeros(()))
        self._floors = [settings.rtol * largest(seed)]
        self._floors += [_SMALLEST_SHARE * k.maximum(noise).where(k > 0, torch.inf) for k in scales]
        longest = settings.max_step and settings.max_step / float(segment.span.abs().max())
        super().__init__(replace(settings, atol=0.0, max_step=longest), _joined(parts))
        self.device, self.dtype = segment.span.device, segment.span.dtype

    def __call__(self, u: Tensor, flat: Tensor) -> Tensor:
        s, a, *_ = self._split(flat)
        rate = self._derivatives.of(lambda s: [self._span * self._segment.rate(u, s)])
        (value,), pull = vjp(rate, [s, *self._derivatives.parameters])
        return _joined([value, *(_row(part, s) for part in pull([-a]))])

    def sums(self) -> Parts:
        """The adjoint and the integrals at the other end."""
        ends = self._segment.span.new_tensor([[0], [1]])
        clock, settings = Segment(self, ends[0], ends[1]), self.settings  # type: ignore[arg-type]
        if not settings.method.order:
            shares = even_shares(settings.steps, ends)
            return self._split(replay(settings.method, clock, shares, self.s))[1:]
        state, *found = self._split(self.run([clock]))
        if self.failed.any():
            raise _OutOfSteps
        drift = rms((state - self._target) / self._state_tolerance(self._size))
        if not drift.max() <= _MAX_ROUND_TRIP_ERROR:
            raise _LeftTrajectory
        return found

    def _state_tolerance(self, size: Tensor) -> Tensor:
        return (self.settings.rtol * size + self._atol).clamp(min=torch.finfo(size.dtype).tiny)

    def _attempt(self, segment: Segment, u: Tensor, du: Tensor) -> tuple[Step, Tensor]:
        state, *others = self._split(self.s)
        if (
            not state.abs().max()
            <= _MAX_GROWTH * (self._size + self._atol / self.settings.rtol).max()
        ):
            raise _LeftTrajectory
        step = self._step(segment, u, du, self.s, self._first)
        wrong, *errors = self._split(step.error)
        shares = [rms(wrong / self._state_tolerance(self._size.maximum(state.abs())))]
        for error, part, floor in zip(errors, others, self._floors, strict=True):
            allowed = self.settings.rtol * largest(part).maximum(floor)
            shares.append(largest(error) / allowed.clamp(min=torch.finfo(part.dtype).tiny))
        return step, torch.cat(shares).amax(0, True)

    def _split(self, flat: Tensor) -> Parts:
        pieces = flat[0].split([shape.numel() for shape in self._shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]


def _row(x: Tensor, like: Tensor) -> Tensor:
    return as_real(x.reshape(1, -1)).to(like)


def _joined(parts: Parts) -> Tensor:
    return torch.cat([part.reshape(1, -1) for part in parts], 1)
