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
        amplitudes: ``(k,)``, real or complex; ``(snapshots, k)`` if snapshots share the positions.
        status: Why the work ended; ``message`` says what to do.
        residual: The norm of the data's unexplained part, relative to that of the data.
        noise: From :func:`estimate`, the standard deviation per measurement that the residual
            implies.
        background: The fitted background, shaped as one item's data, if the operator has one.
        trajectory: From ``ProjectedDescent(record=True)``, the position of each initial spike at
            the start and after each iteration, ``(1 + iterations, k_in, d)``; NaN once merged.
        on_edge: Which spikes have a coordinate or a shape parameter on a bound, ``(k,)``. Their
            true values may lie beyond it.
        shapes: From :func:`estimate`, the shape parameters, ``(k, s)``.
        position_std: From :func:`estimate`, the standard error of each coordinate, with all the
            other parameters unknown too.
        amplitude_std: The same for the amplitudes; ``sqrt(E|error|²)`` for complex ones.
        shape_std: The same for the shape parameters.
        curve: If the background is an operator, its fitted atom, as a result with one spike.
        reason: What a check found, if the status alone does not tell.
    """

    positions: Tensor
    amplitudes: Tensor
    status: Status
    residual: float
    noise: float | None = None
    background: Tensor | None = None
    trajectory: Tensor | None = None
    on_edge: Tensor | None = None
    shapes: Tensor | None = None
    position_std: Tensor | None = None
    amplitude_std: Tensor | None = None
    shape_std: Tensor | None = None
    curve: "Spikes | None" = None
    reason: str | None = None

    @property
    def message(self) -> str:
        """What happened and what to do about it."""
        return self.reason or self.status.message

    @property
    def converged(self) -> bool:
        """Whether the status is ``converged``."""
        return self.status is Status.CONVERGED


def strongest_first(spikes: SpikeSet, item: int) -> Tensor:
    """One item's occupied slots, by falling modulus."""
    moduli = spikes.take(slice(item, item + 1)).moduli[0]
    return moduli.argsort(descending=True)[: int(moduli.count_nonzero())]
