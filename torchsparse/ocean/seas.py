"""Bodies of water that land separates, which are analysed apart."""

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

# A body of water with fewer pixels or observations cannot tell its own statistics.
_FEWEST_PIXELS, _FEWEST_OBSERVED = 16, 100


def _bodies(water: np.ndarray, wraps: tuple[bool, bool]) -> np.ndarray:
    """A number for each connected body, and zero on land."""
    labels, count = ndimage.label(water)
    for axis in np.flatnonzero(wraps):
        ends = np.stack([labels.take(0, axis), labels.take(-1, axis)])
        ends = ends[:, ends.all(0)]
        links = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count + 1, count + 1))
        labels = connected_components(links, directed=False)[1][labels]
    return labels


def separate(
    water: np.ndarray, counts: np.ndarray, wraps: tuple[bool, bool]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each sea, the most observed first: its mask, and the numbered ponds nearest to it.

    A pond is a lagoon or a piece of coast that the mask cuts off, too small to analyse alone.

    Args:
        water: ``(y, x)``, true at sea.
        counts: How often each pixel is observed.
        wraps: Whether opposite edges join, along y and x.
    """
    labels = _bodies(water, wraps)
    observed = np.bincount(labels.ravel(), (counts * water).ravel())
    large = (np.bincount(labels.ravel()) >= _FEWEST_PIXELS) & (observed >= _FEWEST_OBSERVED)
    if not large.any():
        return [(water, np.zeros_like(labels))]
    nearest = labels[tuple(ndimage.distance_transform_edt(~large[labels], None, False, True))]
    seas = sorted(np.flatnonzero(large), key=lambda label: -observed[label])
    return [(labels == sea, labels * ((nearest == sea) & (labels != sea))) for sea in seas]


def pond_departures(departures: np.ndarray, ponds: np.ndarray) -> np.ndarray:
    """Complete the ``(time, pixels)`` departures of ``ponds`` from the sea's analysis.

    A gap gets its pond's mean departure in that image, or else in all images, or else none.
    """
    seen, known = np.isfinite(departures), np.nan_to_num(departures)
    pond = np.broadcast_to(np.unique(ponds, return_inverse=True)[1], seen.shape)
    guess = np.zeros(seen.shape)
    for group in (pond, pond + len(ponds) * np.arange(len(seen))[:, None]):
        total, count = (np.bincount(group.ravel(), a.ravel())[group] for a in (known, seen))
        guess = np.where(count > 0, total / count.clip(1), guess)
    return np.where(seen, known, guess)
