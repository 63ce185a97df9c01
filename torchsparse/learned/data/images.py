"""A data module that cuts patches from a folder of images and simulates their measurements."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_memory, check_number
from torchsparse.core.numerics.batch import per_item
from torchsparse.io.images import image_files, read_image
from torchsparse.learned.data.base import InverseData, Split
from torchsparse.learned.data.photographs import patches, photographs
from torchsparse.learned.training.estimator import Batch

# Every tenth image validates and the next one tests, so that neither is trained on.
_EVERY, _KEPT_APART = 10, {"val": 1, "test": 2}


class Pictures:
    """The images of a folder, or else the built-in photographs, read when they are first needed."""

    def __init__(self, folder: str | None, colour: bool = False) -> None:
        if folder is None and colour:
            raise ValueError("the built-in photographs are grey; give a folder of colour images")
        self.files, self.colour = [] if folder is None else image_files(folder), colour

    @cached_property
    def _images(self) -> list[Tensor]:
        images, size = [], 0
        for file in self.files:
            images.append(torch.from_numpy(read_image(file, self.colour)))
            size += images[-1].nbytes
            check_memory(f"reading the images up to {file}", size, "use fewer or smaller ones")
        return images

    def of(self, split: str) -> list[Tensor]:
        """The images of a split. The splits share the photographs, and fewer than three files."""
        if len(images := self._images or photographs()) < 3 or not self.files:
            return images
        if split in _KEPT_APART:
            return images[_KEPT_APART[split] :: _EVERY]
        return [image for n, image in enumerate(images) if n % _EVERY not in _KEPT_APART.values()]


class ImageData(InverseData):
    """Random patches ``x`` of clean images, with ``y = operator(x) + noise``.

    ``predict`` takes each file whole, at any size, as the measurement ``y``.

    Args:
        folder: Holds PNG, JPEG or TIFF files, in subfolders too. White is read as one. By default
            the photographs that the shipped priors learned from, which need scikit-image.
        operator: The forward model; the identity by default.
        noise: The standard deviation of the noise, or its least and its greatest value, between
            which each item draws its own on a logarithmic scale.
        patch: The side of a patch.
        colour: Give items of shape ``(3, rows, columns)``, and not grey ones.
        bounds: The lowest and the highest value of the unknown.
        simulate: Let ``predict`` take the files as clean images, and measure them first.

    Example:
        >>> import tempfile, PIL.Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     PIL.Image.new("RGB", (30, 20)).save(f"{folder}/black.png")
        ...     ImageData(folder, noise=0.1, patch=16, test_size=3).items("test")["y"].shape
        torch.Size([3, 16, 16])
    """

    operator: nn.Module

    def __init__(
        self,
        folder: str | None = None,
        operator: nn.Module | None = None,
        noise: float | Sequence[float] = 0.0,
        *,
        patch: int = 48,
        colour: bool = False,
        bounds: Sequence[float | None] | None = None,
        simulate: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.operator, self.bounds = nn.Identity() if operator is None else operator, bounds
        self.folder, self.simulate = folder, simulate
        self.patch, self._pictures = check_count("patch", patch), Pictures(folder, colour)
        if not isinstance(noise, Sequence):
            self.noise = (check_number("noise", noise, allow_zero=True),) * 2
        elif len(noise) == 2:
            self.noise = check_number("noise", min(noise)), check_number("noise", max(noise))
        else:
            raise ValueError(f"noise must be a number or a pair (least, greatest), found {noise}")
        self.sizes["predict"] = len(self.files) or self.sizes["predict"]

    @property
    def files(self) -> list[Path]:
        """The folder's images, in the order in which ``predict`` takes them."""
        return self._pictures.files

    def _source(self, split: str, random: np.random.Generator) -> Batch:
        x = patches(self._pictures.of(split), self.sizes[split], self.patch, random)
        return self._measured(x, random)

    def _measured(self, x: Tensor, random: np.random.Generator) -> Batch:
        low, high = self.noise
        spread = math.log(high / low) if low else 0.0
        noise = low * torch.from_numpy(spread * random.random(len(x), np.float32)).exp()
        y = self.operator(x)
        parts = torch.from_numpy(random.standard_normal((*y.shape, 1 + y.is_complex()), np.float32))
        errors = torch.view_as_complex(parts) / 2**0.5 if y.is_complex() else parts[..., 0]
        return {"x": x, "y": y + per_item(noise, y) * errors} | ({"noise": noise} if low else {})

    def _dataset(self, split: str, renewed: bool) -> tuple[Split, int]:
        if split != "predict" or not self.files:
            return super()._dataset(split, renewed)
        return _WholeImages(self, split, renewed), 1

    @torch.no_grad()
    def _whole(self, index: int) -> Batch:
        image = torch.from_numpy(read_image(self.files[index], self._pictures.colour))[None]
        if self.simulate:
            return self._rounded(
                self._measured(image, np.random.default_rng([self.seed, index + 1]))
            )
        low, high = self.noise
        known = {"noise": torch.tensor([low])} if 0 < low == high else {}
        return self._rounded({"y": image} | known)


class _WholeImages(Split):
    """Reads each file when its turn comes, as a batch of its own."""

    _data: ImageData

    def prepare(self, epoch: int) -> None:
        """Nothing is drawn in advance."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __getitem__(self, indices: list[int]) -> Batch:
        return {"index": torch.tensor(indices, device="cpu")} | self._data._whole(*indices)
