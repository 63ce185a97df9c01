"""Small nonlinear fits beside SciPy's ``least_squares``, one at a time and as a batch."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import least_squares

import torchsparse as ts
from benchmarks import harness, nist

# The loosest tolerances at which SciPy reaches six digits where it finds the minimum.
TIGHT = {"ftol": 1e-15, "xtol": 1e-10, "gtol": 1e-15, "max_nfev": 20_000}
FITS, SAMPLED = 10_000, 500


def _nist_row(device: torch.device, folder: Path) -> harness.Row:
    problems = [(f, *nist.read(folder / f"{name}.dat", device)) for name, f in nist.MODELS.items()]

    def ours():
        return [
            ts.solve(
                ts.Problem(lambda b, f=f, x=x: f(b.T[..., None].unbind(), x), y[None]), start[None]
            )
            .x[0]
            .cpu()
            .numpy()
            for f, table, y, x in problems
            for start in table[:2]
        ]

    arrays = [(f, *(part.cpu().numpy() for part in parts)) for f, *parts in problems]

    @np.errstate(all="ignore")
    def theirs(method):
        return [
            least_squares(lambda b, f=f, x=x, y=y: f(b, x) - y, start, method=method, **TIGHT).x
            for f, table, y, x in arrays
            for start in table[:2]
        ]

    runs = {"ours": ours, "lm": lambda: theirs("lm"), "trf": lambda: theirs("trf")}
    certified = [table[2] for _, table, *_ in arrays for _ in range(2)]
    right = {
        name: sum(abs(x / true - 1).max() <= 1e-6 for x, true in zip(run(), certified, strict=True))
        for name, run in runs.items()
    }
    times = harness.interleaved(runs, device, repeats=3)
    for method in ("trf", "lm"):
        note = f"six digits in {right['ours']} of {len(certified)} runs, against {right[method]}"
        peer = f"SciPy's `least_squares`, `{method}`"
        yield harness.Row(
            "the NIST fits, one at a time", peer, times["ours"], times[method], 0.3, note
        )


def _batch_row(device: torch.device) -> harness.Row:
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 32)
    truth, start = rng.uniform([1, 0.5, 0], [3, 2, 1], (FITS, 3)), np.array([2.0, 1.0, 0.5])
    y = (
        truth[:, :1] * np.exp(-truth[:, 1:2] * t)
        + truth[:, 2:]
        + 0.05 * rng.normal(size=(FITS, 32))
    )
    times, data = torch.tensor(t, device=device), torch.tensor(y, device=device)
    x0 = torch.tensor(start, device=device).expand(FITS, 3)

    def ours():
        problem = ts.Problem(lambda p: p[:, :1] * torch.exp(-p[:, 1:2] * times) + p[:, 2:], data)
        # SciPy's default ends at a relative gain of 1e-8, and so does this.
        return ts.solvers.GaussNewton(tol=3e-3)(problem, x0).objective.cpu().numpy()

    def theirs():
        fits = [
            least_squares(lambda p, v=v: p[0] * np.exp(-p[1] * t) + p[2] - v, start, method="lm")
            for v in y[:SAMPLED]
        ]
        return np.array([2 * fit.cost for fit in fits])

    excess = (ours()[:SAMPLED] / theirs() - 1).max()
    spent = harness.interleaved({"ours": ours, "theirs": theirs}, device, repeats=3)
    note = f"objectives at most {excess:.0e} above; SciPy timed on {SAMPLED} of the fits"
    job, peer = f"{FITS:,} decays of 32 samples", "a loop of `least_squares`, `lm`"
    return harness.Row(job, peer, spent["ours"], spent["theirs"] * FITS / SAMPLED, 30, note)


def comparisons(device: torch.device, data: Path | None) -> Iterator[harness.Row]:
    """The NIST row needs the folder of outside data."""
    if data is not None:
        yield from _nist_row(device, data / "nist")
    yield _batch_row(device)
