"""Long sequences as overlapping windows, which bound memory and let the weights follow seasons."""

import math

import numpy as np

from torchsparse.io.tiling import Span

_VALUES = 4_000_000  # in one window, as far as the lengths below allow
_SHORTEST, _LONGEST = 12, 40


def split(informative: np.ndarray, pixels: int) -> list[tuple[slice, np.ndarray]]:
    """Each window's images and their weights, which sum to one over the windows.

    Args:
        informative: Whether each image has an observed pixel. Only those count towards the length
            of a window, so that none is empty.
        pixels: In one image.
    """
    index, count = np.flatnonzero(informative), len(informative)
    length = int(np.clip(_VALUES // pixels, _SHORTEST, _LONGEST))
    overlap = max(4, length // 5)
    number = max(1, math.ceil((len(index) - overlap) / (length - overlap)))
    cuts = np.linspace(0, len(index) - overlap, number + 1).round().astype(int)[1:-1]
    starts, stops = [0, *index[cuts]], [*(index[cuts + overlap - 1] + 1), count]

    # An image at the end of a window has neighbours on one side only, and counts least.
    images = np.arange(count)
    tents = [
        np.minimum(images - a + 1, b - images).clip(0) for a, b in zip(starts, stops, strict=True)
    ]
    total = sum(tents)
    return [(slice(a, b), (t / total)[a:b]) for a, b, t in zip(starts, stops, tents, strict=True)]


def spans(informative: np.ndarray, pixels: int) -> list[Span]:
    """The windows of :func:`split`, each cut to what memory holds.

    In a long spell without observations, such as a polar night, the images furthest from an
    observed one are left out.
    """
    index, most, found = (
        np.flatnonzero(informative),
        max(2 * _SHORTEST, _VALUES * 3 // 2 // pixels),
        [],
    )
    for window, weights in split(informative, pixels):
        images = np.arange(window.start, window.stop)
        own = index[(index >= window.start) & (index < window.stop)]
        kept = np.sort(abs(images[:, None] - own).min(1).argsort(kind="stable")[:most])
        found.append(Span(images[kept], weights[kept]))
    return found
