"""Where new spikes would lower the misfit: peaks of the residual, and spikes that hide two."""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.numerics.batch import per_item, ratio
from torchsparse.core.runtime.devices import widened
from torchsparse.spikes.domain import distances, shortest
from torchsparse.spikes.search.geometry import Scale
from torchsparse.spikes.search.refinement import Fit
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import SpikeSet, leaders, slot_numbers

# Spikes that are not yet fitted act on a back-projection as noise; few of their chance peaks
# reach four standard deviations.
_CLEAR = 4.0**2
# Peaks under this share of the best gain may be its side lobes; those over the second are
# always worth a try.
_SIDE_LOBE, _RIVAL = 0.3**2, 0.7**2
_NEAR = 2.5  # widths within which two moves would explain the same part of the residual
_ROUND_SHARE = 0.1  # of the measurements that one round may spend on new unknowns
_DIFFERENCE = 0.1  # the step of a finite difference, in widths
_WIDEST_SPLIT = 0.8  # in widths; the second-order expansion fails beyond
_BLEND = 0.5  # in widths, from the centre of a line that blends two to either of them


def gains(task: Task, residual: Tensor) -> list[tuple[Tensor, Tensor]]:
    """How far one spike at each grid point would lower the cost, and its amplitudes.

    There is one pair for each scale, shaped ``(batch, cells)`` and ``(batch, snapshots, cells)``.
    """
    weighted, found = task.misfit.split(task.misfit.weights * residual), []
    for scale, factors in zip(task.geometry.scales, task.gain_factors, strict=True):
        inner = scale.scan.correlate(weighted, task.kind != "complex")
        inner = inner.reshape(len(residual), task.snapshots, -1)
        if task.kind == "positive":
            inner = inner.clamp(min=0)
        amplitudes = inner * factors
        found.append(((inner.conj() * amplitudes).real.sum(1), amplitudes))
    return found


def top_gain(task: Task, residual: Tensor) -> Tensor:
    """The most by which one more spike on a grid would lower each item's cost."""
    return _top(gains(task, residual))


def best_spike(task: Task, residual: Tensor) -> SpikeSet:
    """The one spike that would lower each item's cost most."""
    found = gains(task, residual)
    top = _top(found)
    return _best_peaks(task, found, top / 2, torch.ones_like(top, dtype=torch.long))[0]


def _top(found: list[tuple[Tensor, Tensor]]) -> Tensor:
    return reduce(torch.maximum, (gain.amax(1) for gain, _ in found))


def propose(task: Task, fit: Fit, stuck: Tensor) -> tuple[SpikeSet, Tensor]:
    """The spikes with every promising addition, and the largest gain on offer for each item.

    In the ``stuck`` items, which the same peaks have just failed to improve, shaped spikes are
    split instead.
    """
    spikes, geometry = fit.spikes, task.geometry
    found = gains(task, fit.residual)
    top = _top(found)
    clear = (task.chance + _CLEAR) * task.unexplained(spikes, fit.cost)
    level = clear.clamp(_SIDE_LOBE * top, _RIVAL * top).maximum(task.limit(0.5) * task.variance)
    per_round = 1 + (task.freedom * _ROUND_SHARE / task.unknowns).long()
    room = (task.capacity - spikes.sizes).minimum(per_round).clamp(min=0)
    peaks, widths = _best_peaks(task, found, level, room)
    if geometry.shaped:
        if stuck.any():
            halves, chosen = _splits_beneath(task, spikes, peaks)
            chosen &= stuck[:, None] & (chosen.cumsum(1) <= room[:, None])
            spikes, peaks = _divided(spikes, halves, chosen), peaks.only(~chosen.any(1, True))
    elif geometry.overlapping and not task.shared:  # with snapshots a pair leaves plain peaks
        halves, split_gain = _splits(task, fit)
        chosen = leaders(split_gain, task.gaps(spikes, widths) < _NEAR) == slot_numbers(spikes)
        chosen &= split_gain > (level / 2)[:, None]
        chosen &= chosen.cumsum(1) <= room[:, None]
        period = geometry.domain.period
        gaps = distances(peaks.positions, spikes.positions, period, (widths, widths))
        kept = peaks.active & ~((gaps < _NEAR) & chosen[:, None]).any(2)
        kept &= kept.cumsum(1) <= (room - chosen.sum(1))[:, None]
        spikes, peaks = _divided(spikes, halves, chosen), peaks.only(kept)
    return spikes.join(peaks), top


def _divided(spikes: SpikeSet, halves: Tensor, chosen: Tensor) -> SpikeSet:
    """Each chosen spike as two of half its amplitude, at its position ``± halves``."""
    offset, moved = halves * chosen[..., None], spikes.only(chosen).amplitudes / 2
    twins = SpikeSet(spikes.positions - offset, moved)
    return SpikeSet(spikes.positions + offset, spikes.amplitudes - moved).join(twins)


def _splits_beneath(task: Task, spikes: SpikeSet, peaks: SpikeSet) -> tuple[Tensor, Tensor]:
    """Half the vector along which to split each shaped spike, and which lie beneath a peak.

    A width absorbs the curvature that shows a hidden pair, so :func:`_splits` cannot find it. What
    is left is a dip or a shoulder, which the fit would merge with the spike again.
    """
    domain, widths = task.geometry.domain, task.widths(spikes)
    offsets = (peaks.positions[:, :, None] - spikes.positions[:, None])[..., : domain.dimension]
    offsets = shortest(offsets, domain.period) / widths[:, None, :, : domain.dimension]
    gaps = offsets.norm(dim=3).where(peaks.active[..., None] & spikes.active[:, None], torch.inf)
    gap, nearest = gaps.min(1)
    direction = offsets.take_along_dim(nearest[:, None, :, None], 1)[:, 0]
    direction = pad(ratio(direction, gap[..., None], 1.0), (0, widths.shape[2] - domain.dimension))
    length = (_BLEND * widths).clamp(min=task.geometry.separation / 2)
    return direction * length, gap < _NEAR


def _best_peaks(
    task: Task, found: list[tuple[Tensor, Tensor]], level: Tensor, room: Tensor
) -> tuple[SpikeSet, Tensor]:
    """The peaks of all scales that no better one overlaps, and their widths."""
    scales = task.geometry.scales
    each = [_peaks(task, s, *pair, level, room) for s, pair in zip(scales, found, strict=True)]
    if len(each) == 1:
        return each[0][0], scales[0].width[None, None]
    peaks = reduce(SpikeSet.join, (part for part, _ in each))
    gain = torch.cat([values for _, values in each], 1)
    sizes = (values.shape[1] for _, values in each)
    widths = torch.cat([s.width.expand(n, -1) for s, n in zip(scales, sizes, strict=True)])[None]
    kept = peaks.active & (leaders(gain, task.gaps(peaks, widths) < _NEAR) == slot_numbers(peaks))
    rank = (gain * kept).argsort(1, descending=True).argsort(1)
    return peaks.only(kept & (rank < room[:, None])), widths


def _neighbours(values: Tensor, axis: int, closed: bool) -> tuple[Tensor, Tensor]:
    """The values one grid point before and after; zero beyond a wall."""
    before, after = values.roll(1, axis), values.roll(-1, axis)
    if not closed:
        before.select(axis, 0).zero_()
        after.select(axis, -1).zero_()
    return before, after


def _peaks(
    task: Task, scale: Scale, gain: Tensor, amplitudes: Tensor, level: Tensor, room: Tensor
) -> tuple[SpikeSet, Tensor]:
    """At most ``room`` local maxima above ``level``, between the grid's points, and the gains."""
    closed = task.geometry.domain.closed
    highest = gain = gain.unflatten(1, scale.grid)
    for axis in range(len(scale.axes)):
        highest = highest.maximum(torch.maximum(*_neighbours(highest, axis + 1, closed[axis])))
    strong = ((gain == highest) & (gain > per_item(level, gain))).flatten(1)
    counts = strong.sum(1).minimum(room)
    values, index = (gain.flatten(1) * strong).topk(max(1, int(counts.max())))
    coordinates, stride = [], math.prod(scale.grid)
    for axis, points in enumerate(scale.axes):
        stride //= len(points)
        before, after = (
            (side.flatten(1).gather(1, index) / values).log()
            for side in _neighbours(gain, axis + 1, closed[axis])
        )
        # The vertex of the parabola through the logarithms, which is exact for a Gaussian peak.
        shift = ((before - after) / (2 * (before + after))).nan_to_num().clamp(-0.5, 0.5)
        coordinates.append(points[index // stride % len(points)] + shift * (points[1] - points[0]))
    positions = torch.cat([torch.stack(coordinates, 2), scale.shape.expand(*index.shape, -1)], 2)
    amplitudes = amplitudes.take_along_dim(index[:, None], 2).mT
    peaks = SpikeSet(positions, amplitudes if task.shared else amplitudes[..., 0])
    return peaks.only(slot_numbers(peaks) < counts[:, None]), values


def _splits(task: Task, fit: Fit) -> tuple[Tensor, Tensor]:
    """Half the best vector along which to split each spike in two, and the expected gain.

    Halves at ``t ± s`` add ``a sᵀ∇²φ s / 2`` to the measurements, so the direction is the top
    eigenvector of the back-projected residual's Hessian. Lengths here are in widths.
    """
    (positions, amplitudes), misfit, width = fit.spikes, task.misfit, task.geometry.width
    weighted, real = misfit.weights * fit.residual, task.kind != "complex"

    def slopes(points: Tensor) -> Tensor:
        inner = misfit.expand(points).analyze(weighted, real)[..., 1:]
        return (amplitudes.sgn().conj()[..., None] * inner).real * width

    rows = [slopes(positions + h) - slopes(positions - h) for h in _DIFFERENCE * width.diag()]
    hessian = torch.stack(rows, 2) / (2 * _DIFFERENCE)
    # Double precision takes this to the CPU from Apple's MPS, which has no eigh.
    spectrum = torch.linalg.eigh(widened((hessian + hessian.mT) / 2))
    values, vectors = (part.to(hessian.dtype).to(hessian.device) for part in spectrum)
    curvature = values[..., -1].clamp(min=0)
    # For a Gaussian atom, the part of ∂²φ that φ cannot mimic has twice the energy of φ.
    energy = 2 * misfit.expand(positions, 0).energies(misfit.weights)[..., 0]
    moment = ratio(curvature, energy)
    length = ratio(2 * moment, amplitudes.abs()).sqrt().clamp(max=_WIDEST_SPLIT)
    length = length.maximum(task.geometry.separation / 2 / width.min())
    return length[..., None] * vectors[..., -1] * width, moment * curvature
