"""How images move from one time to the next: SQG advection and a uniform drift."""

import math

import torch
from torch import Tensor

from torchsparse.dynamics import SQG
from torchsparse.ocean.analysis.grid import Grid, fast_size

_THINNING = 9  # the most pixels for each point of the coarser grid
# Above RK4's limit for a uniform flow: the peak speed holds in a few pixels of one image only.
_CFL = 1.6
_GROWTH = 1.1  # room for the coupling to grow during a descent
_SLOWEST = 1e-9  # the pace divides a result, so rest is taken as this
# A flow that needs more steps scrambles the field between two images.
_MOST_STEPS = 24
_STEP_MEMORY = 2**29
# After a pause of this many usual intervals the flow predicts nothing, and is left out.
_LONGEST = 4.0


class Transport:
    """The maps ``f_l``, on spectra. A ``flow`` is ``(coupling, drift along y, drift along x)``.

    The velocity is ``drift + coupling ∇⊥ψ``, where ``ψ̂ = ŝ / |k|`` for a field ``s`` that acts as
    buoyancy, and ``ψ = s`` for a height. SQG advects the waves that a coarser grid of about
    ``side²`` points resolves; the drift moves all of them.
    """

    def __init__(self, grid: Grid, height: bool, times: Tensor, side: int) -> None:
        like = self.intervals = times.diff() * (times.diff() <= _LONGEST)
        area = math.prod(grid.shape)
        scale = math.sqrt(max(side**2 / area, 1 / _THINNING))
        ny, nx = (max(4, min(n, fast_size(n * scale))) for n in grid.shape)
        self.grid, self.coarse = grid, Grid((ny, nx), (grid.size[0] / ny, grid.size[1] / nx))
        self._unit = SQG((ny, nx), dt=1.0, size=grid.size)
        self.slopes = grid.derivatives(like)
        modulus = torch.hypot(*grid.wavenumbers(like))

        top = (ny - 1) // 3
        self._rows = torch.arange(-top, top + 1, device=like.device)
        self._columns = slice((nx - 1) // 3 + 1)
        kept = modulus[self._rows, self._columns]
        self._gain = (kept if height else kept.sign()) * math.sqrt(ny * nx / area)
        self._loss = torch.where(kept > 0, 1 / self._gain, 0)
        self.resolved = torch.zeros_like(modulus, dtype=torch.bool)
        self.resolved[self._rows, self._columns] = kept > 0
        # The spectrum of a field whose buoyancy is white, with a typical value of one.
        self.flat = torch.zeros_like(modulus)
        self.flat[self._rows, self._columns] = (self._loss / self._loss.median()).square()

    def _buoyancy(self, spectra: Tensor) -> Tensor:
        return self.coarse.images(self._regrid(spectra, self.coarse, self._gain))

    def _field(self, buoyancy: Tensor) -> Tensor:
        return self._regrid(self.coarse.spectra(buoyancy), self.grid, self._loss)

    def _regrid(self, spectra: Tensor, target: Grid, gain: Tensor) -> Tensor:
        moved = spectra.new_zeros(len(spectra), target.shape[0], target.shape[1] // 2 + 1)
        moved[:, self._rows, self._columns] = spectra[:, self._rows, self._columns] * gain
        return moved

    def changes(self, spectra: Tensor) -> Tensor:
        """What a unit of each number of the flow adds over each interval, to first order."""
        midway = (spectra[1:] + spectra[:-1]) / 2
        stirring = self._field(self._unit.tendency(self._buoyancy(midway)))
        tendencies = torch.cat([stirring[None], -self.slopes[:, None] * midway])
        return self.intervals[:, None, None] * tendencies

    def steps(self, spectra: Tensor, coupling: Tensor) -> int:
        """Runge-Kutta steps that suit these states, with room for the coupling to grow."""
        cfl = (
            (self._unit.cfl(self._buoyancy(spectra)) * self.intervals * coupling.abs()).max().item()
        )
        return min(_MOST_STEPS, math.ceil(_GROWTH * cfl / _CFL + 0.5))

    def __call__(self, spectra: Tensor, flow: Tensor, steps: int) -> Tensor:
        """Move each of ``(levels, ny, nx // 2 + 1)`` spectra over its own interval."""
        intervals = self.intervals[:, None, None]
        # Scaling the buoyancy scales time, so one batch serves every interval and coupling.
        pace = flow[0] * intervals
        pace = pace.where(pace.abs() > _SLOWEST, _SLOWEST)
        sqg = SQG(
            self.coarse.shape, dt=1 / steps, steps=steps, size=self.grid.size, memory=_STEP_MEMORY
        )
        start = self._buoyancy(spectra)
        stirred = spectra + self._field(sqg(pace * start) / pace - start)
        along_y, along_x = flow[1] * self.slopes[0, :, :1], flow[2] * self.slopes[1, :1]
        return stirred * (-intervals * along_y).exp() * (-intervals * along_x).exp()


def unit_velocity(field: Tensor, grid: Grid, height: bool) -> Tensor:
    """``(∂ψ/∂x, -∂ψ/∂y)``, the velocity along y and x at unit coupling, in the grid's lengths."""
    spectra = grid.spectra(field)
    if not height:
        modulus = torch.hypot(*grid.wavenumbers(spectra))
        spectra = spectra * torch.where(modulus > 0, 1 / modulus, 0)
    slope_y, slope_x = grid.images(grid.derivatives(spectra)[:, None] * spectra)
    return torch.stack([slope_x, -slope_y])
