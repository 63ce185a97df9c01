"""Projected gradient descent from an over-parametrised spectral initialisation."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_data, check_count, check_number
from torchsparse.core.numerics.batch import ratio
from torchsparse.core.result import Status, warn_unconverged
from torchsparse.core.runtime.precision import numerical
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.spikes.descent.alternation import Lengths, alternate
from torchsparse.spikes.descent.spectral import back_project, largest
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import Misfit, check_data, normalise
from torchsparse.spikes.operators.base import Box
from torchsparse.spikes.operators.expansion import Expansion
from torchsparse.spikes.operators.foreign import AnyOperator, as_operator
from torchsparse.spikes.result import Spikes, strongest_first
from torchsparse.spikes.search.geometry import atom_widths
from torchsparse.spikes.spike_set import MERGE_SHARE, SpikeSet, merge, merge_once

_COARSEST = 2.5  # the largest step of the initial grid, in atom widths, that misses no spike


class ProjectedDescent(nn.Module):
    """The algorithm of Traonmilin, Aujol and Leclaire: ``θ ← P(θ - τ ∇g(θ))``.

    It starts from the largest values of the back-projection, alternates line-searched steps on
    ``g = ||y - Aφ(θ)||²`` in the amplitudes and the positions, and after a delay merges the spikes
    that break the separation. :func:`estimate` is much faster and needs no count.
    Here ``converged`` means that the descent settled; a large ``residual`` shows a local minimum.

    Args:
        separation: ``ε``, the least distance between true spikes. Spikes merge within ``0.7 ε``.
        count: ``k``, the number of spikes expected.
        overparametrization: The descent starts from this many times ``count`` spikes.
        spacing: The step of the initial grid, ``ε_g``. By default the separation, or less if
            so coarse a grid could step over a spike.
        domain: One ``(low, high)`` per axis; the operator's own by default.
        amplitudes: ``"real"`` or ``"complex"``.
        project: Whether to merge at all.
        delay: Iterations before the first merge.
        prune: Spikes that end below this share of the largest amplitude are left out.
        max_iter: The most iterations.
        tol: Stop once the residual falls to this share of the data, or an iteration lowers its
            energy by less than this share.
        record: Keep each result's ``trajectory``.
        progress: Show a progress bar.
        callback: Called after each iteration with its number, the positions and the amplitudes.
            A zero amplitude marks an empty slot.

    Example:
        >>> from torchsparse.spikes import Fourier
        >>> operator = Fourier.regular(20)
        >>> y = operator(torch.tensor([[[0.23], [0.61]]]), torch.tensor([[2.0, 1.0]]))
        >>> (found,) = ProjectedDescent(0.1, 2)(operator, y)
        >>> found.positions.flatten().round(decimals=3)
        tensor([0.2300, 0.6100])
    """

    def __init__(
        self,
        separation: float,
        count: int,
        *,
        overparametrization: int = 4,
        spacing: float | None = None,
        domain: Box | None = None,
        amplitudes: Literal["real", "complex"] = "real",
        project: bool = True,
        delay: int = 10,
        prune: float = 0.02,
        max_iter: int = 500,
        tol: float = 1e-6,
        record: bool = False,
        progress: bool = False,
        callback: Callable[[int, Tensor, Tensor], object] | None = None,
    ) -> None:
        super().__init__()
        if amplitudes not in ("real", "complex"):
            raise ValueError(f"amplitudes must be real or complex, found {amplitudes!r}")
        self.separation = check_number("separation", separation)
        self.count = check_count("count", count)
        self.overparametrization = check_count("overparametrization", overparametrization)
        self.spacing = None if spacing is None else check_number("spacing", spacing)
        self.delay = check_count("delay", delay, 0)
        self.prune = check_number("prune", prune, allow_zero=True)
        self.max_iter = check_count("max_iter", max_iter, 0)
        self.tol = check_number("tol", tol, allow_zero=True)
        self.domain, self.amplitudes, self.project = domain, amplitudes, project
        self.record, self.progress, self.callback = record, progress, callback

    @numerical
    def forward(self, operator: AnyOperator, y: Tensor) -> list[Spikes]:
        """One :class:`Spikes` for each item of ``y``, ``(batch, *shape)``, where NaN is missing."""
        y = as_data("y", y)
        model = as_operator(operator, self.domain, y.real)
        if model.shapes:
            raise ValueError("ProjectedDescent fits no shape parameters; use spikes.estimate")
        y, scale = normalise(check_data(model, y))
        if self.amplitudes == "complex" and not (y.is_complex() or model.real_part):
            raise ValueError("complex amplitudes need complex y; use amplitudes='real'")
        box = model.domain if self.domain is None else self.domain
        domain = Domain(box, model.dimension, model.period, scale)
        coarsest = _COARSEST * float(atom_widths(model, domain).min())
        z, axes = back_project(model, y, self.spacing or min(self.separation, coarsest), box)
        z = z if self.amplitudes == "complex" else z.real
        spikes = largest(z, axes, self.overparametrization * self.count)
        misfit = Misfit.of(model, y)
        spikes, done, trail = self._descend(misfit, domain, spikes, scale)
        if self.project:
            spikes = merge(spikes, MERGE_SHARE * self.separation, model.period)
        moduli = spikes.amplitudes.abs()
        kept = spikes.amplitudes * (moduli >= self.prune * moduli.amax(1, keepdim=True))
        spikes = SpikeSet(domain.confine(spikes.positions), kept)
        difference = misfit.y - misfit.expand(spikes.positions, 0).measure(kept)
        shares = ratio(misfit.cost(misfit.project(difference)), misfit.cost(misfit.y)).sqrt()
        backgrounds = (scale[:, None] * misfit.background(difference)).reshape(y.shape)
        found = []
        for item, met in enumerate(done.tolist()):
            slots = strongest_first(spikes, item)
            found.append(
                Spikes(
                    spikes.positions[item, slots],
                    scale[item] * kept[item, slots],
                    Status.CONVERGED if met else Status.MAX_ITER,
                    residual=float(shares[item]),
                    background=None if misfit.basis is None else backgrounds[item],
                    trajectory=torch.stack(trail, 1)[item] if trail else None,
                    on_edge=domain.on_edge(spikes.positions[item, slots]),
                )
            )
        warn_unconverged("ProjectedDescent", [item.status for item in found], stacklevel=6)
        return found

    def _descend(
        self, misfit: Misfit, domain: Domain, spikes: SpikeSet, scale: Tensor
    ) -> tuple[SpikeSet, Tensor, list[Tensor]]:
        objective = _LeastSquares(misfit)
        whole, cost = misfit.cost(misfit.project(misfit.y)), objective.value(spikes)
        lengths = Lengths(torch.zeros_like(cost), torch.zeros_like(cost))
        done = ~spikes.active.any(1)
        trail = [spikes.positions] if self.record else []
        for number in progress_bar("descent", self.progress, range(self.max_iter)):
            moved, lengths, lower = alternate(objective, spikes, lengths, self.separation / 2)
            merging = self.project and number >= self.delay
            if merging:
                moved = merge_once(moved, MERGE_SHARE * self.separation, domain.period)
            moved = moved._replace(positions=domain.confine(moved.positions))
            settled = ((cost - lower).abs() < self.tol * cost) | (lower < self.tol**2 * whole)
            settled &= (moved.sizes == spikes.sizes) & (merging or not self.project)
            spikes, cost, done = spikes.unless(done, moved), lower, done | settled
            if self.callback is not None:
                self.callback(number, spikes.positions, scale[:, None] * spikes.amplitudes)
            finished, slots = torch.stack([done.all(), spikes.sizes.max()]).tolist()
            if self.record:  # spikes keep their slots, so that each can be followed
                trail.append(spikes.positions.where(spikes.active[..., None], torch.nan))
            else:
                spikes = spikes.compact(slots)
            if finished:
                break
        return spikes, done, trail


class _LeastSquares:
    """``g`` and its gradient, reusing the atoms while the positions stay the same tensor."""

    def __init__(self, misfit: Misfit) -> None:
        self._misfit = misfit
        self._latest: tuple[Tensor, Expansion] | None = None

    def _evaluate(self, spikes: SpikeSet) -> tuple[Expansion, Tensor]:
        if self._latest is None or self._latest[0] is not spikes.positions:
            self._latest = spikes.positions, self._misfit.expand(spikes.positions)
        return self._latest[1], self._misfit.residual(self._latest[1], spikes.amplitudes)

    def value(self, spikes: SpikeSet) -> Tensor:
        return self._misfit.cost(self._evaluate(spikes)[1])

    def gradient(self, spikes: SpikeSet) -> tuple[Tensor, SpikeSet]:
        expansion, residual = self._evaluate(spikes)
        real = not spikes.amplitudes.is_complex()
        inner = -2 * expansion.analyze(self._misfit.weights * residual, real)
        by_position = (spikes.amplitudes.conj()[..., None] * inner[..., 1:]).real
        return self._misfit.cost(residual), SpikeSet(by_position, inner[..., 0])
