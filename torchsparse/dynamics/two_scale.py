"""Lorenz's 1996 model with fast variables, the usual test of a learned closure."""

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number, check_tensor
from torchsparse.core.errors import BlowUpError
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.lorenz96 import Lorenz96
from torchsparse.dynamics.runge_kutta import rk4
from torchsparse.dynamics.stability import check_state, first_failure


class TwoScaleLorenz96(nn.Module):
    """Advance ``(batch, size + size * fast)`` states, the slow ``X`` and then the fast ``Y``.

    ``dX_k/dt = (X_{k+1} - X_{k-2}) X_{k-1} - X_k + F - (h c / b) Σ_{j in k} Y_j``

    ``dY_j/dt = c b (Y_{j-1} - Y_{j+2}) Y_{j+1} - c Y_j + (h c / b) X_{k(j)}``

    Each kind forms one ring. The defaults are Lorenz's.

    Args:
        size: The number of slow variables, at least 4.
        fast: The number of fast variables for each.
        dt: The step of the fourth-order Runge-Kutta scheme.
        steps: Steps per call.
        forcing: ``F``.
        coupling: ``h``.
        time_ratio: ``c``, by which the fast variables are faster.
        amplitude_ratio: ``b``, by which they are smaller.

    Example:
        >>> TwoScaleLorenz96(4, 2).subgrid(torch.ones(1, 12))
        tensor([[-2., -2., -2., -2.]])
    """

    def __init__(
        self,
        size: int = 36,
        fast: int = 10,
        *,
        dt: float = 0.005,
        steps: int = 1,
        forcing: float = 10.0,
        coupling: float = 1.0,
        time_ratio: float = 10.0,
        amplitude_ratio: float = 10.0,
    ) -> None:
        super().__init__()
        self.size, self.fast = check_count("size", size, 4), check_count("fast", fast)
        self.dt, self.steps = check_number("dt", dt), check_count("steps", steps)
        self.forcing = check_number("forcing", forcing, allow_zero=True)
        self.coupling = check_number("coupling", coupling, allow_zero=True)
        self.time_ratio = check_number("time_ratio", time_ratio)
        self.amplitude_ratio = check_number("amplitude_ratio", amplitude_ratio)
        self.input_shape = (self.size * (1 + self.fast),)
        self._slow = Lorenz96(size, forcing=self.forcing)
        self._exchange = self.coupling * self.time_ratio / self.amplitude_ratio

    def subgrid(self, x: Tensor) -> Tensor:
        """The fast variables' part of ``dX/dt``, ``(batch, size)``: what a closure stands for."""
        return -self._exchange * x[..., self.size :].unflatten(-1, (self.size, -1)).sum(-1)

    def tendency(self, x: Tensor) -> Tensor:
        """``dx/dt``: the right-hand side for another integrator."""
        slow, fast = x[..., : self.size], x[..., self.size :]
        carried = (fast.roll(1, -1) - fast.roll(-2, -1)) * fast.roll(-1, -1)
        own = self.time_ratio * (self.amplitude_ratio * carried - fast)
        driven = own.unflatten(-1, (self.size, -1)).add(slow[..., None], alpha=self._exchange)
        return torch.cat([self._slow.tendency(slow) + self.subgrid(x), driven.flatten(-2)], -1)

    def forward(self, x: Tensor) -> Tensor:
        """The state a time ``steps * dt`` later."""
        check_state("x", x, self.input_shape)
        state = x
        for _ in range(self.steps):
            state = rk4(self.tendency, state, self.dt)
        item = None if on_trial() else first_failure(state.isfinite().all(1))
        if item is not None:
            check_tensor("x", x[item])
            raise BlowUpError(f"TwoScaleLorenz96 blew up in item {item}; use a smaller dt")
        return state
