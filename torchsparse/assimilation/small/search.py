"""Jumps, outliers and entries of sparse parameters, chosen by their effect on the fit.

One backward sweep scores a shock at every state and reading (de Jong and Penzer, 1998). The best
become columns beside the parameters, subsets of those are ranked on the quadratic model, and the
best few are fitted. A record here has one item.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsparse.assimilation.selection import TIE, best_subsets, threshold
from torchsparse.assimilation.small.record import Estimate, Record
from torchsparse.assimilation.small.shooting import (
    Effort,
    Solution,
    column_root,
    minimise,
    normal_equations,
)
from torchsparse.assimilation.small.smoother import Smoother, root, squares

# Peaks of the score that a round considers, each with its neighbours in time, and their reach.
_PEAKS, _REACH = 16, 3
# The most rounds, and the subsets that each fits.
_ROUNDS, _TRIED = 200, 3
# The share of a score's variance that must be left when the columns have taken theirs.
_UNSEEN = 1e-9
# The 95% point of the likelihood ratio for the time of a change (Siegmund, 1988).
_PLAUSIBLE = 7.35
# Fits that are compared need their objectives, and not their states, to be accurate.
_COMPARED = Effort(12, 0.3)


@dataclass(frozen=True, eq=False)
class Search:
    """The candidates of a record.

    Attributes:
        allowed: Where a shock may act, as a flattened ``(times, n + m)`` mask.
        costs: Of each of the model's parameters that is nonzero; NaN for those always kept.
        fixed: How many places, from the first, are not open to choice.
        groups: Masks of parameters whose entries are also chosen anew together.
    """

    allowed: Tensor
    costs: Tensor
    fixed: int
    groups: tuple[Tensor, ...] = ()

    @cached_property
    def cost(self) -> float:
        """That of one shock."""
        return threshold(int(self.allowed.sum()))

    def price(self, estimate: Estimate) -> float:
        """The cost of all that an estimate has chosen."""
        terms = (self.costs * (estimate.values[0, : len(self.costs)] != 0)).nansum()
        return self.cost * (len(estimate.places) - self.fixed) + float(terms)

    def _shortlist(self, solution: Solution) -> Tensor:
        """The peaks of the gain, and the best place to which each present shock could move."""
        if not self.allowed.any():
            return solution.at.places[:0]
        gains, moves = shock_gains(solution, self.fixed)
        times, width = solution.record.y.shape[1], len(gains) // solution.record.y.shape[1]
        grid = (gains * self.allowed).view(times, width)
        peaks = grid >= max_pool1d(grid.T, 2 * _REACH + 1, 1, _REACH).T
        best, index = (grid * peaks).flatten().topk(min(_PEAKS, len(gains)))
        index = torch.cat([index[best > 0], (moves * self.allowed[:, None]).argmax(0)])
        index = torch.cat([index - width, index, index + width]).clamp(0, len(gains) - 1).unique()
        return index[self.allowed[index] & ~torch.isin(index, solution.at.places)]

    def proposals(
        self, solution: Solution, calibrated: bool
    ) -> tuple[list[tuple[Estimate, float]], float]:
        """Other choices with their predicted gains, best first, and the factor on the costs.

        Unless the noise is ``calibrated``, costs rise by as much as the misfit shows it too small.
        """
        record, at, p = solution.record, solution.at, solution.record.count
        places = torch.cat([at.places, self._shortlist(solution)])
        smoother = Smoother(solution.smoother.system._replace(places=places))
        gram, pull = smoother.gram, normal_equations(record, at, solution.local, smoother)[1]
        terms = self.costs.isfinite()
        pull = pull + (gram[..., :p] @ (at.values[:, :p] * terms)[..., None])[..., 0]
        shocks = torch.arange(len(places))
        open_ = pad(torch.cat([terms, shocks >= self.fixed]), (0, gram.shape[1] - smoother.count))
        if not open_.any() or not gram.sum().isfinite():
            return [], 1.0
        others = root(gram, smoother.free(at.free[:, :p]) & ~open_).inverse[0]
        coupling, own = gram[0, open_] @ others, gram[0].diagonal()[open_]
        pull = pull[0, open_] - coupling @ (pull[0] @ others)
        gram = gram[0][open_][:, open_] - coupling @ coupling.T
        seen = gram.diagonal() > _UNSEEN**1.5 * own
        given = (gram * seen * seen[:, None]).numpy(), pull.numpy()

        present = torch.cat([at.free[0, :p][terms], shocks[self.fixed :] < len(at.places)]).numpy()
        # Of shocks that fit alike, a bad reading goes before a jump, and the later one first.
        n, width = at.states.shape[2], at.states.shape[2] + record.y.shape[2]
        order = (places % width >= n) + places.double() / len(self.allowed)
        costs = torch.cat(
            [self.costs[terms], (self.cost - 1e3 * TIE * order)[self.fixed :]]
        ).numpy()
        starts = [present]
        for group in (terms, *self.groups) if terms.any() else ():
            mask = np.pad(group[terms].numpy(), (0, len(present) - int(terms.sum())))
            starts += [present | mask, present & ~mask]

        kept = root(torch.from_numpy(given[0])[None], torch.from_numpy(present)[None])
        before, factor = -float(kept.solve(pull[None])[0] @ pull), 1.0
        while True:
            ranked = best_subsets(*given, factor * costs, starts)
            freedom = int(record.freedom(at)) + present.sum() - ranked[0][0].sum()
            misfit = (float(solution.squares) + ranked[0][2] - before) / max(freedom, 1)
            if calibrated or not misfit > 1.01 * factor:
                break
            factor = misfit
        found = []
        for mask, value, _ in ranked:
            if (mask != present).any():
                taken, free = torch.from_numpy(mask), at.free.clone()
                free[0, terms.nonzero()[:, 0]] = taken[: int(terms.sum())]
                values = at.values * (free | ~record.widened(terms[None]))
                chosen = places[self.fixed :][taken[int(terms.sum()) :]].sort().values
                estimate = Estimate(
                    at.states, values, free, torch.cat([places[: self.fixed], chosen])
                )
                found.append((estimate, before + factor * costs[present].sum() - value))
        return found, factor

    def run(
        self, solution: Solution, slack: float = 0.0, calibrated: bool = False
    ) -> tuple[Solution, bool]:
        """Change the choice until no change pays; also say whether that point was reached."""
        record, visited = solution.record, {_key(solution.at)}
        for _ in range(_ROUNDS):
            proposals, factor = self.proposals(solution, calibrated)
            fresh = [e for e, gain in proposals if gain > TIE and _key(e) not in visited]
            for estimate in fresh[:_TRIED]:
                visited.add(_key(estimate))
                local = solution.local if estimate.values.equal(solution.at.values) else None
                trial = minimise(record, estimate, _COMPARED, slack, local)
                prices = self.price(solution.estimate) - self.price(trial.estimate)
                if solution.objective - trial.objective + factor * prices > -1e3 * TIE:
                    solution = trial
                    break
            else:
                return solution, True
        return solution, False


def _key(estimate: Estimate) -> tuple:
    return tuple(estimate.places.tolist()), tuple(estimate.free[0].tolist())


def shock_gains(solution: Solution, fixed: int) -> tuple[Tensor, Tensor]:
    """The fall of the objective for one more shock at each place, and with each present one gone.

    They are ``(places,)`` and ``(places, shocks)``.
    """
    smoother, inverse = solution.smoother, column_root(solution).inverse[0]
    (N, D, _), first = smoother.spreads, solution.record.count + fixed
    scores = torch.cat([solution.step.response.multipliers, solution.scores], 2).flatten()
    own = torch.cat([N.diagonal(dim1=2, dim2=3), D], 2).flatten()
    loadings = torch.cat(smoother.columns[1:3], 2)[0].flatten(0, 1) @ inverse
    variances = own - squares(loadings)

    def gain(score: Tensor, variance: Tensor, whole: Tensor) -> Tensor:
        return (score**2 / variance).where(variance > _UNSEEN * whole, 0.0).nan_to_num(0, 0)

    rows = inverse[first : smoother.count]
    shared, spread = loadings @ rows.T, squares(rows)
    without = scores[:, None] - shared * solution.sizes[0, fixed:] / spread
    return gain(scores, variances, own), gain(
        without, variances[:, None] + shared**2 / spread, own[:, None]
    )


def plausible_times(solution: Solution, fixed: int) -> Tensor:
    """``(shocks, 2)``: the first and last time to which each could move, and fit about as well."""
    places, times = solution.at.places[fixed:], solution.record.y.shape[1]
    moves = shock_gains(solution, fixed)[1]
    width, own = len(moves) // times, torch.arange(len(places))
    gains = moves.view(times, width, -1)[:, places % width, own]
    close = gains >= moves[places, own] - _PLAUSIBLE
    index = torch.arange(times)[:, None]
    return torch.stack([index.where(close, times).amin(0), index.where(close, 0).amax(0)], 1)


def tilted(solution: Solution, free: Tensor, slope: Tensor) -> tuple[Record, Estimate]:
    """A joint problem whose minimum in the parameters is that of the marginal likelihood.

    ``slope`` is half the gradient of the deviance. The tilt stands for its log-determinant.
    """
    record, smoother = solution.record, solution.smoother
    pull = normal_equations(record, solution.at, solution.local, smoother)[1]
    pull = pull - (smoother.gram @ smoother.integrated.solve(pull)[..., None])[..., 0]
    tilt = 2 * record.widened(slope[:, : record.count] + pull[:, : record.count])
    return replace(record, tilt=tilt.nan_to_num()), solution.at._replace(free=free)
