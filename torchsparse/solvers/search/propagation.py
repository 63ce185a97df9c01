"""Expectation propagation under a Bernoulli-Gaussian prior, on a relinearised model.

The posterior mean weighs all supports at once, so it reaches states that are too dense for a
descent from zero. Its probabilities can be confidently wrong, as under a coherent blur, so it only
proposes a start. All vectors here are in real coordinates.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import as_real, both_parts, from_real, ratio, standard_normal
from torchsparse.core.numerics.linalg import cholesky, widest
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.explicit import ExplicitModel
from torchsparse.solvers.search.batches import at_each, batches

# The expected nonzeros at first, as a share of the observations.
_FIRST_SHARE = 0.2
# An attempt that has not settled after so many linearisations seldom does.
_LINEARISATIONS = 16
# Antithetic pairs of posterior draws, which measure the error of the linearisation.
_PAIRS = 8
# An attempt has diverged once the squared norm of the mean is this many times the expected one.
_DIVERGED = 4.0
# It ends once a linearisation moves the mean by the first of these shares of that. It gives a start
# if its last move was below the second.
_STILL, _SETTLED = 1e-6, 1e-3
# Under ``Sparsity``, the share of the best misfit so far that is taken for noise.
_UNEXPLAINED = 0.1


@dataclass(frozen=True)
class Attempt:
    """The settings of one run. Runs that differ succeed on different problems."""

    #: Parallel sweeps on each linearisation, and the share of the way that each goes.
    sweeps: int = 12
    step: float = 0.15
    #: The most nonzeros that the prior expects, as a share of the observations.
    density: float = 0.35
    #: The standard deviation of the logarithms of the first sites' variances.
    scatter: float = 1.0
    #: Whether to start from the best answer so far, and not from zero.
    warm: bool = False


#: They were chosen on the SQG experiment, with other seeds than those reported.
ATTEMPTS = (
    Attempt(sweeps=6, step=0.25, scatter=0.0),
    Attempt(warm=True),
    Attempt(density=0.5),
    Attempt(density=0.3),
    Attempt(density=0.45, scatter=3.0),
    Attempt(density=0.45, warm=True),
    Attempt(scatter=2.0),
    Attempt(density=0.3, warm=True),
    Attempt(density=0.4, scatter=2.0),
    Attempt(density=0.45),
    Attempt(density=0.4, warm=True),
    Attempt(density=0.5, scatter=2.0),
    Attempt(density=0.5, warm=True),
)


@dataclass(frozen=True)
class _Belief:
    """Gaussian sites in place of the prior, the mean that they give, and the prior's terms."""

    centre: Tensor
    spread: Tensor
    mean: Tensor
    inclusion: Tensor  # the probability that an entry is not zero
    count: Tensor  # the expected number of such entries
    energy: Tensor  # the expected squared norm of the unknown, in each entry's units
    noise: Tensor  # the variance of each weighted datum
    free: Tensor  # the entries without a sparse penalty

    def rows(self, index: Tensor) -> "_Belief":
        return _Belief(*(value[index] for value in vars(self).values()))

    def updated(self, index: Tensor, part: "_Belief") -> "_Belief":
        pairs = zip(vars(self).values(), vars(part).values(), strict=True)
        return _Belief(*(old.index_copy(0, index, new) for old, new in pairs))


class _Linearised:
    """``target ≈ matrix x``, with rows weighted by the curvature of their cost."""

    def __init__(self, problem: Problem, like: Tensor, mean: Tensor) -> None:
        self.problem, self._like = problem, like
        self._model = model = ExplicitModel(problem, self.point(mean))
        self.matrix, self._at = model._matrix, self._flat(model.x)
        self._roots = self._flat(both_parts(model._weights, model.prediction))
        self.residual = -ratio(self._flat(model._slope), self._roots)
        self.target = self.residual + self.times(self._at)
        self.observations = (self._roots > 0).sum(1, keepdim=True).to(mean.dtype)

    def _flat(self, values: Tensor) -> Tensor:
        return as_real(values).to(widest(values))

    def point(self, flat: Tensor) -> Tensor:
        """The unknown with these coordinates, within its bounds."""
        return clip(from_real(flat.to(self._like.real.dtype), self._like), self.problem.bounds)

    def times(self, flat: Tensor) -> Tensor:
        return (flat[:, None] @ self.matrix.mT)[:, 0]

    def pooled(self, flat: Tensor) -> Tensor:
        """The sum over the coordinates that are zero together, as the two of a complex entry."""
        values = from_real(flat, self._like)
        values = values.real + values.imag if values.is_complex() else values
        return as_real(both_parts(self.problem.regularizer.pool(values), self._like))

    def error(self, deviations: Tensor) -> Tensor:
        """Each datum's mean squared error of linearisation, over ``(draws, batch, n)`` moves."""
        points = self.point(self._at + torch.cat([deviations, -deviations]))
        changes = at_each(Problem.predict, self.problem, points) - self._model.prediction
        changes, moves = (
            self._flat(v.flatten(0, 1)).unflatten(0, v.shape[:2]) for v in (changes, points)
        )
        linear = ((moves - self._at).transpose(0, 1) @ self.matrix.mT).transpose(0, 1)
        return (changes * self._roots - linear).square().nanmean(0).nan_to_num(0.0)


def _factor(matrix: Tensor, spread: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factor of ``J diag(spread) Jᵀ + diag(noise)``, or NaN."""
    covariance = (matrix * spread[:, None]) @ matrix.mT
    covariance.diagonal(dim1=1, dim2=2).add_(noise)
    factor, failed = cholesky(covariance)
    return factor.masked_fill_(failed[:, None, None], torch.nan)


def _deviations(model: _Linearised, belief: _Belief, generator: torch.Generator) -> Tensor:
    """Draws of ``x - mean`` under the sites and the data. All items use the same numbers."""
    matrix, spread = model.matrix, belief.spread[:, None]
    prior, noise = (
        standard_normal(v.new_empty(_PAIRS, v.shape[1]), generator) * v[:, None].sqrt()
        for v in (belief.spread, belief.noise)
    )
    factor = _factor(matrix, belief.spread, belief.noise)
    pull = torch.cholesky_solve((prior @ matrix.mT + noise).mT, factor).mT @ matrix
    return (prior - spread * pull).transpose(0, 1).nan_to_num(0.0)


def _sweep(model: _Linearised, belief: _Belief, attempt: Attempt) -> _Belief:
    """One parallel update of all sites."""
    centre, spread, free = belief.centre, belief.spread, belief.free
    factor = _factor(model.matrix, spread, belief.noise)
    whitened = torch.linalg.solve_triangular(factor, model.matrix, upper=False)
    misfit = (model.target - model.times(centre))[..., None]
    pull = (torch.linalg.solve_triangular(factor, misfit, upper=False).mT @ whitened)[:, 0]
    eps, slab = torch.finfo(pull.dtype).eps, belief.energy / belief.count
    information = whitened.square_().sum(1).clamp(min=eps / slab)
    mean, variance = centre + spread * pull, spread * (1 - spread * information).clamp(min=eps)

    # The cavity is what the data and the other sites say of an entry.
    cavity_mean, cavity = centre + pull / information, variance / (spread * information)
    gain = slab / (slab + cavity)
    evidence = model.pooled(gain * cavity_mean.square() / cavity - (slab / cavity).log1p()) / 2
    sparse = (~free).sum(1, keepdim=True)
    inclusion = torch.sigmoid(evidence + (belief.count / sparse).logit()).masked_fill(free, 1)
    tilted_mean = inclusion * gain * cavity_mean
    tilted = inclusion * gain * (cavity + (1 - inclusion) * gain * cavity_mean.square())

    moved, variance = mean.lerp(tilted_mean, attempt.step), variance.lerp(tilted, attempt.step)
    spread = (1 / variance - 1 / cavity).clamp(min=1 / slab).reciprocal().maximum(eps * slab)
    most = (attempt.density * model.observations).minimum(sparse / 2)
    return replace(
        belief,
        centre=centre.where(free, moved + spread * (moved - cavity_mean) / cavity),
        spread=belief.spread.where(free, spread),
        mean=mean.where(free, moved),
        inclusion=inclusion,
        count=(inclusion * ~free).sum(1, keepdim=True).clamp(min=1).minimum(most),
    )


def _first_belief(model: _Linearised, mean: Tensor, free: Tensor) -> _Belief:
    """Sites that give every entry of a part an equal share of the data's energy."""
    gains, space = model.matrix.square().sum(1), model.problem.space
    share = (~free).to(gains.dtype)
    if space is None or model._like.is_complex():
        typical = (gains * share).sum(1, keepdim=True) / share.sum(1, keepdim=True)
    else:
        typical = ratio(space.mean(gains * share), space.mean(share))
    energy = ratio(model.residual.square().sum(1, keepdim=True), typical.where(~free, gains), 1.0)
    sparse = share.sum(1, keepdim=True)
    spread = energy.where(free, energy / sparse)
    count = (_FIRST_SHARE * model.observations).minimum(sparse / 2)
    return _Belief(mean, spread, mean, share, count, energy, 0 * model.target, free)


def _noise(problem: Problem, x: Tensor, model: _Linearised, belief: _Belief) -> Tensor:
    """The variance of the weighted data at which the penalty's price of an entry is reasonable.

    That price is about ``4 log n`` variances of the noise. ``Sparsity`` names no price, so the
    variance is a small share of what ``x`` leaves unexplained.
    """
    size = from_real((belief.energy / belief.count).sqrt().to(x.real.dtype), x)
    if problem.regularizer.constraint:
        left = _Linearised(problem, x, as_real(x).to(belief.mean.dtype)).residual
        return _UNEXPLAINED * left.square().sum(1, keepdim=True) / model.observations
    entries = (~belief.free).sum(1, keepdim=True) / (1 + x.is_complex())
    price = (problem.regularizer(size)[:, None] / entries).to(belief.mean.dtype)
    return 2 * price / (4 * math.log(max(2, x[0].numel())))


def propagated(problem: Problem, x: Tensor, attempt: int) -> Tensor:
    """The start ``(1, batch, *shape)`` from that one of the ``ATTEMPTS``; NaN where it failed.

    Entries without a penalty get a wide Gaussian prior around their values in ``x``.
    """
    settings, generator = ATTEMPTS[attempt], torch.Generator().manual_seed(attempt)
    unpenalized = problem.regularizer.unpenalized(x).expand(x.shape)
    free = as_real(both_parts(unpenalized.to(x.real.dtype), x)) > 0
    mean = (as_real(x) * free).to(widest(x))
    first = _Linearised(problem, x, mean)
    belief = _first_belief(first, mean, free)
    floor = _noise(problem, x, first, belief).expand_as(first.target)
    scatter = (settings.scatter * standard_normal(mean[0], generator)).exp()
    belief = replace(belief, spread=belief.spread * scatter, noise=floor)

    if settings.warm:
        known = as_real(x).to(mean.dtype)
        spread = belief.spread.lerp((known - mean).square(), 0.5)
        belief = replace(belief, mean=known, spread=spread)

    going = first.matrix.flatten(1).any(1)
    settled = torch.zeros_like(going)
    for count in range(_LINEARISATIONS):
        for part, _, items in batches(problem, x, going[None], first.matrix[0].numel()):
            own = before = belief.rows(items)
            model = _Linearised(part, x[items], own.mean)
            if not problem.linear:
                generator.manual_seed(len(ATTEMPTS) * (count + 1) + attempt)
                error = model.error(_deviations(model, own, generator))
                own = replace(own, noise=floor[items] + error)
            for _ in range(settings.sweeps):
                own = _sweep(model, own, settings)
            size, change = (
                (v.square() / own.energy * ~own.free).sum(1)
                for v in (own.mean, own.mean - before.mean)
            )
            sound = going[items] & (size < _DIVERGED)
            belief = belief.updated(items[sound], own.rows(sound))
            settled[items] = (sound & (change < _SETTLED)).where(going[items], settled[items])
            going[items] = sound & (change >= _STILL)
        if not going.any():
            break
    start = belief.mean * (belief.inclusion > 0.5)
    settled &= 2 * (start != 0).sum(1) <= first.observations[:, 0]
    return first.point(start.where(settled[:, None], torch.nan))[None]
