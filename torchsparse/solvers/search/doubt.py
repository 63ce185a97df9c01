"""Signs that a local solver has missed the minimum. They spare other problems the search."""

import math

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import energy, per_item, ratio, total
from torchsparse.core.penalty import free_entries
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.explicit import SupportModel
from torchsparse.solvers.newton.marquardt import positive_metric

# A support is in doubt if its weak entries exceed this number, and these shares of the support and
# of the observations.
_FEW, _OF_SUPPORT, _OF_DATA = 2, 1 / 4, 1 / 16
# The best of ``n`` useless entries has a likelihood-ratio statistic near ``2 log n``. An entry is
# weak below this multiple of ``log n``.
_CHANCE = 4


def observations(problem: Problem) -> Tensor:
    """The number of real data of each item."""
    seen = total(problem.weighted(torch.ones_like(problem.y.real)) > 0)
    return seen * (1 + problem.y.is_complex())


def stationary_entries(
    problem: Problem, start: Tensor, x: Tensor, unmoved: Tensor, partly: bool
) -> Tensor:
    """The entries that had no slope to follow: of the ``unmoved`` items, or ``partly`` of any."""
    unmoved = per_item(unmoved, x)
    same = (x == start) & (unmoved | partly)
    if same.any():
        same = same & ~(problem.value_and_gradient(x)[1].abs() > 0)
    if not unmoved.any():
        return same
    return same | (unmoved & free_entries(problem.regularizer, x, problem.bounds))


def is_dense(problem: Problem, x: Tensor) -> Tensor:
    """Whether there are fewer than two data for each nonzero, so that any fit may be chance."""
    return 2 * total(x != 0) * (1 + x.is_complex()) > observations(problem)


def is_weak(problem: Problem, x: Tensor) -> Tensor:
    """Whether many nonzeros gain little more than useless entries could by chance."""
    support = x != 0
    count = total(support)
    model = SupportModel(problem, x, support, max(1, int(count.max())))
    variance = model.variance(model.least_damping * positive_metric(model.diagonal()), support)
    freedom = (observations(problem) - count * (1 + x.is_complex())).clamp(min=1)
    left = total(ratio(energy(model._slope), model._curvature))
    chance = left * (_CHANCE * math.log(x[0].numel()) / freedom).expm1()
    weak = support & (energy(x) < per_item(chance, x) * variance)
    return total(weak) > (_OF_SUPPORT * count).maximum(_OF_DATA * observations(problem)).clamp(
        min=_FEW
    )
