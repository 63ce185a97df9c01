"""Min-sum dynamic programming over a mesh of intervals.

Every unknown has its own list of intervals. With a filter of length ``L``, a *state* picks one
for each of ``L - 1`` consecutive unknowns and a *box* for each of ``L``. A box leads from a state
to the next, at the least cost that its sample's term can have inside it. The cheapest path is a
lower bound on the criterion; when the intervals are points, it is the minimum over that grid.

Lists differ in length, so all tables are flat, ordered by time and then by item. A step of the
recursion is then three tensor operations for the whole batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.certified.chain.terms import Terms
from torchsparse.core.checks import check_memory

# Boxes built at a time, to stay within the processor's cache.
_CHUNK = 2**17
# Three tables hold each state, and about a dozen each box while it is built.
_STATE_BYTES, _BOX_BYTES = 24, 100


def starts(counts: Tensor) -> Tensor:
    """Where each of some consecutive runs begins."""
    return counts.flatten().cumsum(0).view(counts.shape) - counts


def expand(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """For each member of consecutive runs of known ``total``: its run, and its place in it."""
    run = torch.repeat_interleave(counts, output_size=total)
    return run, torch.arange(total, device=counts.device) - starts(counts).index_select(0, run)


def products(counts: Tensor, span: int) -> Tensor:
    """The product of each ``span`` consecutive rows."""
    return counts.unfold(0, span, 1).prod(-1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The intervals of all unknowns. None has zero strictly inside it.

    Attributes:
        low: Each interval's lower end.
        high: Its upper end.
        cell: Its unknown, as a flat index into ``counts``, in increasing order.
        counts: The number of intervals of each unknown, ``(rows, batch)``. The first and the last
            ``margin`` rows are not part of the signal, and hold only the point zero.
        host_counts: The same in NumPy, to size the tables without waiting for the device.
    """

    low: Tensor
    high: Tensor
    cell: Tensor
    counts: Tensor
    host_counts: np.ndarray


@dataclass(frozen=True, eq=False)
class Sweep:
    """What the recursion finds on a mesh.

    Attributes:
        bound: The cost of the cheapest path, ``(batch,)``.
        path: Its intervals, ``(rows, batch)``.
        min_marginal: For each interval, how much more the cheapest path through it costs.
    """

    bound: Tensor
    path: Tensor
    min_marginal: Tensor


def sweep(terms: Terms, mesh: Mesh) -> Sweep:
    """Run the recursion backwards, then forwards."""
    tables = _Tables(terms, mesh)
    states, batch, margin = tables.state_edges[-1], terms.batch, terms.margin
    cost_to_go = mesh.low.new_full((states,), torch.inf)
    cost_to_go[-batch:] = 0
    for chunk in reversed(tables.chunks):
        boxes = tables.build(*chunk)
        for source, target, cost in boxes.steps(backwards=True):
            cost_to_go.scatter_reduce_(
                0, source, cost.add_(cost_to_go.index_select(0, target)), "amin"
            )

    min_marginal = torch.full_like(cost_to_go, torch.inf)
    min_marginal[:batch] = 0
    successor = mesh.cell.new_full((states,), states)
    interval_marginal = torch.full_like(mesh.low, torch.inf)
    interval_marginal[: margin * batch] = interval_marginal[-batch:] = 0
    for chunk in tables.chunks:
        # Building again keeps the memory proportional to the states. The first is at hand.
        if chunk[0] > 0:
            boxes = tables.build(*chunk)
            boxes.cost.add_(cost_to_go.index_select(0, boxes.target))
        # What a box costs beyond the best way out of its source.
        boxes.cost.sub_(cost_to_go.index_select(0, boxes.source))
        best = boxes.target.masked_fill(boxes.cost > 0, states)
        successor.scatter_reduce_(0, boxes.source, best, "amin")
        for source, target, cost in boxes.steps():
            min_marginal.scatter_reduce_(
                0, target, cost.add_(min_marginal.index_select(0, source)), "amin"
            )
        sources = min_marginal[tables.state_edges[chunk[0]] : tables.state_edges[chunk[1]]]
        interval_marginal.scatter_reduce_(0, boxes.newest, sources, "amin")

    visited = tables.first_state.clone()
    state = visited[0]
    for step in range(1, len(visited)):
        state = torch.index_select(successor, 0, state, out=visited[step])
    place = (visited - tables.first_state) % mesh.counts[margin - 1 :]
    path = tables.first_interval + pad(place, (0, 0, margin - 1, 0))
    return Sweep(cost_to_go[:batch] + terms.criterion.constant, path, interval_marginal)


@dataclass(frozen=True, eq=False)
class _Boxes:
    """The boxes of some consecutive steps."""

    source: Tensor
    target: Tensor
    cost: Tensor
    edges: list[int]  # where each step's boxes begin, and the last ones end
    newest: Tensor  # the last interval of each source state

    def steps(self, backwards: bool = False) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Views of each step's boxes. Holding all at once would busy the garbage collector."""
        order = range(len(self.edges) - 1)
        for step in reversed(order) if backwards else order:
            part = slice(self.edges[step], self.edges[step + 1])
            yield self.source[part], self.target[part], self.cost[part]


class _Tables:
    """Numbers the states and boxes of a mesh. In both, the latest unknown varies fastest."""

    def __init__(self, terms: Terms, mesh: Mesh) -> None:
        self.terms, self.mesh = terms, mesh
        margin = terms.margin
        self.states = products(mesh.counts, margin)
        self.first_state, self.first_interval = starts(self.states), starts(mesh.counts)
        states, boxes = (
            sliding_window_view(mesh.host_counts, span, 0).prod(-1).sum(1)
            for span in (margin, margin + 1)
        )
        self.state_edges = [0, *states.cumsum().tolist()]
        self.box_counts = boxes.tolist()
        size = _STATE_BYTES * self.state_edges[-1] + _BOX_BYTES * int(boxes.max())
        check_memory("Chain", size, "solve fewer items at a time", mesh.low.device)
        cuts = np.flatnonzero(np.diff((boxes.cumsum() - boxes) // _CHUNK)) + 1
        edges = [0, *cuts.tolist(), len(boxes)]
        self.chunks = list(pairwise(edges))
        self.penalties = terms.least_penalty(mesh.low, mesh.high, mesh.cell)
        self.ends = [
            (tap * mesh.low, tap * mesh.high) if tap >= 0 else (tap * mesh.high, tap * mesh.low)
            for tap in terms.taps
        ]

    def build(self, first: int, last: int) -> _Boxes:
        """The boxes that leave the states of the steps ``first`` to ``last - 1``."""
        terms, counts, margin = self.terms, self.mesh.counts, self.terms.margin
        offset, end = self.state_edges[first], self.state_edges[last]
        cell, place = expand(self.states[first:last].flatten(), end - offset)

        def at(table: Tensor, shift: int) -> Tensor:
            """For each state, a table's entry ``shift`` rows after its first unknown."""
            return table[first + shift : last + shift].flatten().index_select(0, cell)

        # What the unknowns of a state add to the filter's output.
        remaining, picks = place, []
        for row in reversed(range(margin)):
            count = at(counts, row)
            earlier = remaining.div(count, rounding_mode="trunc")
            picks.append(at(self.first_interval, row) + remaining - earlier * count)
            remaining = earlier
        low, high = (
            torch.stack([self.ends[lag][side].index_select(0, p) for lag, p in enumerate(picks, 1)])
            for side in (0, 1)
        )
        choices = at(counts, margin)
        shared = place % at(self.states, 0).div(at(counts, 0), rounding_mode="trunc")

        sizes = self.box_counts[first:last]
        source, choice = expand(choices, sum(sizes))
        target = (at(self.first_state, 1) + shared * choices).index_select(0, source).add_(choice)
        pick = at(self.first_interval, margin).index_select(0, source).add_(choice)
        cost = terms.least_fit(
            low.sum(0).index_select(0, source).add_(self.ends[0][0].index_select(0, pick)),
            high.sum(0).index_select(0, source).add_(self.ends[0][1].index_select(0, pick)),
            [at(constant, margin).index_select(0, source) for constant in terms.constants],
        ).add_(self.penalties.index_select(0, pick))
        source += offset
        return _Boxes(source, target, cost, [0, *accumulate(sizes)], picks[0])
