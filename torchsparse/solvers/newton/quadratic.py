"""The Gauss-Newton model of the misfit at a point, by products with the Jacobian."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.checks import check_memory
from torchsparse.core.derivatives.linearization import Linearization, Operator
from torchsparse.core.numerics.batch import (
    as_real,
    both_parts,
    dot,
    energy,
    from_real,
    per_item,
    ratio,
    real_size,
    standard_normal,
    total,
)
from torchsparse.core.numerics.linalg import conjugate_gradient, inverse_root
from torchsparse.core.problem import Problem
from torchsparse.solvers.scaling import column_energy, root

# Beyond a Jacobian of this size, products with it cost less than forming and factorising it.
EXPLICIT_ENTRIES = 2**19
# A Jacobian this narrow takes about as many products as one run of conjugate gradients.
_NARROW = 32
# Conjugate-gradient steps that add a Hessian correction to an exact inverse.
_CORRECTION_STEPS = 8
#: ``√C`` of a plain sum of squares.
ROOT_OF_TWO = 2**0.5


def is_small(outputs: int, inputs: int) -> bool:
    """Whether one item's Jacobian is worth forming. The batch size has no say in this."""
    return outputs * inputs <= EXPLICIT_ENTRIES or min(outputs, inputs) <= _NARROW


def _white(like: Tensor, generator: torch.Generator) -> Tensor:
    """Noise with unit variance in each real coordinate."""
    return from_real(standard_normal(as_real(like), generator), like)


class Model:
    """``f(x + d) ≈ misfit + <gradient, d> + <d, H d> / 2`` with ``H = Dhᵀ C Dh``, matrix-free.

    ``C`` is the curvature of the loss. Vectors are shaped and typed as ``x``.
    """

    #: Whether ``inverse`` and ``diagonal`` are exact.
    direct = False
    #: The least damping, in units of the diagonal, that ``inverse`` can still tell from zero.
    least_damping = 1e-11
    #: The residual at which conjugate gradients may end early; None makes a fixed count.
    cg_tol: float | None = None
    #: An approximation of ``H⁻¹`` that replaces the diagonal one.
    preconditioner: Operator | None = None
    #: Whether ``C`` is 2 in every row, so that none has to be masked or weighted.
    _uniform = False
    #: The exact Hessians of smooth penalties, which are part of ``H``.
    hessians: Sequence[Linearization] = ()

    def __init__(self, problem: Problem, x: Tensor, cg_iter: int = 20) -> None:
        self.x = x
        self._cg_iter = cg_iter
        self.local = problem.linearize(x)
        self.prediction = self.local.value
        self.misfit = problem.cost(self.prediction)
        self._slope = problem.slope(self.prediction)
        self._curvature = problem.curvature(self.prediction)
        self._uniform = problem.data_weights is None and problem.squares
        blocks = getattr(self.local, "blocks", ())
        self.hessians = [block.hessian for block in blocks if block.hessian is not None]

    @cached_property
    def gradient(self) -> Tensor:
        return self.local.vjp(self._slope)

    @cached_property
    def _weights(self) -> Tensor:
        """``√C``."""
        return root(self._curvature)

    def data_energy(self) -> Tensor:
        """``<h(x), C h(x)>``, the scale of the rounding errors in the prediction."""
        if self._uniform:
            return dot(self.prediction, self.prediction).mul(2.0)
        return total(self._observed(energy(self.prediction)) * self._curvature)

    def _observed(self, values: Tensor) -> Tensor:
        return values if self._uniform else values.where(self._curvature > 0, 0.0)

    def pull(self, w: Tensor) -> Tensor:
        """``Dhᵀ C w``, for ``w`` shaped as the prediction."""
        return self.local.vjp(self._curvature * self._observed(w))

    def apply(self, d: Tensor) -> Tensor:
        """``H d``."""
        image = self.local.vjp(self._curvature * self.local.jvp(d))
        return sum((hessian.vjp(d) for hessian in self.hessians), image)

    def apply_many(self, d: Tensor) -> Tensor:
        """``H d`` for ``(batch, k, *shape)`` directions."""
        images = self.local.vjp_many(self._curvature[:, None] * self.local.jvp_many(d))
        return sum((hessian.vjp_many(d) for hessian in self.hessians), images)

    def curvature_along(self, d: Tensor) -> Tensor:
        """``<d, H d>``."""
        fit = total(self._curvature * energy(self.local.jvp(d)))
        return sum((dot(d, hessian.vjp(d)) for hessian in self.hessians), fit)

    def newton_step(self, damping: Tensor, metric: Tensor, free: Tensor | None = None) -> Tensor:
        """``-(H + damping · metric)⁻¹ gradient``, on the entries ``free``."""
        return self.solve(-self.gradient, per_item(damping, metric) * metric, free, metric, None)

    def solve(
        self,
        b: Tensor,
        shift: Tensor,
        free: Tensor | None,
        diagonal: Tensor,
        correction: Operator | None,
    ) -> Tensor:
        """Solve ``(H + shift - correction) d = b`` on the entries ``free``, with zero elsewhere.

        An item whose factorisation fails gets NaN.
        """
        inverse = self.inverse(shift, free, diagonal)
        if correction is None and self.direct:
            return inverse(b)

        def system(d: Tensor) -> Tensor:
            image = self.apply(d) + shift * d
            return image if correction is None else image - correction(d)

        return self._iterate(system, b if free is None else b * free, inverse)

    def _iterate(self, system: Operator, b: Tensor, inverse: Operator) -> Tensor:
        return conjugate_gradient(
            system,
            b,
            iterations=_CORRECTION_STEPS if self.direct else self._cg_iter,
            precondition=inverse,
            tol=self.cg_tol or 0.0,
            early_exit=self.cg_tol is not None,
        )

    def inverse(self, shift: Tensor, free: Tensor | None, diagonal: Tensor) -> Operator:
        """The inverse of ``H + shift`` on the entries ``free``, or an approximation."""
        on = 1.0 if free is None else free
        if (given := self.preconditioner) is not None:
            return lambda b: given(b * on) * on
        return (on / (self._unshared(shift, diagonal * on) * diagonal + shift)).mul

    def variance(self, shift: Tensor, free: Tensor) -> Tensor | None:
        """That inverse's diagonal, summed over the parts of a complex entry, if it is known."""
        return None

    def draw(self, count: int, generator: torch.Generator, shift: Tensor, free: Tensor) -> Tensor:
        """``(count, batch, *shape)`` Gaussian draws with that inverse as their covariance.

        Each solves the system for a right-hand side whose covariance is ``H + shift``. An item
        whose residual stays above a thousand times ``cg_tol`` gets NaN.
        """
        diagonal, draws = self.diagonal() + shift, []
        diagonal = diagonal.where(diagonal > 0, 1.0)
        inverse, scale = self.inverse(shift, free, diagonal), diagonal.rsqrt() * free
        for _ in range(count):
            if self.hessians:  # which have no square root to perturb the right-hand side with
                whitened = lambda v: scale * (self.apply(scale * v) + shift * scale * v)  # noqa: E731
                noise = _white(self.x, generator) * free
                draws.append(scale * inverse_root(whitened, noise, self._cg_iter))
                continue
            b = self.local.vjp(self._weights * _white(self._slope, generator))
            b = (b + root(shift) * _white(self.x, generator)) * free
            d = self._iterate(lambda v: self.apply(v) + shift * v, b, inverse)
            left = b - (self.apply(d) + shift * d) * free
            allowed = min(0.1, 1e3 * (self.cg_tol or 1)) ** 2 * dot(b, inverse(b))
            draws.append(d.masked_fill(per_item(dot(left, inverse(left)) > allowed, d), torch.nan))
        return torch.stack(draws)

    def _unshared(self, shift: Tensor, diagonal: Tensor) -> Tensor:
        """The share ``τ`` of a column's curvature that the other columns cannot absorb.

        With more unknowns than data, the plain diagonal overstates how firmly an entry is held,
        and CG crawls. For ``m`` rows in general position, ``1 / (τ diagonal + shift)`` is the
        diagonal of the inverse when ``Σ τ diagonal / (τ diagonal + shift) = m (1 - τ)``.
        """
        rows = total(self._curvature > 0) * (1 + self._slope.is_complex())
        rows = rows + len(self.hessians) * real_size(self.x)
        relative = ratio(diagonal, shift).detach().flatten(1)
        share = torch.full_like(relative[:, :1], 2.0**-16)
        for bits in (8, 4, 2, 1, 0.5):  # bisection on the exponent
            held = share * relative
            used = total(held / (1 + held)) * (1 + self.x.is_complex())
            share = torch.where(
                used[:, None] > rows[:, None] * (1 - share), share / 2**bits, share * 2**bits
            )
        return per_item(share, diagonal)

    def diagonal(self) -> Tensor:
        """The diagonal of ``H``: exact if that is affordable, and estimated otherwise."""
        found = self.local.column_energy(self._curvature)
        if found is None and is_small(real_size(self._slope), real_size(self.x)):
            found = self._per_entry(self._weighted_jacobian().square().sum(1))
        return self.estimated_diagonal(found)

    def estimated_diagonal(self, fit: Tensor | None = None) -> Tensor:
        """The same without forming the Jacobian, given the share of the ``fit`` if it is known."""
        found = column_energy(self.local, self._curvature) if fit is None else fit
        # The norm of a Hessian's column bounds its diagonal entry, and is near it.
        return sum((root(column_energy(h, torch.ones_like(found))) for h in self.hessians), found)

    def _weighted_jacobian(self) -> Tensor:
        size = self.x.shape[0] * real_size(self._slope) * real_size(self.x)
        remedy = "solve fewer items at a time, or use FISTA or GaussNewton(explicit=False)"
        check_memory("forming the Jacobians", 32 * size, remedy, self.x.device)
        if self._uniform:
            return self.local.matrix().mul(ROOT_OF_TWO)
        roots = as_real(both_parts(self._weights, self._slope))
        return roots[..., None] * self.local.matrix()

    def _per_entry(self, real_coordinates: Tensor) -> Tensor:
        if self.x.is_complex():
            real_coordinates = real_coordinates.unflatten(1, (-1, 2)).mean(2)
        return real_coordinates if self.x.ndim == 2 else real_coordinates.view(self.x.shape)
