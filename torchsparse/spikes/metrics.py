"""Scores against known positions, and the best accuracy that noise allows."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree
from torch import Tensor

from torchsparse.core.checks import check_number, check_tensor
from torchsparse.core.runtime.precision import full_precision
from torchsparse.spikes.domain import shortest
from torchsparse.spikes.fitting.misfit import Misfit
from torchsparse.spikes.fitting.normal_equations import coordinate_variances
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.foreign import as_operator
from torchsparse.spikes.spike_set import SpikeSet


@dataclass(frozen=True, eq=False)
class Matching:
    """A one-to-one pairing of found and true positions. Add matchings to pool several frames.

    Attributes:
        pairs: The index of the found and of the true position of each pair, ``(pairs, 2)``.
        distances: ``(pairs,)``.
        found: How many positions were found.
        true: How many there are.
    """

    pairs: Tensor
    distances: Tensor
    found: int
    true: int

    @property
    def jaccard(self) -> float:
        """Pairs over pairs, false and missed positions together; 1 if there is none of these."""
        return _share(len(self.pairs), self.found + self.true - len(self.pairs))

    @property
    def precision(self) -> float:
        """The share of the found positions that are paired."""
        return _share(len(self.pairs), self.found)

    @property
    def recall(self) -> float:
        """The share of the true positions that are paired."""
        return _share(len(self.pairs), self.true)

    @property
    def error(self) -> float:
        """The root mean square distance within pairs; NaN if there is no pair."""
        return float(self.distances.square().mean().sqrt())

    def __add__(self, other: "Matching") -> "Matching":
        shifted = other.pairs + other.pairs.new_tensor([self.found, self.true])
        return Matching(
            torch.cat([self.pairs, shifted]),
            torch.cat([self.distances, other.distances]),
            self.found + other.found,
            self.true + other.true,
        )


def _share(part: int, whole: int) -> float:
    return part / whole if whole else 1.0


def match(found: Tensor, truth: Tensor, radius: float, *, period: float | None = None) -> Matching:
    """Pair as many positions as possible within ``radius``, with the least total distance.

    Args:
        found: ``(k, d)``.
        truth: ``(l, d)``.
        radius: The largest distance within a pair.
        period: The side of the torus, if distances wrap.

    Example:
        >>> pairing = match(torch.tensor([[0.1], [0.5]]), torch.tensor([[0.13], [0.9]]), 0.05)
        >>> round(pairing.jaccard, 2), round(pairing.error, 2)
        (0.33, 0.03)
    """
    radius = check_number("radius", radius)
    sets = [check_tensor("found", found), check_tensor("truth", truth)]
    if found.ndim != 2 or truth.ndim != 2 or found.shape[1] != truth.shape[1]:
        raise ValueError(
            "found and truth must have shapes (k, d) and (l, d), found "
            f"{tuple(found.shape)} and {tuple(truth.shape)}; match one item at a time"
        )
    arrays = [points.numpy(force=True).astype(float) for points in sets]
    if period is not None:  # twice, because a tiny negative number wraps to the period itself
        arrays = [points % check_number("period", period) % period for points in arrays]
    left, right = (KDTree(points, boxsize=period) for points in arrays)
    edges = left.sparse_distance_matrix(right, radius, output_type="ndarray")
    # Each found position may pair with a dummy of its own, dearer than all true pairs together.
    k, spare = len(found), np.arange(len(found))
    costs = np.concatenate([1 + edges["v"] / radius, np.full(k, k + 2.0)])
    ends = np.concatenate([edges["i"], spare]), np.concatenate([edges["j"], len(truth) + spare])
    # SciPy 1.13 matches only graphs with 32-bit indices.
    graph = coo_array((costs, np.array(ends, np.int32)), shape=(k, len(truth) + k)).tocsr()
    pairs = np.stack(min_weight_full_bipartite_matching(graph), 1)
    index = torch.from_numpy(pairs[pairs[:, 1] < len(truth)]).to(found.device, torch.long)
    gaps = shortest(found[index[:, 0]] - truth.to(found.device)[index[:, 1]], period)
    return Matching(index, gaps.detach().norm(dim=1), k, len(truth))


def cramer_rao(
    operator: SpikeOperator, positions: Tensor, amplitudes: Tensor, noise: float | Tensor
) -> Tensor:
    """The least standard deviation of an unbiased estimate of each coordinate, ``(batch, k, d)``.

    It is the root of the diagonal of the inverse Fisher information, for independent Gaussian
    noise, with the amplitudes and any background unknown too.

    Args:
        operator: The measurements.
        positions: ``(batch, k, d)``. Any shape parameters follow, here and in the result.
        amplitudes: ``(batch, k)``.
        noise: The standard deviation of a measurement, which broadcasts against the measurements.

    Example:
        >>> from torchsparse.spikes import Fourier
        >>> cramer_rao(Fourier.regular(10), torch.tensor([[[0.3]]]), torch.ones(1, 1), 0.1)
        tensor([[[0.0004]]])
    """
    spikes = SpikeSet(*operator.check_spikes(positions, amplitudes))
    operator = as_operator(operator, None, spikes.positions)
    y = operator.forward(*spikes)
    deviation = torch.as_tensor(noise, dtype=y.real.dtype, device=y.device)
    if not (deviation > 0).all():
        raise ValueError("noise must be positive")
    misfit = Misfit.of(operator, y, ((2 if y.is_complex() else 1) / deviation**2).expand_as(y))
    with full_precision(y):
        return coordinate_variances(misfit, spikes).sqrt()
