"""The classical fourth-order Runge-Kutta step, which is also its own adjoint scheme."""

from collections.abc import Callable

import torch
from torch import Tensor

STAGES = 4


def rk4(
    rate: Callable[[Tensor], Tensor],
    state: Tensor,
    dt: float,
    decay: Tensor | None = None,
    *,
    in_place: bool = False,
) -> Tensor:
    """One step of ``ds/dt = rate(s) - D s``, where ``decay = exp(-D dt / 2)`` is diagonal.

    The decay enters as an integrating factor, so it never limits ``dt``. Calling this with the
    four Jacobians of ``rate`` gives the tangent of the step. The tableau is symmetric, so their
    transposes, last stage first, give its exact adjoint. With ``in_place``, each stage overwrites
    the rate before it, which autograd does not allow.
    """

    def stage(k: Tensor, time: float) -> Tensor:
        return torch.add(state, k, alpha=time, out=k) if in_place else state.add(k, alpha=time)

    k = rate(state)
    if decay is not None:
        state, k = state * decay, k * decay
    total = state.add(k, alpha=dt / 6)
    for _ in range(2):
        k = rate(stage(k, dt / 2))
        total.add_(k, alpha=dt / 3)
    last = stage(k, dt)
    if decay is not None:
        last, total = last * decay, total * decay
    return total.add_(rate(last), alpha=dt / 6)
