"""Several starts for each item, given or drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.numerics.batch import energy, per_item, standard_normal, total
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem

_FORM = "starts must be a count, a tensor (starts, batch, *shape) or a dict of such tensors"


def listed(starts: Any) -> list[Any]:
    """Each of the given starts, in the form of an ``x0``."""
    named = isinstance(starts, Mapping)
    parts = [*starts.values()] if named else [starts]
    if not all(isinstance(part, Tensor | np.ndarray) for part in parts):
        raise TypeError(f"{_FORM}, found {starts!r}")
    counts = {len(part) if part.ndim >= (2 if named else 3) else 0 for part in parts}
    if len(counts) != 1 or 0 in counts:
        shapes = " and ".join(str(tuple(part.shape)) for part in parts)
        raise ValueError(f"{_FORM}, all with the same number of starts; found {shapes or 'none'}")
    each = zip(*parts, strict=True)
    return [dict(zip(starts, start, strict=True)) if named else start[0] for start in each]


def random_starts(problem: Problem, start: Tensor, x: Tensor, count: int, seed: int) -> Tensor:
    """``(count, batch, *shape)`` points, from the same random numbers for every item.

    An entry is uniform between two finite bounds. Otherwise it is Gaussian around ``start``, with
    its own size there as the spread, and reflected at a bound. Where that size is zero, the
    spread is the root mean square of the answer ``x`` over the entry's part, or else one.
    """
    generator = torch.Generator().manual_seed(seed)
    draws = torch.stack([standard_normal(x[:1], generator) for _ in range(count)])
    power = per_item(total(energy(x)) / x[0].numel(), x)
    power = power if problem.space is None else problem.space.mean(energy(x))
    spread = start.abs().where(start != 0, power.sqrt().where(power > 0, 1.0))
    points = start + spread * draws
    if problem.bounds is None:
        return points
    low, high = problem.bounds
    reflected = 2 * clip(points, problem.bounds) - points
    uniform = low + (high - low) * (1 + torch.erf(draws / 2**0.5)) / 2
    return clip(uniform.where((high - low).isfinite(), reflected), problem.bounds)
