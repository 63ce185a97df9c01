"""Corrects the multipliers of a splitting, which miss ``Σ Drᵀ p = 0`` by a little, for a bound."""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import norm, per_item
from torchsparse.core.numerics.differences import batch_dims
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.solvers.convex.duality import Bound, lower_bound, rounding_angle
from torchsparse.solvers.convex.splitting.blocks import Splitting
from torchsparse.solvers.convex.splitting.system import System, least_field

# Conjugate-gradient steps: before a block takes what is left; where none can; among constants.
_SHARING, _CLOSING, _CONSTANTS = 4, 30, 8
_PEAK = 8  # the largest rounding error of a sum, over their root mean square


def best_bound(
    splitting: Splitting, system: System, inverse: Tensor, slopes: list[Tensor]
) -> Bound:
    """The best bound that ``slopes``, one multiplier for each block, give after a correction."""
    pairs = zip(system.blocks, system.links, strict=True)
    masks = [block.cost.movable(link.value) for block, link in pairs]
    curvatures = [c if m is None else c * m for c, m in zip(system.curvatures, masks, strict=True)]
    system, x = System(splitting, system.links, curvatures), system.x

    def bound(candidate: list[Tensor]) -> Bound:
        # The unknown's own multiplier is whatever balances the others.
        others = [*zip(system.blocks, system.links, candidate, strict=True)][
            : -1 if splitting.own else None
        ]
        pulls = [link.vjp(p) for _, link, p in others]
        # A divergence rounds as its field does.
        sizes = pulls + [p for block, _, p in others if block.gradient is not None]
        slack = _PEAK * rounding_angle(x.dtype) * sum(map(norm, sizes)) / x[0].numel() ** 0.5
        blocks = [(block.cost, link.value, p) for block, link, p in others]
        v = -sum(pulls[1:], pulls[0])
        return lower_bound(blocks, splitting.prior, x, v, per_item(torch.as_tensor(slack), x))

    return reduce(Bound.raised, map(bound, _corrected(system, inverse, slopes, masks)))


def _corrected(
    system: System, inverse: Tensor, slopes: list[Tensor], masks: list[Tensor | None]
) -> Iterator[list[Tensor]]:
    """Multipliers that may meet the equation."""
    fit = system.blocks[0]
    if fit.identity and masks[0] is None:
        yield [slopes[0] - system.pull(slopes), *slopes[1:]]
        if not fit.split:
            return
    exact = [i for i, b in enumerate(system.blocks) if i and (b.identity or b.gradient is not None)]
    count = _SHARING if exact or system.direct else _CLOSING
    slopes = _moved(system, slopes, system.solve(system.pull(slopes), inverse, count))
    if not exact:
        yield _moved(system, slopes, system.solve(system.pull(slopes), inverse, count))
    for index in exact:
        own = system.blocks[index].identity
        yield slopes if own else _taken_by_gradient(system, slopes, index, masks[index])


def _moved(system: System, slopes: list[Tensor], d: Tensor) -> list[Tensor]:
    return [p - change for p, change in zip(slopes, system.push(d), strict=True)]


def _taken_by_gradient(
    system: System, slopes: list[Tensor], index: int, mask: Tensor | None
) -> list[Tensor]:
    """Subtract a field whose divergence is the imbalance, once the others have taken its mean."""
    gradient, x = system.blocks[index].gradient, system.x
    assert gradient is not None
    dims = batch_dims(gradient.axes, x.ndim)

    def constant(v: Tensor) -> Tensor:
        return v.mean(dims, keepdim=True).expand_as(v).contiguous()  # for the FFT of torch 2.6

    count = 1 + x.is_complex() if len(dims) == x.ndim - 1 else _CONSTANTS
    excess = constant(system.pull(slopes))
    level = conjugate_gradient(lambda v: constant(system.apply(v)), excess, iterations=count)
    slopes = _moved(system, slopes, level)
    taken = list(slopes)
    for _ in range(2):  # the second pass removes the rounding of the first
        field = least_field(system.pull(taken), gradient.axes)
        taken[index] = taken[index] - (field if mask is None else field * mask)
    return taken
