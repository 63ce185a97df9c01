"""Time spike estimation beside CL-OMPR and the paper's descent, and at ten times the size."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks import harness
from torchsparse import spikes
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.datasets.spikes import FourierSpikes, fourier_spikes

SEPARATION = 0.01
NMR_DELAY, NMR_RATE = 67.98, 5000.0  # in samples, and in Hz
NMR_EMPTY = (-2500, -1800), (600, 800), (950, 1250), (1400, 2500)  # Hz; by the look of the spectrum


def clompr(data: FourierSpikes) -> torch.Tensor:
    """pycle's CL-OMPR, told the count and given the help that it needs at this size.

    Lengths are in kernel widths, which conditions its L-BFGS steps. New atoms start at the peak
    of the back-projected residual: from its own random starts it misses most spikes.
    """
    from pycle.compressive_learning import CLOMP_CKM
    from pycle.sketching import SimpleFeatureMap

    side = 2 / SEPARATION
    omega = -data.frequencies.numpy(force=True).T / side
    grid = np.arange(side + 1)
    rows, columns = (np.exp(-1j * np.outer(grid, w)).astype(np.complex64) for w in omega)

    class Seeded(CLOMP_CKM):
        def randomly_initialize_new_atom(self):
            z = ((rows * self.residual.astype(np.complex64)) @ columns.T).real
            return grid[list(np.unravel_index(z.argmax(), z.shape))]

    count = data.positions.shape[1]
    features = SimpleFeatureMap("complexExponential", omega)
    solver = Seeded(features, count, np.array([[0, 0], [side, side]]), data.y[0].numpy(force=True))
    solver.weight_upper_bound = np.inf
    solver.fit_once()
    return torch.from_numpy(solver.get_centroids() / side)


def _accuracy(positions: torch.Tensor, data: FourierSpikes) -> str:
    pairing = spikes.match(positions, data.positions[0], SEPARATION / 4)
    return f"{len(pairing.pairs)} true of {pairing.found}, error {pairing.error:.0e}"


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    """The slow sides run once each, between runs of ours."""
    data = fourier_spikes(separation=SEPARATION, device=device)
    operator = spikes.Fourier(data.frequencies)

    def ours() -> torch.Tensor:
        return spikes.estimate(operator, data.y, separation=SEPARATION)[0].positions

    def descent() -> torch.Tensor:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solver = spikes.ProjectedDescent(SEPARATION, 100, max_iter=500, tol=0)
            return solver(operator, data.y)[0].positions

    accuracy = _accuracy(ours(), data)
    for peer, run, target in (
        ("CL-OMPR (pycle)", lambda: clompr(data), 20),
        ("500 iterations of ProjectedDescent", descent, 50),
    ):
        times = [harness.timed(ours, device)[0] for _ in range(4)]
        theirs, positions = harness.timed(run, device)
        times += [harness.timed(ours, device)[0] for _ in range(3)]
        note = f"ours {accuracy}; theirs {_accuracy(positions, data)}"
        yield harness.Row("100 spikes", peer, float(np.median(times)), theirs, target, note)


def _estimate(size: tuple[int, int, float], device: torch.device, threads: int) -> list[str]:
    torch.set_num_threads(threads)
    count, measurements, separation = size
    data = fourier_spikes(count, measurements, separation=separation, device=device)
    operator = spikes.Fourier(data.frequencies)
    before = harness.peak_bytes()
    elapsed, (found,) = harness.timed(
        lambda: spikes.estimate(operator, data.y, separation=separation), device
    )
    pairing = spikes.match(found.positions, data.positions[0], 1e-8)
    job = f"`estimate`, {count:,} spikes from {measurements:,} measurements"
    return [job, *_costs(elapsed, before), f"{len(pairing.pairs)} of {pairing.found} within 1e-8"]


def _decay(path: Path, device: torch.device, threads: int) -> list[str]:
    """A proton NMR decay, without the samples that its digital filter distorts."""
    torch.set_num_threads(threads)
    y = torch.from_numpy(np.load(path)).to(device)
    times = (torch.arange(len(y), dtype=torch.float64, device=device) - NMR_DELAY) / NMR_RATE
    y[: math.ceil(2 * NMR_DELAY)] = torch.nan
    operator = spikes.Sinusoids(times, damping=(0, 100), origin=0)
    before = harness.peak_bytes()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        elapsed, (found,) = harness.timed(
            lambda: spikes.estimate(operator, y[None], separation=1), device
        )
    stray = sum(int(((found.positions > a) & (found.positions < b)).sum()) for a, b in NMR_EMPTY)
    accuracy = f"{len(found.positions)} lines, {stray} in the empty bands; {found.status}"
    return [f"`estimate`, an NMR decay of {len(y):,} samples", *_costs(elapsed, before), accuracy]


def _costs(elapsed: float, before: int) -> list[str]:
    peak = harness.peak_bytes()
    return [harness.seconds(elapsed), f"{peak / 2**20:,.0f}", f"{(peak - before) / 2**20:,.0f}"]


def report(device: torch.device, data: Path | None = None) -> str:
    """Time and memory at the usual size and at ten times that, and on a real decay."""
    jobs = [
        (_estimate, (100, 2000, SEPARATION)),
        (_estimate, (1000, 8000, 0.004)),
    ]
    if data is not None:
        jobs.append((_decay, data / "signals" / "cyclosporin_fid.npy"))
    threads = torch.get_num_threads()
    rows = [harness.in_fresh_process(job, size, device, threads) for job, size in jobs]
    return harness.table(["job", "time", "peak MB", "of which the solve", "accuracy"], rows)


if __name__ == "__main__":
    chosen = harness.parser(__doc__).parse_args().device
    print(harness.speed_table(comparisons(chosen)), report(chosen), sep="\n\n")
