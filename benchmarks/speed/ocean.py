"""Time and memory of ``ocean.assimilate``, error maps included, on the demo and the Alboran Sea."""

from pathlib import Path

import torch
import xarray as xr

from benchmarks import harness
from torchsparse import ocean
from torchsparse.datasets.clouds import cloudy_sea


def _measure(source: int | Path, device: torch.device) -> list[str]:
    if isinstance(source, Path):
        data = xr.load_dataset(source)
        name, field, sea = "Alboran Sea", data.SST, data["mask"]
    else:
        name, field, sea = "generated, 80% cloud", cloudy_sea(source).to_xarray().sst, True
    assimilate, before = ocean.assimilate, harness.peak_bytes()
    seconds, result = harness.timed(lambda: assimilate(field, sea=sea, device=device), device)
    peak = harness.peak_bytes()
    memory = [f"{size / 2**20:,.0f} MB" for size in (peak, peak - before)]
    shape = " × ".join(map(str, field.shape))
    return [name, shape, harness.seconds(seconds), *memory, result.dynamics]


def report(device: torch.device, data: Path | None = None) -> str:
    """A table of whole runs with defaults; with ``data``, on the Alboran Sea file too."""
    sources: list[int | Path] = [64]
    if data is not None:
        sources.append(data / "ocean" / "alboranSST_small.nc")
    rows = [harness.in_fresh_process(_measure, source, device) for source in sources]
    header = ["`ocean.assimilate`", "values", "time", "peak memory", "of which the run", "dynamics"]
    return harness.table(header, rows)
