"""The SQG tendency on the kept modes, with its hand-derived tangent and adjoint.

With ``J(f, g) = f_x g_y - f_y g_x`` and ``ψ = A b``, the tendency is ``J(b, ψ)``. Its derivatives
need only the four partial derivatives ``ψ_x, b_x, ψ_y, b_y`` of the point they are taken at.
"""

from torch import Tensor

from torchsparse.dynamics.sqg.spectral import Basis, Partials


class Advection:
    """The three products for one run.

    Args:
        basis: The transforms.
        in_place: Overwrite grid values that are no longer needed, which keeps the work in cache.
            Autograd and vmap do not allow that.
    """

    def __init__(self, basis: Basis, in_place: bool) -> None:
        self.basis, self._project = basis, basis.project
        self._times = Tensor.mul_ if in_place else Tensor.mul
        self._plus = Tensor.addcmul_ if in_place else Tensor.addcmul

    def tendency(self, spectrum: Tensor) -> Tensor:
        """``-u·∇b = J(b, ψ)``: five transforms."""
        return self.tendency_at(self.basis.partials(spectrum), keep=False)

    def tendency_at(self, partials: Partials, *, keep: bool) -> Tensor:
        """The tendency from its partials, which may be overwritten unless ``keep`` is set."""
        psi_x, b_x, psi_y, b_y = _unstacked(partials)
        product = psi_y * b_x if keep else self._times(psi_y, b_x)
        return self._project(self._plus(product, b_y, psi_x, value=-1))

    def tangent(self, partials: Partials, v: Tensor) -> Tensor:
        """``J(v, ψ) + J(b, A v)``: five transforms."""
        psi_x, b_x, psi_y, b_y = _unstacked(partials)
        phi_x, v_x, phi_y, v_y = _unstacked(self.basis.partials(v))
        advected = self._plus(self._times(v_x, psi_y), v_y, psi_x, value=-1)
        return self._project(self._plus(self._plus(advected, b_x, phi_y), b_y, phi_x, value=-1))

    def adjoint(self, partials: Partials, w: Tensor) -> Tensor:
        """``J(ψ, w) - A J(b, w)``, since ``∫ f J(g, h)`` is cyclic: four transforms."""
        w_x, w_y = self.basis.gradient(w)
        if len(partials) == 1:
            both_x, both_y = partials[0].chunk(2)
            with_psi, with_b = self._project(
                self._plus(both_x * w_y, both_y, w_x, value=-1)
            ).unbind()
        else:
            psi_x, b_x, psi_y, b_y = partials
            with_psi = self._project(self._plus(psi_x * w_y, psi_y, w_x, value=-1))
            with_b = self._project(self._plus(self._times(w_y, b_x), b_y, w_x, value=-1))
        return self._plus(with_psi, with_b, self.basis.inversion, value=-1)


def _unstacked(partials: Partials) -> Partials:
    return partials[0].unbind() if len(partials) == 1 else partials
