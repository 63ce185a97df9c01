"""Choose the sparse weight, whether anything moves, and the model error, on held-out pixels."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsparse.ocean.analysis.costs import CoefficientCost
from torchsparse.ocean.analysis.interpolation import Estimate, Interpolation
from torchsparse.ocean.analysis.motion import Motion, descend
from torchsparse.ocean.analysis.transport import Transport

_SPARSE_SHARES = (0.002, 0.02, 0.1)
_SPARSER = 0.99  # a larger share must leave at most this much of the held-out error
_MODEL_ERRORS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_DESCENTS = 10
_BRISK = 0.93  # a descent that gains this much is repeated at the same model error
_PROGRESS = 0.98  # one that leaves more than this share of the held-out error is the last
_SCATTER = 3.0  # in squared held-out errors of the analysis without motion
#: Observation-error inflation, in held-out errors. Fitting the pixels far more closely than gaps
#: can be predicted only slows the descent.
INFLATION = 0.6
_BLOCK = 8  # pixels along the side of a block, whose sum counts as one independent value
_SIGNIFICANT = 3.0  # standard errors
_PROMISING = 0.02  # the share of the whitened data that a first-order flow must explain
_WORTHWHILE = 0.95  # motion is used if it leaves at most this share of the held-out error


def _blocks(images: Tensor) -> Tensor:
    return avg_pool2d(images[:, None], _BLOCK, ceil_mode=True, divisor_override=1).flatten()


def _is_significant(values: Tensor) -> bool:
    """Whether the mean of independent values is positive beyond doubt."""
    if len(values) < 2:
        return False
    return bool(values.mean() > _SIGNIFICANT * values.std() / math.sqrt(len(values)))


class Validation:
    """A problem with some pixels held out, and its best analysis without motion.

    Attributes:
        kept: The problem without the pixels ``hidden``.
        still: That analysis.
        share: Of its coefficients that have a sparse part.
        baseline: Its held-out error.
    """

    def __init__(self, whole: Interpolation, hidden: Tensor, start: Estimate) -> None:
        self.y, self.hidden, self.kept = whole.y, hidden, whole.without(hidden)
        last = self.kept.gaussian(start, rough=True)
        coefficients, self.baseline = last.coefficients[self.kept.seen], math.nan
        for share in _SPARSE_SHARES:
            last = self.kept.robust(last, CoefficientCost.exceeded_by(coefficients, share))
            if share > _SPARSE_SHARES[0] and not self.error(last.field) < _SPARSER * self.baseline:
                break
            self.still, self.share, self.baseline = last, share, self.error(last.field)

    def error(self, field: Tensor) -> float:
        """The root-mean-square error on the held-out pixels; NaN if there are none."""
        return (field - self.y)[self.hidden].square().mean().sqrt().item()

    def is_better(self, field: Tensor) -> bool:
        """Whether images beat the analysis without motion, by a margin and significantly."""
        before, after = (
            _blocks((one - self.y).where(self.hidden, 0.0).square())
            for one in (self.still.field, field)
        )
        # Relative gains, so that the few blocks with the largest errors do not decide.
        gains = ((before - after) / (before + after))[before > 0]
        return _is_significant(gains) and self.error(field) < _WORTHWHILE * self.baseline

    def first_order(self, transport: Transport) -> tuple[Motion, bool]:
        """The analysis with motion to first order in the flow, and whether to go on from there.

        The response of the images to each number of the flow is a covariate of the interpolation,
        so this costs one linear solve. It is a score test of "nothing moves".
        """
        grid, kept, still = transport.grid, self.kept, self.still
        memory, variance = kept.covariance.recursion()
        steady, evolving, _ = still.covariance.parts(still.multipliers)
        forcing = memory * transport.changes(grid.spectra((steady + evolving).float()))
        response = forcing.new_zeros(3, len(memory) + 1, *forcing.shape[2:])
        for level, share in enumerate(memory):
            response[:, level + 1] = share * response[:, level] + forcing[:, level]
        response = grid.images(response)
        observed, multipliers = response[:, kept.seen], still.multipliers[kept.seen]
        information, score = observed @ kept.preconditioner(observed).T, observed @ multipliers
        flow = torch.linalg.pinv(information, hermitian=True) @ score
        effect = torch.tensordot(flow, response, 1)
        field = still.field + effect - kept.solve(effect, kept.noise, kept.covariance).field

        whitened = grid.images(torch.tensordot(flow.to(forcing), forcing, 1) * variance[1:].rsqrt())
        evidence = _blocks(whitened * kept.covariance.innovations(still.multipliers)[1:])
        explained = (flow @ score / (multipliers @ kept.y[kept.seen])).item()
        motion = Motion(field, flow.float(), 1.0, _SCATTER * self.baseline**2, self.share)
        return motion, _is_significant(evidence) and explained > _PROMISING

    def fit_motion(
        self, transport: Transport, start: Motion, report: Callable[[str], object]
    ) -> Motion:
        """Trust the flow more and more while the held-out error falls."""
        best, last, level, before = start, start, 0, self.baseline
        for done in range(_DESCENTS):
            report(f"analysing with motion, model error {_MODEL_ERRORS[level]:g}")
            noise = self.kept.noise + (INFLATION * before) ** 2
            last = replace(last, model_error=_MODEL_ERRORS[level])
            last = descend(self.kept.y, noise, self.still, transport, last)
            error = self.error(last.field)
            if not done or error < self.error(best.field):
                best = last
            # The first descents may lose a little while they find the coupling.
            if done > 1 and not error < _PROGRESS * before:
                break
            if level < 2 or not error < _BRISK * before:
                level = min(level + 1, len(_MODEL_ERRORS) - 1)
            before = error
        return best
