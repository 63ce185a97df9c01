"""A small convex problem as a conic program, for Clarabel's interior-point method."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.cost import Cost, Fit, Prior
from torchsparse.core.numerics.batch import as_real, both_parts, from_real, standard_normal
from torchsparse.core.penalty import clip
from torchsparse.losses import Huber
from torchsparse.solvers.convex.splitting.blocks import Splitting

_SETTINGS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def interior_point(
    splitting: Splitting, x: Tensor, multipliers: Tensor, items: list[int]
) -> tuple[Tensor, Tensor]:
    """``x`` and its packed multipliers, with Clarabel's for those ``items`` that it can solve."""
    import cvxpy as cp

    links, sizes = splitting.linearize(x), splitting.problem.objective(x).tolist()
    matrices, dual = (
        [link.matrix().numpy(force=True) for link in links],
        splitting.unpack(multipliers.clone(), links),
    )
    x = x.clone()
    for item in items:
        # The unknown is the change of x, in units that give each column of the data the same norm.
        norms = np.linalg.norm(matrices[0][item], axis=0)
        units = sizes[item] ** 0.5 / np.where(norms > 0, norms, norms.max() or 1.0)
        change, value, ties = cp.Variable(len(units)), 0, []
        limits: list[Any] = []
        for block, link, matrix in zip(splitting.blocks, links, matrices, strict=True):
            z = cp.Variable(matrix.shape[1])
            ties.append((matrix[item] * units) @ change + _rows(link.value, item) == z)
            value += _expression(block.cost, z, link.value, item, limits)
        program = cp.Problem(cp.Minimize(value / sizes[item]), ties + limits)
        # `solve` would warn of an inexact answer, which the iterations that follow will judge.
        data, chain, inverse = program.get_problem_data(cp.CLARABEL, solver_opts=_SETTINGS)
        found = chain.invert(chain.solve_via_data(program, data, solver_opts=_SETTINGS), inverse)
        if change.id in found.primal_vars:
            x[item] += from_real(x.real.new_tensor(units * found.primal_vars[change.id]), x)
            for index, p in dual.items():
                p[item] = from_real(
                    x.real.new_tensor(sizes[item] * found.dual_vars[ties[index].id]), p
                )
    return clip(x, splitting.problem.bounds), splitting.pack(dual, x)


def _rows(values: Tensor, item: int, like: Tensor | None = None) -> np.ndarray:
    """One item as reals. Real ``values`` for the entries of ``like`` are spread over those."""
    values = values if like is None else both_parts(values.to(like.real), like)
    return as_real(values)[item].numpy(force=True)


def _expression(cost: Cost, z: Any, r: Tensor, item: int, limits: list[Any]) -> Any:
    """The cost of the real variable ``z``, which stands for ``r``. Constraints join ``limits``."""
    import cvxpy as cp

    if isinstance(cost, Fit):
        weights, y = (
            _rows(cost.weighted(torch.ones_like(r.real)), item, r),
            _rows(cost.data(r).to(r), item),
        )
        if isinstance(cost.loss, Huber):
            return weights @ cp.huber(z - y, cost.loss.delta)  # type: ignore[arg-type]
        return weights @ (cp.square(z - y) if cost.quadratic else 2 * cp.kl_div(y, z))
    if not isinstance(cost, Prior):
        return cp.sum_squares(z)
    for bound, sign in zip(cost.bounds or (), (1, -1), strict=False):
        if (finite := np.isfinite(edge := _rows(bound, item, r))).any():
            limits.append(sign * (z[finite] - edge[finite]) >= 0)
    if cost.penalty.constraint:
        limits += [z >= 0, cp.sum(z) == cost.penalty.total]
    weight, ridge = (_rows(factor, item, r) for factor in cost.factors(r))
    # Entries that share a norm are those that share a sum of random numbers.
    marks = cost.penalty.pool(standard_normal(r.real, torch.Generator().manual_seed(0)))
    _, labels, counts = np.unique(_rows(marks, item, r), return_inverse=True, return_counts=True)
    value, order = ridge @ cp.square(z), labels.argsort()
    for count in np.unique(counts):
        groups = order[counts[labels[order]] == count].reshape(-1, count)
        value += weight[groups[:, 0]] @ cp.norm(
            z[groups.ravel()].reshape(groups.shape, "C"), axis=1
        )
    return value
