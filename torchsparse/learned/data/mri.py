"""The data module of undersampled images."""

from typing import Any

import numpy as np
import torch

from torchsparse.core.checks import check_number
from torchsparse.datasets.mri import undersampled_images
from torchsparse.learned.data.base import InverseData
from torchsparse.learned.data.images import Pictures
from torchsparse.learned.data.photographs import patches
from torchsparse.learned.training.estimator import Batch
from torchsparse.operators import FFT


class MRIData(InverseData):
    """Head phantoms and some rows of their spectra, from ``datasets.undersampled_images``.

    The other rows are NaN, so one network takes any pattern of samples and any size of image.

    Args:
        size: The pixels along each side.
        acceleration: All rows over the sampled ones.
        noise: The standard deviation of each part of the complex noise.
        images: A folder of images to cut patches from, as :class:`ImageData` does.
        photographs: The share of the items that are such patches, and not phantoms. Without
            ``images`` they come from the built-in photographs. By default 1 with, and 0 without.

    Example:
        >>> MRIData(size=16, test_size=3).items("test")["y"].shape
        torch.Size([3, 16, 16])
    """

    operator: FFT

    def __init__(
        self,
        size: int = 64,
        acceleration: float = 4.0,
        noise: float = 0.01,
        *,
        images: str | None = None,
        photographs: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._settings: dict[str, Any] = {
            "size": size,
            "acceleration": acceleration,
            "noise": noise,
        }
        undersampled_images(1, **self._settings)  # checks them
        self.operator, self.bounds = FFT(centered=True), (0.0, None)
        share = float(images is not None) if photographs is None else photographs
        self.photographs = check_number("photographs", share, allow_zero=True)
        if share > 1:
            raise ValueError(f"photographs is a share, at most 1, found {share}")
        self._pictures = Pictures(images)

    def _source(self, split: str, random: np.random.Generator) -> Batch:
        items = super()._source(split, random)
        if self.photographs:
            chosen = torch.from_numpy(random.random(self.sizes[split]) < self.photographs)
            cut = patches(self._pictures.of(split), len(chosen), self._settings["size"], random)
            other = undersampled_images(
                images=cut, seed=int(random.integers(2**63)), **self._settings
            )
            items["x"][chosen], items["y"][chosen] = other.x[chosen], other.y[chosen]
        return items

    def draw(self, count: int, seed: int) -> Batch:
        data = undersampled_images(count, seed=seed, **self._settings)
        return {"y": data.y, "x": data.x}
