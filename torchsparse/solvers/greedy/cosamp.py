"""Gradient support pursuit, the nonlinear CoSaMP of Bahmani, Raj and Boufounos."""

from torch import Tensor

from torchsparse.core.numerics.batch import per_item, total
from torchsparse.core.problem import Problem
from torchsparse.solvers.greedy.pursuit import AtomScores, Pursuit, refit, sparsity_of
from torchsparse.solvers.newton.explicit import BareLoss


class CoSaMP(Pursuit):
    """Join the ``2 k`` best atoms to the support, refit, keep the ``k`` strongest and refit again.

    The joined support is held to half the number of observations, where that still adds an atom,
    so that its fit is well determined. It needs ``Sparsity(k)``.

    Args:
        refit_iter: Gauss-Newton steps in each refit of a nonlinear problem.
        max_iter: By default ``2 k + 200``.
        tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> CoSaMP()(ts.Problem(torch.nn.Identity(), y, ts.penalties.Sparsity(1))).x
        tensor([[3., 0.]])
    """

    def _propose(
        self, problem: Problem, scores: AtomScores, damping: Tensor
    ) -> tuple[Tensor, Tensor]:
        penalty = sparsity_of(problem)
        gain = scores.gain * ~scores.support
        candidates = penalty.largest(gain, 2) & (gain > 0)
        if not isinstance(problem.operator, BareLoss):
            observed = total(problem.weighted(problem.target.real * 0 + 1) > 0)
            room = (observed // 2).clamp(min=penalty.k + 1) - total(scores.support)
            ranked = gain.flatten(1).topk(min(2 * penalty.k, gain[0].numel())).values
            cut = ranked.gather(1, (room - 1).clamp(0, ranked.shape[1] - 1)[:, None])
            candidates = candidates & (gain >= per_item(cut, gain))
        joined = scores.support | candidates
        wide = refit(problem, scores.x, joined, 3 * penalty.k, damping, self.refit_iter).x
        return penalty.largest(scores.saliency(wide)) & joined, wide
