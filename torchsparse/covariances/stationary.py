"""Covariances of fields on a regular grid, applied by the FFT."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_broadcast, check_number, check_shape
from torchsparse.core.covariance import Covariance, Factor
from torchsparse.core.modules import store
from torchsparse.core.numerics.batch import cast
from torchsparse.covariances.dense import CholeskyFactor

# With missing values the matrix is formed and factorised, which takes seconds at this size.
_LARGEST_WITH_GAPS = 4096


class _FilterFactor(Factor):
    """``L = diag(gain) F⁻¹ diag(√power) F``, on a grid that wraps around or is mirrored."""

    def __init__(self, power: Tensor, shape: tuple[int, ...], gain: Tensor | float = 1.0) -> None:
        self._root, self._gain, self._shape = power.sqrt(), gain, shape
        self._dims = tuple(range(-len(shape), 0))

    def _filter(self, v: Tensor, response: Tensor) -> Tensor:
        for dim, size in zip(self._dims, response.shape, strict=True):
            if v.shape[dim] != size:
                v = torch.cat([v, v.flip(dim)], dim)
        if v.is_complex():
            v = torch.fft.ifftn(torch.fft.fftn(v, dim=self._dims) * response, dim=self._dims)
        else:
            spectrum = torch.fft.rfftn(v, dim=self._dims)
            spectrum = spectrum * response[..., : spectrum.shape[-1]]
            v = torch.fft.irfftn(spectrum, response.shape, self._dims)
        for dim, size in zip(self._dims, self._shape, strict=True):
            v = v.narrow(dim, 0, size)
        return v

    def whiten(self, v: Tensor) -> Tensor:
        return self._filter(v / self._gain, 1 / self._root)

    def whiten_adjoint(self, w: Tensor) -> Tensor:
        return self._filter(w, 1 / self._root) / self._gain

    def color(self, w: Tensor) -> Tensor:
        return self._filter(w, self._root) * self._gain

    def color_adjoint(self, v: Tensor) -> Tensor:
        return self._filter(v * self._gain, self._root)


class _Gridded(Covariance):
    def _filters(self, like: Tensor) -> _FilterFactor:
        raise NotImplementedError

    def factor(self, like: Tensor, observed: Tensor | None = None) -> Factor:
        axes, size = len(self.shape), math.prod(self.shape)
        if like.ndim <= axes or like.shape[-axes:] != self.shape:
            raise ValueError(
                f"the covariance is for fields of shape {self.shape}, and the data have shape "
                f"{tuple(like.shape)}; the first axis is the batch"
            )
        filters = self._filters(like)
        if observed is None:
            return filters
        if size > _LARGEST_WITH_GAPS:
            raise ValueError(
                f"{type(self).__name__} takes missing values in fields of at most "
                f"{_LARGEST_WITH_GAPS} points, found {size}; use Diagonal for the noise"
            )
        basis = torch.eye(size, dtype=like.real.dtype, device=like.device).view(size, *self.shape)
        matrix = filters.multiply(basis).flatten(1)
        return CholeskyFactor(matrix, like, axes, observed)

    def select(self, index: Tensor, ndim: int) -> Self:
        return self


class Spectral(_Gridded):
    """A stationary field on a periodic grid: ``C = F⁻¹ diag(power) F``.

    Args:
        power: The positive eigenvalue for each wavenumber, shaped as the field and ordered as by
            ``torch.fft.fftn``. Its mean is the variance of a point. It must be the same at ``k``
            and ``-k``.

    Example:
        >>> Spectral([4.0, 1.0, 1.0, 1.0])(torch.ones(1, 4))
        tensor([[4., 4., 4., 4.]])
    """

    power: Tensor

    def __init__(self, power: Tensor) -> None:
        super().__init__()
        power = as_constant("power", power)
        if power.ndim == 0 or power.is_complex() or (power <= 0).any():
            raise ValueError(
                "power must be a real array of positive values; give a small one in place of zero"
            )
        if not torch.allclose(power, _reflected(power), rtol=1e-4, atol=0):
            raise ValueError(
                "power must be the same at k and -k; give it on the whole grid, in the order of "
                "torch.fft.fftfreq, and not shifted or halved"
            )
        store(self, "power", power)
        self.shape = tuple(power.shape)

    def _filters(self, like: Tensor) -> _FilterFactor:
        # Averaging keeps the symmetry while the power is trained.
        return _FilterFactor(cast((self.power + _reflected(self.power)) / 2, like), self.shape)


def _reflected(power: Tensor) -> Tensor:
    dims = list(range(power.ndim))
    return power.flip(dims).roll([1] * power.ndim, dims)


class Matern(_Gridded):
    """A Matérn field, with spectrum ``(2 ν + length² |k|²)^-(ν + d / 2)`` in ``d`` dimensions.

    For ``ν = 3/2`` the correlation at a distance ``r`` is ``(1 + a) exp(-a)``, with
    ``a = √3 r / length``. Unless it is periodic, the field is mirrored at the edges of the grid,
    which raises the correlations within a length of them; the variance is ``std²`` everywhere.

    Args:
        shape: The grid.
        length: The correlation length in grid points: one number, or one for each axis.
        std: The standard deviation: a number, or a tensor that broadcasts against the grid.
        smoothness: ``ν``.
        periodic: Whether opposite edges are neighbours.

    Example:
        >>> fields = Matern((32, 32), length=4.0, std=2.0).sample(200)
        >>> round(fields.std().item(), 1)
        2.0
    """

    length: Tensor
    std: Tensor

    def __init__(
        self,
        shape: int | Sequence[int],
        length: Tensor | float,
        std: Tensor | float = 1.0,
        *,
        smoothness: float = 1.5,
        periodic: bool = False,
    ) -> None:
        super().__init__()
        self.shape = check_shape("shape", shape)
        self.smoothness = check_number("smoothness", smoothness)
        self.periodic = periodic
        for name, value in (("length", length), ("std", std)):
            tensor = as_constant(name, value)
            if tensor.is_complex() or (tensor <= 0).any():
                raise ValueError(f"{name} must be real and positive, found {value}")
            store(self, name, tensor)
        if self.length.shape not in ((), (1,), (len(self.shape),)):
            raise ValueError(f"length must be one number or {len(self.shape)}, found {length}")
        check_broadcast("std", self.std, "the grid", self.std.new_empty(()).expand(self.shape))

    def _filters(self, like: Tensor) -> _FilterFactor:
        count, lengths = len(self.shape), cast(self.length, like).expand(len(self.shape))
        squared = lengths.new_zeros(())
        for size, length in zip(self.shape, lengths, strict=True):
            size *= 1 if self.periodic else 2
            waves = 2 * math.pi * torch.fft.fftfreq(size, dtype=length.dtype, device=like.device)
            squared = squared[..., None] + (length * waves).square()
        power = (1 + squared / (2 * self.smoothness)) ** -(self.smoothness + count / 2)
        variance = power.mean()
        if not self.periodic:
            # Along each axis a point i meets itself, and its mirror image at a distance 2 i + 1.
            variance = torch.fft.ifftn(power).real
            for axis in range(count):
                lags = variance.movedim(axis, 0)
                variance = (lags[:1] + lags[1::2]).movedim(0, axis)
        return _FilterFactor(power, self.shape, cast(self.std, like) * variance.rsqrt())
