"""Quality control: pixels that the rest of the data contradict, and that no neighbour confirms."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchsparse.ocean.analysis.interpolation import Estimate, Interpolation

_THRESHOLD = 4.0  # in deviations of a pixel from its prediction by all the others
_CAP = 4.0  # on each deviation, where they are averaged to tell how rough a place is
_SURROUNDINGS = (5, 7, 7)  # images, rows and columns
_ORDINARY = 8  # so many pixels of ordinary roughness are counted in, where there are few
_ROUNDS = 4
_ADJACENT = np.array([(0, dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx])
_BEFORE_AND_AFTER = np.array([(-1, 0, 0), (1, 0, 0)])


def _confirmed(y: np.ndarray, departure: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether a neighbour bears out each of ``(n, 3)`` pixels.

    An adjacent one does if its value is nearer than half the departure, or than the adjacent values
    are to each other, as at a front. The same place in the image before or after does if it departs
    at least half as far.
    """

    def around(images: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return np.pad(images, 1, constant_values=np.nan)[tuple((places[:, None] + offsets + 1).T)]

    own, beside = departure[tuple(places.T)], around(y, _ADJACENT)
    spread = np.fmax.reduce(beside) - np.fmin.reduce(beside)
    alike = abs(beside - y[tuple(places.T)]) < np.maximum(abs(own) / 2, spread)
    return alike.any(0) | (around(departure, _BEFORE_AND_AFTER) / own > 1 / 2).any(0)


def outliers(problem: Interpolation, gaussian: Estimate) -> Tensor:
    """The pixels to reject, by a leave-one-out check.

    The analysis passes through a lone pixel in a cloud, so its misfit says nothing. Its departure
    from what all other pixels predict is ``μ_i / Q_ii``, with the variance ``1 / Q_ii``, where
    ``Q`` is the inverse covariance of the pixels, which the preconditioner approximates.
    """
    y, seen = problem.y.numpy(force=True), problem.seen.numpy(force=True)
    multipliers = gaussian.multipliers.numpy(force=True).copy()
    precision = np.full(y.shape, np.nan)
    precision[seen] = problem.preconditioner.diagonal().numpy(force=True)
    energy = np.nan_to_num(multipliers**2 / precision).clip(max=_CAP**2)
    total, count = (ndimage.uniform_filter(a, _SURROUNDINGS) for a in (energy, 1.0 * seen))
    ordinary = _ORDINARY / np.prod(_SURROUNDINGS)
    roughness = (total - energy / np.prod(_SURROUNDINGS) + ordinary) / (count + ordinary)
    # A pixel that often departs, as one at a coast may, is rough in itself.
    habit = (energy.sum(0) - energy + _ORDINARY) / (seen.sum(0) + _ORDINARY)
    roughness = np.maximum(roughness, habit)
    deviation, rejected = np.sqrt(precision * roughness.clip(1)), np.zeros_like(seen)
    for _ in range(_ROUNDS):
        score, departure = np.nan_to_num(abs(multipliers) / deviation), multipliers / precision
        suspect = (score > _THRESHOLD) & ~rejected
        suspect[suspect] = ~_confirmed(y, departure, np.argwhere(suspect))
        if not suspect.any():
            break
        # An outlier makes the pixels near it look wrong too, so the worst goes first.
        score *= suspect
        worst = suspect & (score == ndimage.maximum_filter(score, _SURROUNDINGS))
        rejected |= worst
        removed = problem.y.new_tensor((departure * worst)[seen])
        multipliers[seen] -= problem.preconditioner(removed[None])[0].numpy(force=True)
    return torch.as_tensor(rejected, device=problem.y.device)
