"""Weak-constraint 4D-Var: the analysis of a sea that the flow carries."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsparse.core.batch import ratio
from torchsparse.core.linalg import solve_positive
from torchsparse.core.problem import Problem
from torchsparse.ocean.costs import CoefficientCost, JointCost
from torchsparse.ocean.prior import Prior
from torchsparse.ocean.quasi_newton import QuasiNewton
from torchsparse.ocean.still import StillAnalysis
from torchsparse.ocean.transport import Transport

# After a pause of this many usual intervals the flow predicts nothing, and is left out.
_LONGEST = 4.0
# The preconditioner takes this share of the data's mean weight: gaps have none, pixels far more.
_DATA_SHARE = 0.15


@dataclass(frozen=True)
class MovingAnalysis:
    """The spectra of the images, the flow of :class:`Transport`, and the prior on coefficients."""

    spectra: Tensor
    flow: Tensor
    cost: CoefficientCost | None = None


class WeakConstraint(nn.Module):
    """From a change of the states and of the flow to standardised misfits and coefficients.

    The coefficients ``c_l`` are what the model ``s_l = m + ρ_l (f_l(s_{l-1}) - m) + H_l c_l``
    needs in order to pass through the states. With the states as unknowns, all levels run as one
    batch and no error is carried further than one interval, so a chaotic flow does no harm. The
    unknown ``(1, n)`` is scaled so that the objective's curvature is near one.

    Args:
        y: ``(time, ny, nx)`` on the grid, NaN where not observed.
        noise: The variance of each pixel's error, shaped as ``y``.
        prior: The statistics of the field without motion.
        still: The analysis under that prior; it gives ``m`` and the passing parts.
        intervals: The times between images.
        transport: The maps ``f_l``.
        start: The analysis that a zero unknown stands for.
        model_error: The share of the change between images that the flow is not to explain.
        scatter: The variance that a model error of one adds to each resolved wave per interval.
    """

    def __init__(
        self,
        y: Tensor,
        noise: Tensor,
        prior: Prior,
        still: StillAnalysis,
        intervals: Tensor,
        transport: Transport,
        start: MovingAnalysis,
        model_error: float,
        scatter: float,
    ) -> None:
        super().__init__()
        self.transport, self.grid = transport, transport.grid
        self.y, self.trust = y.nan_to_num(), (y.isfinite() / noise).sqrt().nan_to_num().to(y)
        self.intervals = (intervals * (intervals <= _LONGEST)).to(y)

        waves = transport.resolved
        memory, variance = prior.tightened(model_error, waves).recursion(intervals)
        # Errors of position put variance in the finest waves, however smooth the field is.
        variance[1:] += model_error * scatter * transport.flat * intervals[:, None, None]
        paused = (intervals > _LONGEST)[:, None, None]
        loose_memory, loose_variance = prior.recursion(intervals)
        variance[1:] = variance[1:].maximum(paused * loose_variance[1:])
        self.memory = loose_memory.where(paused, memory).to(y)
        self.whiten = variance.rsqrt().to(y)

        self.steady = still.steady.to(start.spectra)
        self.passing = (still.passing * torch.where(waves, model_error, 1)).to(start.spectra)
        self.states, self.flow = start.spectra - self.passing, start.flow

        curvature = self.whiten.square() + _DATA_SHARE * self.trust.square().mean((1, 2), True)
        curvature[:-1] += (self.memory * self.whiten[1:]).square()
        self.scale = curvature.rsqrt()
        midway = (self.states[1:] + self.states[:-1]) / 2
        gain = self.intervals[:, None, None] * self.memory * self.whiten[1:]
        effects = self.grid.images(gain * transport.tendencies(midway)).flatten(1)
        # The states follow a change of flow and take up most of its cost, so let it move further.
        self.flow_scale = ratio(3 * y.new_ones(3), effects.norm(dim=1))
        if not start.flow.any():
            # At rest the coupling has no gradient in this form: start from a linear regression.
            change = self.grid.images(self._coefficients(self.states, self.states[:-1])[1:])
            normal = effects @ effects.T + torch.eye(3, dtype=y.dtype, device=y.device)
            self.flow = solve_positive(normal[None], (effects @ change.flatten())[None])[0]
        self.steps = transport.steps(self.states[:-1], self.flow[0], self.intervals)
        self.input_shape = (y.numel() + 3,)

    def _coefficients(self, states: Tensor, moved: Tensor) -> Tensor:
        carried = nn.functional.pad(self.memory * (moved - self.steady), (0, 0, 0, 0, 1, 0))
        return self.whiten * (states - self.steady - carried)

    def _unpack(self, x: Tensor) -> tuple[Tensor, Tensor]:
        images, flow = x[0].split([self.y.numel(), 3])
        change = self.scale * self.grid.spectra(images.view_as(self.y))
        return self.states + change, self.flow + self.flow_scale * flow

    def forward(self, x: Tensor) -> Tensor:
        """Misfits, then coefficients: ``(1, 2, time, ny, nx)``."""
        states, flow = self._unpack(x)
        moved = self.transport(states[:-1], flow, self.intervals, self.steps)
        misfit = self.trust * (self.grid.images(states + self.passing) - self.y)
        return torch.stack([misfit, self.grid.images(self._coefficients(states, moved))])[None]

    def solve(self, sparse_share: float, iterations: int) -> MovingAnalysis:
        """Descend from the start, with this share of its coefficients in the sparse part."""
        zero = self.y.new_zeros(1, *self.input_shape)
        first = self(zero)
        cost = CoefficientCost.passing(first[0, 1][self.trust > 0].nan_to_num(), sparse_share)
        problem = Problem(self, torch.zeros_like(first), loss=JointCost(cost))
        states, flow = self._unpack(QuasiNewton(max_iter=iterations).run(problem, zero).x)
        return MovingAnalysis(states + self.passing, flow, cost)
