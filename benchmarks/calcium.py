"""Accuracy of `deconvolve` on calcium traces with recorded spikes, beside OASIS.

Neither is given a parameter. The score is the correlation with the spikes, both smoothed by a
Gaussian of 1 and of 3 samples.
"""

import warnings
from pathlib import Path

import numpy as np
from oasis.functions import deconvolve as oasis
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from benchmarks import harness
from torchsparse.deconvolution import deconvolve

RECORDED = {
    "gcamp6f": "GCaMP6f, 60 Hz",
    "ogb_dark_first_frame": "OGB with a dark first frame, 8 Hz",
    "ogb_pv_interneuron": "OGB in a fast-spiking interneuron, 16 Hz",
}


def fast_spiking(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A spike in about every third frame, in bursts, and each below the noise."""
    random = np.random.default_rng(seed)
    rate = np.exp(gaussian_filter1d(random.normal(size=2400), 3) / 0.3)
    fired = random.poisson(0.3 * rate / rate.mean()).astype(float)
    return lfilter([0.02], [1, -np.exp(-1 / 15)], fired) + 0.03 * random.normal(size=2400), fired


def scores(y: np.ndarray, spikes: np.ndarray) -> list[float]:
    estimates = deconvolve(y[None]).x[0].numpy(), oasis(y)[1]
    return [
        np.corrcoef(gaussian_filter1d(np.stack([x, spikes]), width))[0, 1]
        for width in (1, 3)
        for x in estimates
    ]


def accuracy(data: Path | None, draws: int = 20) -> str:
    found = {}
    for file, name in RECORDED.items() if data else ():
        table = np.loadtxt(data / "signals" / f"{file}.csv", delimiter=",", skiprows=1)
        found[name] = scores(*table.T.copy())
    simulated = [scores(*fast_spiking(100 + seed)) for seed in range(draws)]
    found[f"simulated fast spiking, mean of {draws}"] = np.mean(simulated, 0)
    header = ["trace", "ours, 1 sample", "OASIS", "ours, 3 samples", "OASIS"]
    return harness.table(
        header, [[name, *(f"{s:.3f}" for s in row)] for name, row in found.items()]
    )


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the traces in signals/")
    warnings.simplefilter("ignore", UserWarning)  # of the dark frame and of the dense firing
    print(accuracy(parser.parse_args().data))
