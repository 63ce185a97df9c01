"""Where the chain solver's intervals start, and which it splits or drops after each sweep."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.certified.criterion import Criterion
from torchsparse.certified.trellis import Mesh, Trellis, expand
from torchsparse.penalties import L0, L1, GemanMcClure, LogSum

_MOST_PIECES = 4
# The share of the allowed gap that refinement aims for, so that it seldom needs one more round.
_AIM = 0.8


def dead_zone(criterion: Criterion) -> Tensor:
    """Radii ``(2, batch, length)``, below and above zero, within which zero is the best value.

    Moving an unknown from zero to ``r`` lowers the misfit by at most ``slope |r|``, whatever the
    others are. A concave penalty that exceeds this at ``r`` exceeds it all the way. Unlike pruning
    by the gap, which grows with the length, this argument is local.
    """
    widths = torch.stack([criterion.low.clamp(max=0), criterion.high.clamp(min=0)])
    radius = torch.zeros_like(widths)
    if not criterion.rational or type(criterion.penalty) not in (L0, L1, GemanMcClure, LogSum):
        return radius
    least, most = (criterion.response(u) for u in criterion.reach(criterion.low, criterion.high))
    # The largest (d - φ) φ' as the filter's output falls, and as it rises.
    data = torch.stack([-criterion.data, criterion.data])
    floor, ceiling = torch.stack([-most, least]), torch.stack([-least, most])
    if criterion.knee is None:
        gain = data - floor
    else:
        level = ((2 * data - 1) / 3).clamp(max=0).clamp(floor, ceiling)
        gain = (data - level) * (1 - level.abs()) ** 2 / criterion.knee
    gain = pad(2 * criterion.weights * gain.clamp(min=0), (0, len(criterion.taps)))
    slope = torch.zeros_like(widths)
    for lag, tap in enumerate(criterion.taps):
        slope += abs(tap) * (gain if tap > 0 else gain.flip(0))[..., lag : lag + slope.shape[-1]]

    # Bisect on the logarithm of the radius, trying the whole side first.
    exponent, sites = torch.zeros_like(widths), criterion.sites
    for step in (16, 8, 4, 2, 1, 0.5, 0.25, 0.125, 0):
        trial = widths * exponent.exp2()
        safe = criterion.price(trial, sites) >= slope * trial.abs()
        radius = torch.maximum(radius, trial.abs() * safe)
        exponent = (exponent + step * (2 * safe - 1)).clamp(max=0)
    return radius * (criterion.anchor == 0)


def first_mesh(trellis: Trellis) -> Mesh:
    """For each unknown, the point nearest to zero and what remains of the box on each side."""
    criterion = trellis.criterion
    # Leaving zero out of its neighbours lets them carry the jump of L0.
    below, above = dead_zone(criterion).clamp(min=torch.finfo(torch.float64).tiny)
    anchor = criterion.anchor
    ends = (anchor, criterion.low, anchor + above), (anchor, anchor - below, criterion.high)
    low, high = (torch.stack([trellis.rows(side) for side in end], -1) for end in ends)
    kept = low < high
    kept[..., 0] = True
    counts = kept.sum(-1)
    (index,) = kept.flatten().nonzero(as_tuple=True)
    return Mesh(low.take(index), high.take(index), index // 3, counts, counts.cpu())


class Slack:
    """How far a sweep's bound lies below the cost of the midpoints, and where.

    Attributes:
        x: The midpoints of the cheapest path, ``(rows, batch)``.
        share: Each unknown's part in the difference between their cost and the bound.
        nearby: The sum of ``share`` over the unknowns it has a term in common with.
        loss: The same difference for each interval, had the path gone through it alone.
    """

    def __init__(self, trellis: Trellis, mesh: Mesh, path: Tensor) -> None:
        criterion, margin = trellis.criterion, trellis.margin
        middle, radius = (mesh.low + mesh.high) / 2, (mesh.high - mesh.low) / 2
        self.x = middle.take(path)
        taps = middle.new_tensor(trellis.taps)[:, None]

        def terms(u: Tensor, reach: Tensor, data: Tensor, weights: Tensor) -> Tensor:
            least = criterion.least_misfit(u - reach, u + reach, data, weights)
            # Rounding can step outside the nonlinearity's domain; this only guides the splitting.
            return (criterion.misfit(u, data, weights) - least).nan_to_num_()

        u = criterion.convolve(self.x.T).T
        moduli = replace(criterion, taps=tuple(map(abs, trellis.taps)))
        reach = moduli.convolve(radius.take(path).T).T
        rate = terms(u, reach, trellis.data, trellis.weights) / reach.where(reach > 0, 1.0)
        rate = moduli.convolve(rate.T.flip(1)).flip(1).T
        price = trellis.price(middle, mesh.cell) - trellis.least_price(mesh)
        self.share = rate * radius.take(path) + price.take(path)
        self.nearby = pad(self.share, (0, 0, margin, margin)).unfold(0, 2 * margin + 1, 1).sum(-1)

        lags = trellis.batch * torch.arange(margin + 1, device=path.device)[:, None]
        reached = (mesh.cell + lags).clamp_(max=path.numel() - 1)
        moved = u.contiguous().take(reached) + taps * (middle - self.x.take(mesh.cell))
        data, weights = trellis.data.take(reached), trellis.weights.take(reached)
        self.loss = terms(moved, taps.abs() * radius, data, weights).sum(0) + price
        self.loss.scatter_reduce_(0, path.flatten(), self.share.flatten(), "amax")


def count_pieces(mesh: Mesh, slack: Slack, excess: Tensor, allowed: Tensor) -> Tensor:
    """Into how many pieces to cut each interval, for a gap of ``allowed`` in each item.

    The rule is local, so the work on a sample does not grow with the length: an interval is cut
    if the path could move to it once its neighbourhood is tight, and it is too loose itself.
    """
    # The level at which capping every share would leave the allowed total.
    ordered = slack.share.sort(0).values
    above = torch.arange(len(ordered), 0, -1, device=excess.device)[:, None]
    level = ((_AIM * allowed - (ordered.cumsum(0) - ordered)) / above).amax(0)
    level = level.expand_as(ordered).flatten().take(mesh.cell)
    nearby = slack.nearby.take(mesh.cell)
    room = level + (excess + slack.loss - nearby).clamp(min=0)
    pieces = (slack.loss / room).nan_to_num_().ceil_().clamp_(2, _MOST_PIECES).long()
    return pieces.where((excess <= nearby) & (slack.loss > level), 1)


def recount(mesh: Mesh, pieces: Tensor) -> Tensor:
    """The mesh's ``counts`` after a split."""
    counts = mesh.cell.new_zeros(mesh.counts.numel()).scatter_add_(0, mesh.cell, pieces)
    return counts.view(mesh.counts.shape)


def split(mesh: Mesh, pieces: Tensor, counts: Tensor, host_counts: Tensor) -> Mesh:
    """Cut each interval into its number of pieces, which is zero to drop it."""
    parent, place = expand(pieces, int(host_counts.numpy().sum()))
    low, high, pieces = (values.index_select(0, parent) for values in (mesh.low, mesh.high, pieces))
    near, far = low.where(low >= 0, high), high.where(low >= 0, low)
    shares = torch.stack([place, place + 1]).double() / pieces
    # Sparsity penalties bend near zero, so the pieces there are shorter.
    shares = shares.square().where(8 * near.abs() < far.abs(), shares)
    inner, outer = torch.lerp(near, far, shares)
    cell = mesh.cell.index_select(0, parent)
    return Mesh(torch.minimum(inner, outer), torch.maximum(inner, outer), cell, counts, host_counts)
