"""A smooth regulariser of learned filters and learned potentials."""

import math
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, normalize, pad

from torchsparse.core.checks import check_count
from torchsparse.core.numerics.batch import cast, per_item
from torchsparse.core.problem import Problem
from torchsparse.learned.factors import Factors
from torchsparse.learned.planes import as_planes
from torchsparse.penalties.levelled import UNSEEN, Levelled

# The most that Σ a_c ||w_c||² may be, which is the mean curvature in units of a denoising
# problem's. Without a cap, training sharpens the potentials until the solves stop converging.
_CURVATURE = 30.0
_AMPLITUDE = 0.1  # before its learned factor


class Ridge(Levelled):
    """``weight · Σ_c a_c Σ log(1 + (w_c * x / level)²)``, with filters ``w_c`` that sum to zero.

    It is smooth and not convex, and takes ``(batch, ..., rows, columns)``. Colour is penalised as
    brightness and two differences, and a complex image as its two parts. Beyond the edges the image
    continues as its last value. The filters start as those of the cosine transform.

    Unless ``level`` is given, it is the noise over the operator's gain. Where the data measure only
    a share of the directions, the level is raised towards the image's contrast.

    Args:
        filters: Their number.
        size: The odd side of each.
        weight: A factor on the value.
        level: In the unknown's units; for denoising it is the noise.

    Example:
        >>> Ridge(level=0.1)(torch.ones(2, 8, 8)).tolist()
        [0.0, 0.0]
    """

    def __init__(
        self, filters: int = 32, size: int = 7, weight: float = 1.0, level: float | None = None
    ) -> None:
        super().__init__(weight, level)
        self.filters, self.size = check_count("filters", filters), check_count("size", size)
        atoms = np.concatenate([_cosines(side, size) for side in sorted({min(size, 5), size})])
        if size % 2 == 0 or filters > len(atoms):
            raise ValueError(
                f"size must be odd, and allows {len(atoms)} filters; found {size} and {filters}"
            )
        # In a basis of cosines, Adam gives each frequency a step of its own.
        self.spectra = nn.Parameter(
            torch.from_numpy(atoms[:filters] @ _cosines(size, size).T).float()
        )
        self.gains, self.amplitudes = (Factors(1, 20, tied=True, shape=(filters,)) for _ in "ga")

    def _at_start(self, problem: Problem, x: Tensor) -> Self:
        return super()._at_start(problem, x) if self.level is None else self

    def _level_and_weight(self, x: Tensor) -> tuple[Tensor | float, Tensor | float]:
        if self.level is not None:
            return self.level, self.weight
        noise, share, contrast, unit = self._found(x)
        level = (noise.square() + (1 - share) * (UNSEEN * contrast) ** 2).sqrt()
        return per_item(level, x), self.weight * unit

    def forward(self, x: Tensor) -> Tensor:
        level, weight = self._level_and_weight(x)
        gains, amplitudes = self.gains(x)[0], _AMPLITUDE * self.amplitudes(x)[0]
        gains = gains * (_CURVATURE / (amplitudes @ gains.square())).clamp(max=1).sqrt()
        basis = cast(torch.from_numpy(_cosines(self.size, self.size)), x)
        kernels = gains[:, None] * normalize(cast(self.spectra, x)) @ basis
        # The filters ignore an offset, which would only cost digits.
        planes = as_planes((x - per_item(x.detach().flatten(1).mean(1), x)) / level)
        padded = pad(planes.flatten(0, 1)[:, None], (self.size // 2,) * 4, "replicate")
        # Shifted copies as channels: on the CPU, a convolution of one channel is much slower.
        shifted = torch.cat([padded.narrow(3, j, planes.shape[3]) for j in range(self.size)], 1)
        responses = conv2d(shifted, kernels.view(-1, self.size, self.size, 1))
        sums = torch.addcmul(x.real.new_ones(()), responses, responses).log().sum((2, 3))
        return weight * (sums @ amplitudes).view(len(x), -1).sum(1)


@cache
def _cosines(side: int, size: int) -> np.ndarray:
    """A cosine transform's atoms but the constant: flat, smoothest first, centred in ``size``."""
    waves = np.cos(math.pi / side * np.arange(side)[:, None] * (np.arange(side) + 0.5))
    waves = np.pad(
        waves / np.linalg.norm(waves, axis=1)[:, None],
        [(0, 0), ((size - side) // 2, (size - side + 1) // 2)],
    )
    pairs = sorted(np.ndindex(side, side), key=sum)[1:]
    return np.reshape([np.outer(waves[i], waves[j]) for i, j in pairs], (-1, size**2))
