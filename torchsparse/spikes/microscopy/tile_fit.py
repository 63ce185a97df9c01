"""The search for emitters in a batch of tiles, and the choice of the model it uses."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.normal_equations import coordinate_variances
from torchsparse.spikes.microscopy.camera import NoiseCurve, local_mean
from torchsparse.spikes.microscopy.tiling import Tiling
from torchsparse.spikes.operators.expansion import CHUNK
from torchsparse.spikes.operators.psf import GaussianPSF
from torchsparse.spikes.search.geometry import Geometry
from torchsparse.spikes.search.refinement import Fit
from torchsparse.spikes.search.selection import score, search
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.spike_set import SpikeSet

# A real spot is not quite the Gaussian assumed. Counting this share of the signal as noise keeps
# bright emitters from being split to fit the difference.
_MODEL_ERROR = 0.03
_SMOOTH, _UNEVEN = 2, 6  # degrees of the background in a tile
_SEPARATION = 0.5  # in standard deviations; no camera resolves a closer pair
_ROUNDS = 12
_SAMPLE = 60  # emitters, roughly, on which the width is checked


class Model(NamedTuple):
    """The spot's width, the accepted rate of false emitters, and the background's degree."""

    sigma: float
    false_alarm: float
    degree: int = _SMOOTH


class Tiles(NamedTuple):
    """Counts above each tile's ``dark`` level, their noise, and a rough count of emitters."""

    counts: Tensor
    noise: Tensor
    dark: Tensor
    crowding: Tensor

    @classmethod
    def of(cls, frames: Tensor, tiling: Tiling, curve: NoiseCurve, sigma: float) -> "Tiles":
        # Weighting a pixel by its own counts would bias the fit downwards; smooth them first.
        taps = frames.new_tensor([1.0, 2.0, 1.0])
        levels = tiling.cut(local_mean(frames, torch.outer(taps, taps)))
        dark = levels.flatten(1).nanquantile(0.1, dim=1).nan_to_num()[:, None, None]
        signal = (levels - dark).clamp(min=0)
        noise = torch.hypot(curve(dark + signal).sqrt(), _MODEL_ERROR * signal)
        # With no background the weights would span more than single precision holds.
        noise = noise.maximum(1e-3 * signal.nan_to_num().amax((1, 2), keepdim=True))
        lit = (signal > 3 * curve(dark).sqrt()).sum((1, 2))
        return cls(tiling.cut(frames) - dark, noise, dark, lit / (20 * sigma**2))

    def take(self, items: Tensor) -> "Tiles":
        return Tiles(*(field[items] for field in self))


def fit_tiles(tiles: Tiles, model: Model) -> tuple[SpikeSet, Tensor, Tensor]:
    """Each tile's emitters, the variances of their coordinates, and its background."""
    counts = tiles.counts
    cloud = errors = SpikeSet(counts.new_zeros(len(counts), 1, 2), counts.new_zeros(len(counts), 1))
    backgrounds = torch.zeros_like(counts)
    for items in _groups(tiles):
        task, scale, fit = _search(tiles.take(items), model)
        misfit, found = task.misfit, fit.spikes.compact()
        glow = misfit.background(misfit.y - misfit.operator(*found).flatten(1))
        backgrounds[items] = (scale[:, None] * glow).unflatten(1, counts.shape[1:])
        cloud = cloud.put(items, SpikeSet(found.positions, scale[:, None] * found.amplitudes))
        variances = coordinate_variances(misfit, found) * task.variance[:, None, None]
        errors = errors.put(items, SpikeSet(variances, found.amplitudes))
    return cloud, errors.positions, tiles.dark + backgrounds


def choose_background(tiles: Tiles, model: Model) -> Model:
    """Allow an uneven background where a smooth one would leave its bumps to false emitters."""
    crowding, order = tiles.crowding.topk(min(4, len(tiles.crowding)))
    if crowding[0] < 1:
        return model
    sample, uneven = tiles.take(order), model._replace(degree=_UNEVEN)
    task, _, smooth_fit = _search(sample, model)
    other, _, uneven_fit = _search(sample, uneven)
    price = 3 * (task.freedom - other.freedom).sum()
    return uneven if _total(task, uneven_fit) + price < _total(task, smooth_fit) else model


def choose_sigma(tiles: Tiles, model: Model) -> float | None:
    """The width that explains some tiles best, unless the model's is nearly as good.

    ``None`` says that the tiles hold too few emitters to tell.
    """
    # The brightest tiles show the width best, but crowded ones confuse it with overlap.
    sigma, crowding = model.sigma, tiles.crowding
    merit = tiles.counts.nan_to_num().flatten(1).amax(1) * (crowding > 0) / crowding.clamp(min=3)
    order = merit.argsort(descending=True)[: _SAMPLE // 2]
    sample = tiles.take(order[: 1 + int((crowding[order].cumsum(0) < _SAMPLE).sum())])
    task, _, fit = _search(sample, model)
    emitters = int(fit.spikes.sizes.sum())
    if emitters < 3:
        return None

    def change(log_factor: float) -> float:
        _, _, rival = _search(sample, model._replace(sigma=sigma * math.exp(log_factor)))
        return _total(task, rival) - _total(task, fit)

    # Unresolved pairs favour a slightly wider spot, so a small gain per emitter proves nothing.
    margin = task.threshold + 4 * emitters
    wider, narrower = change(0.06), change(-0.06)
    if min(wider, narrower) > -margin / 8:
        return sigma
    bounds = sorted([0, math.log(1.5) * (1 if wider < narrower else -1)])
    best = minimize_scalar(change, bounds=bounds, options={"xatol": 0.01})
    return sigma * math.exp(best.x) if best.fun < -margin else sigma


def _total(task: Task, fit: Fit) -> float:
    return float(score(task, fit).sum())


def _search(tiles: Tiles, model: Model) -> tuple[Task, Tensor, Fit]:
    (sigma, false_alarm, degree), counts = model, tiles.counts
    shape = counts.shape[1:]
    operator = GaussianPSF(shape, sigma, background=degree).to(counts.device)
    # Emitters just outside a tile still shine into it.
    domain = Domain([(-1.5 * sigma, size + 1.5 * sigma) for size in shape], 2, None, counts)
    geometry = Geometry.of(operator, domain, _SEPARATION * sigma)
    task, scale = Task.of(operator, counts, tiles.noise, geometry, "positive", false_alarm)
    return task, scale, search(task, _ROUNDS).best


def _groups(tiles: Tiles) -> Iterator[Tensor]:
    """Tiles of like crowding, which waste little padding, in batches of bounded memory."""
    expected, order = tiles.crowding.sort(descending=True)
    counts, start = expected.tolist(), 0
    while start < len(order):
        size = max(1, int(CHUNK / (3 * tiles.counts[0].numel() * (2 + 2 * counts[start]))))
        yield order[start : start + size]
        start += size
