"""The continuous adjoint: gradients from integrating backwards, without a graph.

With ``a(T)`` the gradient in the final state, ``da/dt = -(∂f/∂s)ᵀ a`` gives ``a(0)``, and
``∫ (∂f/∂θ)ᵀ a dt`` the gradients in the parameters. The state is integrated backwards too. That is
unstable for a dissipative or chaotic flow, so an interval on which it does not return to its
start is halved, and each half starts from a state computed forwards.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.errors import BlowUpError
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.ode.derivatives import Derivatives
from torchsparse.dynamics.ode.probing import SMALLEST_SHARE, relative_tolerance
from torchsparse.dynamics.ode.stepping import FIXED, IntegrationError, Method, Parts, rms

# The errors of many steps add up to this many tolerances on a round trip without any instability.
_MAX_ROUND_TRIP_ERROR = 30
# A state this many times larger than at both ends has left the trajectory; stop at once.
_MAX_GROWTH = 100
# About 4,000 intervals. A flow that needs more is too stiff for explicit steps anyway.
_MAX_HALVINGS = 12


class ContinuousAdjoint(torch.autograd.Function):
    """Attaches ``value``, the flow from ``begin`` to ``end``, to ``s`` and the parameters."""

    @staticmethod
    def forward(ctx: Any, run: Any, s: Tensor, *parameters: Tensor) -> Tensor:
        ctx.method, ctx.derivatives, ctx.begin, ctx.end, value = run
        ctx.on_trial = on_trial()
        ctx.save_for_backward(s, value, *parameters)  # autograd then notices changes in place
        return value.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise _NoSecondDerivative(
                "ODEFlow with adjoint=True has no second derivative; use adjoint=False"
            )
        s, value, *_ = ctx.saved_tensors
        # The adjoint is linear in the seed, so tolerances can be set for a seed of size one.
        size = seed.abs().max()
        unit = seed / size.where(size > 0, 1.0)
        try:
            a, *rows = _pull_back(ctx, s, value, unit)
        except IntegrationError:
            if seed.isfinite().all() and not (ctx.on_trial or on_trial()):
                raise BlowUpError(
                    f"ODEFlow could not integrate its adjoint with steps={ctx.method.steps}; "
                    "raise steps or rtol, or check that rhs has a finite derivative"
                ) from None
            nothing = (s, *ctx.derivatives.parameters)
            return None, *(torch.full_like(tensor, torch.nan) for tensor in nothing)
        return None, size * a, *ctx.derivatives.shaped([size * row for row in rows])


def _pull_back(ctx: Any, first: Tensor, last: Tensor, seed: Tensor) -> Parts:
    """The adjoint at the first state, and each parameter's gradient."""
    method, derivatives = ctx.method, ctx.derivatives
    needed = 0  # the halvings that later intervals took, which earlier ones need not find again

    def over(start: Tensor, a: Tensor, low: float, high: float, halvings: int) -> Parts:
        nonlocal needed
        if halvings >= needed:
            stop = method.advance(derivatives.rate, start, low, high) if halvings else last
            with suppress(_LeftTrajectory):
                state, *found = _backwards(method, derivatives, start, stop, a, low, high)
                drift = rms((state - start) / method.tolerance(start)).max()
                if method.name in FIXED or drift <= _MAX_ROUND_TRIP_ERROR:
                    return found
            needed = halvings + 1
            if needed > _MAX_HALVINGS:
                raise IntegrationError
        half = (low + high) / 2
        middle = method.advance(derivatives.rate, start, low, half)
        a, *late = over(middle, a, half, high, halvings + 1)
        a, *early = over(start, a, low, half, halvings + 1)
        return [a, *map(torch.add, early, late)]

    return over(first, seed, ctx.begin, ctx.end, 0)


class _NoSecondDerivative(ValueError, RuntimeError):
    """As a ``RuntimeError``, it makes a linearization take its tangents from differences."""


class _LeftTrajectory(ArithmeticError):
    """The state, integrated backwards, has grown far beyond the solution."""


def _backwards(
    method: Method,
    derivatives: Derivatives,
    first: Tensor,
    last: Tensor,
    seed: Tensor,
    begin: float,
    end: float,
) -> Parts:
    def rates(t: Tensor, parts: Parts) -> Parts:
        value, pull = derivatives.at(t, parts[0])
        return [value, *pull(-parts[1])]

    start = [last, seed, *map(torch.zeros_like, rates(last.new_tensor(end), [last, seed])[2:])]
    if method.name in FIXED:
        return method.integrate(rates, start, end, begin, lambda parts: parts)
    rtol, tiny = method.rtol, torch.finfo(seed.dtype).tiny
    limit = _MAX_GROWTH * (first.abs().max() + last.abs().max() + method.atol / rtol)
    floor = (rtol * rms(seed)).clamp(min=tiny / rtol)
    scales = derivatives.scales(seed, (first, last), begin, end, rtol)
    floors = [
        SMALLEST_SHARE * k / row.numel() ** 0.5 for k, row in zip(scales, start[2:], strict=True)
    ]

    def tolerances(parts: Parts) -> Parts:
        state, a, *rows = parts
        if not state.abs().max() <= limit:
            raise _LeftTrajectory
        sums = (rtol * rms(row).maximum(least) for row, least in zip(rows, floors, strict=True))
        return [method.tolerance(state), relative_tolerance(a, rtol, floor), *sums]

    return method.integrate(rates, start, end, begin, tolerances)
