"""The flow of an ordinary differential equation, through torchdiffeq."""

import inspect
import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from types import ModuleType
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.batch import choose
from torchsparse.core.checks import check_count, check_number, check_tensor
from torchsparse.core.errors import BlowUpError
from torchsparse.core.linearization import AutogradLinearization, Linearization
from torchsparse.core.modules import select_items, variant
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.holdings import Holdings
from torchsparse.dynamics.levels import Wrapped, as_module, input_shape_of
from torchsparse.dynamics.modes import transformed
from torchsparse.dynamics.stability import check_state, first_failure

Rate = Callable[[Tensor, Tensor], Tensor]

_FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4")
_ADAPTIVE = ("adaptive_heun", "fehlberg2", "bosh3", "dopri5", "dopri8")
# How torchdiffeq's assertions begin when it gives up.
_SURRENDERS = ("underflow in dt", "non-finite values", "max_num_steps exceeded")


class ODEFlow(nn.Module):
    """Map ``s(0)`` to ``s(duration)``, where ``ds/dt = rhs(t, s)``; states are ``(batch, ...)``.

    Args:
        rhs: A function or module of ``(t, s)`` or of ``s`` alone, or a model with a ``tendency``
            method, such as :class:`SQG` or :class:`Lorenz96`.
        duration: The time to integrate over. ``t`` starts at 0 in every call.
        method: With fixed steps ``euler``, ``midpoint``, ``heun2``, ``heun3`` or ``rk4``; with
            adaptive ones ``adaptive_heun``, ``fehlberg2``, ``bosh3``, ``dopri5`` or ``dopri8``.
        adjoint: Get gradients by integrating the continuous adjoint backwards. That takes constant
            memory, but is unstable for dissipative or chaotic flows and has no second derivative.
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
        method: str = "dopri5",
        adjoint: bool = False,
        steps: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        share_steps: bool = False,
    ) -> None:
        super().__init__()
        if method not in _FIXED + _ADAPTIVE:
            raise ValueError(
                f"method must be one of {', '.join(_FIXED + _ADAPTIVE)}, found {method!r}"
            )
        if method in _FIXED and not (rtol is None and atol is None):
            raise ValueError(f"{method} takes fixed steps and no rtol or atol; give steps")
        self.rhs = as_module("rhs", rhs)
        self.duration = check_number("duration", duration)
        self.method, self.adjoint, self.share_steps = method, adjoint, share_steps
        usual = 100 if method in _FIXED else 10_000
        self.steps = usual if steps is None else check_count("steps", steps)
        self.rtol = None if rtol is None else check_number("rtol", rtol)
        self.atol = None if atol is None else check_number("atol", atol)
        self._timed = _takes_time(getattr(rhs, "tendency", rhs))

    @property
    def input_shape(self) -> tuple[int, ...] | None:
        """The shape of one item, if ``rhs`` says."""
        return input_shape_of([self.rhs])

    def extra_repr(self) -> str:
        return f"duration={self.duration}, method={self.method!r}, adjoint={self.adjoint}"

    def forward(self, s: Tensor) -> Tensor:
        """The state a time ``duration`` later."""
        return self._flow(s, adjoint=self.adjoint and torch.is_grad_enabled() and not transformed())

    def linearize(self, s: Tensor) -> Linearization:
        """The value at ``s`` and products with the Jacobian there."""
        return _ContinuousLinearization(self, s) if self.adjoint else AutogradLinearization(self, s)

    def select(self, index: Tensor, batch: int) -> Self:
        """The model for the items ``index`` of a batch, if ``rhs`` has ``select``."""
        return variant(self, rhs=select_items(self.rhs, index, batch))

    def _rate(self, t: Tensor, s: Tensor) -> Tensor:
        source = self.rhs.function if isinstance(self.rhs, Wrapped) else self.rhs
        function = getattr(source, "tendency", source)
        return function(t, s) if self._timed else function(s)

    def _flow(self, s: Tensor, *, adjoint: bool) -> Tensor:
        check_state("s", s, None, real=False)
        if self.method in _ADAPTIVE and transformed():
            raise ValueError(
                f"torchdiffeq's {self.method} supports neither torch.func nor forward-mode AD; "
                "use torch.autograd, or fixed steps such as method='rk4'"
            )
        self._check_rate(s, adjoint)
        value = None
        if self.method in _FIXED or self.share_steps:
            value = self._solve(self._rate, s, adjoint)
        if value is None:
            value = self._solve_each(s, adjoint)
        item = None if on_trial() else first_failure(value.isfinite().flatten(1).all(1))
        if item is not None:
            check_tensor("s", s[item])
            remedy = "try an adaptive method" if self.method in _FIXED else "it may be stiff"
            raise BlowUpError(
                f"ODEFlow did not reach t={self.duration:g} in item {item} with steps={self.steps} "
                f"of {self.method}; raise steps ({remedy}), or shorten duration if the solution "
                "itself is unbounded"
            )
        if adjoint and value.requires_grad:
            value.register_hook(_refuse_second_derivative)
        return value

    def _check_rate(self, s: Tensor, adjoint: bool) -> None:
        with Holdings(self).detached() if adjoint else torch.no_grad():
            rate = self._rate(s.real.new_zeros(()), s.detach())
        if getattr(rate, "shape", None) != s.shape:
            found = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
            raise ValueError(f"rhs must return the state's shape {tuple(s.shape)}, found {found}")
        if adjoint and rate.requires_grad:
            raise ValueError(
                "rhs uses a trainable tensor that it does not hold as a parameter, which "
                "adjoint=True would leave without gradient; make rhs a module that holds it"
            )

    def _solve_each(self, s: Tensor, adjoint: bool) -> Tensor:
        """Adaptive steps for each item alone, and NaN where they fail."""
        positions = torch.arange(len(s), device=s.device)

        def in_batch(item: int, t: Tensor, one: Tensor) -> Tensor:
            return self._rate(t, choose(positions == item, one.expand_as(s), s.detach()))[
                item, None
            ]

        alone, values = self._takes_one_item(s), []
        for item, one in enumerate(s.split(1)):
            value = self._solve(self._rate if alone else partial(in_batch, item), one, adjoint)
            values.append(one * math.nan if value is None else value)
        return torch.cat(values)

    def _takes_one_item(self, s: Tensor) -> bool:
        """Whether ``rhs`` is free of constants per item, which tie it to the batch size."""
        try:
            with torch.no_grad():
                return len(self._rate(s.real.new_zeros(()), s[:1])) == 1
        except (RuntimeError, ValueError):
            return False

    def _solve(self, rate: Rate, s: Tensor, adjoint: bool) -> Tensor | None:
        if s.is_complex():  # torchdiffeq would make the times complex too
            value = self._solve(
                partial(_on_pairs, rate), torch.view_as_real(s.resolve_conj()), adjoint
            )
            return None if value is None else torch.view_as_complex(value.contiguous())
        times = s.new_tensor([0, self.duration])
        solve = _torchdiffeq().odeint
        if adjoint:
            solve = partial(_torchdiffeq().odeint_adjoint, adjoint_params=Holdings(self).trainable)
        try:
            return solve(rate, s, times, method=self.method, **self._settings(rate, s))[-1]
        except AssertionError as error:
            if not str(error).startswith(_SURRENDERS):
                raise
            return None

    def _settings(self, rate: Rate, s: Tensor) -> dict[str, Any]:
        if self.method in _FIXED:
            return {"options": {"grid_constructor": partial(_even_times, self.steps)}}
        rtol = self.rtol or (1e-8 if s.dtype == torch.float64 else 1e-5)
        atol = self.atol
        if atol is None:
            with torch.no_grad():
                size = s.flatten(1).abs().amax(1)
                drift = rate(s.new_zeros(()), s).flatten(1).abs().amax(1) * self.duration
                size = torch.where(size > 0, size, torch.where(drift > 0, drift, 1.0))
            atol = rtol * float(size.min())
        options = {"max_num_steps": self.steps, "norm": _worst_item}
        return {"rtol": rtol, "atol": atol, "options": options}


class _ContinuousLinearization(AutogradLinearization):
    """The continuous adjoint has no transpose, so tangents come from the steps themselves."""

    def __init__(self, flow: ODEFlow, s: Tensor) -> None:
        super().__init__(flow, s)
        self._flow = flow

    @cached_property
    def _direct(self) -> Linearization:
        return AutogradLinearization(partial(self._flow._flow, adjoint=False), self.x)

    def jvp(self, v: Tensor) -> Tensor:
        return self._direct.jvp(v)

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._direct.jvp_many(v)

    def vjp_many(self, w: Tensor) -> Tensor:
        return Linearization.vjp_many(self, w)


@cache
def _torchdiffeq() -> ModuleType:
    # It loads SciPy's integrators, which is slow, and makes tensors as it does so.
    with torch.device("cpu"), torch.inference_mode(False):
        import torchdiffeq
    return torchdiffeq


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


def _even_times(steps: int, rate: Rate, s: Tensor, ends: Tensor) -> Tensor:
    fractions = torch.linspace(0, 1, steps + 1, dtype=ends.dtype, device=ends.device)
    return ends[0].lerp(ends[-1], fractions)


def _worst_item(error: Tensor) -> Tensor:
    # Detached, so that gradients treat the step sizes as constants.
    return error.detach().flatten(1).square().mean(1).max().sqrt()


def _refuse_second_derivative(gradient: Tensor) -> None:
    if torch.is_grad_enabled():
        raise ValueError("ODEFlow with adjoint=True has no second derivative; use adjoint=False")
