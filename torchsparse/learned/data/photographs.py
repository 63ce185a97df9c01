"""The images that the shipped networks learn from, and random patches of any images."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchsparse.learned.planes import as_planes

# Those photographs of scikit-image that are CC0 or in the public domain.
_EVERYDAY = ("astronaut", "chelsea", "coffee", "rocket")
_OTHERS = (
    *("brick", "camera", "cell", "clock", "grass", "gravel"),
    *("hubble_deep_field", "microaneurysms", "retina", "text"),
)
_SCALES = (1.0, 0.7, 0.5, 0.35)
_LEAF_IMAGES, _LEAF_SIZE, _LEAVES = 8, 512, 6000


@cache
def photographs() -> list[Tensor]:
    """Grey images within [0, 1]: photographs and dead leaves, at four scales and as negatives."""
    try:
        from skimage import data
    except ImportError as error:
        raise ValueError(
            "the built-in photographs need scikit-image; install it, or give a folder of images"
        ) from error
    images = []
    for name in (*_EVERYDAY, *_OTHERS):
        image = torch.from_numpy(getattr(data, name)() / 255).float()
        planes = as_planes(image[None])[0]
        images.append(planes[0] / len(planes) ** 0.5)
        if name in _EVERYDAY:
            images += [image[..., 0], image[..., 2], 0.5 + planes[1] / 2**0.5]
    random = np.random.default_rng(0)
    textures = [(image - image.mean()).numpy() for image in images]
    images += [_dead_leaves(random, textures) for _ in range(_LEAF_IMAGES)]
    scaled = [
        interpolate(image[None, None], scale_factor=scale, mode="bicubic", antialias=True)[0, 0]
        for image in images
        for scale in _SCALES
    ]
    return [version for image in scaled for version in (image.clamp(0, 1), 1 - image.clamp(0, 1))]


def _dead_leaves(random: np.random.Generator, textures: Sequence[np.ndarray]) -> Tensor:
    """Shaded or textured ellipses and boxes that hide each other, in sizes of a power law."""
    size = 2 * _LEAF_SIZE  # halved at the end, to smooth the edges
    image = np.full((size, size), 0.5, np.float32)
    for radius in (6 / np.sqrt(random.uniform(1e-3, 1, _LEAVES)) ** 1.2).tolist():
        centre, reach = random.integers(size, size=2), int(1.5 * radius) + 1
        box = tuple(slice(max(c - reach, 0), min(c + reach, size)) for c in centre)
        rows, columns = np.ogrid[box]
        turn = np.exp(2j * np.pi * random.random()) / radius
        z = ((rows - centre[0]) + 1j * (columns - centre[1])) * turn
        along, across = np.abs(z.real), np.abs(z.imag) / random.uniform(0.1, 1)
        inside = (np.hypot if random.random() < 0.5 else np.maximum)(along, across) < 1
        shade = random.normal(0.5, 0.18) + random.normal(0, 0.08) * z.real
        if random.random() < 0.5:
            texture = textures[int(random.integers(len(textures)))]
            shade += texture[rows % texture.shape[0], columns % texture.shape[1]]
        image[box][inside] = shade[inside]
    return torch.from_numpy(image).view(_LEAF_SIZE, 2, _LEAF_SIZE, 2).mean((1, 3))


def patches(images: Sequence[Tensor], count: int, size: int, random: np.random.Generator) -> Tensor:
    """``count`` squares from the images that are large enough, turned and mirrored at random."""
    images = [image for image in images if min(image.shape[-2:]) >= size]
    if not images:
        raise ValueError(f"no image is as large as a patch of {size}×{size}; take smaller patches")
    cut = []
    for index, turns, mirrored in random.integers([len(images), 4, 2], size=(count, 3)).tolist():
        row, column = (int(random.integers(n - size + 1)) for n in images[index].shape[-2:])
        patch = images[index][..., row : row + size, column : column + size].rot90(turns, (-2, -1))
        cut.append(patch.mT if mirrored else patch)
    return torch.stack(cut)
