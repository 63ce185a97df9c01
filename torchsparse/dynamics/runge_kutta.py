"""The classical fourth-order Runge-Kutta step, which is also its own adjoint scheme."""

from collections.abc import Callable

from torch import Tensor

STAGES = 4


def rk4(
    rate: Callable[[Tensor], Tensor], state: Tensor, dt: float, decay: Tensor | None = None
) -> Tensor:
    """One step of ``ds/dt = rate(s) - D s``, where ``decay = exp(-D dt / 2)`` is diagonal.

    The decay enters as an integrating factor, so it never limits ``dt``. Calling this with the
    four Jacobians of ``rate`` gives the tangent of the step. The tableau is symmetric, so their
    transposes, last stage first, give its exact adjoint.
    """
    k = rate(state)
    if decay is not None:
        state, k = state * decay, k * decay
    total = state.add(k, alpha=dt / 6)
    for _ in range(2):
        k = rate(state.add(k, alpha=dt / 2))
        total.add_(k, alpha=dt / 3)
    last = state.add(k, alpha=dt)
    if decay is not None:
        last, total = last * decay, total * decay
    return total.add_(rate(last), alpha=dt / 6)
