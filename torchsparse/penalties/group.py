"""Sparsity of whole groups of entries."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import cast, energy, ratio, total
from torchsparse.core.penalty import Bounds, clip
from torchsparse.core.space import Space
from torchsparse.penalties.weighted import Weighted, spread_constant

# Up to this many entries, adding them one by one is faster than torch's sum along a last axis.
_SHORT_AXIS = 4


def last_axis_energy(x: Tensor) -> Tensor:
    """``Σ |x|²`` along the last axis, which is kept."""
    if x.shape[-1] > _SHORT_AXIS:
        return energy(x).sum(-1, keepdim=True)
    parts = (x.real, x.imag) if x.is_complex() else (x,)
    first, *rest = (plane for part in parts for plane in part.unbind(-1))
    sums = first * first
    for plane in rest:
        sums.addcmul_(plane, plane)
    return sums[..., None]


class GroupL1(Weighted):
    """``Σ_g weight ||x_g||₂``, the group lasso.

    Args:
        weight: As for ``L1``, but constant within each group.
        groups: None for groups along the last axis, a size for consecutive runs of the flattened
            unknown, or an integer label for each entry of one unknown.

    Example:
        >>> GroupL1(1.0, groups=[0, 0, 1])(torch.tensor([[3.0, 4.0, -2.0]]))
        tensor([7.])
    """

    separable = False
    convex = True
    labels: Tensor | None

    def __init__(
        self, weight: Tensor | float, groups: int | Sequence[int] | Tensor | None = None
    ) -> None:
        super().__init__(weight)
        self.size = check_count("groups", groups) if isinstance(groups, Integral) else None
        labels = None
        if groups is not None and self.size is None:
            given = groups if isinstance(groups, Tensor) else torch.from_numpy(np.array(groups))
            if given.is_floating_point():
                raise TypeError(f"groups must hold integer labels, found {given.dtype}")
            labels = given.flatten().unique(return_inverse=True)[1]
        self.register_buffer("labels", labels)

    def pool(self, values: Tensor) -> Tensor:
        flat = values.flatten(1)
        count = flat.shape[1]
        if self.labels is not None:
            if len(self.labels) != count:
                raise ValueError(
                    f"groups has {len(self.labels)} labels and the unknown has {count} entries; "
                    "give one label for each"
                )
            labels = self.labels.to(flat.device)
            return torch.zeros_like(flat).index_add(1, labels, flat)[:, labels].view(values.shape)
        size = self.size or values.shape[-1]
        if count % size:
            raise ValueError(f"groups of {size} do not tile the unknown's {count} entries")
        runs = flat.unflatten(1, (-1, size))
        return runs.sum(2, keepdim=True).expand_as(runs).reshape(values.shape)

    @property
    def _along_last_axis(self) -> bool:
        return self.labels is None and self.size is None

    def _norms(self, x: Tensor) -> Tensor:
        """The norm of each entry's group, in a shape that broadcasts against ``x``."""
        sums = last_axis_energy(x) if self._along_last_axis else self.pool(energy(x))
        if not sums.requires_grad:
            return sums.sqrt()
        return sums.where(sums != 0, 1.0).sqrt() * (sums != 0)

    def magnitude(self, x: Tensor) -> Tensor:
        return self._norms(x).expand(x.shape)

    def forward(self, x: Tensor) -> Tensor:
        plain = type(self).elementwise is GroupL1.elementwise
        if plain and self._along_last_axis and self.weight.shape[-1:] in ((), (1,)):
            return total(cast(self.weight, x) * self._norms(x))
        return super().forward(x)

    def elementwise(self, x: Tensor) -> Tensor:
        return cast(self.weight, x) * ratio(energy(x), self.magnitude(x))

    def majorizer(self, x: Tensor) -> Tensor:
        return cast(self.weight, x).expand(x.shape)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        threshold = step * cast(self.weight, x)
        if bounds is None:
            size = self._norms(x)
            return x * ratio((size - threshold).relu(), size)
        # The answer is clip(s x) for the s in [0, 1] at which (1 - s) ||clip(s x)|| = s threshold.
        scale, width = torch.zeros_like(x), 0.5
        while width > torch.finfo(x.dtype).eps:
            trial = scale + width
            small = (1 - trial) * self.magnitude(clip(trial * x, bounds)) >= trial * threshold
            scale, width = torch.where(small, trial, scale), width / 2
        point = clip(scale * x, bounds)
        size = self.magnitude(point)
        found = ratio(size, size + threshold, 1.0)
        if found.requires_grad:
            # s = found(s), so its derivative is that of found over 1 - d found / ds.
            slope = (1 - scale) * ratio(self.pool(energy(point) * (point == scale * x)), size**2)
            found = found.detach() + ratio(found - found.detach(), 1 - slope.detach())
        return clip(x * found, bounds)

    def _is_norm(self) -> bool:
        return is_plain(self, GroupL1)

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return cast(self.weight, x), x.real.new_zeros(())

    def _joined(self, space: Space, penalties: Mapping[str, Any], like: Tensor) -> "GroupL1 | None":
        if space.paired or not all(is_plain(p, GroupL1) for p in penalties.values()):
            return None
        labels, first = [], 0
        for (name, shape), count in zip(space.shapes.items(), space.sizes, strict=True):
            own = torch.arange(count, device=like.device)
            if (penalty := penalties.get(name)) is not None:
                penalty.pool(like.real.new_zeros(1, *shape or (1,)))  # checks the groups
                size = penalty.size or (shape or (1,))[-1]
                own = own // size if penalty.labels is None else penalty.labels.to(like.device)
            labels.append(first + own)
            first += count
        weight = spread_constant("weight", 0.0, space, penalties, like)
        return variant(self, weight=weight, labels=torch.cat(labels), size=None)
