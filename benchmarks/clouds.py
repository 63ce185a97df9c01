"""The error under the clouds, with and without dynamics, on generated seas."""

import numpy as np
import torch
import xarray as xr

from benchmarks import harness
from torchsparse import ocean
from torchsparse.datasets.clouds import cloudy_sea

CASES = {
    "the demo": {},
    "another seed": {"seed": 11},
    "currents twice as fast, 8 images": {"speed": 0.5, "images": 8, "seed": 12},
    "noise of 0.2 °C": {"noise": 0.2, "seed": 13},
    "open boundaries: 64² cut from 96²": {"size": 96, "seed": 14},
}


def rms(values: xr.DataArray) -> float:
    return float((values**2).mean() ** 0.5)


def score(name: str, device: torch.device) -> list[str]:
    sea = cloudy_sea(**CASES[name]).to_xarray().isel(y=slice(64), x=slice(64))
    on, off = (
        ocean.assimilate(sea.sst, sea=True, dynamics=dynamics, device=device)
        for dynamics in (True, False)
    )
    error_on, error_off = (rms((r.sst - sea.truth).where(sea.sst.isnull())) for r in (on, off))
    currents = rms(np.hypot(on.u - sea.u, on.v - sea.v)) / rms(np.hypot(sea.u, sea.v))
    return [
        name,
        *(f"{error:.3f}" for error in (error_on, error_off)),
        f"{error_on / error_off:.2f}",
        f"{on.expected_error:.3f}",
        f"{on.coupling:.3f} ({CASES[name].get('speed', 0.25)})",
        f"{currents:.0%}",
    ]


if __name__ == "__main__":
    args = harness.parser(__doc__).parse_args()
    header = ["case", "dynamics on", "off", "ratio", "expected", "coupling (true)"]
    print(harness.table([*header, "error of currents"], (score(c, args.device) for c in CASES)))
