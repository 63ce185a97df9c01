"""The noise-constrained form that the papers start from."""

import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_per_item
from torchsparse.core.numerics.batch import choose, energy, total
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.core.runtime.spelling import also_spelled
from torchsparse.core.trial import solving
from torchsparse.penalties import Sparsity
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.greedy.omp import OMP
from torchsparse.solvers.greedy.pursuit import first_damping, refit
from torchsparse.solvers.newton.explicit import local_model
from torchsparse.solvers.regularization.selection import misfit_status, search_weight

# Gauss-Newton steps after an atom is dropped, which moves a nonlinear fit only a little.
_REFIT_STEPS = 6


@also_spelled(misfit="epsilon")
def sparsest(
    problem: Problem,
    epsilon: Tensor | float,
    *,
    most: int | None = None,
    x0: Tensor | None = None,
) -> Result:
    """Seek the fewest nonzeros with ``||y - h(x)||² ≤ epsilon``. This is a local search.

    Without a penalty, OMP adds atoms until the constraint holds. With a weighted one, such as
    ``LogSum``, :func:`discrepancy` finds the support. Then the weakest atom is dropped and the
    rest refitted, for as long as the constraint still holds.

    Args:
        problem: The model and data.
        epsilon: A number or ``(batch,)``; for ``m`` samples of noise σ, about ``m σ²``. It may
            be given as ``misfit``.
        most: The most atoms that OMP may add; by default as many as there are observations.
        x0: The starting point.

    Returns:
        A result whose ``objective`` and ``history`` count nonzeros. An item that is not fitted
        so closely is ``infeasible`` if duality proves that no point is, and ``stalled`` otherwise.

    Example:
        >>> import torchsparse as ts
        >>> sparsest(ts.Problem(torch.nn.Identity(), torch.tensor([[3.0, 0.2]])), 0.1).x
        tensor([[3., 0.]])
    """
    check_problem(problem, "sparsest")
    problem = problem.frozen()
    if problem.terms:
        raise ValueError("sparsest does not take terms, since it limits the misfit alone")
    epsilon = check_per_item("epsilon", epsilon, problem.y)
    if problem.penalty is None or isinstance(problem.penalty, Sparsity):
        limit = problem.y[0].numel() if problem.penalty is None else problem.penalty.k
        limit = limit if most is None else check_count("most", most)
        found = OMP().run(problem.variant(penalty=Sparsity(limit), target_misfit=epsilon), x0)
    else:
        found = search_weight(problem, epsilon, None, x0).result
    with solving(problem.y):
        x, counts = _prune(problem, found.x, epsilon)
        status = misfit_status(problem, x, epsilon, [Status.CONVERGED] * len(x))
    warn_unconverged("sparsest", status, stacklevel=4)
    history = counts.to(problem.y.real.dtype)
    return Result(
        x, history[:, -1], status, found.iterations + counts[:, 0] - counts[:, -1], history
    )


def _prune(problem: Problem, x: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
    """Backward elimination, and the count of nonzeros after each round."""
    counts, damping = [total(x != 0)], first_damping(problem, epsilon)
    width = max(1, int(counts[0].max()))
    fit = refit(problem, x, x != 0, width, damping, _REFIT_STEPS)
    x, going = fit.x, (fit.misfit <= epsilon) & (counts[0] > 0)
    while going.any():
        saliency = local_model(problem, x, x != 0, width).diagonal() * energy(x)
        weakest = saliency.masked_fill(x == 0, torch.inf).flatten(1).argmin(1, keepdim=True)
        support = (x != 0).flatten(1).scatter(1, weakest, False).view(x.shape)
        fit = refit(problem, x, support, width, damping, _REFIT_STEPS)
        going = going & (fit.misfit <= epsilon)
        x = choose(going, fit.x, x)
        counts.append(total(x != 0))
        going = going & (counts[-1] > 0)
    return x, torch.stack(counts, 1)
