"""Accuracy of off-the-grid estimation: the paper's experiments, exact recovery, and noise."""

import warnings

import torch

from benchmarks import harness
from torchsparse import spikes
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.datasets.spikes import fourier_spikes
from torchsparse.plot.canvas import new_figure
from torchsparse.plot.spikes import back_projection, trajectories


def paper(device: torch.device) -> str:
    """Figures 2 and 3 of Traonmilin, Aujol and Leclaire, on the first draw of each."""
    figure = new_figure(11, 7.6)
    panels = iter(figure.subplots(2, 3).flat)
    cases = {
        (5, 120, 0.1): {"no projection": {"project": False}, "projection": {}},
        (100, 2000, 0.01): {
            "the paper's start": {},
            "a finer start": {"spacing": 0.005, "overparametrization": 12},
        },
    }
    rows = []
    for (count, measurements, separation), variants in cases.items():
        data = fourier_spikes(count, measurements, separation=separation, device=device)
        operator, truth = spikes.Fourier(data.frequencies), data.positions[0]
        z, axes = spikes.back_project(operator, data.y, separation / 4)
        back_projection(z[0], axes, ax=next(panels)).set_title(f"{count} spikes: back-projection")
        first, second = next(panels), next(panels)
        for (name, options), ax in zip(variants.items(), (first, second), strict=True):
            solver = spikes.ProjectedDescent(separation, count, record=True, **options)
            (found,) = solver(operator, data.y)
            if count > 5 or ax is second:
                trajectories(found, truth, ax if count > 5 else first).set_title(name)
            if count == 5:  # both descents end at the truth, and differ in their speed
                nearest = torch.cdist(truth.expand(len(found.trajectory), -1, -1), found.trajectory)
                second.semilogy(nearest.nan_to_num(1.0).amin(2).amax(1).cpu(), label=name)
                second.set(xlabel="iteration", title="largest position error")
                second.legend()
            pairing = spikes.match(found.positions, truth, separation / 4)
            counts = len(found.trajectory) - 1, len(pairing.pairs), pairing.found
            errors = f"{pairing.error:.0e}", f"{found.residual:.0e}"
            rows.append([f"{count} from {measurements:,}", name, *counts, *errors])
    figure.savefig(harness.IMAGES / "spikes_descent.png", dpi=80)
    header = ["spikes", "descent", "iterations", "placed", "returned", "position error", "residual"]
    return harness.table(header, rows)


def recovery(device: torch.device) -> str:
    """Exact means the true count, every position within 1e-8, and converged."""
    torus = spikes.Fourier.regular(20, 2).frequencies
    cases = [
        ("2-D", 100, 2000, 0.01, 20, {}),
        ("2-D", 100, 500, 0.01, 20, {}),
        ("2-D", 100, 400, 0.01, 10, {}),
        ("2-D", 100, 250, 0.01, 10, {}),
        ("2-D, signed", 100, 2000, 0.01, 20, {"amplitudes": "real"}),
        ("2-D, complex", 100, 2000, 0.01, 10, {"amplitudes": "complex"}),
        ("2-D torus", 50, len(torus), 0.04, 20, {"frequencies": torus}),
        ("1-D", 100, 2000, 0.002, 20, {"dimension": 1}),
        ("3-D", 100, 2000, 0.05, 10, {"dimension": 3}),
        ("2-D", 1000, 8000, 0.004, 2, {}),
    ]
    rows = []
    for name, count, measurements, separation, draws, options in cases:
        exact = flagged = 0
        for seed in range(draws):
            data = fourier_spikes(
                count, measurements, separation=separation, seed=seed, device=device, **options
            )
            operator = spikes.Fourier(data.frequencies)
            (found,) = spikes.estimate(operator, data.y, separation=separation)
            pairing = spikes.match(found.positions, data.positions[0], 1e-8, period=operator.period)
            exact += found.converged and pairing.jaccard == 1
            flagged += not found.converged
        sizes = f"{count:,}", f"{measurements:,}", separation, draws
        rows.append([name, *sizes, exact, flagged, draws - exact - flagged])
    header = ["case", "spikes", "measurements", "separation", "draws", "exact", "flagged", "wrong"]
    return harness.table(header, rows)


def noise(device: torch.device, draws: int = 20) -> str:
    """The standard experiment with noise, whose level is not given."""
    rows = []
    for snr in (10, 20, 30, 40, 60):
        pairings, bounds = [], []
        for seed in range(draws):
            data = fourier_spikes(snr=snr, seed=100 * snr + seed, device=device)
            operator = spikes.Fourier(data.frequencies)
            (found,) = spikes.estimate(operator, data.y, separation=0.01)
            pairings.append(spikes.match(found.positions, data.positions[0], 0.005))
            bounds.append(spikes.cramer_rao(operator, data.positions, data.amplitudes, data.noise))
        pooled = sum(pairings[1:], pairings[0])
        bound = float(torch.cat(bounds).square().sum(2).mean().sqrt())
        errors = f"{pooled.error:.2e}", f"{bound:.2e}", f"{pooled.error / bound:.2f}"
        rows.append([snr, f"{pooled.jaccard:.3f}", *errors])
    return harness.table(["SNR (dB)", "Jaccard index", "position error", "bound", "ratio"], rows)


if __name__ == "__main__":
    experiments = {run.__name__: run for run in (paper, recovery, noise)}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=experiments)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables count them
    for title in [args.only] if args.only else experiments:
        print(experiments[title](args.device), end="\n\n", flush=True)
