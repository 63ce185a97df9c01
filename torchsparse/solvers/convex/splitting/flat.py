"""Piecewise constant unknowns: making them exactly so, and the weight that leaves one piece."""

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.numerics.batch import cast, ratio
from torchsparse.core.numerics.differences import Axes, batch_dims, differences
from torchsparse.core.problem import Problem
from torchsparse.penalties import TV
from torchsparse.solvers.convex.splitting.system import least_field
from torchsparse.solvers.newton.gauss_newton import GaussNewton


def flattened(x: Tensor, slopes: Tensor, axes: Axes) -> Tensor:
    """``x`` averaged over each region that the zeros among its differences ``slopes`` connect."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index = torch.arange(x.numel(), device="cpu").view(x.shape)
    ends = index[..., None] + differences(index, axes)
    joined = slopes.cpu() == 0
    edges = index[..., None].expand_as(ends)[joined].numpy(), ends[joined].numpy()
    graph = coo_array((np.ones(len(edges[0]), bool), edges), shape=(x.numel(), x.numel()))
    count, labels = connected_components(graph, directed=False)
    region = torch.from_numpy(labels).to(x.device, torch.long)
    sums = x.new_zeros(count).index_add(0, region, x.flatten())
    return (sums / region.bincount())[region].view(x.shape)


def flattening_weight(problem: Problem) -> Tensor:
    """A factor of the problem's ``TV`` from which on the best constant is stationary."""
    tv, x = problem.penalty, problem.start(None)
    assert isinstance(tv, TV)
    dims = batch_dims(tv.axes, x.ndim)
    shape = [1 if dim in dims else size for dim, size in enumerate(x.shape)]
    bounds = problem.bounds
    if bounds is not None:
        low, high = (side.expand(x.shape) for side in bounds)
        bounds = low.amax(dims, keepdim=True), high.amin(dims, keepdim=True)
    operator, smooth = problem.operator, problem.smooth_terms
    constants = problem.variant(
        operator=lambda c: operator(c.expand(x.shape)),
        terms=tuple(
            t.variant(operator=lambda c, t=t: t.operator(c.expand(x.shape))) for t in smooth
        ),
        penalty=None,
        bounds=bounds,
        shape=tuple(shape[1:]),
        linear=False,
    )
    level = GaussNewton().run(constants, None).x.expand(x.shape)
    field = least_field(problem.value_and_gradient(level)[1], tv.axes)
    return ratio(tv.norm.magnitude(field), cast(tv.norm.weight, x)).flatten(1).amax(1)
