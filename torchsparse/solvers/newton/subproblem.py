"""Minimises a Gauss-Newton model plus the penalty: smoothed at first, and exactly in the end."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.batch import choose, dot, energy, ratio, total
from torchsparse.core.penalty import Bounds, NoPenalty, Penalty, clip
from torchsparse.solvers.newton.quadratic import Model

_FRACTIONS = (1.0, 0.3, 0.03)
_SOFTENING = 30.0
_SMOOTHED_PASSES = 2


@dataclass(frozen=True)
class Surrogate:
    """``boost · penalty``, with ``|x|`` rounded to ``sqrt(|x|² + smoothing²)``, within bounds.

    The penalty is also read ``_SOFTENING · smoothing`` further from zero, where a concave one is
    closer to a straight line: this keeps early iterates from settling on the wrong atoms.
    Items with zero smoothing and unit boost meet the penalty itself.
    """

    penalty: Penalty
    bounds: Bounds | None
    smoothing: Tensor | float = 0.0
    boost: Tensor | float = 1.0

    @cached_property
    def _offset(self) -> Tensor | float:
        return _SOFTENING * self.smoothing

    def size(self, x: Tensor) -> Tensor:
        """The rounded magnitude."""
        size = self.penalty.magnitude(x)
        if not isinstance(self.smoothing, Tensor):
            return size
        rounded = self.smoothing > 0
        return torch.hypot(size, self.smoothing.where(rounded, 1.0)).where(rounded, size)

    def elementwise(self, x: Tensor) -> Tensor:
        """Each entry's share of the value."""
        if self.penalty.separable:
            return self.boost * self.penalty.elementwise(self.size(x) + self._offset)
        # A group shares its cost among its members, which an all-zero group cannot do.
        growth = ratio(self.size(x), self.penalty.magnitude(x))
        cost = self.penalty.elementwise(x) * growth
        members = self.penalty.pool(torch.ones_like(x.real))
        floor = self.penalty.majorizer(x) * self.size(x) / members
        return self.boost * cost.where(growth > 0, floor)

    def slope(self, size: Tensor) -> Tensor:
        """The derivative in the magnitude."""
        return self.boost * self.penalty.majorizer(size + self._offset)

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


def minimise_model(
    model: Model,
    surrogate: Surrogate,
    diagonal: Tensor,
    stiffness: Tensor,
    passes: int,
    within: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Lower ``model + <d, stiffness d> / 2 + surrogate``; return the point and the predicted gain.

    Each pass solves one linear system. While smoothed, it is a pass of reweighted least squares.
    Afterwards it is a projected Newton step within the present signs.
    """
    x = z = model.x
    if isinstance(surrogate.penalty, NoPenalty) and surrogate.bounds is None:
        free = torch.ones_like(diagonal, dtype=torch.bool) if within is None else within
        d = model.solve(-model.gradient, stiffness, free, diagonal, None)
        d = choose(total(d).isfinite(), d, torch.zeros_like(d))
        return x + d, total(stiffness * energy(d)) / 2 - dot(model.gradient, d) / 2
    cost = surrogate.elementwise(x)
    noise = 4 * torch.finfo(x.dtype).eps * total(cost)

    def change(point: Tensor) -> Tensor:
        d = point - x
        quadratic = model.bend(d) + total(stiffness * energy(d))
        return dot(model.gradient, d) + quadratic / 2 + total(surrogate.elementwise(point) - cost)

    reached = torch.zeros_like(model.misfit)
    for count in range(passes):
        gradient = model.gradient
        if count:
            gradient = gradient + model.apply(z - x) + stiffness * (z - x)
        direction, side = _newton(model, surrogate, z, gradient, diagonal, stiffness, within)
        if count >= _SMOOTHED_PASSES:
            direction = direction * (surrogate.smoothing == 0)
        start = z
        for fraction in _FRACTIONS:
            point = start + fraction * direction
            crossed = surrogate.penalty.pool((side.conj() * point).real) < 0
            point = clip(point.masked_fill(crossed, 0), surrogate.bounds)
            value = change(point)
            # Within rounding, the full step is the best guess.
            better = value <= reached + (noise if fraction == 1 else -noise)
            z, reached = choose(better, point, z), choose(better, value, reached)
    return z, total(stiffness * energy(z - x)) / 2 - reached


def _newton(
    model: Model,
    surrogate: Surrogate,
    z: Tensor,
    gradient: Tensor,
    diagonal: Tensor,
    stiffness: Tensor,
    within: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """A descent direction at ``z``, and the side of zero that each entry must stay on (or 0)."""
    penalty = surrogate.penalty
    least, free = surrogate.steepest(z, gradient)
    if within is not None:
        free = free & within
    alone = -least / (diagonal + stiffness)  # each entry's step if the others stood still
    size = surrogate.size(z)
    side = torch.where(size > 0, z, alone)
    size = size.where(size > 0, penalty.magnitude(alone))
    slope = surrogate.slope(size)
    kinked = (surrogate.slope(torch.zeros_like(size)) > 0) & (surrogate.smoothing == 0)

    # An entry goes straight to zero if, with the others still, zero is its best value.
    members = penalty.pool(torch.ones_like(size))
    metric = penalty.pool(diagonal + stiffness) / members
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
        direction = model.solve(-least, stiffness + along, moving, diagonal, None)
    else:
        unit = z * ratio(kinked.to(size), size)

        def relief(d: Tensor) -> Tensor:
            return (across - along) * unit * penalty.pool((unit.conj() * d).real)

        direction = model.solve(-least, stiffness + across, moving, diagonal, relief)
    return torch.where(leaving, -z, direction), side * kinked
