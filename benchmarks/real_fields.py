"""Accuracy and error bars on satellite data, beside DINEOF; and Black Sea currents."""

import contextlib
import io
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from benchmarks import harness
from benchmarks.clouds import rms
from benchmarks.hidden_pixels import CASES, Case
from torchsparse import ocean

BLACK_SEA = "dt_blacksea_allsat_phy_l4_20160707_20200801.nc"
HEADER = ["case", "hidden pixels", "error", "DINEOF", "in the 90% interval", "quarters", "dynamics"]


def dineof(case: Case) -> str:
    """Its least error over two settings, chosen on the truth, at the pixels that it fills."""
    from pydineof import run_2D

    axes = dict(zip(case.truth.dims[1:], "yx", strict=True))
    # It always takes a logarithm, which an exponential undoes for the fields that need none.
    mean, spread = float(case.given.mean()), float(case.given.std())
    given = (case.given if case.logarithmic else np.exp((case.given - mean) / spread)).rename(axes)
    most, errors = len(given) - 7, []  # its Krylov space must lie between modes + 5 and images
    if most < 1:
        return "too few images"
    modes = min(most, 12)  # of which its own cross-validation keeps the best number
    for alpha in (0.0, 0.1):  # without and with its filter in time
        with contextlib.redirect_stdout(io.StringIO()):
            filled = run_2D(given, case.sea.rename(axes), modes, modes + 6, alpha=alpha, seed=0)
        filled = filled.reindex_like(given).transpose(*given.dims)
        found = case.errors(filled if case.logarithmic else mean + spread * np.log(filled))
        errors.append(rms(found[np.isfinite(found)]))
    return f"{min(errors):.3g}"


def score(case: Case, device: torch.device) -> list[str]:
    """``quarters`` is the error of the least certain quarter over that of the most certain."""
    result = ocean.assimilate(case.given, sea=case.sea, device=device)
    name, measured = case.truth.name, case.scored(case.truth)
    errors = case.errors(result[name])
    low, high = (case.scored(result[f"{name}_{end}"]) for end in ("low", "high"))
    surest, *_, vaguest = np.array_split(errors[np.argsort(high - low)], 4)
    held = np.mean((low <= measured) & (measured <= high))
    figures = [f"{rms(errors):.3g}", dineof(case), f"{held:.0%}"]
    return [f"{len(errors):,}", *figures, f"{rms(vaguest) / rms(surest):.1f}", result.dynamics]


def black_sea(data: xr.Dataset, device: torch.device) -> str:
    """Compare the currents with those that come with the product."""
    result = ocean.assimilate(data.adt, sea=data.adt.notnull(), device=device)
    difference = rms(np.hypot(result.u - data.ugos, result.v - data.vgos))
    speed = rms(np.hypot(data.ugos, data.vgos))
    return f"Black Sea currents differ from the product's by {difference:.3f} of {speed:.3f} m/s."


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument(
        "folder", type=Path, help="holds the files that docs/benchmarks/ocean.md lists"
    )
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    args = parser.parse_args()
    rows = ([name, *score(CASES[name](args.folder), args.device)] for name in args.cases)
    print(harness.table(HEADER, rows))
    print(black_sea(xr.load_dataset(args.folder / BLACK_SEA), args.device))
