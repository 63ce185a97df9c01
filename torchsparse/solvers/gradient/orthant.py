"""A separable penalty and bounds, as a smooth function on a box round the present point.

Within one orthant a sparse penalty has no kink, so zero acts as a further bound (Andrew and Gao,
2007). A solve from zero also relaxes the penalty at first, which keeps the support small and avoids
many local minima.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import per_item, ratio, total
from torchsparse.core.penalty import NO_PENALTY, Bounds, clip
from torchsparse.core.problem import Problem

# The first slope at zero, as a share of the one that keeps every entry there.
_FIRST_SHARE = 0.5
# The slope falls by the first factor once no entry is pulled by over `_SETTLED` of it, and
# otherwise by the second.
_FALL, _SLOW_FALL, _SETTLED = 0.7, 0.98, 0.5
# A concave penalty is read this many thresholds further from zero, where it is straighter.
_SOFTENING = 10.0


@dataclass(frozen=True)
class Face:
    """Where a step from a point may go.

    Attributes:
        pull: The least subgradient of the objective.
        free: The entries that nothing holds, or None if there are no ``limits``.
        limits: The bounds, and zero for the entries that may not cross it.
        side: The sign that an entry with a kink keeps, and zero for the others.
        slope: The penalty's derivative in the magnitude.
    """

    pull: Tensor
    free: Tensor | None
    limits: Bounds | None
    side: Tensor | None
    slope: Tensor | None


class Relaxed:
    """The problem's penalty, with its slope at zero multiplied by the ``(batch,)`` ``factor``."""

    def __init__(self, problem: Problem, metric: Tensor, factor: Tensor) -> None:
        self._problem, self._penalty, self._factor = problem, problem.regularizer, factor
        self._sparse = not self._penalty._is_ridge()
        self._offset: Tensor | float = 0.0
        self._gain: Tensor | float = 1.0
        if self._sparse:
            kink, times = self._penalty.majorizer(0 * metric), per_item(factor, metric)
            self._offset, self._kink = _SOFTENING * (times - 1) * kink / metric, times * kink
            self._gain = ratio(self._kink, self._penalty.majorizer(self._offset) * (kink > 0), 1.0)

    def _slope(self, x: Tensor) -> Tensor:
        return self._gain * self._penalty.majorizer(x.abs() + self._offset)

    def decrease(self, x: Tensor, z: Tensor) -> Tensor | float:
        """By how much it is lower at ``z`` than at ``x``."""
        if self._penalty is NO_PENALTY:
            return 0.0
        before, after = (self._penalty.elementwise(v.abs() + self._offset) for v in (x, z))
        return total(self._gain * (before - after))

    def face(self, x: Tensor, gradient: Tensor) -> Face:
        """That of ``x``, given the gradient of the smooth part."""
        pull, limits, side, slope = gradient, self._problem.bounds, None, None
        if self._penalty is not NO_PENALTY:
            slope = self._slope(x)
            pull = gradient + slope * x.sgn()
        if self._sparse:
            zero, kinked = x == 0, self._kink > 0
            pull = pull - gradient.clamp(-self._kink, self._kink) * zero
            side = (x.sign() - pull.sign() * zero) * kinked
            wide = torch.full_like(x, torch.inf)
            low, high = (wide.masked_fill(kinked & (side != sign), 0) for sign in (-1, 1))
            limits = clip(-low, limits), clip(high, limits)
        if limits is None:
            return Face(pull, None, None, side, slope)
        free = torch.where(pull > 0, x > limits[0], x < limits[1])
        return Face(pull * free, free, limits, side, slope)

    def turn(self, face: Face, x: Tensor, z: Tensor) -> Tensor | float:
        """The change of its gradient from ``x`` to a point ``z`` on the face of ``x``."""
        if face.slope is None:
            return 0.0
        if face.side is None:
            return self._slope(z) * z.sgn() - face.slope * x.sgn()
        before, after = (face.side.where(face.side != 0, v.sign()) for v in (x, z))
        return self._slope(z) * after - face.slope * before

    def _excess(self, face: Face) -> Tensor:
        """The largest pull, in units of the slope at zero."""
        return ratio(face.pull.abs(), self._kink).flatten(1).amax(1)

    def first_factor(self, x: Tensor, face: Face) -> Tensor:
        """The factor to start with: one, unless the item starts at zero."""
        if not self._sparse:
            return self._factor
        cold = total(x != clip(0 * x, self._problem.bounds)) == 0
        return (_FIRST_SHARE * (1 + self._excess(face)) * cold).clamp(min=1).nan_to_num(1.0, 1.0)

    def next_factor(self, face: Face) -> Tensor:
        """The factor of the next iteration. Progress sets the pace."""
        if not self._sparse:
            return self._factor
        lowered = (_FALL * self._factor).where(
            self._excess(face) <= _SETTLED, _SLOW_FALL * self._factor
        )
        return lowered.clamp(min=1)
