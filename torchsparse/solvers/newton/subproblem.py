"""Minimises a Gauss-Newton model plus the penalty: smoothed at first, and exactly in the end."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, dot, energy, per_item, ratio, total
from torchsparse.core.penalty import Bounds, Penalty, clip
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.newton.step_control import not_finite

# The shares of a Newton step on the model that are tried.
_FRACTIONS = (1.0, 0.3, 0.03)
_SOFTENING = 30.0
# More passes on a smoothed penalty would commit to a support before the model is accurate.
_SMOOTHED_PASSES = 2


@dataclass(frozen=True)
class Surrogate:
    """``factor · penalty``, with ``|x|`` smoothed to ``sqrt(|x|² + smoothing²)``, within bounds.

    The penalty is also read ``_SOFTENING · smoothing`` further from zero, where a concave one is
    closer to a straight line: this keeps early iterates from settling on the wrong atoms.
    Items with zero smoothing and unit factor meet the penalty itself.
    """

    penalty: Penalty
    bounds: Bounds | None
    smoothing: Tensor | float = 0.0
    factor: Tensor | float = 1.0

    @cached_property
    def _offset(self) -> Tensor | float:
        return _SOFTENING * self.smoothing

    def size(self, x: Tensor) -> Tensor:
        """The smoothed magnitude."""
        size = self.penalty.magnitude(x)
        if not isinstance(self.smoothing, Tensor):
            return size
        smoothed = self.smoothing > 0
        return torch.hypot(size, self.smoothing.where(smoothed, 1.0)).where(smoothed, size)

    def _point(self, size: Tensor) -> Tensor:
        """A point with this magnitude, which the members of a group share alike."""
        size = size + self._offset
        if self.penalty.separable:
            return size
        return size / self.penalty.pool(torch.ones_like(size)).sqrt()

    def elementwise(self, x: Tensor) -> Tensor:
        """Each entry's share of the value."""
        return self.factor * self.penalty.elementwise(self._point(self.size(x)))

    def slope(self, size: Tensor) -> Tensor:
        """The derivative in the magnitude."""
        return self.factor * self.penalty.majorizer(self._point(size))

    def steepest(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The least subgradient of ``<gradient, ·> + surrogate``, and which entries may move."""
        size = self.size(x)
        slope = self.slope(size)
        pull = self.penalty.magnitude(gradient)
        at_zero = gradient * ratio((pull - slope).relu(), pull)
        least = torch.where(size > 0, gradient + ratio(slope, size) * x, at_zero)
        free = (size > 0) | (pull > slope) | (slope == 0)
        if self.bounds is not None:
            low, high = self.bounds
            free = free & ~((x <= low) & (least > 0) | (x >= high) & (least < 0))
        return least * free, free


class Direction(NamedTuple):
    """Where the damped model leads, the decrease it predicts, and whose linear solve failed."""

    target: Tensor
    predicted: Tensor
    failed: Tensor


def finite_step(d: Tensor) -> tuple[Tensor, Tensor]:
    """The step with zero for the items whose linear solve failed, and the mask of those."""
    failed = not_finite(total(d))
    return torch.where(per_item(failed, d), 0.0, d), failed


def minimise_model(
    model: Model,
    surrogate: Surrogate,
    diagonal: Tensor,
    shift: Tensor,
    passes: int,
    within: Tensor | None = None,
) -> Direction:
    """Lower ``model + <d, shift d> / 2 + surrogate``.

    Each pass solves one linear system. While smoothed, it is a pass of reweighted least squares.
    Afterwards it is a projected Newton step within the present signs.
    """
    x = z = model.x
    cost = surrogate.elementwise(x)
    noise = 4 * torch.finfo(x.dtype).eps * total(cost)

    def change(point: Tensor) -> Tensor:
        d = point - x
        quadratic = model.curvature_along(d) + total(shift * energy(d))
        return dot(model.gradient, d) + quadratic / 2 + total(surrogate.elementwise(point) - cost)

    reached = torch.zeros_like(model.misfit)
    failed = reached < 0
    for count in range(passes):
        gradient = model.gradient
        if count:
            gradient = gradient + model.apply(z - x) + shift * (z - x)
        direction, side = _newton(model, surrogate, z, gradient, diagonal, shift, within)
        direction, broken = finite_step(direction)
        failed = failed | broken
        if count >= _SMOOTHED_PASSES:
            direction = direction * (surrogate.smoothing == 0)
        start = z
        if count + 1 < passes:
            # An entry that the joint step pushes off zero on the wrong side is projected back,
            # which spoils the step of the columns that it resembles. Later passes leave it out.
            backwards = surrogate.penalty.pool((side.conj() * direction).real) < 0
            allowed = ~(backwards & (surrogate.penalty.magnitude(z) == 0))
            within = allowed if within is None else within & allowed
        for fraction in _FRACTIONS:
            point = start + fraction * direction
            crossed = surrogate.penalty.pool((side.conj() * point).real) < 0
            point = clip(point.masked_fill(crossed, 0), surrogate.bounds)
            value = change(point)
            # Within rounding, the full step is the best guess.
            better = value <= reached + (noise if fraction == 1 else -noise)
            z, reached = choose(better, point, z), choose(better, value, reached)
    return Direction(z, total(shift * energy(z - x)) / 2 - reached, failed)


def _newton(
    model: Model,
    surrogate: Surrogate,
    z: Tensor,
    gradient: Tensor,
    diagonal: Tensor,
    shift: Tensor,
    within: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """A descent direction at ``z``, and the side of zero that each entry must stay on (or 0)."""
    penalty = surrogate.penalty
    least, free = surrogate.steepest(z, gradient)
    if within is not None:
        free = free & within
    alone = -least / (diagonal + shift)  # each entry's step if the others stood still
    size = surrogate.size(z)
    side = torch.where(size > 0, z, alone)
    size = size.where(size > 0, penalty.magnitude(alone))
    slope = surrogate.slope(size)
    kinked = (surrogate.slope(torch.zeros_like(size)) > 0) & (surrogate.smoothing == 0)

    # An entry goes straight to zero if, with the others still, zero is its best value.
    members = penalty.pool(torch.ones_like(size))
    metric = penalty.pool(diagonal + shift) / members
    leaving = kinked & (penalty.magnitude(metric * z - gradient) <= slope)
    leaving = leaving & (penalty.magnitude(z) > 0)
    if surrogate.bounds is not None:
        leaving = leaving & (surrogate.bounds[0] <= 0) & (surrogate.bounds[1] >= 0)

    # slope / size is the curvature of the quadratic majoriser. The penalty itself has none along
    # z, so that part fades with the residual, which makes this Newton's method in the end.
    across = ratio(slope, size)
    along = torch.where(kinked, ratio(slope.minimum(penalty.magnitude(least)), size), across)
    moving = free & ~leaving
    if penalty.separable and not z.is_complex():
        direction = model.solve(-least, shift + along, moving, diagonal, None)
    else:
        unit = z * ratio(kinked.to(size), size)

        def correction(d: Tensor) -> Tensor:
            return (across - along) * unit * penalty.pool((unit.conj() * d).real)

        direction = model.solve(-least, shift + across, moving, diagonal, correction)
    return torch.where(leaving, -z, direction), side * kinked
