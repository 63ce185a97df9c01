"""What a deconvolution returns."""

from dataclasses import dataclass

from torch import Tensor

from torchsparse.core.problem import Problem
from torchsparse.core.result import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class Deconvolution(Result):
    """The spikes ``x``, ``(batch, length)``, with all that was estimated or given.

    ``objective``, ``lower_bound`` and ``gap`` are those of ``problem``, in which the baseline, the
    filter and the weight are fixed.

    Attributes:
        fit: The model's trace, baseline included, ``(batch, length)``.
        baseline: ``(batch, length)``.
        noise: Its standard deviation, ``(batch,)``.
        weight: The penalty's weight, ``(batch,)``.
        decay: The time constant in samples, ``(batch,)``, or None with taps.
        rise: The same for the rise, or None if the filter has none.
        method: ``"convex"``, ``"chain"``, ``"relaxation"`` or ``"local"``.
        problem: What was minimised, in float64. Its data are the traces less the baseline.
    """

    fit: Tensor
    baseline: Tensor
    noise: Tensor
    weight: Tensor
    decay: Tensor | None
    rise: Tensor | None
    method: str
    problem: Problem
