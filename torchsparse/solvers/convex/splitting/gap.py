"""Lower bounds from the multipliers of a splitting.

If ``Σ Drᵀ p = 0``, then ``min J ≥ Σ <p, r(x)> - h*(p)`` at any ``x``. An iterate's multipliers miss
that equation by a little. They are corrected until it holds to rounding, and then shrunk until
every conjugate is finite.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, norm, per_item
from torchsparse.core.numerics.differences import batch_dims
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.solvers.convex.splitting.system import System, least_field

# Conjugate-gradient steps: before a block takes what is left; where none can; among constants.
_SHARING, _CLOSING, _CONSTANTS = 4, 30, 8


def lower_bound(
    system: System, inverse: Tensor, slopes: list[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """The best bound that ``slopes``, one multiplier for each block, give, and its multipliers.

    It is ``-inf`` where the equation could not be met.
    """
    masks = [b.movable(link.value) for b, link in zip(system.blocks, system.links, strict=True)]
    curvatures = [c if m is None else c * m for c, m in zip(system.curvatures, masks, strict=True)]
    system = System(system.blocks, system.links, curvatures)
    best, point = torch.full_like(norm(system.x), -torch.inf), slopes
    for candidate in _corrected(system, inverse, slopes, masks):
        value, shrunk = _value(system, candidate)
        better = (value > best) & _is_balanced(system, candidate)
        best = value.where(better, best)
        point = [choose(better, new, old) for new, old in zip(shrunk, point, strict=True)]
    return best, point


def _corrected(
    system: System, inverse: Tensor, slopes: list[Tensor], masks: list[Tensor | None]
) -> Iterator[list[Tensor]]:
    """Multipliers that may meet the equation."""
    fit = system.blocks[0]
    if fit.identity and masks[0] is None:
        yield _taken_by(system, slopes, 0, None)
        if not fit.split:
            return
    exact = [i for i, b in enumerate(system.blocks) if i and (b.identity or b.gradient is not None)]
    count = _SHARING if exact or system.direct else _CLOSING
    slopes = _moved(system, slopes, system.solve(system.pull(slopes), inverse, count))
    if not exact:
        yield _moved(system, slopes, system.solve(system.pull(slopes), inverse, count))
    for index in exact:
        take = _taken_by if system.blocks[index].identity else _taken_by_gradient
        yield take(system, slopes, index, masks[index])


def _moved(system: System, slopes: list[Tensor], d: Tensor) -> list[Tensor]:
    return [p - change for p, change in zip(slopes, system.push(d), strict=True)]


def _taken_by(
    system: System, slopes: list[Tensor], index: int, mask: Tensor | None
) -> list[Tensor]:
    """Subtract the imbalance from the multiplier of a block whose operator is the identity."""
    excess = system.pull(slopes)
    taken = slopes[index] - (excess if mask is None else excess * mask)
    return [*slopes[:index], taken, *slopes[index + 1 :]]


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


def _is_balanced(system: System, slopes: list[Tensor]) -> Tensor:
    """Whether ``Σ Drᵀ p`` is zero but for rounding."""
    parts = [link.vjp(p) for link, p in zip(system.links, slopes, strict=True)]
    size = sum(norm(part) for part in parts)
    for block, p in zip(system.blocks, slopes, strict=True):
        if block.gradient is not None:
            size = size + norm(p)  # a divergence rounds as its field does
    return norm(sum(parts[1:], parts[0])) <= torch.finfo(system.x.dtype).eps ** 0.8 * size


def _value(system: System, slopes: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    parts = list(zip(system.blocks, (link.value for link in system.links), slopes, strict=True))
    load = torch.stack([block.load(r, p) for block, r, p in parts]).amax(0).clamp(min=1)
    shrunk = [p / per_item(load, p) for p in slopes]
    values = [block.lagrangian(r, p) for (block, r, _), p in zip(parts, shrunk, strict=True)]
    return torch.stack(values).sum(0), shrunk
