"""What a spike solver returns."""

from dataclasses import dataclass

from torch import Tensor

from torchsparse.core.result import Status
from torchsparse.spikes.spike_set import SpikeSet


@dataclass(frozen=True, eq=False)
class Spikes:
    """The spikes found in one item, strongest first.

    Attributes:
        positions: ``(k, d)``.
        amplitudes: ``(k,)``, real or complex.
        status: Why the work ended; ``status.message`` says what to do.
        residual: The norm of the data's unexplained part, relative to that of the data.
        noise: From :func:`estimate`, the standard deviation per measurement that the residual
            implies.
        background: The fitted background, shaped as one item's data, if the operator has one.
        trajectory: From ``ProjectedDescent(record=True)``, the position of each initial spike at
            the start and after each iteration, ``(1 + iterations, k_in, d)``; NaN once merged.
    """

    positions: Tensor
    amplitudes: Tensor
    status: Status
    residual: float
    noise: float | None = None
    background: Tensor | None = None
    trajectory: Tensor | None = None

    @property
    def converged(self) -> bool:
        """Whether the status is ``converged``."""
        return self.status is Status.CONVERGED


def strongest_first(spikes: SpikeSet, item: int) -> tuple[Tensor, Tensor]:
    """One item's positions and amplitudes, without the empty slots."""
    amplitudes = spikes.amplitudes[item]
    order = amplitudes.abs().argsort(descending=True)[: int(amplitudes.count_nonzero())]
    return spikes.positions[item, order], amplitudes[order]
