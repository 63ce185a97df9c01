"""Deconvolution of a calcium trace with no parameter given, beside OASIS.

The trace is `signals/gcamp6f.csv` in the data folder, or else a simulated one. The score is the
correlation with the recorded spikes, both smoothed by a Gaussian of 3 samples.
"""

import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from benchmarks import harness
from torchsparse.datasets import calcium_traces
from torchsparse.deconvolution import deconvolve

# Our options, and OASIS's. Its ℓ1 method is the fastest, and as accurate as its default here.
CASES = {
    "no parameter given": ({}, {"penalty": 1}),
    "order 1": ({"ar": 1}, {"penalty": 1}),
    "order 2": ({"ar": 2}, {"penalty": 1, "g": (None, None)}),
}


def comparisons(device: torch.device, data: Path | None = None) -> Iterable[harness.Row]:
    from oasis.functions import deconvolve as oasis

    warnings.filterwarnings("ignore", "The 'g' parameter is deprecated")
    if data is None:
        simulated = calcium_traces(1, 11_000, drift=0)
        name, y, spikes = "a simulated trace", simulated.y[0].numpy(), simulated.x[0].numpy()
    else:
        table = np.loadtxt(data / "signals" / "gcamp6f.csv", delimiter=",", skiprows=1)
        name, (y, spikes) = "a GCaMP6f trace", table.T.copy()

    def score(x: np.ndarray) -> float:
        return np.corrcoef(gaussian_filter1d(np.stack([x, spikes]), 3))[0, 1]

    for case, (ours, theirs) in CASES.items():
        runs = {
            "ours": partial(deconvolve, torch.as_tensor(y, device=device)[None], **ours),
            "theirs": partial(oasis, y, **theirs),
        }
        found, peer = (run() for run in runs.values())
        times = harness.interleaved(runs, device, repeats=9)
        note = f"correlation {score(found.x[0].numpy(force=True)):.3f} against {score(peer[1]):.3f}"
        job, order = f"deconvolve {name}, {case}", len(theirs.get("g", [None]))
        yield harness.Row(job, f"OASIS, order {order}", times["ours"], times["theirs"], 1 / 3, note)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--data", type=Path, help="a folder with signals/gcamp6f.csv")
    args = parser.parse_args()
    print(harness.speed_table(comparisons(args.device, args.data)))
