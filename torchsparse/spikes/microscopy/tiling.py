"""Frames cut into overlapping tiles, and the tiles' emitters put back together."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchsparse.spikes.operators.polynomials import grid_points
from torchsparse.spikes.spike_set import SpikeSet

_SIDE, _MARGIN = 22.0, 3.6  # in standard deviations of the point-spread function


class Tiling:
    """Equal tiles over a frame. Each answers for the part that is nearer its centre than any other.

    Attributes:
        shape: A tile's rows and columns.
        corners: Each tile's first pixel, ``(tiles, 2)``.
    """

    def __init__(self, frame: tuple[int, ...], sigma: float, device: torch.device) -> None:
        self._frame, self._sigma = frame, sigma
        margin = max(3, math.ceil(_MARGIN * sigma))
        core = max(16, round(_SIDE * sigma)) - 2 * margin
        starts, lows, highs, shape = [], [], [], []
        for size in frame:
            count = max(1, math.ceil((size - 2 * margin) / core))
            side = min(size, math.ceil((size - 2 * margin) / count) + 2 * margin)
            start = torch.linspace(0, size - side, count, device=device).round()
            seams = (start[1:] + start[:-1] + side) / 2
            far = start.new_full((1,), torch.inf)
            starts.append(start.long())
            lows.append(torch.cat([-far, seams]))
            highs.append(torch.cat([seams, far]))
            shape.append(side)
        self.shape = tuple(shape)
        self.corners, self._low, self._high = map(grid_points, (starts, lows, highs))

    def cut(self, frames: Tensor) -> Tensor:
        """``(batch, rows, columns)`` to ``(batch · tiles, *shape)``."""
        windows = frames.unfold(1, self.shape[0], 1).unfold(2, self.shape[1], 1)
        return windows[:, self.corners[:, 0], self.corners[:, 1]].flatten(0, 1)

    def stitch(self, cloud: SpikeSet) -> tuple[Tensor, Tensor, Tensor]:
        """From one frame's tiles, each emitter's tile, slot and position in the frame."""
        positions = cloud.positions + self.corners[:, None]
        depth = torch.minimum(positions - self._low[:, None], self._high[:, None] - positions)
        depth, slack = depth.amin(2), self._sigma / 2
        # Noise moves an emitter at the frame's edge a little outside it.
        size, edge = positions.new_tensor(self._frame), self._sigma / 4
        inside = ((positions > -edge) & (positions < size + edge)).all(2)
        tile, slot = (cloud.active & inside & (depth > -slack)).nonzero().unbind(1)
        positions, depth = positions[tile, slot].clamp(0 * size, size), depth[tile, slot]
        points, owners, depths = (x.numpy(force=True) for x in (positions, tile, depth))
        kept = _once_each(points, owners, depths, slack)
        index = torch.from_numpy(kept).to(tile.device)
        return tile[index], slot[index], positions[index]


def _once_each(
    points: np.ndarray, tile: np.ndarray, depth: np.ndarray, radius: float
) -> np.ndarray:
    """An emitter on a seam may be claimed by both tiles or by neither; keep its deepest copy."""
    pairs = KDTree(points).query_pairs(radius, output_type="ndarray")
    pairs = pairs[tile[pairs[:, 0]] != tile[pairs[:, 1]]]
    gaps = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    copies = [{i} for i in range(len(points))]
    for i, j in pairs[gaps.argsort()]:
        if not {tile[n] for n in copies[i]} & {tile[n] for n in copies[j]}:
            joined = copies[i] | copies[j]
            for n in joined:
                copies[n] = joined
    kept = [
        i
        for i, group in enumerate(copies)
        if i == max(group, key=depth.__getitem__) and (depth[i] >= 0 or len(group) > 1)
    ]
    return np.array(kept, dtype=np.int64)
