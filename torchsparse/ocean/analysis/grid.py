"""The periodic grid that a sequence of images is embedded in."""

import math
from dataclasses import dataclass

import torch
from scipy.fft import next_fast_len
from torch import Tensor

# Unobserved room beyond an open boundary, so that opposite edges do not see each other.
_MARGIN = 0.2
_LEAST_MARGIN = 12


@dataclass(frozen=True)
class Grid:
    """``shape`` pixels, each ``spacing = (dy, dx)`` across, in units of their geometric mean."""

    shape: tuple[int, int]
    spacing: tuple[float, float]

    @classmethod
    def around(cls, shape: tuple[int, ...], aspect: float, periodic: tuple[bool, bool]) -> "Grid":
        """The grid for images of ``shape`` whose pixels have ``dy / dx = aspect``."""
        ny, nx = (
            n if wraps else fast_size(n + max(_LEAST_MARGIN, _MARGIN * n))
            for n, wraps in zip(shape, periodic, strict=True)
        )
        return cls((ny, nx), (math.sqrt(aspect), 1 / math.sqrt(aspect)))

    @property
    def size(self) -> tuple[float, float]:
        """The lengths along y and x."""
        return self.shape[0] * self.spacing[0], self.shape[1] * self.spacing[1]

    def embed(self, images: Tensor, fill: float = math.nan) -> Tensor:
        """Pad images at their far edges to the grid's shape."""
        margins = (0, self.shape[1] - images.shape[-1], 0, self.shape[0] - images.shape[-2])
        return torch.nn.functional.pad(images, margins, value=fill)

    def wavenumbers(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """``k_y`` as a column and ``k_x`` as a row, for the layout of ``rfft2``."""
        (ny, nx), (dy, dx) = self.shape, self.spacing
        ky = torch.fft.fftfreq(ny, dy / math.tau, dtype=like.real.dtype, device=like.device)
        kx = torch.fft.rfftfreq(nx, dx / math.tau, dtype=like.real.dtype, device=like.device)
        return ky[:, None], kx[None]

    def derivatives(self, like: Tensor) -> Tensor:
        """The spectra of ``∂/∂y`` and ``∂/∂x``, stacked. A Nyquist wave has no slope."""
        ky, kx = self.wavenumbers(like)
        ky[self.shape[0] // 2] *= self.shape[0] % 2
        kx[:, -1] *= self.shape[1] % 2
        return 1j * torch.stack(torch.broadcast_tensors(ky, kx))

    def spectra(self, images: Tensor) -> Tensor:
        """The orthonormal Fourier transform of the last two axes."""
        return torch.fft.rfft2(images, norm="ortho")

    def images(self, spectra: Tensor) -> Tensor:
        """The inverse of :meth:`spectra`."""
        return torch.fft.irfft2(spectra, self.shape, norm="ortho")


def fast_size(least: float) -> int:
    """The first even size from ``least`` on that has a quick FFT."""
    return 2 * next_fast_len(math.ceil(least / 2), real=True)
