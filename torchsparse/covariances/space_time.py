"""The covariance of a sequence of images whose waves each forget at their own rate."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_broadcast, check_shape
from torchsparse.core.covariance import Covariance, Factor
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast, standard_normal
from torchsparse.core.numerics.linalg import cholesky
from torchsparse.core.runtime.constants import derived
from torchsparse.core.runtime.devices import float64_device
from torchsparse.covariances.vecchia import Vecchia, earlier_neighbours

# The preconditioner takes neighbours from this many images on either side, and counts one image as
# at most so many pixels. A field that changes slowly has its best neighbours in other images, and
# counts one as a share of the distance over which it changes as much; the share that took the
# fewest steps on heights and on chlorophyll.
_REACH, _STEP, _STEP_SHARE = 2, 1.5, 0.4
_LONGEST_REACH = 12
_LAGS = 4  # for each image: the most tables of covariances that a longer reach may cost


def affordable_reach(times: Tensor, least: int, wanted: float) -> int:
    """How many images to look back and ahead. Irregular times have too many lags to look far."""
    lags = (times[:, None] - times).abs().round(decimals=9).unique()
    most = _LONGEST_REACH if len(lags) <= _LAGS * len(times) else least
    return max(least, round(min(wanted, most)))


class SpaceTime(Covariance):
    """Periodic images ``m + s_l + p_l``: a steady, an evolving and a transient part.

    A wave's covariance between the times ``t`` and ``t'`` is
    ``steady + power exp(-rate |t - t'|) + transient [t = t']``. The evolving part obeys
    ``s_l = ρ_l s_{l-1} + H_l c_l`` with white innovations ``c_l``, so a product costs a few FFTs
    of each image. Spectra are in the layout of ``torch.fft.rfft2``, and their mean over all waves
    is the variance of a pixel.

    Args:
        shape: ``(ny, nx)`` of one image.
        times: Of the images, increasing.
        power: The spectrum of the evolving part, ``(ny, nx // 2 + 1)``.
        rate: How fast each wave forgets. It broadcasts against ``power``, as the next two do.
        steady: The spectrum of the part that all images share.
        transient: The spectrum of the part that belongs to one image alone.

    Example:
        >>> covariance = SpaceTime((4, 4), [0.0, 1.0], torch.ones(4, 3), rate=0.6931472)
        >>> covariance(torch.ones(1, 2, 4, 4))[0, :, 0, 0]
        tensor([1.5000, 1.5000])
    """

    unrounded = ("times",)
    times: Tensor
    power: Tensor
    rate: Tensor
    steady: Tensor
    transient: Tensor
    innovation_variance: Tensor | None

    def __init__(
        self,
        shape: Sequence[int],
        times: Tensor,
        power: Tensor,
        rate: Tensor | float,
        *,
        steady: Tensor | float = 0.0,
        transient: Tensor | float = 0.0,
    ) -> None:
        super().__init__()
        shape, times = check_shape("shape", shape), as_constant("times", times)
        power = as_constant("power", power)
        if times.ndim != 1 or not len(times) or (times.diff() <= 0).any():
            raise ValueError(f"times must be a list of increasing numbers, found {times}")
        if len(shape) != 2 or power.shape != (shape[0], shape[1] // 2 + 1):
            raise ValueError(
                "shape must be (ny, nx) and power (ny, nx // 2 + 1), as from torch.fft.rfft2; "
                f"found {shape} and {tuple(power.shape)}"
            )
        self.shape = (len(times), *shape)
        store(self, "times", times.to(float64_device(power.device)))
        spectra = {"power": power, "rate": rate, "steady": steady, "transient": transient}
        for name, value in spectra.items():
            tensor = as_constant(name, value)
            check_broadcast(name, tensor, "power", power)
            if tensor.is_complex() or (tensor < 0).any():
                raise ValueError(f"{name} must be real and nonnegative")
            as_given = tensor.shape == power.shape or tensor.requires_grad
            store(self, name, tensor if as_given else tensor.to(power).expand_as(power).clone())
        self.register_buffer("innovation_variance", None)

    def reweighted(self, variance: Tensor) -> Self:
        """The covariance with this variance, ``(times, ny, nx)``, for each innovation."""
        return variant(self, innovation_variance=variance)

    def recursion(self) -> tuple[Tensor, Tensor]:
        """The spectra of ``ρ_l`` for each interval, and of ``H_l²`` for each image."""
        decay = -cast(self.times.diff(), self.rate)[:, None, None] * self.rate.expand_as(self.power)
        return decay.exp(), torch.cat([self.power[None], -self.power * (2 * decay).expm1()])

    def _spectra(self, images: Tensor) -> Tensor:
        # Real pairs, since multiplying a complex tensor by a real one is several times slower.
        return torch.view_as_real(torch.fft.rfft2(images)).flatten(-2)

    def _images(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft2(
            torch.view_as_complex(spectra.unflatten(-1, (-1, 2))), self.shape[1:]
        )

    def _filters(self, like: Tensor) -> tuple[Tensor, ...]:
        """``ρ_l``, ``H_l`` and the steady and transient spectra, in the layout of ``_spectra``."""
        if like.shape[-3:] != self.shape:
            raise ValueError(
                f"the covariance is for sequences of shape {self.shape}, found {tuple(like.shape)}"
            )
        return self._filters_in(like.dtype, like.device)

    @derived("times", "power", "rate", "steady", "transient")
    def _filters_in(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
        memory, variance = self.recursion()
        steady, transient = (part.expand_as(self.power) for part in (self.steady, self.transient))
        like, spectra = (
            torch.empty(0, dtype=dtype, device=device),
            (memory, variance.sqrt(), steady, transient),
        )
        return tuple(cast(part, like).repeat_interleave(2, -1) for part in spectra)

    def _backward(self, spectra: Tensor, memory: Tensor, gain: Tensor) -> Tensor:
        """The adjoint of ``_evolve``."""
        levels = list(spectra.unbind(-3))
        for level in reversed(range(len(memory))):
            levels[level] = levels[level].addcmul(memory[level], levels[level + 1])
        return torch.stack(levels, -3).mul_(gain)

    def _evolve(self, innovations: Tensor, memory: Tensor, gain: Tensor) -> Tensor:
        levels = list((innovations * gain).unbind(-3))
        for level in range(len(memory)):
            levels[level + 1] = levels[level + 1].addcmul(memory[level], levels[level])
        return torch.stack(levels, -3)

    def _parts(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        memory, gain, steady, transient = self._filters(v)
        spectra = self._spectra(v)
        innovations = self._backward(spectra, memory, gain)
        if self.innovation_variance is not None:
            weighted = self._images(innovations) * cast(self.innovation_variance, v)
            innovations = self._spectra(weighted)
        evolving = self._evolve(innovations, memory, gain)
        return steady * spectra.sum(-3, keepdim=True), evolving, transient * spectra

    def forward(self, v: Tensor) -> Tensor:
        steady, evolving, transient = self._parts(v)
        return self._images(evolving.add_(steady).add_(transient))

    def parts(self, v: Tensor) -> tuple[Tensor, ...]:
        """The steady, the evolving and the transient part of ``C v``."""
        return tuple(map(self._images, self._parts(v)))

    def innovations(self, v: Tensor) -> Tensor:
        """The ``c_l`` behind the evolving part of ``C v``, as images."""
        images = self._images(self._backward(self._spectra(v), *self._filters(v)[:2]))
        variance = self.innovation_variance
        return images if variance is None else images * cast(variance, v)

    def sample_like(self, like: Tensor, generator: torch.Generator) -> Tensor:
        memory, gain, steady, transient = self._filters(like)
        white = standard_normal(like, generator)
        if self.innovation_variance is not None:
            white = white * cast(self.innovation_variance, like).sqrt()
        spectra = self._evolve(self._spectra(white), memory, gain)
        for spectrum, part in (steady, like[..., :1, :, :]), (transient, like):
            spectra = spectra + spectrum.sqrt() * self._spectra(standard_normal(part, generator))
        return self._images(spectra)

    def _by_lag(self, lags: Tensor) -> Tensor:
        lags = cast(lags, self.rate)[..., None, None]
        return self.steady + self.power * (-lags * self.rate).exp() + self.transient * (lags == 0)

    def table(self, lags: Tensor) -> Tensor:
        """The covariance at each lag in time and each offset in pixels, ``(lags, ny, nx)``."""
        return torch.fft.irfft2(self._by_lag(lags), self.shape[1:])

    def factor(self, like: Tensor, observed: Tensor | None = None) -> Factor:
        if observed is not None or self.innovation_variance is not None:
            raise ValueError(
                "SpaceTime has no inverse with missing values or reweighted innovations; solve in "
                'the data space, with ConjugateGradient(space="data")'
            )
        self._filters(like)
        matrices = self._by_lag((self.times[:, None] - self.times).abs()).permute(2, 3, 0, 1)
        root, failed = cholesky(matrices)
        if failed.any():
            raise ValueError("SpaceTime is singular; give every wave some power and some rate")
        return _WaveFactor(cast(root, like))

    def select(self, index: Tensor, ndim: int) -> Self:
        return self

    def _step(self) -> float:
        """The pixels that one image away counts as, from the variogram in time and in space."""
        if len(self.times) == 1:
            return _STEP
        now, later = self.table(self.times.diff().median() * self.times.new_tensor([0, 1])).detach()
        in_time, in_space = now[0, 0] - later[0, 0], now[0, 0] - (now[0, -1] + now[-1, 0]) / 2
        step = _STEP_SHARE * (in_time / in_space).sqrt().nan_to_num(_STEP).item()
        return min(_STEP, max(step, _STEP / _LONGEST_REACH))

    def preconditioner(self, points: Tensor, noise: Tensor, neighbours: int = 20) -> Vecchia:
        """An approximate inverse of the covariance of some pixels, measured with noise.

        Args:
            points: ``(n, 3)`` indices of image, row and column.
            noise: The variance of each measurement's error, ``(n,)``.
            neighbours: More take longer to set up, and leave fewer steps.
        """
        count, ny, nx = self.shape
        step = self._step()
        reach = affordable_reach(self.times, _REACH, _REACH * _STEP / step)
        near = earlier_neighbours(points.numpy(force=True), (ny, nx), neighbours, reach, step)
        # A table for each lag between nearby images. The covariance is even, so the modulus of a
        # difference of places indexes it; rows are doubled for the negative offsets along x.
        order = torch.arange(count, device=points.device)
        gaps = (self.times[:, None] - self.times) * ((order[:, None] - order).abs() <= 2 * reach)
        lags, lag = gaps.abs().round(decimals=9).unique(return_inverse=True)
        table = self.table(lags).detach()
        table = torch.cat([table, table.roll(-1, 1)], 2).flatten()
        integer = torch.int32 if len(table) < 2**31 else torch.int64
        starts = (lag.flatten() * 2 * ny * nx).to(integer)
        images, rows, columns = points.to(integer).T
        places = rows * 2 * nx + columns

        def blocks(index: Tensor) -> Tensor:
            image, place = images[index][:, :, None], places[index][:, :, None]
            entries = starts.index_select(0, (image * count + image.mT).flatten())
            entries += (place - place.mT).abs_().flatten()
            matrix = table.index_select(0, entries).view(*index.shape, -1)
            matrix.diagonal(dim1=1, dim2=2).add_(noise[index])
            return matrix

        return Vecchia(blocks, torch.as_tensor(near, device=points.device))


def _forget_filters(covariance: SpaceTime, keys: object) -> None:
    """Does nothing. Modules pickled by release 0.2 name this hook."""


class _WaveFactor(Factor):
    """For each wave a triangular root along time, ``(ny, nx // 2 + 1, times, times)``."""

    def __init__(self, root: Tensor) -> None:
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        self._root = root
        self._inverse = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)

    def _mix(self, matrices: Tensor, v: Tensor) -> Tensor:
        mixed = torch.einsum(
            "yxst,...tyxc->...syxc", matrices, torch.view_as_real(torch.fft.rfft2(v))
        )
        return torch.fft.irfft2(torch.view_as_complex(mixed.contiguous()), v.shape[-2:])

    def whiten(self, v: Tensor) -> Tensor:
        return self._mix(self._inverse, v)

    def whiten_adjoint(self, w: Tensor) -> Tensor:
        return self._mix(self._inverse.mT, w)

    def color(self, w: Tensor) -> Tensor:
        return self._mix(self._root, w)

    def color_adjoint(self, v: Tensor) -> Tensor:
        return self._mix(self._root.mT, v)
