"""Where new spikes would lower the misfit: peaks of the residual, and spikes that hide two."""

import torch
from torch import Tensor

from torchsparse.core.batch import per_item, ratio
from torchsparse.spikes.domain import distances
from torchsparse.spikes.search.refinement import Fit
from torchsparse.spikes.search.task import Geometry, Task
from torchsparse.spikes.spike_set import SpikeSet, leaders, slot_numbers, spacings

# Spikes that are not yet fitted act on a back-projection as noise; few of their chance peaks
# reach four standard deviations.
_CLEAR = 4.0**2
# Peaks under this share of the best gain may be its side lobes; those over the second are
# always worth a try.
_SIDE_LOBE, _RIVAL = 0.3**2, 0.7**2
_NEAR = 2.5  # widths within which two moves would explain the same part of the residual


def gains(task: Task, residual: Tensor) -> tuple[Tensor, Tensor]:
    """At each grid point, how far one spike would lower the cost, and its amplitude."""
    scan, weights = task.geometry.scan, task.misfit.weights
    inner = scan.correlate(weights * residual, task.kind != "complex")
    if task.kind == "positive":
        inner = inner.clamp(min=0)
    energy = scan.energy(weights)
    # An atom that the measurements barely see would need an absurd amplitude.
    exposure = scan.energy((weights > 0).to(weights.dtype))
    seen = exposure > 1e-3 * per_item(exposure.flatten(1).amax(1), exposure)
    amplitude = inner * ratio(seen, energy)
    return (inner.conj() * amplitude).real, amplitude


def propose(task: Task, fit: Fit) -> tuple[SpikeSet, Tensor]:
    """The spikes with every promising addition, and the largest gain on offer for each item."""
    spikes, geometry = fit.spikes, task.geometry
    gain, amplitude = gains(task, fit.residual)
    top = gain.flatten(1).amax(1)
    clear = _CLEAR * task.unexplained(spikes, fit.cost)
    level = clear.clamp(_SIDE_LOBE * top, _RIVAL * top).maximum(task.threshold / 2 * task.variance)
    room = task.room(spikes).minimum(1 + (task.freedom / (10 * task.unknowns)).long())
    peaks = _peaks(geometry, gain, amplitude, level, room)
    if geometry.overlapping:
        halves, split_gain = _splits(task, fit)
        near = spacings(spikes, geometry.domain.period, geometry.width) < _NEAR
        chosen = leaders(split_gain, near) == slot_numbers(spikes)
        chosen &= split_gain > (level / 2)[:, None]
        chosen &= chosen.cumsum(1) <= room[:, None]
        gaps = distances(peaks.positions, spikes.positions, geometry.domain.period, geometry.width)
        kept = peaks.active & ~((gaps < _NEAR) & chosen[:, None]).any(2)
        kept &= kept.cumsum(1) <= (room - chosen.sum(1))[:, None]
        offset, moved = halves * chosen[..., None], spikes.amplitudes * chosen / 2
        twins = SpikeSet(spikes.positions - offset, moved)
        spikes = SpikeSet(spikes.positions + offset, spikes.amplitudes - moved).join(twins)
        peaks = peaks._replace(amplitudes=peaks.amplitudes * kept)
    return spikes.join(peaks), top


def _neighbours(values: Tensor, axis: int, closed: bool) -> tuple[Tensor, Tensor]:
    """The values one grid point before and after; zero beyond a wall."""
    before, after = values.roll(1, axis), values.roll(-1, axis)
    if not closed:
        before.select(axis, 0).zero_()
        after.select(axis, -1).zero_()
    return before, after


def _peaks(
    geometry: Geometry, gain: Tensor, amplitude: Tensor, level: Tensor, room: Tensor
) -> SpikeSet:
    """At most ``room`` local maxima above ``level``, placed between the grid's points."""
    highest = gain
    for axis, closed in enumerate(geometry.domain.closed, 1):
        highest = highest.maximum(torch.maximum(*_neighbours(highest, axis, closed)))
    strong = ((gain == highest) & (gain > per_item(level, gain))).flatten(1)
    counts = strong.sum(1).minimum(room)
    values, index = (gain.flatten(1) * strong).topk(max(1, int(counts.max())))
    coordinates, stride = [], geometry.cells
    for axis, (points, closed) in enumerate(
        zip(geometry.axes, geometry.domain.closed, strict=True)
    ):
        stride //= len(points)
        before, after = (
            (side.flatten(1).gather(1, index) / values).log()
            for side in _neighbours(gain, axis + 1, closed)
        )
        # The vertex of the parabola through the logarithms, which is exact for a Gaussian peak.
        shift = ((before - after) / (2 * (before + after))).nan_to_num().clamp(-0.5, 0.5)
        coordinates.append(points[index // stride % len(points)] + shift * (points[1] - points[0]))
    wanted = torch.arange(index.shape[1], device=index.device) < counts[:, None]
    return SpikeSet(torch.stack(coordinates, 2), amplitude.flatten(1).gather(1, index) * wanted)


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

    step = 0.1
    rows = [slopes(positions + h) - slopes(positions - h) for h in step * width.diag()]
    hessian = torch.stack(rows, 2) / (2 * step)
    values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
    curvature = values[..., -1].clamp(min=0)
    # For a Gaussian atom, the part of ∂²φ that φ cannot mimic has twice the energy of φ.
    energy = 2 * misfit.expand(positions, 0).energies(misfit.weights)[..., 0]
    moment = ratio(curvature, energy)
    length = ratio(2 * moment, amplitudes.abs()).sqrt().clamp(max=0.8)
    length = length.maximum(task.geometry.separation / 2 / width.min())
    return length[..., None] * vectors[..., -1] * width, moment * curvature
