"""The SQG tendency on the kept modes, with its hand-derived tangent and adjoint.

With ``J(f, g) = f_x g_y - f_y g_x`` and ``ψ = A b``, the tendency is ``J(b, ψ)``. Its derivatives
need only the four *slopes* ``ψ_x, b_x, ψ_y, b_y`` of the point they are taken at.
"""

from collections.abc import Sequence

from torch import Tensor

from torchsparse.dynamics.modes import transformed
from torchsparse.dynamics.spectral import Basis, Slopes


def _apart(slopes: Slopes) -> Sequence[Tensor]:
    return slopes[0].unbind() if len(slopes) == 1 else slopes[0].unbind() + slopes[1].unbind()


def _bracket(f_x: Tensor, f_y: Tensor, g_x: Tensor, g_y: Tensor) -> Tensor:
    product = f_x * g_y
    if transformed():  # vmap has no rule for the form that works in place
        return product.addcmul(f_y, g_x, value=-1)
    return product.addcmul_(f_y, g_x, value=-1)


def tendency(basis: Basis, slopes: Slopes) -> Tensor:
    """``-u·∇b = J(b, ψ)``: five transforms with those of the slopes."""
    psi_x, b_x, psi_y, b_y = _apart(slopes)
    return basis.project(_bracket(b_x, b_y, psi_x, psi_y))


def tangent(basis: Basis, slopes: Slopes, v: Tensor) -> Tensor:
    """``J(v, ψ) + J(b, A v)``: five transforms."""
    psi_x, b_x, psi_y, b_y = _apart(slopes)
    phi_x, v_x, phi_y, v_y = _apart(basis.slopes(v))
    carried = _bracket(v_x, v_y, psi_x, psi_y)
    return basis.project(carried.addcmul(b_x, phi_y).addcmul(b_y, phi_x, value=-1))


def adjoint(basis: Basis, slopes: Slopes, w: Tensor) -> Tensor:
    """``J(ψ, w) - A J(b, w)``, since ``∫ f J(g, h)`` is cyclic: four transforms."""
    both_x, both_y = slopes[0].chunk(2) if len(slopes) == 1 else slopes
    with_psi, with_b = basis.project(_bracket(both_x, both_y, *basis.gradient(w).unbind())).unbind()
    return with_psi.addcmul(with_b, basis.inversion, value=-1)
