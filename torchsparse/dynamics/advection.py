"""The SQG tendency on the kept modes, with its hand-derived tangent and adjoint.

With ``J(f, g) = f_x g_y - f_y g_x`` and ``ψ = A b``, the tendency is ``J(b, ψ)``. Its derivatives
need only the four *slopes* ``ψ_x, ψ_y, b_x, b_y`` of the point they are taken at.
"""

from collections.abc import Sequence

from torch import Tensor

from torchsparse.dynamics.spectral import Basis

Slopes = Sequence[Tensor]


def _bracket(f_x: Tensor, f_y: Tensor, g_x: Tensor, g_y: Tensor) -> Tensor:
    return (f_x * g_y).addcmul(f_y, g_x, value=-1)


def tendency(basis: Basis, slopes: Slopes) -> Tensor:
    """``-u·∇b = J(b, ψ)``."""
    psi_x, psi_y, b_x, b_y = slopes
    return basis.project(_bracket(b_x, b_y, psi_x, psi_y))


def tangent(basis: Basis, slopes: Slopes, v: Tensor) -> Tensor:
    """``J(v, ψ) + J(b, A v)``: five transforms."""
    psi_x, psi_y, b_x, b_y = slopes
    phi_x, phi_y, v_x, v_y = basis.slopes(v)
    carried = _bracket(v_x, v_y, psi_x, psi_y)
    return basis.project(carried.addcmul(phi_y, b_x).addcmul(phi_x, b_y, value=-1))


def adjoint(basis: Basis, slopes: Slopes, w: Tensor) -> Tensor:
    """``J(ψ, w) + A J(w, b)``, since ``∫ f J(g, h)`` is cyclic: four transforms."""
    psi_x, psi_y, b_x, b_y = slopes
    w_x, w_y = basis.gradient(w)
    carried = basis.project(_bracket(psi_x, psi_y, w_x, w_y))
    return carried.addcmul(basis.project(_bracket(w_x, w_y, b_x, b_y)), basis.inversion)
