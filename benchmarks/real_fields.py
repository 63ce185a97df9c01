"""Accuracy on satellite data: hidden Alboran Sea temperatures, and Black Sea currents."""

from pathlib import Path

import numpy as np
import torch
import xarray as xr

from benchmarks import harness
from benchmarks.clouds import rms
from torchsparse import ocean

ALBORAN = "alboranSST_small.nc"
BLACK_SEA = "dt_blacksea_allsat_phy_l4_20160707_20200801.nc"


def alboran(data: xr.Dataset, shift: int, device: torch.device) -> list[str]:
    """Hide in image t what is missing in image t + shift, unless under 1,500 pixels would stay."""
    hidden = data.SST.notnull() & data.SST.roll(time=-shift).isnull()
    hidden &= (data.SST.notnull() & ~hidden).sum(("lat", "lon")) >= 1500
    on, off = (
        ocean.assimilate(data.SST.where(~hidden), sea=data["mask"], dynamics=flag, device=device)
        for flag in (True, False)
    )
    errors = [rms((result.SST - data.SST).where(hidden)) for result in (on, off)]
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
        "dynamics allowed",
        "off",
        "validation, on",
        "validation, off",
    ]
    rows = (alboran(temperatures, shift, args.device) for shift in args.shifts)
    print(harness.table([*header, "chosen"], rows))
    print(black_sea(xr.load_dataset(args.folder / BLACK_SEA), args.device))
