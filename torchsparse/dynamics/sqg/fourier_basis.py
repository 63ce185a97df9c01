"""The kept modes by FFTs that skip the dropped columns."""

import threading
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor, fft

from torchsparse.core.runtime.devices import HOST
from torchsparse.dynamics.sqg.spectral import Basis, Grid, Partials, inverse_of

# Up to this many bytes a field, a stack of four goes through its transforms in a core's cache.
_MAX_STACKED_BYTES = 2**17
_CACHE_LINE = 64
# The work buffers of a thread's last run serve its next one, since fresh memory costs a page fault
# for every 4 kB. They are not kept for fields above this size: 1024² in float64.
_MAX_KEPT_BYTES = 2**23
_last_run = threading.local()


class FourierBasis(Basis):
    """Spectra are ``(batch, ny, kept kx)``, contiguous along y.

    Rows beyond the cut are not zeroed by a projection, which saves a pass: every factor that is
    applied before an inverse transform is zero there.
    """

    def __init__(self, grid: Grid, stratification: float, like: Tensor) -> None:
        (ny, nx), (cut_y, cut_x) = grid.shape, grid.cut
        self._nx, self._columns = nx, cut_x + 1
        ky, kx = grid.wavenumbers()
        kx = kx[: self._columns]
        rows = torch.arange(ny, device=HOST)[:, None]
        keep = (torch.minimum(rows, ny - rows) <= cut_y).double() / (ny * nx)
        self.modulus = torch.hypot(kx[:, None], ky.T).T
        inversion = inverse_of(self.modulus, stratification)

        def constant(value: Tensor) -> Tensor:
            # Complex, because a product of real and complex tensors converts the real one first.
            return value.to(like.device, like.dtype.to_complex()).mT.contiguous().mT

        self.inversion, self._keep = constant(inversion), constant(keep)
        self._d_dx, self._d_dy = constant(1j * kx[None]), constant(1j * ky)
        self._to_psi = constant(inversion * keep)

    def with_work_buffers(self, field: Tensor) -> Basis:
        size = field.numel() * field.element_size()
        kind = _Sequential if field.is_cpu and size > _MAX_STACKED_BYTES else _Stacked
        if not field.is_cpu or size > _MAX_KEPT_BYTES or torch.jit.is_tracing():
            return kind(self, field)
        if getattr(_last_run, "key", None) != (self, field.shape):
            with torch.inference_mode(False):
                _last_run.basis, _last_run.key = kind(self, field), (self, field.shape)
        return _last_run.basis

    @cached_property
    def stacked_factors(self) -> Tensor:
        """The multipliers that give the spectra of the four partial derivatives."""
        to_psi, keep = self._to_psi.mT, self._keep.mT.expand_as(self._to_psi.mT)
        factors = [f * d.mT for d in (self._d_dx, self._d_dy) for f in (to_psi, keep)]
        return torch.stack(factors).mT[:, None]

    def _values(self, spectrum: Tensor) -> Tensor:
        return fft.irfft(fft.ifft(spectrum, dim=-2, norm="forward"), self._nx, norm="forward")

    def _gradient(self, spectrum: Tensor, factor: Tensor) -> Sequence[Tensor]:
        kept = factor * spectrum
        return self._values(kept * self._d_dx), self._values(kept * self._d_dy)

    def project(self, values: Tensor) -> Tensor:
        return fft.fft(fft.rfft(values).narrow(-1, 0, self._columns), dim=-2)

    def analyse(self, field: Tensor) -> Tensor:
        return self.project(field)

    def synthesise(self, spectrum: Tensor) -> Tensor:
        return self._values(spectrum * self._keep)

    def gradient(self, spectrum: Tensor) -> Sequence[Tensor]:
        return self._gradient(spectrum, self._keep)

    def partials(self, spectrum: Tensor) -> Partials:
        psi_x, psi_y = self._gradient(spectrum, self._to_psi)
        b_x, b_y = self._gradient(spectrum, self._keep)
        return psi_x, b_x, psi_y, b_y


class _Stacked(FourierBasis):
    """For small fields, limited by call overhead: one call per pass, on a zero-padded buffer."""

    def __init__(self, basis: FourierBasis, field: Tensor) -> None:
        vars(self).update(vars(basis))
        factors = basis.stacked_factors
        padded = factors.new_zeros(4, *field.shape[:2], self._nx // 2 + 1)
        product = factors.new_empty(4, len(field), self._columns, field.shape[1]).mT
        self._four = factors, product, padded[..., : self._columns], padded
        self._two = factors[1::2], *(part[:2] for part in self._four[1:])

    def _stack(
        self, spectrum: Tensor, factors: Tensor, product: Tensor, kept: Tensor, padded: Tensor
    ) -> Tensor:
        kept.copy_(fft.ifft(torch.mul(factors, spectrum, out=product), dim=-2, norm="forward"))
        return fft.irfft(padded, self._nx, norm="forward")

    def gradient(self, spectrum: Tensor) -> Sequence[Tensor]:
        return self._stack(spectrum, *self._two).unbind()

    def partials(self, spectrum: Tensor) -> Partials:
        return (self._stack(spectrum, *self._four),)


class _Sequential(FourierBasis):
    """For large fields, limited by memory traffic: one at a time, in shared work buffers."""

    def __init__(self, basis: FourierBasis, field: Tensor) -> None:
        vars(self).update(vars(basis))
        batch, ny, nx = field.shape
        self._product = self._keep.new_empty(batch, self._columns, ny).mT
        # The FFT transposes faster than a copy does, provided that the columns are not a power of
        # two apart, where they would compete for the same cache lines.
        spaced = self._keep.new_zeros(nx // 2 + 1, batch * ny + _CACHE_LINE // self._keep.itemsize)
        self._padded = spaced[:, : batch * ny].T.view(batch, ny, -1)
        self._kept = self._padded[..., : self._columns]

    def _values(self, spectrum: Tensor) -> Tensor:
        self._kept.copy_(fft.ifft(spectrum, dim=-2, norm="forward"))
        return fft.irfft(self._padded, self._nx, norm="forward")

    def _gradient(self, spectrum: Tensor, factor: Tensor) -> Sequence[Tensor]:
        product = torch.mul(spectrum, factor, out=self._product)
        torch.mul(fft.ifft(product, dim=-2, norm="forward"), self._d_dx, out=self._kept)
        along_x = fft.irfft(self._padded, self._nx, norm="forward")
        return along_x, self._values(product.mul_(self._d_dy))
