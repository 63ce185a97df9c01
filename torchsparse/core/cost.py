"""One view of a sum of squares, a loss or a penalty: a function ``h(r)`` and what it offers."""

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.loss import LeastSquares, Loss
from torchsparse.core.numerics.batch import cast, dot, energy, ratio, total
from torchsparse.core.penalty import Bounds, Penalty, clip


class Cost:
    """``h(r) = ||r||²``, and the base of the other costs. Values are ``(batch,)``."""

    #: Whether ``slope`` is affine in ``r``.
    quadratic = True
    convex = True
    #: Whether a splitting method should use ``prox``, since the slope or the curvature jumps.
    has_prox = False
    #: Whether ``load`` and ``lagrangian`` are known at every multiplier.
    has_dual = True
    #: A value that it cannot lie below.
    least = 0.0

    def value(self, r: Tensor) -> Tensor:
        """``h(r)``."""
        return total(energy(r))

    def slope(self, r: Tensor) -> Tensor:
        """The gradient of a smooth ``h``."""
        return 2 * r

    def curvature(self, r: Tensor) -> Tensor:
        """A real, nonnegative stand-in for its second derivative in each entry."""
        return torch.full_like(r.real, 2.0)

    def bends(self, r: Tensor) -> Tensor:
        """``curvature``, with none where ``h`` is straight and its slope is extreme."""
        return self.curvature(r)

    def stiffness(self, r: Tensor) -> Tensor:
        """A typical curvature, which does not depend on the values of ``r`` and broadcasts."""
        return r.real.new_full((1,) * r.ndim, 2.0)

    def prox(self, r: Tensor, step: Tensor) -> Tensor:
        """``argmin_z ||z - r||² / (2 step) + h(z)``."""
        raise NotImplementedError

    def movable(self, r: Tensor) -> Tensor | None:
        """Where a multiplier may change either way, given a shrinkage; None for everywhere."""
        return None

    def load(self, r: Tensor, p: Tensor) -> Tensor:
        """The factor by which ``p`` must shrink for ``h*(p)`` to be finite, if that exceeds one."""
        return r.real.new_zeros(len(r))

    def lagrangian(self, r: Tensor, p: Tensor) -> Tensor:
        """``<p, r> - h*(p)``, which is at most ``h(r)``, for a ``p`` whose load is at most one."""
        return dot(p, r - p / 4)


SQUARES = Cost()


class Fit(Cost):
    """``Σ weights · loss(r, y)``. ``y`` holds no NaN, and broadcasts against ``r``."""

    def __init__(self, loss: Loss, y: Tensor, weights: Tensor | None) -> None:
        self.loss, self.weights = loss, weights
        self.y = y.where(weights > 0, torch.nan) if loss._skips_nan and weights is not None else y
        self.quadratic = type(loss) is LeastSquares
        self.has_prox = not self.quadratic and offers(loss, "prox") and offers(loss, "slope_load")
        self.has_dual = self.quadratic or self.has_prox
        #: Whether ``lagrangian`` is known at the loss's own slopes, at least.
        self.convex = type(loss).conjugate is not Loss.conjugate
        self.least = 0.0 if self.has_dual else -torch.inf

    def data(self, r: Tensor) -> Tensor:
        """``y``, shaped as ``r``."""
        same = self.y.shape == r.shape and self.y.dtype == r.dtype
        return self.y if same else cast(self.y, r).expand(r.shape)

    def weighted(self, values: Tensor) -> Tensor:
        """Values shaped as ``r``, times the weights; zero where nothing is observed."""
        if self.weights is None:
            return values
        # Selecting, and not only multiplying, keeps an unobserved overflow out of the sum.
        return values.where(self.weights > 0, 0.0) * self.weights

    def _unweighted(self, p: Tensor) -> Tensor:
        return p if self.weights is None else p * ratio(torch.ones_like(p.real), self.weights)

    def value(self, r: Tensor) -> Tensor:
        return total(self.weighted(self.loss(r, self.data(r))))

    def slope(self, r: Tensor) -> Tensor:
        return self.weighted(self.loss.slope(r, self.data(r)))

    def curvature(self, r: Tensor) -> Tensor:
        return self.weighted(self.loss.curvature(r, self.data(r)))

    def bends(self, r: Tensor) -> Tensor:
        if not self.has_prox:
            return self.curvature(r)
        load = self.loss.slope_load(self.loss.slope(r, self.data(r)))  # type: ignore[operator]
        return self.curvature(r) * (load < 1 - 4 * torch.finfo(load.dtype).eps)

    def stiffness(self, r: Tensor) -> Tensor:
        typical = self.loss._stiffness(self.data(r))
        return typical if self.weights is None else typical * self.weights

    def prox(self, r: Tensor, step: Tensor) -> Tensor:
        step = step if self.weights is None else step * self.weights
        return self.loss.prox(r, self.data(r), step)  # type: ignore[operator]

    def movable(self, r: Tensor) -> Tensor | None:
        return None if self.weights is None else self.weights > 0

    def load(self, r: Tensor, p: Tensor) -> Tensor:
        if not self.has_prox:
            return super().load(r, p)
        return self.loss.slope_load(self._unweighted(p)).flatten(1).amax(1)  # type: ignore[operator]

    def lagrangian(self, r: Tensor, p: Tensor) -> Tensor:
        slope, y = self._unweighted(p), self.data(r)
        if self.loss.of_residual and self.has_dual:  # an offset in y then costs no digits
            r, y = r - y, torch.zeros_like(y)
        conjugate = self.loss.conjugate(slope, y)
        if conjugate is None:
            return r.real.new_full((len(r),), -torch.inf)
        return total(self.weighted((slope.conj() * r).real - conjugate))


class Prior(Cost):
    """A penalty within bounds. Its dual is known if it is ``Σ weight |r| + ridge |r|²``."""

    quadratic, has_prox = False, True
    #: Whether bounds that ``r`` does not touch take part in the dual.
    reaches = True

    def __init__(self, penalty: Penalty, bounds: Bounds | None = None) -> None:
        self.penalty, self.bounds, self.convex = penalty, bounds, penalty.convex
        self.has_dual = penalty._is_norm()

    def value(self, r: Tensor) -> Tensor:
        return self.penalty(r)

    def stiffness(self, r: Tensor) -> Tensor:
        return r.real.new_ones((1,) * r.ndim)

    def prox(self, r: Tensor, step: Tensor) -> Tensor:
        return self.penalty.prox(r, step, self.bounds)

    def factors(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The ``weight`` and the ``ridge``, which broadcast against ``r``."""
        return self.penalty._factors(r)

    def movable(self, r: Tensor) -> Tensor | None:
        weight, ridge = self.factors(r)
        boxed = self.bounds is not None and (self.bounds[1] - self.bounds[0]).isfinite()
        return (weight > 0) | (ridge > 0) | boxed

    def _borne(self, r: Tensor, p: Tensor) -> Tensor:
        """The part of ``p`` that the bounds bear: those that ``r`` touches, and then any."""
        if self.bounds is None:
            return p.new_zeros(())
        (low, high), weight = self.bounds, self.factors(r)[0]
        pull = p - r * ratio(weight, self.penalty.magnitude(r))
        borne = pull * torch.where(pull > 0, r >= high, r <= low)
        if not self.reaches:
            return borne
        # A bound that r does not touch can bear the excess too, at the price of its distance.
        excess = self._beyond(p - borne, weight)
        return borne + excess * torch.where(excess > 0, high, low).isfinite()

    def _beyond(self, p: Tensor, weight: Tensor) -> Tensor:
        size = self.penalty.magnitude(p)
        return p * ratio((size - weight).relu(), size)

    def excess(self, r: Tensor, p: Tensor) -> Tensor:
        """What must be taken from ``p`` for its load to be at most one."""
        weight, ridge = self.factors(r)
        return self._beyond(p - self._borne(r, p), weight) * (ridge == 0)

    def load(self, r: Tensor, p: Tensor) -> Tensor:
        weight, ridge = self.factors(r)
        size = self.penalty.magnitude(p if self.bounds is None else p - self._borne(r, p))
        loads = size / weight.where(ridge == 0, torch.inf)
        return loads.nan_to_num_(0.0).amax(tuple(range(1, r.ndim)))

    def lagrangian(self, r: Tensor, p: Tensor) -> Tensor:
        ridge = self.factors(r)[1]
        best = clip(p * ratio(torch.ones_like(ridge), 2 * ridge), self.bounds) * (ridge > 0)
        value = total((p.conj() * (r - best)).real + ridge * energy(best))
        if self.bounds is None:
            return value
        borne = self._borne(r, p) * (ridge == 0)
        edge = torch.where(borne > 0, self.bounds[1], self.bounds[0])
        return value - dot(borne, edge.where(borne != 0, 0.0))


def cost_of(penalty: Penalty, bounds: Bounds | None = None) -> Prior:
    """The view of a penalty within bounds."""
    return getattr(penalty, "_cost", Prior)(penalty, bounds)
