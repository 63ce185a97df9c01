"""Reading a text table of 2 million numbers, beside pandas."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks import harness
from torchsparse.io.tables import read_matrix, read_signal


def cases(folder: Path):
    """Each table's description, our reader, and pandas told the layout that we have to find."""
    rng = np.random.default_rng(0)
    matrix, trace = folder / "matrix.csv", folder / "trace.csv"
    np.savetxt(matrix, rng.normal(size=(2000, 1000)), "%.15g", ",")
    samples = np.c_[np.arange(10**6) / 1000, rng.normal(size=10**6)]
    np.savetxt(trace, samples, ["%.3f", "%.9g"], ",", header="time,signal", comments="")
    yield (
        "a CSV matrix, 2,000×1,000",
        partial(read_matrix, matrix),
        lambda: pd.read_csv(matrix, header=None).to_numpy(),
    )
    yield (
        "a CSV of 1,000,000 times and samples",
        partial(read_signal, trace),
        lambda: pd.read_csv(trace)["signal"].to_numpy(),
    )


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    """One row for a wide table and one for a tall one."""
    with tempfile.TemporaryDirectory() as folder:
        for job, ours, theirs in cases(Path(folder)):
            note = f"largest difference {abs(ours() - theirs()).max():.0e}"
            times = harness.interleaved({"ours": ours, "theirs": theirs}, torch.device("cpu"))
            yield harness.Row(f"read {job}", "pandas", times["ours"], times["theirs"], 0.5, note)
