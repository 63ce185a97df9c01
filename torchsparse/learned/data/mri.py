"""The data module of undersampled images."""

from typing import Any

from torchsparse.datasets.mri import undersampled_images
from torchsparse.learned.data.base import InverseData
from torchsparse.learned.training.estimator import Batch
from torchsparse.operators import FFT


class MRIData(InverseData):
    """Head phantoms and some rows of their spectra, from ``datasets.undersampled_images``.

    The other rows are NaN, so one network takes any pattern of samples and any size of image.

    Args:
        size: The pixels along each side.
        acceleration: All rows over the sampled ones.
        noise: The standard deviation of each part of the complex noise.

    Example:
        >>> MRIData(size=16, test_size=3).items("test")["y"].shape
        torch.Size([3, 16, 16])
    """

    operator: FFT

    def __init__(
        self, size: int = 64, acceleration: float = 4.0, noise: float = 0.01, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._settings: dict[str, Any] = {
            "size": size,
            "acceleration": acceleration,
            "noise": noise,
        }
        undersampled_images(1, **self._settings)  # checks them
        self.operator, self.bounds = FFT(centered=True), (0.0, None)

    def draw(self, count: int, seed: int) -> Batch:
        data = undersampled_images(count, seed=seed, **self._settings)
        return {"y": data.y, "x": data.x}
