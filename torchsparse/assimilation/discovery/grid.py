"""Records laid end to end, on the times at which their states are unknowns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

# An interval is divided if it is this many typical ones long. Across a much longer gap no first
# guess is good enough, and the record starts afresh.
_DIVIDED, _BROKEN = 1.5, 12.0
# Three quarters of the intervals between readings are no longer than the typical one.
_TYPICAL = 0.75


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes of one or more records.

    Attributes:
        y: ``(nodes, m)``, NaN where there is no reading.
        times: ``(nodes,)``.
        spans: From each node to the next, and zero where that starts a new piece.
        nodes: That of each time of each record, ``(batch, times)``; -1 outside every piece.
        clocks, inputs: The given ``(batch, times)`` times, and their inputs.
    """

    y: Tensor
    times: Tensor
    spans: Tensor
    nodes: Tensor
    clocks: Tensor
    inputs: Tensor

    @classmethod
    def of(cls, y: Tensor, clocks: Tensor, inputs: Tensor) -> Self:
        """That of ``(batch, times, m)`` readings."""
        seen = y.isfinite().any(2)
        gaps = [clock[mask].diff() for clock, mask in zip(clocks, seen, strict=True)]
        typical = float(np.quantile(torch.cat(gaps).numpy(), _TYPICAL))
        nodes, times, spans, count = torch.full(seen.shape, -1), [], [], 0
        for item, gap in enumerate(gaps):
            breaks = (gap > _BROKEN * typical).nonzero()[:, 0] + 1
            for piece in seen[item].nonzero()[:, 0].tensor_split(breaks):
                if not len(piece):
                    continue
                rows = slice(int(piece[0]), int(piece[-1]) + 1)
                clock = clocks[item, rows]
                parts = (clock.diff() / (_DIVIDED * typical)).ceil().long()
                places = torch.cat([parts.new_zeros(1), parts.cumsum(0)])
                nodes[item, rows] = count + places
                times.append(torch.from_numpy(np.interp(range(places[-1] + 1), places, clock)))
                spans += [times[-1].diff(), clock.new_zeros(1)]
                count += len(times[-1])
        flat = y.new_full((count, y.shape[2]), torch.nan)
        flat[nodes[nodes >= 0]] = y[nodes >= 0]
        return cls(flat, torch.cat(times), torch.cat(spans)[:-1], nodes, clocks, inputs)

    @property
    def starts(self) -> Tensor:
        """The first node of each piece."""
        return torch.cat([self.nodes.new_zeros(1), (self.spans == 0).nonzero()[:, 0] + 1])

    @property
    def span(self) -> float:
        """The median interval."""
        return float(self.spans[self.spans > 0].median())

    def laid(self, values: Tensor) -> Tensor:
        """``(batch, times, m)`` values on the nodes, with NaN where no time is."""
        flat = torch.full_like(self.y, torch.nan)
        flat[self.nodes[self.nodes >= 0]] = values[self.nodes >= 0]
        return flat

    def known(self, substeps: int) -> Tensor:
        """The inputs and the time at each half step, ``(nodes - 1, 2 substeps + 1, inputs + 1)``.

        Inputs for each interval are held over it. Those for each time are interpolated.
        """
        from scipy.interpolate import CubicSpline

        shares = torch.linspace(0, 1, 2 * substeps + 1, dtype=torch.float64)
        times = self.times[:-1, None] + self.spans[:, None] * shares
        found = times.new_zeros(*times.shape, self.inputs.shape[2])
        for own, clock, inputs in zip(self.nodes, self.clocks, self.inputs, strict=True):
            if not (found.numel() and (own >= 0).any()):
                continue
            rows = slice(int(own[own >= 0].min()), int(own.max()) + 1)
            if len(inputs) == len(clock):
                found[rows] = torch.from_numpy(CubicSpline(clock, inputs)(times[rows]))
            else:
                index = torch.searchsorted(clock, times[rows, 0].contiguous(), right=True) - 1
                found[rows] = inputs[index.clamp(max=len(inputs) - 1), None]
        return torch.cat([found, times[..., None]], 2)
