"""Lorenz's 1996 model of a quantity carried round a circle of latitude."""

import math
from functools import reduce
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_constant, check_count, check_number, check_tensor
from torchsparse.core.derivatives.linearization import AutogradLinearization, Linearization
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.errors import BlowUpError
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast
from torchsparse.core.runtime.devices import Portable
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.levels import as_module
from torchsparse.dynamics.pointwise import Pointwise
from torchsparse.dynamics.runge_kutta import STAGES, rk4
from torchsparse.dynamics.stability import check_state, first_failure

# Up to this size, dense products of the stages' Jacobians beat the many small shifts.
_DENSE_STAGES = 128


class Lorenz96(Portable):
    """Advance ``(batch, size)`` states by ``steps`` fourth-order Runge-Kutta steps.

    ``dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + F + closure(x)_i``, with periodic indices.

    Args:
        size: The number of variables, at least 4. ``None`` accepts any.
        dt: The time step.
        steps: Steps per call.
        forcing: ``F``: a number, or a tensor or parameter that broadcasts against the states.
        closure: What the unresolved scales add to the tendency: any module that keeps the shape
            of the states, such as :class:`Pointwise`.

    Raises:
        BlowUpError: If the steps are unstable. It names a ``dt`` that is not.

    Example:
        >>> rest = torch.full((1, 40), 8.0)
        >>> torch.equal(Lorenz96(40, dt=0.05, steps=4)(rest), rest)
        True
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        dt: float = 0.05,
        steps: int = 1,
        forcing: float | Tensor = 8.0,
        closure: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.closure = None if closure is None else as_module("closure", closure)
        self.input_shape = None if size is None else (check_count("size", size, 4),)
        self.dt = check_number("dt", dt)
        self.steps = check_count("steps", steps)
        self.forcing: float | Tensor
        if isinstance(forcing, Real):
            if not math.isfinite(forcing):
                raise ValueError(f"forcing must be finite, found {forcing}")
            self.forcing = float(forcing)
        else:
            store(self, "forcing", as_constant("forcing", forcing))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "closure"):  # pickled by release 0.1
            self.closure = None

    def extra_repr(self) -> str:
        return f"dt={self.dt}, steps={self.steps}"

    def tendency(self, x: Tensor) -> Tensor:
        """``dx/dt``: the right-hand side for another integrator."""
        if self.closure is None:
            return self._resolved(x)
        added = self.closure(x)
        if added.shape != x.shape:
            raise ValueError(
                f"closure must keep the shape {tuple(x.shape)}, and returns {tuple(added.shape)}"
            )
        return self._resolved(x) + added

    @property
    def _is_local(self) -> bool:
        """Whether the closure, if any, is the same function of each variable of each item."""
        return self.closure is None or is_plain(self.closure, Pointwise)

    def _resolved(self, x: Tensor) -> Tensor:
        forcing = cast(self.forcing, x) if isinstance(self.forcing, Tensor) else self.forcing
        return (forcing - x).addcmul(x.roll(-1, -1) - x.roll(2, -1), x.roll(1, -1))

    def forward(self, x: Tensor) -> Tensor:
        """The state a time ``steps * dt`` later."""
        check_state("x", x, self.input_shape)
        if x.ndim != 2 or x.shape[1] < 4:
            raise ValueError(f"x must have shape (batch, 4 or more), found {tuple(x.shape)}")
        state = x
        for _ in range(self.steps):
            state = rk4(self.tendency, state, self.dt)
        item = None if on_trial() else first_failure(self._bounded(x, state))
        if item is not None:
            raise self._blow_up(x.detach(), item)
        return state

    def linearize(self, x: Tensor) -> Linearization:
        """The value at ``x`` with the hand-derived tangent and adjoint; it carries no graph."""
        if type(self).tendency is not Lorenz96.tendency or not (self._is_local and on_trial()):
            return AutogradLinearization(self, x)  # other equations, or a blow-up to explain
        check_state("x", x, self.input_shape)
        return _Tangent(self, x)

    def select(self, index: Tensor, batch: int) -> Self:
        """The model for the items ``index`` of a batch."""
        if not self._is_local:
            raise NotImplementedError
        forcing = self.forcing
        if isinstance(forcing, Tensor) and forcing.ndim == 2 and len(forcing) > 1:
            return variant(self, forcing=forcing[index.to(forcing.device)])
        return self

    def _radius(self, x: Tensor) -> Tensor:
        """A norm that the flow from ``x`` never exceeds, since ``d|x|/dt ≤ |F| - |x|``."""
        forcing = self.tendency(torch.zeros_like(x))
        return torch.maximum(x.norm(dim=1), forcing.norm(dim=1)).detach()

    def _bounded(self, before: Tensor, after: Tensor) -> Tensor:
        return after.detach().norm(dim=1) / self._radius(before).clamp_min(1) <= 2

    def _blow_up(self, x: Tensor, item: int) -> BlowUpError:
        check_tensor("x", x[item])
        state, step = x, 0
        while step < self.steps and self._bounded(x, state)[item]:
            state, step = rk4(self.tendency, state, self.dt), step + 1
        # The Jacobian's eigenvalues are below 1 + 2 |x|, and RK4 is stable up to about 2.6.
        split = max(2, math.ceil(min(self.dt * (1 + float(self._radius(x)[item])), 1e300)))
        return BlowUpError(
            f"Lorenz96 blew up at step {step} of {self.steps} in item {item}; "
            f"use dt={self.dt / split:.6g} with steps={self.steps * split}"
        )


class _Tangent(Linearization):
    """Runge-Kutta steps with the Jacobians of the tendency at the recorded stages."""

    def __init__(self, model: Lorenz96, x: Tensor) -> None:
        stages, slopes, state = [], [], x.detach()

        def recorded(stage: Tensor) -> Tensor:
            stages.append(stage)
            if not isinstance(model.closure, Pointwise):
                return model.tendency(stage)
            added = model.closure.linearize(stage)
            slopes.append(added.diagonal)
            return model._resolved(stage) + added.value

        for _ in range(model.steps):
            state = rk4(recorded, state, model.dt)
        super().__init__(x, state)
        states = torch.stack(stages)[:, :, None]
        # Row i of a Jacobian has `speed` at i + 1, its negative at i - 2, and `shear` at i - 1.
        self._speed, self._shear = states.roll(1, -1), states.roll(-1, -1) - states.roll(2, -1)
        # Its diagonal is minus one, plus the closure's slope.
        self._own = torch.stack(slopes)[:, :, None] - 1 if slopes else None
        self._dt, self._steps = model.dt, model.steps

    def _with_diagonal(self, rate: Tensor, stage: int, d: Tensor) -> Tensor:
        return rate - d if self._own is None else rate.addcmul(self._own[stage], d)

    def jvp_many(self, v: Tensor) -> Tensor:
        stages = iter(range(len(self._speed)))

        def rate(d: Tensor) -> Tensor:
            stage = next(stages)
            sheared = self._with_diagonal(self._shear[stage] * d.roll(1, -1), stage, d)
            return sheared.addcmul_(self._speed[stage], d.roll(-1, -1) - d.roll(2, -1))

        for _ in range(self._steps):
            v = rk4(rate, v, self._dt)
        return v

    def vjp_many(self, w: Tensor) -> Tensor:
        stages = reversed(range(len(self._speed)))

        def rate(d: Tensor) -> Tensor:
            stage = next(stages)
            carried = self._speed[stage] * d
            sheared = self._with_diagonal((self._shear[stage] * d).roll(-1, -1), stage, d)
            return sheared + carried.roll(1, -1) - carried.roll(-2, -1)

        for _ in range(self._steps):
            w = rk4(rate, w, self._dt)
        return w

    def jvp(self, v: Tensor) -> Tensor:
        return self.jvp_many(v[:, None])[:, 0]

    def vjp(self, w: Tensor) -> Tensor:
        return self.vjp_many(w[:, None])[:, 0]

    def matrix(self) -> Tensor:
        batch, size = self.x.shape
        if size > _DENSE_STAGES:
            return super().matrix()
        # The matrices of all steps come from one Runge-Kutta step on the identity.
        rows, shape = torch.arange(size, device=self.x.device), (self._steps, STAGES, batch, size)
        own = torch.full_like(self._speed, -1) if self._own is None else self._own
        entries = torch.stack([self._speed, -self._speed, self._shear, own], -1).view(*shape, -1)
        columns = torch.stack([rows + 1, rows - 2, rows - 1, rows], 1) % size
        identity = torch.eye(size, dtype=self.x.dtype, device=self.x.device)
        stages, start = iter(entries.unbind(1)), identity.expand(self._steps, batch, -1, -1)

        def rate(tangent: Tensor) -> Tensor:
            bands = next(stages)
            jacobian = bands.new_zeros(start.shape).scatter_add_(3, columns.expand_as(bands), bands)
            return jacobian @ tangent

        return reduce(torch.matmul, rk4(rate, start, self._dt).flip(0))
