"""The sparse-simplex pursuit of Beck and Eldar."""

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, total
from torchsparse.core.problem import Problem
from torchsparse.solvers.greedy.pursuit import AtomScores, Pursuit, sparsity_of, with_best_atom


class MatchingPursuit(Pursuit):
    """Add the best atom until there are ``k``; then swap the weakest atom for the best outside.

    This is Beck and Eldar's partial sparse-simplex method, with a Gauss-Newton refit in place of
    their search along one coordinate. It needs ``Sparsity(k)``.

    Args:
        refit_iter: Gauss-Newton steps in each refit of a nonlinear problem.
        max_iter: By default ``2 k + 200``.
        tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> MatchingPursuit()(ts.Problem(torch.nn.Identity(), y, ts.penalties.Sparsity(1))).x
        tensor([[3., 0.]])
    """

    def _propose(
        self, problem: Problem, scores: AtomScores, damping: Tensor
    ) -> tuple[Tensor, Tensor]:
        grown = with_best_atom(problem, scores.support, scores.gain)
        removable = scores.support & ~sparsity_of(problem).largest(scores.gain, 0)
        saliency = scores.saliency(scores.x).masked_fill(~removable, torch.inf).flatten(1)
        weakest = torch.zeros_like(removable).flatten(1).scatter_(1, saliency.argmin(1, True), True)
        kept = scores.support & ~(weakest.view(removable.shape) & removable)
        swapped = with_best_atom(problem, kept, scores.gain * ~scores.support)
        full = (total(grown) == total(scores.support)) & (total(swapped) == total(grown))
        return choose(full, swapped, grown), scores.x
