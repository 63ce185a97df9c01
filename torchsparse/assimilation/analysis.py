"""What an assimilation returns, and the test of its misfit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.result import Status
from torchsparse.solvers.adjoint import attach

# The chance that a right fit is called a poor one, and the factor by which the stated variances may
# be too small before it is.
_FALSE_ALARM, _LENIENCE = 1e-4, 1.3
# A local minimum spoils a few times in a row, which the whole window's misfit would dilute.
_STRETCH = 5


class Uncertainty(NamedTuple):
    """The posterior of ``(batch, times, n + p)`` frames, computed on request."""

    std: Callable[[], Tensor]
    sample: Callable[[int, int], Tensor]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The estimated trajectory of each item.

    Attributes:
        states: ``(batch, times, *state shape)``.
        jumps: The sparse part of the model error from each time to the next,
            ``(batch, times - 1, *state shape)``, exactly zero where there is none.
        parameters: The estimates of the unknown parameters, ``(batch, ...)`` by name.
        objective: That of ``FourDVar.problem``, ``(batch,)``. For ``filter`` it is the sum of the
            squared standardised innovations.
        misfit: The objective without any penalty, over its expected value. It is near one if the
            fit is good and the stated errors are right.
        status: One per item. A nonlinear fit whose misfit is too large is ``stalled``.
    """

    states: Tensor
    jumps: Tensor
    parameters: dict[str, Tensor]
    objective: Tensor
    misfit: Tensor
    status: tuple[Status, ...]
    _uncertainty: Uncertainty = field(repr=False)

    @property
    def converged(self) -> Tensor:
        """Which items met the tolerance, ``(batch,)`` booleans."""
        met = [status is Status.CONVERGED for status in self.status]
        return torch.tensor(met, dtype=torch.bool, device=self.states.device)

    @cached_property
    def _frames(self) -> Tensor:
        return self._without_derivative("std", self._uncertainty.std())

    def _without_derivative(self, name: str, frames: Tensor) -> Tensor:
        message = f"an analysis has no derivative of {name}; detach it to hold it constant"
        return refusing(frames.to(self.states), self.states, message)

    def _states_of(self, frames: Tensor) -> Tensor:
        shape = self.states.shape[2:]
        return frames[..., : shape.numel()].reshape(*frames.shape[:-1], *shape)

    @property
    def std(self) -> Tensor:
        """The standard errors of the states, given where the jumps are; computed on first use."""
        return self._states_of(self._frames)

    @property
    def parameter_std(self) -> dict[str, Tensor]:
        """The standard errors of the parameters."""
        return named(self._frames[:, 0], {k: v.shape[1:] for k, v in self.parameters.items()})

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """``(count, batch, times, *state shape)`` plausible trajectories.

        After ``filter``, each time is drawn alone.
        """
        count, seed = check_count("count", count), check_count("seed", seed, minimum=0)
        draws = self._uncertainty.sample(count, seed)
        return self._states_of(self._without_derivative("sample", draws))


def refusing(value: Tensor, source: Tensor, message: str) -> Tensor:
    """``value``, which depends on ``source`` in a way that a backward pass must not pass over."""

    def refuse(seed: Tensor) -> NoReturn:
        raise RuntimeError(message)

    return value + attach(source.sum(), refuse).to(value) if source.requires_grad else value


def named(frame: Tensor, shapes: dict[str, torch.Size]) -> dict[str, Tensor]:
    """The parameters at the end of a ``(batch, n + p)`` frame."""
    sizes = [shape.numel() for shape in shapes.values()]
    _, *parts = frame.split([frame.shape[1] - sum(sizes), *sizes], 1)
    pairs = zip(shapes.items(), parts, strict=True)
    return {name: part.reshape(len(frame), *shape) for (name, shape), part in pairs}


def is_implausible(objective: Tensor, freedom: Tensor, costs: Tensor, counts: Tensor) -> Tensor:
    """Whether the objective, or the misfit of some stretch of times, is too large to be chance.

    ``costs`` and ``counts`` are each time's squared standardised residuals and their number.
    """

    def limit(freedom: Tensor, tests: int) -> Tensor:
        # Laurent and Massart's bound on the tail of the chi-squared distribution.
        rarity = math.log(tests / _FALSE_ALARM)
        return _LENIENCE * (freedom + 2 * (freedom * rarity).sqrt() + 2 * rarity)

    times = costs.shape[1]
    costs, counts = (v.unfold(1, min(_STRETCH, times), 1).sum(2) for v in (costs, counts))
    return (objective > limit(freedom, 1)) | (costs > limit(counts, times)).any(1)
