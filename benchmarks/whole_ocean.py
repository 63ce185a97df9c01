"""Long and tiled runs of ``torchsparse assimilate`` on Mediterranean height under generated clouds.

``memory`` fills all 91 days and reports the peak memory. ``cluster`` fills the first days in tiles
three times: in one process, on a Dask cluster of two workers of which one is killed, and in a
process that is killed and then resumed. It reports how far the results differ.
"""

import argparse
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

CLOUD = 0.7
CLOUD_WIDTH = 6  # pixels
TILED = ["--region", "0,9,37,42", "--period", "2005-04-01,2005-04-02", "--tile", "30"]


def cloudy_file(data: Path, folder: Path) -> xr.DataArray:
    """Write ``cloudy.nc``, and return the height without clouds."""
    truth = xr.load_dataset(data / "ocean" / "dt_med_allsat_phy_l4_2005T2.nc").adt
    noise = np.random.default_rng(0).normal(size=truth.shape)
    cloud = ndimage.gaussian_filter(noise, (0, CLOUD_WIDTH, CLOUD_WIDTH), mode="wrap")
    cloudy = truth.where(cloud > np.quantile(cloud, CLOUD))
    sea = truth.notnull().any("time").astype("i1")
    xr.Dataset({"adt": cloudy, "sea": sea}).to_netcdf(folder / "cloudy.nc")
    return truth


def start(folder: Path, output: str, *options: str) -> subprocess.Popen:
    """The command, running in a process of its own."""
    command = [sys.executable, "-m", "torchsparse", "assimilate", str(folder / "cloudy.nc")]
    command += ["--var", "adt", "--sea", "sea", "-o", str(folder / output), *options]
    return subprocess.Popen(command)


def finish(process: subprocess.Popen) -> None:
    """Wait for the command, which has to succeed."""
    if process.wait():
        raise SystemExit("the command failed")


def memory(folder: Path, truth: xr.DataArray) -> None:
    """Print the peak memory and the error of the whole run."""
    finish(start(folder, "all.nc", "--plot", str(folder / "all.png")))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    result = xr.load_dataset(folder / "all.nc")
    hidden = truth.where(result.observed == 0)
    error = float(((result.adt - hidden) ** 2).mean() ** 0.5)
    print(f"{result.windows} windows, peak memory {peak / 2**30:.2f} GB")
    print(f"error under the clouds {100 * error:.2f} cm")


def cluster(folder: Path) -> None:
    """Print the largest differences from the result of one process."""
    from distributed import LocalCluster

    def await_parts(process: subprocess.Popen, output: str) -> None:
        while len(list(folder.glob(f".{output}.parts/[!.]*.npz"))) < 2:
            if process.poll() is not None:
                raise SystemExit("the command ended before it could be disturbed")
            time.sleep(0.1)

    finish(start(folder, "alone.nc", *TILED, "--plot", str(folder / "alone.png")))
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address=None, silence_logs=50, **loopback
    ) as local:
        process = start(folder, "dask.nc", *TILED, "--scheduler", local.scheduler_address)
        await_parts(process, "dask.nc")
        busy = max(local.scheduler.workers.values(), key=lambda worker: len(worker.processing))
        print(f"killing a worker that holds {len(busy.processing)} parts", flush=True)
        os.kill(busy.pid, signal.SIGKILL)
        finish(process)
    process = start(folder, "resumed.nc", *TILED)
    await_parts(process, "resumed.nc")
    process.kill()
    process.wait()
    finish(start(folder, "resumed.nc", *TILED, "--workers", "2"))

    alone = xr.load_dataset(folder / "alone.nc")
    for name in ("dask.nc", "resumed.nc"):
        other = xr.load_dataset(folder / name)
        gap = max(float(abs(alone[key].fillna(0) - other[key].fillna(0)).max()) for key in alone)
        print(f"{name}: {other.tiles} tiles, largest difference in any variable {gap:g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=("memory", "cluster"))
    parser.add_argument("data", type=Path, help="a folder with ocean/dt_med_*.nc")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the files")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        truth = cloudy_file(args.data, folder)
        memory(folder, truth) if args.run == "memory" else cluster(folder)


if __name__ == "__main__":
    main()
