"""Images of point sources through a Gaussian point-spread function."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_shape
from torchsparse.spikes.operators.base import Background, SpikeOperator
from torchsparse.spikes.operators.expansion import Scan, Table, product

# Tails are cut where they fall below rounding; further out they would turn into subnormal
# numbers, which slow every product down.
_REACH = {torch.float32: 4.0, torch.float64: 6.5}


class GaussianPSF(SpikeOperator):
    """A Gaussian blur integrated over each pixel, in any dimension: ``(batch, *shape)``.

    ``y[p] = Σ_i a_i Π_j (Φ((p_j + 1 - t_ij) / σ_j) - Φ((p_j - t_ij) / σ_j))``, with ``Φ`` the
    normal distribution function. Positions are in pixels from the image's corner, in the order
    of the array's axes: the centre of ``y[0, 2]`` is ``(0.5, 2.5)``. An amplitude is a total flux.

    Args:
        shape: The image's shape.
        sigma: ``σ`` in pixels, one number or one per axis. May be a parameter.
        background: What the image holds besides the spikes; see :class:`SpikeOperator`. A constant
            by default, and ``None`` for nothing.

    Example:
        >>> image = GaussianPSF((16, 16), 1.2)(torch.tensor([[[7.3, 9.1]]]), torch.tensor([[50.0]]))
        >>> image.shape, round(image.sum().item(), 3)
        (torch.Size([1, 16, 16]), 50.0)
    """

    sigma: Tensor

    def __init__(self, shape: int | Sequence[int], sigma: Any, *, background: Background = 0):
        sizes = check_shape("shape", shape)
        super().__init__(len(sizes), [(0.0, float(size)) for size in sizes], background=background)
        self.shape = sizes
        self.degree = self.baseline if isinstance(self.baseline, int) else None
        sigma = as_constant("sigma", sigma)
        if sigma.shape not in ((), (len(sizes),)) or sigma.is_complex() or (sigma <= 0).any():
            raise ValueError(
                f"sigma must be one positive number or {len(sizes)} of them, found {sigma.tolist()}"
            )
        if isinstance(sigma, torch.nn.Parameter):
            self.sigma = sigma
        else:
            self.register_buffer("sigma", sigma)

    def sample(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.shape)

    def profile(self, axis: int, centres: Tensor, order: int = 0) -> Tensor:
        """Each pixel's share along one axis, then its slope: ``(..., 1 + order, size)``."""
        width = math.sqrt(2) * self.sigma.to(centres).expand(self.dimension)[axis]
        edges = torch.arange(self.shape[axis] + 1, dtype=centres.dtype, device=centres.device)
        reach = _REACH[centres.dtype]
        u = ((edges - centres[..., None]) / width).clamp(-reach, reach)
        rows = [u.erf() / 2]
        if order:
            rows.append((-u * u).exp() / (-math.sqrt(math.pi) * width))
        return torch.stack(rows, -2).diff(dim=-1)

    # A table holds one factor per axis, (batch, k, 1 + d, size); a column is their outer product.
    def tabulate(self, positions: Tensor, order: int) -> Table:
        factors = []
        for axis in range(self.dimension):
            rows = self.profile(axis, positions[..., axis], order).unbind(2)
            chosen = [rows[column == axis + 1] for column in range(1 + order * self.dimension)]
            factors.append(torch.stack(chosen, 2))
        return tuple(factors)

    def columns(self, table: Table) -> Tensor:
        return _outer(table[0], table[1:])

    def synthesize(self, table: Table, coefficients: Tensor) -> Tensor:
        *others, last = (factor[:, :, : coefficients.shape[2]] for factor in table)
        rows = _outer(coefficients[..., None], others).flatten(1, 2)
        return product(rows.mT, last.flatten(1, 2)).flatten(1)

    def analyze(self, table: Table, y: Tensor, real: bool) -> Tensor:
        *others, last = table
        image = (y.real if real else y).unflatten(1, (-1, self.shape[-1]))
        rows = product(last.flatten(1, 2), image.mT).unflatten(1, last.shape[1:3])
        return (rows * _outer(others[0], others[1:]) if others else rows).sum(-1)

    def energies(self, table: Table, weights: Tensor) -> Tensor:
        return self.analyze(tuple(factor.square() for factor in table), weights, True)

    def scan(self, axes: Sequence[Tensor], dtype: torch.dtype) -> Scan:
        return _SeparableScan([self.profile(j, axis)[:, 0] for j, axis in enumerate(axes)])


def _outer(first: Tensor, factors: Sequence[Tensor]) -> Tensor:
    for factor in factors:
        first = (first[..., None] * factor[..., None, :]).flatten(-2)
    return first


class _SeparableScan(Scan):
    def __init__(self, profiles: Sequence[Tensor]) -> None:
        self.shape = tuple(len(profile) for profile in profiles)
        self._profiles = profiles

    def correlate(self, y: Tensor, real: bool) -> Tensor:
        return self._filter(y.real if real else y, self._profiles)

    def energy(self, weights: Tensor) -> Tensor:
        return self._filter(weights, [profile.square() for profile in self._profiles])

    @staticmethod
    def _filter(y: Tensor, profiles: Sequence[Tensor]) -> Tensor:
        image = y.unflatten(1, [profile.shape[1] for profile in profiles])
        for profile in profiles:
            image = product(image.movedim(1, -1), profile.mT)
        return image
