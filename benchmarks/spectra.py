"""Accuracy of spikes with shapes, backgrounds and snapshots: real and random spectra, an array."""

import math
import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks import harness
from torchsparse import spikes
from torchsparse.core.errors import ConvergenceWarning

DOUBLE = torch.float64


def _nist_problem(path: Path) -> list[str]:
    y, x = torch.from_numpy(np.loadtxt(path, skiprows=60)).T
    certified, deviations = np.loadtxt(path, skiprows=40, max_rows=8, usecols=(4, 5)).T
    decay = spikes.Kernel(lambda rate: torch.exp(-rate * x), [(0, 0.1)])
    (found,) = spikes.estimate(spikes.Lines(x, background=decay), y[None], separation=5)
    curve, unit = found.curve, 2 * math.sqrt(math.log(2))  # NIST's width is the FWHM over this

    def in_order(level, rate, heights, centres, widths) -> np.ndarray:
        lines = torch.cat([heights[:, None], centres, widths / unit], 1)
        return torch.cat([level, rate[0], lines.flatten()]).numpy()

    values = in_order(
        curve.amplitudes, curve.positions, found.amplitudes, found.positions, found.shapes
    )
    errors = in_order(
        curve.amplitude_std,
        curve.position_std,
        found.amplitude_std,
        found.position_std,
        found.shape_std,
    )
    gaps = (f"{abs(a / b - 1).max():.0e}" for a, b in ((values, certified), (errors, deviations)))
    return [path.stem, str(len(found.positions)), found.status, *gaps]


def nist(data: Path) -> str:
    """The largest relative differences from the certified values, with no starting values."""
    rows = [_nist_problem(data / "nist" / f"Gauss{number}.dat") for number in (1, 2)]
    return harness.table(["problem", "peaks", "status", "parameters", "standard errors"], rows)


def blends(draws: int = 20) -> str:
    """Two Gaussians 36 apart and 40 and 33 wide, on a decay: the kind of NIST's Gauss3."""
    x, truth = torch.arange(1.0, 251, dtype=DOUBLE), np.array([110, 146])
    y = 90 * torch.exp(-0.012 * x) + 2.5 * torch.tensor(
        np.random.default_rng(1).normal(size=(draws, 250))
    )
    y += 95 * torch.exp(-(((x - 110) / 24) ** 2)) + 75 * torch.exp(-(((x - 146) / 20) ** 2))
    decay = spikes.Kernel(lambda rate: torch.exp(-rate * x), [(0, 0.5)])
    found = spikes.estimate(spikes.Lines(x, background=decay), y, separation=2)
    pairs = [item for item in found if item.converged and len(item.positions) == 2]
    missed = np.stack([item.positions[:, 0].sort().values for item in pairs]) - truth
    stated = torch.cat([item.position_std for item in pairs]).numpy()
    errors = (f"{np.sqrt(np.mean(part**2)):.2f}" for part in (missed, stated))
    header = ["draws", "two found", "error", "stated error"]
    return harness.table(header, [[draws, len(pairs), *errors]])


def lactose(data: Path) -> str:
    """One tailing chromatographic peak, on a baseline of about 700 counts."""
    table = np.loadtxt(data / "signals" / "lactose_mM_6.csv", delimiter=",", skiprows=1)
    (minutes, counts), rows = table.T.copy(), []
    for profile in ("skewed", "gaussian"):
        operator = spikes.Lines(minutes, profile, background=1)
        (found,) = spikes.estimate(operator, counts[None], separation=0.5, amplitudes="positive")
        apexes = ", ".join(f"{apex:.3f}" for apex in found.positions[:, 0])
        baseline = "{:.0f} to {:.0f}".format(*found.background.aminmax())
        residual = f"{found.noise / found.amplitudes[0]:.1%}"
        rows.append([profile, len(found.positions), apexes, baseline, residual, found.status])
    return harness.table(["profile", "peaks", "apex", "baseline", "residual", "status"], rows)


def lines(draws: int = 10) -> str:
    """Three lines at random, fitted as Gaussians on a quadratic or on nothing."""
    x, rng = torch.linspace(0, 1, 200, dtype=DOUBLE), np.random.default_rng(0)
    cases = {
        "Gaussian lines on a quadratic": (False, 3 - 4 * x + 2 * x**2, 2),
        "the same, no background given": (False, 3 - 4 * x + 2 * x**2, None),
        "Gaussian lines on a wave": (False, torch.sin(7 * x), 2),
        "Lorentzian lines": (True, 0 * x, 2),
    }
    rows = []
    for name, (lorentzian, baseline, background) in cases.items():
        operator, right, flagged = spikes.Lines(x, background=background), 0, 0
        for _ in range(draws):
            centres = rng.uniform(0.15, 0.4) + rng.uniform(0.06, 0.2, (3, 1)).cumsum(0) - 0.06
            u = 2 * (x.numpy() - centres) / rng.uniform(0.03, 0.1, (3, 1))
            atoms = 1 / (1 + u**2) if lorentzian else 0.5 ** (u**2)
            y = rng.uniform(1, 4, 3) @ atoms + baseline.numpy() + rng.normal(0, 0.05, len(x))
            (found,) = spikes.estimate(operator, y[None], separation=0.02, amplitudes="positive")
            placed = spikes.match(found.positions, torch.from_numpy(centres), 0.02).jaccard == 1
            right, flagged = right + (placed and found.converged), flagged + (not found.converged)
        rows.append([name, draws, right, flagged, draws - right - flagged])
    return harness.table(["data", "draws", "right", "flagged", "wrong"], rows)


def root_music(y: np.ndarray, sources: int) -> np.ndarray:
    """Directions in degrees from ``(snapshots, sensors)`` data of a half-wavelength line array."""
    noise = np.linalg.eigh(y.T @ y.conj())[1][:, :-sources]
    projector, last = noise @ noise.conj().T, y.shape[1] - 1
    roots = np.roots([np.trace(projector, k) for k in range(last, -last - 1, -1)])
    roots = roots[abs(roots) < 1]
    nearest = roots[np.argsort(-abs(roots))[:sources]]
    return np.sort(np.degrees(np.arcsin(np.angle(nearest) / np.pi)))


def directions(draws: int = 100) -> str:
    """Two sources at ±4 degrees, 10 sensors, 100 snapshots, 0 dB. Root-MUSIC is told the count."""
    sensors, truth = torch.arange(10, dtype=DOUBLE), np.array([-4.0, 4.0])

    def steer(degrees: torch.Tensor) -> torch.Tensor:
        return torch.exp(1j * math.pi * torch.sin(torch.deg2rad(degrees)) * sensors)

    generator = torch.Generator().manual_seed(0)
    draw = torch.randn(draws, 100, 12, dtype=torch.complex128, generator=generator)
    y = draw[..., :2] @ steer(torch.from_numpy(truth)[:, None]) + draw[..., 2:]
    found = spikes.estimate(spikes.Kernel(steer, [(-80, 80)]), y, separation=2, shared=True)
    pairs = [item for item in found if item.converged and len(item.positions) == 2]
    ours = np.stack([item.positions[:, 0].sort().values for item in pairs]) - truth
    theirs = np.stack([root_music(item, 2) for item in y.numpy()]) - truth
    stated = torch.cat([item.position_std for item in pairs]).numpy()
    errors = (f"{np.sqrt(np.mean(part**2)):.3f}°" for part in (ours, stated, theirs))
    header = ["draws", "two found", "error", "stated error", "root-MUSIC's error"]
    return harness.table(header, [[draws, len(pairs), *errors]])


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--data", type=Path, help="a folder with nist/ and signals/")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables count them
    if args.data:
        print(nist(args.data), lactose(args.data), sep="\n\n", end="\n\n", flush=True)
    for experiment in (blends, directions, lines):
        print(experiment(), end="\n\n", flush=True)
