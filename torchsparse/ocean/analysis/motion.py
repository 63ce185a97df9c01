"""Weak-constraint 4D-Var: the analysis of a sea that a flow carries, and of that flow."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.numerics.batch import ratio
from torchsparse.core.problem import Problem
from torchsparse.core.result import Status
from torchsparse.core.term import Term
from torchsparse.covariances import SpaceTime
from torchsparse.ocean.analysis.costs import MISFIT, CoefficientCost
from torchsparse.ocean.analysis.interpolation import Estimate
from torchsparse.ocean.analysis.transport import Transport
from torchsparse.solvers import LBFGS

_ITERATIONS = 40  # in one descent; validation, and not a tolerance, decides how many there are
_FORGOTTEN = 1.5  # the images cannot tell higher rates of forgetting apart
# The preconditioner takes this share of the data's mean weight: gaps have none, pixels far more.
_DATA_SHARE = 0.15
# The states follow a change of flow and take up most of its cost, so it may move further.
_FLOW_FREEDOM = 3.0


@dataclass(frozen=True)
class Motion:
    """Images, the flow of :class:`Transport`, and the model error that they were found with.

    Attributes:
        model_error: The share of the change between images that the flow is not to explain.
        scatter: The variance that a model error of one adds to each resolved wave per interval.
        sparse_share: The share of the coefficients that have a sparse part.
    """

    field: Tensor
    flow: Tensor
    model_error: float
    scatter: float
    sparse_share: float
    cost: CoefficientCost | None = None
    status: Status | None = None


def _model_error(prior: SpaceTime, transport: Transport, start: Motion) -> tuple[Tensor, Tensor]:
    """``ρ_l`` and ``H_l²`` once the flow explains a share of the change in the resolved waves."""
    share, waves, intervals = start.model_error, transport.resolved, prior.times.diff()
    power = prior.power + (1 - share) * prior.transient * waves
    rate = torch.where(waves & (share < 1), share * prior.rate.clamp(max=_FORGOTTEN), prior.rate)
    memory, variance = SpaceTime(prior.shape[1:], prior.times, power, rate).recursion()
    # Errors of position put variance in the finest waves, however smooth the field is.
    variance[1:] += share * start.scatter * transport.flat * intervals[:, None, None]
    paused = (transport.intervals == 0)[:, None, None]
    loose_memory, loose_variance = prior.recursion()
    variance[1:] = variance[1:].maximum(paused * loose_variance[1:])
    return loose_memory.where(paused, memory), variance


def descend(
    y: Tensor, noise: Tensor, still: Estimate, transport: Transport, start: Motion
) -> Motion:
    """Lower the objective in the states and the flow, in single precision.

    The coefficients ``c_l`` are what the model ``s_l = m + ρ_l (f_l(s_{l-1}) - m) + H_l c_l``
    needs in order to pass through the states. With the states as unknowns, all levels run as one
    batch and no error is carried further than one interval, so a chaotic flow does no harm.

    Args:
        y: ``(time, ny, nx)`` on the grid, NaN where not observed.
        noise: The variance of each pixel's error, shaped as ``y``.
        still: The analysis without motion. It gives the prior, ``m`` and the transient parts.
        transport: The maps ``f_l``.
        start: Where to begin.
    """
    grid, y = transport.grid, y.float()
    weights = (y.isfinite() / noise).nan_to_num().float()
    memory, variance = (part.float() for part in _model_error(still.covariance, transport, start))
    whiten = variance.rsqrt()
    steady, _, transient = (
        grid.spectra(part.float()) for part in still.covariance.parts(still.multipliers)
    )
    transient *= torch.where(transport.resolved, start.model_error, 1)
    first = grid.spectra(start.field.float()) - transient
    steps = transport.steps(first[:-1], start.flow[0])

    # The unknown is a change of the states and of the flow, scaled to a curvature near one.
    curvature = whiten.square() + _DATA_SHARE * weights.mean((1, 2), True)
    curvature[:-1] += (memory * whiten[1:]).square()
    scale = curvature.rsqrt()
    effects = grid.images(memory * whiten[1:] * transport.changes(first)).flatten(1)
    flow_scale = ratio(y.new_full((3,), _FLOW_FREEDOM), effects.norm(dim=1))

    def states(x: Any) -> Tensor:
        return first + scale * grid.spectra(x["states"][0])

    def flow(x: Any) -> Tensor:
        return start.flow + flow_scale * x["flow"][0]

    def images(x: Any) -> Tensor:
        return grid.images(states(x) + transient)[None]

    def coefficients(x: Any) -> Tensor:
        now = states(x)
        carried = memory * (transport(now[:-1], flow(x), steps) - steady)
        return grid.images(
            whiten * (now - steady - nn.functional.pad(carried, (0, 0, 0, 0, 1, 0)))
        )[None]

    zero = {"states": torch.zeros_like(y)[None], "flow": y.new_zeros(1, 3)}
    initial = coefficients(zero).nan_to_num(0, 0, 0)
    cost = CoefficientCost.exceeded_by(initial[0, weights > 0], start.sparse_share)
    model = Term(lambda x: cost.root(coefficients(x)))
    # Huber's threshold is in deviations of the noise, so the data are whitened beforehand.
    gain = weights.sqrt()
    problem = Problem(lambda x: gain * images(x), (gain * y)[None], loss=MISFIT, terms=[model])
    solver = LBFGS(memory=6, preconditioner=nn.Identity(), max_iter=_ITERATIONS)
    result = solver.run(problem, zero, certify=False)
    field = images(result.x)[0].to(start.field)
    return replace(start, field=field, flow=flow(result.x), cost=cost, status=result.status[0])
