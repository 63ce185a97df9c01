"""Levenberg-Marquardt steps on spikes, as a trainable network."""

from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number, check_shape
from torchsparse.core.runtime.precision import full_precision
from torchsparse.learned.eager import eager
from torchsparse.learned.factors import Factors
from torchsparse.spikes import SpikeOperator, refine_step

# The largest learned factors: damping and weights matter by their order of magnitude, while a
# step far from Gauss-Newton's own overshoots or stands still.
_SCALE_LIMIT, _STEP_LIMIT = 1e4, 10


class UnrolledRefinement(nn.Module):
    """``depth`` calls of :func:`torchsparse.spikes.refine_step`, with learned factors.

    Each layer learns its damping and its step length, and with ``shape`` a weight for each
    measurement, so that early layers can rely on the low frequencies. All start at one.

    Args:
        depth: The number of layers.
        damping: The damping before its factor.
        shape: The shape of one item's measurements, to learn their weights.

    Example:
        >>> import torch
        >>> from torchsparse.spikes import Fourier
        >>> operator, ones = Fourier.regular(5), torch.ones(1, 1)
        >>> y = operator(torch.tensor([[[0.3]]]), ones)
        >>> positions, _ = UnrolledRefinement(3)(operator, y, torch.tensor([[[0.28]]]), ones)
        >>> round(positions.item(), 4)
        0.3
    """

    def __init__(self, depth: int, damping: float = 0.1, shape: int | list[int] | None = None):
        super().__init__()
        self.depth, self.damping = check_count("depth", depth), check_number("damping", damping)
        self.shape = None if shape is None else check_shape("shape", shape)
        self.factors = nn.ModuleDict(
            {"damping": Factors(depth, _SCALE_LIMIT), "step": Factors(depth, _STEP_LIMIT)}
        )
        if self.shape is not None:
            self.factors["weights"] = Factors(depth, _SCALE_LIMIT, shape=self.shape)

    @eager
    def forward(
        self, operator: SpikeOperator, y: Tensor, positions: Tensor, amplitudes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Better ``positions`` ``(batch, k, d)`` and ``amplitudes`` ``(batch, k)``."""
        if self.shape not in (None, y.shape[1:]):
            raise ValueError(f"y must have items of shape {self.shape}, found {tuple(y.shape)}")
        factors = {key: module(y) for key, module in self.factors.items()}
        weights = factors.get("weights", [None] * self.depth)
        for damping, step, weight in zip(factors["damping"], factors["step"], weights, strict=True):
            with full_precision(y):
                moved, amplitudes = refine_step(
                    operator, y, positions, amplitudes, self.damping * damping, weights=weight
                )
            positions = moved + (step - 1) * (moved - positions)
        return positions, amplitudes

    def classical(
        self, operator: SpikeOperator, y: Tensor, positions: Tensor, amplitudes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same steps with nothing learned."""
        for _ in range(self.depth):
            with full_precision(y):
                positions, amplitudes = refine_step(
                    operator, y, positions, amplitudes, self.damping
                )
        return positions, amplitudes
