"""Lorenz's 1996 model of a quantity carried round a circle of latitude."""

import math
from numbers import Real
from typing import Self

import torch
from torch import Tensor, nn

from torchsparse.core.batch import cast
from torchsparse.core.checks import as_constant, check_count, check_number, check_tensor
from torchsparse.core.errors import BlowUpError
from torchsparse.core.modules import store, variant
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.runge_kutta import rk4
from torchsparse.dynamics.stability import check_state, first_failure


class Lorenz96(nn.Module):
    """Advance ``(batch, size)`` states by ``steps`` fourth-order Runge-Kutta steps.

    ``dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + F``, with periodic indices.

    Args:
        size: The number of variables, at least 4. ``None`` accepts any.
        dt: The time step.
        steps: Steps per call.
        forcing: ``F``: a number, or a tensor or parameter that broadcasts against the states.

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
    ) -> None:
        super().__init__()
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

    def extra_repr(self) -> str:
        return f"dt={self.dt}, steps={self.steps}"

    def tendency(self, x: Tensor) -> Tensor:
        """``dx/dt``: the right-hand side for another integrator."""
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

    def select(self, index: Tensor, batch: int) -> Self:
        """The model for the items ``index`` of a batch."""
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
