"""The flow of an ordinary differential equation."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.checks import (
    as_constant,
    check_broadcast,
    check_count,
    check_number,
    check_tensor,
)
from torchsparse.core.derivatives.inference import ordinary
from torchsparse.core.derivatives.linearization import AutogradLinearization, Linearization
from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.errors import BlowUpError
from torchsparse.core.modules import select_items, store, variant
from torchsparse.core.numerics.batch import cast, per_item
from torchsparse.core.runtime.devices import Portable, float64_device
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.levels import Wrapped, as_module, input_shape_of
from torchsparse.dynamics.ode.derivatives import Derivatives
from torchsparse.dynamics.ode.field import Field, is_ignored
from torchsparse.dynamics.ode.integration import Integration, Mesh, segments
from torchsparse.dynamics.ode.methods import ADAPTIVE, FIXED, method_named
from torchsparse.dynamics.ode.stepping import Settings, largest
from torchsparse.dynamics.stability import check_state, first_failure

_FIXED_STEPS, _MOST_ADAPTIVE_STEPS = 100, 10_000
# Single precision gets ten roundings, and double precision half of its digits.
_RTOL = {torch.float32: 1e-6, torch.float64: 1e-8}
# The stiff method's extrapolation amplifies rounding, and it forgets most of its errors.
_STIFF_SLACK = 10

Time = float | Tensor


class ODEFlow(Portable):
    """Map ``s(start)`` to ``s(start + duration)``, where ``ds/dt = rhs(t, s)``.

    States are ``(batch, ...)``, and each item takes its own adaptive steps, which suit the
    gradients as well as the state. ``flow(s, input)`` integrates ``rhs(t, s, input)``.

    Args:
        rhs: A function or module of ``(t, s)`` or of ``s`` alone, or a model with a ``tendency``
            method, such as :class:`SQG` or :class:`Lorenz96`. It sees a scalar ``t`` within the
            interval, and may use autograd inside.
        duration: The time to integrate over, of either sign: a number, or a tensor with one value
            or one for each item, which may be trainable.
        start: The value of ``t`` at the beginning of every call, given as ``duration`` is.
        method: With fixed steps ``euler``, ``midpoint``, ``heun2``, ``heun3`` or ``rk4``; with
            adaptive ones ``adaptive_heun``, ``fehlberg2``, ``bosh3``, ``dopri5``, ``dopri8`` or
            ``stiff``, which is linearly implicit and forms each item's Jacobian.
        adjoint: Get gradients by integrating the continuous adjoint backwards. That keeps no
            graph and has no second derivative. With fixed steps it is unstable for dissipative or
            chaotic flows; adaptive methods notice that, and restart from recomputed states.
        steps: The number of fixed steps (100 by default), or the most adaptive ones (10,000),
            between two breaks.
        rtol: Relative tolerance of an adaptive step: by default 1e-8, or 1e-6 in single precision,
            and ten times that for ``stiff``.
        atol: Its absolute tolerance, one number or one for each entry of an item. By default each
            entry is held to ``rtol`` of its own size, down to 1e-12 of its peak.
        share_steps: Let the whole batch take the adaptive steps of its hardest item, so that
            ``rhs`` sees one time for all. Items then affect each other within the tolerance.
        breaks: The times at which ``rhs`` jumps. No step crosses one. They may be trainable.
        max_step: The longest adaptive step, so that none passes over a short pulse.

    Raises:
        BlowUpError: If the solution overflows, or the adaptive steps run out.

    Warns:
        ConvergenceWarning: If, at the default ``rtol``, an entry may be wrong by 0.1%.

    Example:
        >>> ODEFlow(lambda t, s: -s, 1.0, method="dopri5")(torch.ones(1, 2))
        tensor([[0.3679, 0.3679]])
        >>> flow = ODEFlow(lambda t, s, inflow: inflow - s, 1.0)
        >>> flow(torch.zeros(2, 1), torch.ones(2, 1), duration=torch.tensor([1.0, 2.0])).T
        tensor([[0.6321, 0.8647]])
    """

    unrounded = ("start", "duration", "breaks")
    duration: Time
    start: Time
    atol: Tensor | float | None
    max_step: float | None = None

    def __init__(
        self,
        rhs: Callable[..., Tensor],
        duration: Time,
        *,
        start: Time = 0.0,
        method: str = "dopri5",
        adjoint: bool = False,
        steps: int | None = None,
        rtol: float | None = None,
        atol: Tensor | Sequence[float] | float | None = None,
        share_steps: bool = False,
        breaks: Tensor | Sequence[float] | None = None,
        max_step: float | None = None,
    ) -> None:
        super().__init__()
        if method not in (names := (*FIXED, *ADAPTIVE)):
            raise ValueError(f"method must be one of {', '.join(names)}, found {method!r}")
        if method in FIXED and not (rtol is None and atol is None and max_step is None):
            raise ValueError(
                f"{method} takes fixed steps and no rtol, atol or max_step; give steps"
            )
        if method == "stiff" and adjoint:
            raise ValueError("a stiff flow cannot be integrated backwards; use adjoint=False")
        self.rhs = as_module("rhs", rhs)
        self._keep("duration", _checked_times("duration", duration))
        self._keep("start", _checked_times("start", start))
        self._keep("breaks", None if breaks is None else _checked_times("breaks", breaks))
        self.method, self.adjoint, self.share_steps = method, adjoint, share_steps
        usual = _FIXED_STEPS if method in FIXED else _MOST_ADAPTIVE_STEPS
        self.steps = usual if steps is None else check_count("steps", steps)
        self.rtol = None if rtol is None else check_number("rtol", rtol)
        self.max_step = None if max_step is None else check_number("max_step", max_step)
        limits = None if atol is None else as_constant("atol", atol)
        if limits is not None and (limits.requires_grad or not (limits > 0).all()):
            raise ValueError(f"atol must be positive and cannot be trained, found {atol}")
        self._keep("atol", limits)
        self._timed = not _accepts(getattr(rhs, "tendency", rhs), 1)

    def _keep(self, name: str, value: Tensor | None) -> None:
        if value is None or not (
            value.ndim or value.requires_grad or isinstance(value, nn.Parameter)
        ):
            setattr(self, name, None if value is None else value.item())
        else:
            store(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "breaks"):  # pickled by release 0.2
            self.breaks = None

    @property
    def input_shape(self) -> tuple[int, ...] | None:
        """The shape of one item, if ``rhs`` says."""
        return input_shape_of([self.rhs])

    def extra_repr(self) -> str:
        names = "duration", "start", "method", "adjoint"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def forward(
        self,
        s: Tensor,
        input: Tensor | None = None,
        *,
        start: Time | None = None,
        duration: Time | None = None,
        mesh: Mesh | None = None,
    ) -> Tensor:
        """The state a time ``duration`` later.

        Args:
            s: The states at the start.
            input: ``(batch, ...)``, held over the interval and given to ``rhs``.
            start: In place of the flow's own, a number or ``(batch,)``.
            duration: Likewise.
            mesh: Take these steps, from :meth:`mesh`, with no control of the error.
        """
        tracking = torch.is_grad_enabled()
        # Inference mode would stop a right-hand side from using autograd.
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            run = self._integration(s, input, start, duration, mesh)
            if mesh is None:
                adjoint = self.adjoint and tracking and not transformed()
                value = run.result(adjoint, tracking or transformed())
            else:
                value = run.replayed(mesh.shares)
                value = value.masked_fill(per_item(largest(mesh.value).isnan(), value), torch.nan)
            if not on_trial():
                self._check_reached(run, s, value)
                if self.rtol is None and not transformed():
                    run.check_accuracy()
        return torch.view_as_complex(value.contiguous()) if s.is_complex() else value

    def mesh(
        self,
        s: Tensor,
        input: Tensor | None = None,
        *,
        start: Time | None = None,
        duration: Time | None = None,
        tangents: bool = False,
    ) -> Mesh:
        """The steps that a call would take, and as ``value`` its result, with NaN where it fails.

        A call on these steps is a smooth function of nearby states and parameters, and is quick to
        differentiate. With ``tangents``, the steps suit the derivatives as well as the state.
        """
        with torch.inference_mode(False), torch.set_grad_enabled(tangents):
            run = self._integration(s, input, start, duration, None)
            run.of_state = True
            value, shares = run.mesh(Derivatives(run.field, self.rhs) if tangents else None)
        return Mesh(torch.view_as_complex(value.contiguous()) if s.is_complex() else value, shares)

    def linearize(self, s: Tensor) -> Linearization:
        """The value at ``s`` and products with the Jacobian there."""
        return _ContinuousLinearization(self, s) if self.adjoint else AutogradLinearization(self, s)

    def select(self, index: Tensor, batch: int) -> Self:
        """The model for the items ``index`` of a batch, if ``rhs`` has ``select``."""
        times = {name: getattr(self, name) for name in ("start", "duration")}
        own = {
            n: t[index.to(t.device)]
            for n, t in times.items()
            if getattr(t, "shape", ()) == (batch,)
        }
        return variant(self, rhs=select_items(self.rhs, index, batch), **own)

    def _integration(
        self, s: Tensor, input: Any, start: Time | None, duration: Time | None, mesh: Mesh | None
    ) -> Integration:
        check_state("s", s, None, real=False)
        source = self.rhs.function if isinstance(self.rhs, Wrapped) else self.rhs
        function: Any = getattr(source, "tendency", source)
        if input is not None:
            if not isinstance(input, Tensor) or input.shape[:1] != s.shape[:1]:
                found = tuple(input.shape) if isinstance(input, Tensor) else type(input).__name__
                raise ValueError(f"input must be a tensor of {len(s)} rows, found {found}")
            if not _accepts(function, 3):
                raise TypeError("to be given an input, rhs must take (t, s, input)")
        begin = _clock("start", self.start if start is None else start, s)
        end = begin + _clock("duration", self.duration if duration is None else duration, s)
        takes_time = self._timed or input is not None
        called = function.forward if offers(function, "forward") else function  # a hook may read t
        timed = takes_time and not is_ignored(called)
        s, rhs = ordinary(s), function if takes_time else lambda t, s: function(s)
        field = Field(rhs, timed, s, ordinary(input), (begin, end))
        atol = self.atol
        if isinstance(atol, Tensor):
            check_broadcast("atol", atol, "an item of s", s[0])
            atol = cast(atol[..., None] if s.is_complex() else atol, s)
        method, usual = method_named(self.method), _RTOL[field.first.dtype]
        rtol = self.rtol or usual * (_STIFF_SLACK if self.method == "stiff" else 1)
        settings = Settings(method, self.steps, rtol, atol, self.max_step, self.share_steps)
        parts = segments(field, begin, end, self.breaks, mesh and len(mesh.shares))
        real = torch.view_as_real(s.resolve_conj()) if s.is_complex() else s
        return Integration(settings, parts, self.rhs, real)

    def _check_reached(self, run: Integration, s: Tensor, value: Tensor) -> None:
        item = first_failure(value.isfinite().flatten(1).all(1))
        if item is None:
            return
        check_tensor("s", s[item])
        other = "try an adaptive method" if self.method in FIXED else "or rtol"
        remedy = f"raise steps ({other}), or shorten duration if the solution itself is unbounded"
        if self.method != "stiff" and any(stepper.is_stiff(item) for stepper in run.steppers):
            remedy = "the equation is stiff there, so use method='stiff'"
        end = run.parts[-1].end.expand(len(s))[item].item()
        raise BlowUpError(
            f"ODEFlow did not reach t={end:g} in item {item} "
            f"with steps={self.steps} of {self.method}; {remedy}"
        )


class _ContinuousLinearization(AutogradLinearization):
    """The continuous adjoint has no transpose, so tangents come from the steps themselves."""

    def __init__(self, flow: ODEFlow, s: Tensor) -> None:
        super().__init__(flow, s)
        self._flow = flow

    @cached_property
    def _direct(self) -> Linearization:
        # Calling a copy, and not its forward, keeps the flow's hooks and a subclass's changes.
        return AutogradLinearization(variant(self._flow, adjoint=False), self.x)

    def jvp(self, v: Tensor) -> Tensor:
        return self._direct.jvp(v)

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._direct.jvp_many(v)

    def vjp_many(self, w: Tensor) -> Tensor:
        return Linearization.vjp_many(self, w)


def _checked_times(name: str, value: Any) -> Tensor:
    try:
        times = as_constant(name, value)
    except ValueError:
        raise ValueError(f"{name} must be finite, found {value!r}") from None
    if times.ndim > 1 or times.is_complex():
        raise ValueError(f"{name} must be a real number or a row of them, found {value!r}")
    return times


def _clock(name: str, value: Time, s: Tensor) -> Tensor:
    """A time for all the items or for each, in double precision."""
    times = torch.as_tensor(value, dtype=torch.float64, device=float64_device(s.device))
    if times.shape not in ((), (1,), (len(s),)):
        raise ValueError(f"{name} must be one time or {len(s)}, found shape {tuple(times.shape)}")
    if not (transformed() or on_trial() or (isinstance(value, float) and math.isfinite(value))):
        check_tensor(name, times)
    return ordinary(times).reshape(-1)


def _accepts(function: Callable[..., Tensor], count: int) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind(*[None] * count)
    except ValueError:  # torch's built-in functions have no signature, and take the state
        return count == 1
    except TypeError:
        return False
    return True
