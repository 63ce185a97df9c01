"""What the pattern of gaps tells: land, cloud edges, wrapping edges, and clouds to validate on."""

import numpy as np
from scipy import ndimage

_HIDDEN = 0.15  # the share of the observed pixels that validation hides
_MOST_HIDDEN = 0.4  # and the most that the calibration of errors does
_SPECK = 20  # pixels
_FEWEST = 200  # observed pixels that leave enough to validate on
_REVISITS = 1.25  # with fewer looks at a seen pixel, on average, land and cloud look alike
# Edges join if they differ by less than these multiples of adjacent lines and of distant ones.
_SEAM_TO_NEAR, _SEAM_TO_FAR = 2.0, 0.35


def sea_from_counts(counts: np.ndarray, images: int) -> np.ndarray:
    """All but the land, from how many of the ``images`` observe each pixel.

    A patch that is never observed is land, unless clouds explain it. Next to a coast the sea is
    seen about as often as anywhere; next to a place where all clouds happened to meet, just once.
    Such a place is also no larger than independent clouds would leave in all.
    """
    usual = counts[counts > 0].mean()
    if usual < _REVISITS:
        return counts > 0
    patches, number = ndimage.label(counts == 0, np.ones((3, 3)))
    rims = ndimage.grey_dilation(patches, footprint=ndimage.generate_binary_structure(2, 1))
    rims[counts == 0] = 0
    sizes = np.bincount(rims.ravel(), minlength=number + 1)
    extra = np.bincount(rims.ravel(), counts.ravel() - 1.0, number + 1)
    clear = usual / images
    for _ in range(20):  # the chance of clear sky; `usual` leaves out the pixels that had none
        clear = usual / images * (1 - (1 - clear) ** images)
    never = (1 - clear) ** images
    areas = np.bincount(patches.ravel(), minlength=number + 1)
    plausible = areas <= 1.5 * never / (1 - never) * (counts > 0).sum()
    # The rim of a speck says too little.
    cloud = plausible & ((extra <= 0.3 * (usual - 1) * sizes) | (areas <= _SPECK))
    return (counts > 0) | cloud[patches]


def cloud_nearby(seen: np.ndarray, sea: np.ndarray) -> np.ndarray:
    """The share of cloud in the 5 × 5 pixels around each pixel."""
    return ndimage.uniform_filter((sea & ~seen).astype(float), (1, 5, 5)).clip(0, 1)


def wraps(values: np.ndarray, axis: int) -> bool:
    """Whether opposite edges join as smoothly as neighbouring lines do, as in a simulation."""
    lines = np.moveaxis(values, axis, 0)
    if len(lines) < 16:
        return False
    half = len(lines) // 2
    jumps = [lines[0] - lines[-1], lines[1:] - lines[:-1], lines[half:] - lines[:-half]]
    jumps = [abs(jump[np.isfinite(jump)]) for jump in jumps]
    if min(map(len, jumps)) < 16:
        return False
    seam, near, far = (jump.mean() for jump in jumps)
    return bool(seam < min(_SEAM_TO_NEAR * near, _SEAM_TO_FAR * far))


def hold_out(seen: np.ndarray, sea: np.ndarray, seed: int) -> np.ndarray:
    """Observed pixels to hide, in patches shaped by the clouds of other images.

    Single pixels would be easy to predict from their neighbours, and would favour other weights
    than real gaps do. Where the images have too few clouds, smooth random patches stand in.
    """
    if seen.sum() < _FEWEST:
        return np.zeros_like(seen)
    rng = np.random.default_rng(seed)
    width = max(1.5, np.sqrt(sea.sum()) / 11)
    field = ndimage.gaussian_filter(rng.normal(size=seen.shape), (0, width, width), mode="wrap")
    field -= field.mean((1, 2), keepdims=True)
    borrowed = np.roll(~seen, rng.integers(1, max(2, len(seen))), 0)
    score = field / field.std() + 1.5 * borrowed
    return seen & (score > np.quantile(score[seen], 1 - _HIDDEN))


def hold_out_like_gaps(seen: np.ndarray, sea: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Observed pixels to hide under the real gaps, moved in space and time.

    These are as wide, and last as long, as the gaps whose error is wanted. If they would hide too
    much, their rims are left out.
    """
    shifts = [rng.integers(size) for size in seen.shape]
    moved = np.roll(sea & ~seen, shifts, (0, 1, 2))
    depth = ndimage.distance_transform_edt(moved, sampling=(np.sqrt(sea.sum()) / 4, 1, 1))
    depth += moved * rng.random(seen.shape)
    return seen & (depth > np.quantile(depth[seen], 1 - _MOST_HIDDEN))
