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

    def damp(s: Tensor) -> Tensor:
        return s if decay is None else s * decay

    k = damp(rate(state))
    middle = damp(state)
    total = middle.add(k, alpha=dt / 6)
    k = rate(middle.add(k, alpha=dt / 2))
    total = total.add(k, alpha=dt / 3)
    k = rate(middle.add(k, alpha=dt / 2))
    total = total.add(k, alpha=dt / 3)
    k = rate(damp(middle.add(k, alpha=dt)))
    return damp(total).add(k, alpha=dt / 6)
