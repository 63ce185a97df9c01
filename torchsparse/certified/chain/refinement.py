"""Where the chain solver's intervals start, and which it splits or drops after each sweep."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.certified.chain.terms import Terms
from torchsparse.certified.chain.trellis import Mesh, Sweep, expand, products
from torchsparse.core.numerics.batch import running_sum

# Cutting an interval into more pieces at once makes boxes faster than they can be pruned.
_MOST_PIECES = 4
# An item may have the larger of these numbers of states.
_MOST_STATES, _STATES_PER_ROW = 2**26, 2**9
# The share of the allowed gap that refinement aims for, so that it seldom needs one more round.
_TARGET_SHARE = 0.8
# An interval is cut only if its loss is at least its neighbours' mean, divided by this.
_BELOW_NEIGHBOURS = 1.5
# An interval whose ends differ by more than this factor is cut more finely towards zero.
_WIDE = 8


def first_mesh(terms: Terms, screening_radius: Tensor) -> Mesh:
    """For each unknown, the point nearest to zero and what remains of the box on each side."""
    criterion = terms.criterion
    # Leaving zero out of its neighbours lets them carry the jump of L0.
    below, above = screening_radius.clamp(min=torch.finfo(torch.float64).tiny)
    nearest_zero = criterion.nearest_zero
    ends = (
        (nearest_zero, criterion.low, nearest_zero + above),
        (nearest_zero, nearest_zero - below, criterion.high),
    )
    low, high = (torch.stack([terms.rows(side) for side in end], -1) for end in ends)
    kept = low < high
    kept[..., 0] = True
    counts = kept.sum(-1)
    (index,) = kept.flatten().nonzero(as_tuple=True)
    return Mesh(low.take(index), high.take(index), index // 3, counts, counts.numpy(force=True))


def representatives(mesh: Mesh, best: Tensor) -> Tensor:
    """A point in each interval: the best known value of its unknown, or else the middle."""
    known = best.take(mesh.cell)
    return known.where((mesh.low <= known) & (known <= mesh.high), (mesh.low + mesh.high) / 2)


def _around(values: Tensor, margin: int) -> Tensor:
    """For each unknown, the sum over those it has a term in common with."""
    return pad(values, (0, 0, margin, margin)).unfold(0, 2 * margin + 1, 1).sum(-1)


def _path_slack(terms: Terms, mesh: Mesh, path: Tensor, points: Tensor, best: Tensor) -> Tensor:
    """Each unknown's part in the gap between the best known point and the cheapest path."""
    criterion, cells = terms.criterion, mesh.cell.take(path)
    low, high = mesh.low.take(path), mesh.high.take(path)
    least, most = (end.T for end in criterion.reach(low.T, high.T))
    least_fit = terms.least_fit(least, most, terms.constants)
    least_penalty = terms.least_penalty(low, high, cells)

    def above(x: Tensor) -> tuple[Tensor, Tensor]:
        fit = terms.fit(criterion.convolve(x.T).T, terms.constants)
        return (fit - least_fit).nan_to_num_(), terms.penalty_at(x, cells) - least_penalty

    # A sample's slack goes to its unknowns by their parts in the width of the filter's output.
    fit, penalty = above(points.take(path))
    rate = fit / (most - least).where(most > least, 1.0)
    share = criterion.with_taps(abs).correlate(rate.T).T * (high - low) + penalty
    # The path may leave the best point for a box whose bound is no lower. No gap arises there.
    lead = torch.add(*above(best))
    lead = lead.clamp(min=0) + criterion.run_totals((points.take(path) != best).T, lead.T).T.clamp(
        min=0
    )
    return torch.minimum(share, _around(lead, terms.margin)).clamp(min=0)


def _looseness(terms: Terms, mesh: Mesh, path: Tensor, points: Tensor) -> Tensor:
    """How far each interval's bound lies below its point's cost, with the others on the path."""
    x, taps = points.take(path), points.new_tensor(terms.taps)[:, None]
    lags = terms.batch * torch.arange(len(taps), device=path.device)[:, None]
    reached = (mesh.cell + lags).clamp_(max=path.numel() - 1)
    others = terms.criterion.convolve(x.T).T.take(reached) - taps * x.take(mesh.cell)
    first, last = others + taps * mesh.low, others + taps * mesh.high
    constants = [constant.take(reached) for constant in terms.constants]
    fit = terms.fit(others + taps * points, constants)
    fit -= terms.least_fit(torch.minimum(first, last), torch.maximum(first, last), constants)
    penalty = terms.penalty_at(points, mesh.cell) - terms.least_penalty(
        mesh.low, mesh.high, mesh.cell
    )
    # Rounding can step outside the nonlinearity's domain; this only guides the splitting.
    return fit.nan_to_num_().sum(0) + penalty


def count_pieces(
    terms: Terms, mesh: Mesh, found: Sweep, best: Tensor, gap: Tensor, allowed: Tensor
) -> Tensor:
    """Into how many pieces to cut each interval, to bring each item's ``gap`` to ``allowed``.

    An interval is cut if the path could move to it once its neighbourhood is tight, and it is too
    loose itself. That rule is local, so the work on a sample does not grow with the length. An
    interval that cannot beat the point ``best`` gets no piece.
    """
    points = representatives(mesh, best)
    share = _path_slack(terms, mesh, found.path, points, best)
    loss = _looseness(terms, mesh, found.path, points)
    loss.scatter_reduce_(0, found.path.flatten(), share.flatten(), "amax")
    # The level at which capping every share would leave the total aimed for.
    ordered = share.sort(0).values
    aim = _TARGET_SHARE * allowed * (share.sum(0) / gap).clamp(max=1)
    above = torch.arange(len(ordered), 0, -1, device=gap.device)[:, None]
    item = mesh.cell % terms.batch
    level = ((aim - (running_sum(ordered, 0) - ordered)) / above).amax(0).take(item)

    nearby = _around(share, terms.margin).take(mesh.cell)
    # Cutting an interval cannot close a gap that is far larger than its own loss.
    level = torch.maximum(level, nearby / (_BELOW_NEIGHBOURS * (2 * terms.margin + 1)))
    room = level + (found.min_marginal + loss - nearby).clamp(min=0)
    pieces = (loss / room).nan_to_num_().ceil_().clamp_(2, _MOST_PIECES).long()
    pieces = pieces.where((found.min_marginal <= nearby - level) & (loss > level), 1)
    return pieces * (found.min_marginal <= gap.clamp(min=0).take(item))


def within_limits(mesh: Mesh, pieces: Tensor, margin: int, max_boxes: int) -> Tensor:
    """The pieces, without the cuts that would give a sample or an item too many combinations."""
    counts = recount(mesh, pieces).double()
    crowded = pad(products(counts, margin + 1) > max_boxes, (0, 0, margin, margin))
    crowded = crowded.unfold(0, margin + 1, 1).any(-1)
    crowded |= products(counts, margin).sum(0) > max(_MOST_STATES, _STATES_PER_ROW * len(counts))
    return pieces.clamp(max=1).where(crowded.take(mesh.cell), pieces)


def recount(mesh: Mesh, pieces: Tensor) -> Tensor:
    """The mesh's ``counts`` after a split."""
    counts = mesh.cell.new_zeros(mesh.counts.numel()).scatter_add_(0, mesh.cell, pieces)
    return counts.view(mesh.counts.shape)


def split(mesh: Mesh, pieces: Tensor, counts: Tensor, host_counts: np.ndarray) -> Mesh:
    """Cut each interval into its number of pieces, which is zero to drop it."""
    parent, place = expand(pieces, int(host_counts.sum()))
    low, high, pieces = (values.index_select(0, parent) for values in (mesh.low, mesh.high, pieces))
    near, far = low.where(low >= 0, high), high.where(low >= 0, low)
    shares = torch.stack([place, place + 1]).double() / pieces
    # Sparsity penalties bend near zero, so the pieces there are shorter.
    shares = shares.square().where(_WIDE * near.abs() < far.abs(), shares)
    inner, outer = torch.lerp(near, far, shares)
    cell = mesh.cell.index_select(0, parent)
    return Mesh(torch.minimum(inner, outer), torch.maximum(inner, outer), cell, counts, host_counts)
