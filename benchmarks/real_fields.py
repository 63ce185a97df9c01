"""Accuracy on satellite data: hidden Alboran Sea temperatures, and Black Sea currents."""

from pathlib import Path

import numpy as np
import torch
import xarray as xr

from benchmarks import harness
from benchmarks.clouds import rms
from torchsparse import ocean
from torchsparse.ocean.analysis.grid import Grid
from torchsparse.ocean.analysis.prior import Prior
from torchsparse.ocean.still import StillSea

ALBORAN = "alboranSST_small.nc"
BLACK_SEA = "dt_blacksea_allsat_phy_l4_20160707_20200801.nc"


def optimal_interpolation(field: xr.DataArray, device: torch.device) -> xr.DataArray:
    """With the spectrum (1 + 30²|k|²)^-1.5, variances 0.5 and 0.03, and a memory of two days."""
    mean, grid = float(field.mean()), Grid.around(field.shape[1:], 1.0, (False, False))
    y = grid.embed(torch.tensor(field.values, dtype=torch.float64, device=device) - mean)
    days = y.new_tensor(((field.time - field.time[0]) / np.timedelta64(1, "D")).values)
    spectrum = (1 + 30**2 * torch.hypot(*grid.wavenumbers(y)) ** 2) ** -1.5
    spectrum *= 0.5 / torch.fft.irfft2(spectrum, grid.shape)[0, 0]
    zero, noise = torch.zeros_like(spectrum), y.new_tensor(0.03)
    prior = Prior(zero, spectrum, zero + 1 / 2, zero, noise, 0 * noise)
    images = grid.images(StillSea(y, noise.expand_as(y), prior, days, grid).gaussian().states)
    return field.copy(data=mean + images[:, : field.shape[1], : field.shape[2]].numpy(force=True))


def hide(data: xr.Dataset, shift: int) -> xr.DataArray:
    """In image t, the sea that image t + shift misses, unless under 1,500 pixels would stay."""
    hidden = data.SST.notnull() & data.SST.roll(time=-shift).isnull()
    hidden &= (data.SST.notnull() & ~hidden).sum(("lat", "lon")) >= 1500
    return hidden & (data["mask"] > 0)


def alboran(data: xr.Dataset, shift: int, device: torch.device) -> list[str]:
    hidden = hide(data, shift)
    on, off = (
        ocean.assimilate(data.SST.where(~hidden), sea=data["mask"], dynamics=flag, device=device)
        for flag in (True, False)
    )
    baseline = optimal_interpolation(data.SST.where(~hidden & (data["mask"] > 0)), device)
    errors = [rms((field - data.SST).where(hidden)) for field in (baseline, on.SST, off.SST)]
    errors += [on.cross_validated_error_dynamics_on, on.cross_validated_error_dynamics_off]
    scored = int((hidden & on.SST.notnull()).sum())
    return [str(shift), f"{scored:,}", *(f"{error:.3f}" for error in errors), on.dynamics]


def black_sea(data: xr.Dataset, device: torch.device) -> str:
    """Compare the currents with those that come with the product."""
    result = ocean.assimilate(data.adt, sea=data.adt.notnull(), device=device)
    difference = rms(np.hypot(result.u - data.ugos, result.v - data.vgos))
    speed = rms(np.hypot(data.ugos, data.vgos))
    return f"Black Sea currents differ from the product's by {difference:.3f} of {speed:.3f} m/s."


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {ALBORAN} and {BLACK_SEA}")
    parser.add_argument("--shifts", type=int, nargs="+", default=[3, 6])
    args = parser.parse_args()
    temperatures = xr.load_dataset(args.folder / ALBORAN)
    header = [
        "shift",
        "hidden pixels",
        "optimal interpolation",
        "dynamics allowed",
        "off",
        "validation, on",
        "validation, off",
    ]
    rows = (alboran(temperatures, shift, args.device) for shift in args.shifts)
    print(harness.table([*header, "chosen"], rows))
    print(black_sea(xr.load_dataset(args.folder / BLACK_SEA), args.device))
