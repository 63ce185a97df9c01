"""The flow of an ordinary differential equation, through torchdiffeq."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from numbers import Real
from typing import Self

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number, check_tensor
from torchsparse.core.derivatives.inference import ordinary
from torchsparse.core.derivatives.linearization import AutogradLinearization, Linearization
from torchsparse.core.derivatives.replay import pull
from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.errors import BlowUpError
from torchsparse.core.modules import select_items, variant
from torchsparse.core.numerics.batch import choose
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.levels import Wrapped, as_module, input_shape_of
from torchsparse.dynamics.ode.adjoint import ContinuousAdjoint
from torchsparse.dynamics.ode.captured import Capture
from torchsparse.dynamics.ode.derivatives import Derivatives
from torchsparse.dynamics.ode.probing import advance_with_probes
from torchsparse.dynamics.ode.stepping import ADAPTIVE, FIXED, IntegrationError, Method, Rate
from torchsparse.dynamics.stability import check_state, first_failure

_FIXED_STEPS, _MOST_ADAPTIVE_STEPS = 100, 10_000
# Single precision gets a hundred roundings, and double precision half of its digits.
_RTOL = {torch.float32: 1e-5, torch.float64: 1e-8}


class ODEFlow(nn.Module):
    """Map ``s(start)`` to ``s(start + duration)``, where ``ds/dt = rhs(t, s)``.

    States are ``(batch, ...)``. Adaptive steps hold the gradients to ``rtol`` as they do the state.

    Args:
        rhs: A function or module of ``(t, s)`` or of ``s`` alone, or a model with a ``tendency``
            method, such as :class:`SQG` or :class:`Lorenz96`. It may use autograd inside.
        duration: The time to integrate over.
        start: The value of ``t`` at the beginning of every call.
        method: With fixed steps ``euler``, ``midpoint``, ``heun2``, ``heun3`` or ``rk4``; with
            adaptive ones ``adaptive_heun``, ``fehlberg2``, ``bosh3``, ``dopri5`` or ``dopri8``.
        adjoint: Get gradients by integrating the continuous adjoint backwards. That keeps no
            graph and has no second derivative. With fixed steps it is unstable for dissipative or
            chaotic flows; adaptive methods notice that, and restart from recomputed states.
        steps: The number of fixed steps (100 by default), or the most adaptive ones (10,000).
        rtol: Relative tolerance of an adaptive step: by default 1e-8, or 1e-5 in single precision.
        atol: Its absolute tolerance; by default ``rtol`` times the size of the item.
        share_steps: Let the whole batch take the adaptive steps of its hardest item. That is much
            faster than item by item, but then items affect each other within the tolerance.

    Raises:
        BlowUpError: If the solution overflows, or the adaptive steps run out.

    Example:
        >>> ODEFlow(lambda t, s: -s, 1.0, method="dopri5")(torch.ones(1, 2))
        tensor([[0.3679, 0.3679]])
    """

    def __init__(
        self,
        rhs: Callable[..., Tensor],
        duration: float,
        *,
        start: float = 0.0,
        method: str = "dopri5",
        adjoint: bool = False,
        steps: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        share_steps: bool = False,
    ) -> None:
        super().__init__()
        if method not in FIXED + ADAPTIVE:
            raise ValueError(
                f"method must be one of {', '.join(FIXED + ADAPTIVE)}, found {method!r}"
            )
        if method in FIXED and not (rtol is None and atol is None):
            raise ValueError(f"{method} takes fixed steps and no rtol or atol; give steps")
        self.rhs = as_module("rhs", rhs)
        self.duration = check_number("duration", duration)
        if not isinstance(start, float | Real) or not math.isfinite(start):
            raise ValueError(f"start must be a finite number, found {start!r}")
        self.start = float(start)
        self.method, self.adjoint, self.share_steps = method, adjoint, share_steps
        usual = _FIXED_STEPS if method in FIXED else _MOST_ADAPTIVE_STEPS
        self.steps = usual if steps is None else check_count("steps", steps)
        self.rtol = None if rtol is None else check_number("rtol", rtol)
        self.atol = None if atol is None else check_number("atol", atol)
        self._timed = _takes_time(getattr(rhs, "tendency", rhs))

    @property
    def input_shape(self) -> tuple[int, ...] | None:
        """The shape of one item, if ``rhs`` says."""
        return input_shape_of([self.rhs])

    def extra_repr(self) -> str:
        names = "duration", "start", "method", "adjoint"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def forward(self, s: Tensor) -> Tensor:
        """The state a time ``duration`` later."""
        check_state("s", s, None, real=False)
        if self.method in ADAPTIVE and transformed():
            raise ValueError(
                f"torchdiffeq's {self.method} supports neither torch.func nor forward-mode AD; "
                "use torch.autograd, or fixed steps such as method='rk4'"
            )
        tracking = torch.is_grad_enabled()
        # Inference mode would stop a right-hand side from using autograd.
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            value = _Integration(
                self, ordinary(s), self.adjoint and tracking and not transformed()
            ).result()
        item = None if on_trial() else first_failure(value.isfinite().flatten(1).all(1))
        if item is not None:
            check_tensor("s", s[item])
            remedy = (
                "try an adaptive method" if self.method in FIXED else "or rtol; it may be stiff"
            )
            raise BlowUpError(
                f"ODEFlow did not reach t={self.start + self.duration:g} in item {item} with "
                f"steps={self.steps} of {self.method}; raise steps ({remedy}), or shorten duration "
                "if the solution itself is unbounded"
            )
        return value

    def linearize(self, s: Tensor) -> Linearization:
        """The value at ``s`` and products with the Jacobian there."""
        return _ContinuousLinearization(self, s) if self.adjoint else AutogradLinearization(self, s)

    def select(self, index: Tensor, batch: int) -> Self:
        """The model for the items ``index`` of a batch, if ``rhs`` has ``select``."""
        return variant(self, rhs=select_items(self.rhs, index, batch))

    def _rate(self, t: Tensor, s: Tensor) -> Tensor:
        source = self.rhs.function if isinstance(self.rhs, Wrapped) else self.rhs
        function = getattr(source, "tendency", source)
        s = s if s.requires_grad or transformed() else s.detach()  # rhs may set requires_grad
        return function(t, s) if self._timed else function(s)


class _Integration:
    """One call of a flow, for a whole batch."""

    def __init__(self, flow: ODEFlow, s: Tensor, adjoint: bool) -> None:
        self._flow, self._s, self._adjoint = flow, s, adjoint
        self._begin, self._end = flow.start, flow.start + flow.duration
        self._time = s.real.new_full((), flow.start)
        self._rate: Rate = flow._rate
        try:
            with torch.no_grad():
                rate = self._rate(self._time, s.detach())
        except RuntimeError:  # it may use autograd; an error with another cause is raised again
            self._rate = partial(_with_autograd, flow._rate)
            rate = self._rate(self._time, s.detach())
        if getattr(rate, "shape", None) != s.shape:
            found = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
            raise ValueError(f"rhs must return the state's shape {tuple(s.shape)}, found {found}")
        self._captured: list[Tensor] = []
        if torch.is_grad_enabled() and (adjoint or flow.method in ADAPTIVE):
            self._snapshot = ParameterSnapshot(flow)
            self._captured = self._find_captured()

    def _find_captured(self) -> list[Tensor]:
        """The trainable tensors that ``rhs`` uses without holding them."""
        s = self._s.detach()
        with self._snapshot.detached(), Capture() as capture:
            rate = self._rate(self._time, s)
        if not rate.requires_grad:
            return []
        captured = list(capture.tensors.values())
        if self._adjoint and (not capture.differentiates or _depends(rate, captured)):
            raise ValueError(
                "rhs uses a trainable tensor that it does not hold as a parameter, which "
                "adjoint=True would leave without gradient; make rhs a module that holds it"
            )
        return [] if self._adjoint else captured

    def result(self) -> Tensor:
        """The final states, with NaN in the items whose adaptive steps fail."""
        s = self._s
        if self._flow.method in FIXED or self._flow.share_steps:
            with suppress(IntegrationError):
                return self._solve(self._rate, s)
        alone, values = self._takes_one_item(), []
        for item, one in enumerate(s.split(1)):
            try:
                values.append(self._solve(self._rate if alone else partial(self._of, item), one))
            except IntegrationError:
                values.append(one * math.nan)
        return torch.cat(values)

    def _of(self, item: int, t: Tensor, one: Tensor) -> Tensor:
        """The rate of one item, from a right-hand side that needs the whole batch."""
        s = self._s.detach()
        chosen = torch.arange(len(s), device=s.device) == item
        return self._rate(t, choose(chosen, one.expand_as(s), s))[item, None]

    @torch.no_grad()
    def _takes_one_item(self) -> bool:
        """Whether ``rhs`` is free of constants per item, which tie it to the batch size."""
        try:
            return len(self._rate(self._time, self._s[:1].detach())) == 1
        except (RuntimeError, ValueError):
            return False

    def _solve(self, rate: Rate, s: Tensor) -> Tensor:
        if s.is_complex():  # torchdiffeq would make the times complex too
            value = self._solve(partial(_on_pairs, rate), torch.view_as_real(s.resolve_conj()))
            return torch.view_as_complex(value.contiguous())
        method, span = self._method(rate, s), (self._begin, self._end)
        controlled = torch.is_grad_enabled() and (self._adjoint or method.name in ADAPTIVE)
        if not (controlled and (s.requires_grad or self._snapshot.trainable or self._captured)):
            return method.advance(rate, s, *span)
        with torch.no_grad():
            value = method.advance(rate, s.detach(), *span)
        derivatives = Derivatives(rate, self._snapshot, self._captured)
        if self._adjoint:
            run = method, derivatives, *span, value
            return ContinuousAdjoint.apply(run, s, *self._snapshot.trainable)
        return advance_with_probes(method, rate, derivatives, s, value, *span)

    @torch.no_grad()
    def _method(self, rate: Rate, s: Tensor) -> Method:
        flow = self._flow
        if flow.method in FIXED:
            return Method(flow.method, flow.steps)
        rtol, atol = flow.rtol or _RTOL[s.dtype], flow.atol
        if atol is None:
            size = s.flatten(1).abs().amax(1)
            drift = rate(self._time, s.detach()).flatten(1).abs().amax(1) * flow.duration
            size = torch.where(size > 0, size, torch.where(drift > 0, drift, 1.0))
            atol = rtol * float(size.min())
        return Method(flow.method, flow.steps, rtol, atol)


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


def _takes_time(function: Callable[..., Tensor]) -> bool:
    """Whether ``function`` is called as ``(t, s)``; one that needs only one argument is not."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # torch's built-in functions have none, and take the state
        return False
    try:
        signature.bind(None)
    except TypeError:
        return True
    return False


def _on_pairs(rate: Rate, t: Tensor, pairs: Tensor) -> Tensor:
    return torch.view_as_real(rate(t, torch.view_as_complex(pairs.contiguous())).resolve_conj())


def _with_autograd(rate: Rate, t: Tensor, s: Tensor) -> Tensor:
    with torch.enable_grad():
        value = rate(t, s)
    return value if torch.is_grad_enabled() else value.detach()


def _depends(output: Tensor, tensors: list[Tensor]) -> bool:
    found = pull([output], [torch.ones_like(output)], tensors, False) if tensors else []
    return any(gradient is not None for gradient in found)
