"""Accuracy of localisation on simulated movies and, given their folder, on published ones."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

from benchmarks import harness
from torchsparse import plot, spikes
from torchsparse.datasets import diffraction_movie, emitter_frames
from torchsparse.io.tiff import TiffStack
from torchsparse.plot.canvas import new_figure

PIXEL, SIGMA, RADIUS = 100.0, 1.1, 0.5  # nm, pixels, pixels
OPTICS = {
    "Airy": {},
    "elliptical, 1.05 × 1.25": {"sigma": (1.05, 1.25)},
    "tilted by 35°, 1.0 × 1.4": {"sigma": (1.0, 1.4), "angle": 35},
    "defocused, up to 2.5 rad": {"defocus": 2.5},
    "astigmatic, up to 2 rad": {"defocus": 2.0, "astigmatism": 1.2},
}


def pooled(positions: Iterable[torch.Tensor], truth: Iterable[torch.Tensor]) -> spikes.Matching:
    """One-to-one matching in each frame, pooled."""
    parts = [spikes.match(p, t, RADIUS) for p, t in zip(positions, truth, strict=True)]
    return sum(parts[1:], parts[0])


def scores(found: list[spikes.Emitters], truth: Iterable[torch.Tensor]) -> list[str]:
    pairing = pooled((frame.positions for frame in found), truth)
    shares = pairing.jaccard, pairing.precision, pairing.recall
    return [*(f"{share:.3f}" for share in shares), f"{PIXEL * pairing.error:.0f}"]


def published(folder: Path) -> dict[str, tuple[torch.Tensor, list[torch.Tensor], float]]:
    """The frames, true positions and σ of Deep-STORM's demo 1 and of storm-analysis's test."""

    def load(stack: str, positions: str, columns: list[int], scale: float, sigma: float):
        frames = torch.from_numpy(np.stack(list(TiffStack(folder / stack))))
        table = np.loadtxt(folder / positions, delimiter=",", skiprows=1)[:, columns]
        truth = [table[table[:, 0] == 1 + n, 1:] / scale for n in range(len(frames))]
        return frames, list(map(torch.from_numpy, truth)), sigma

    return {
        "Deep-STORM demo 1": load(
            "ArtificialDataset_demo1.tif", "positions_demo1.csv", [1, 3, 2], PIXEL, SIGMA
        ),
        "storm-analysis `test.tif`": load(
            "storm-analysis/test.tif", "storm-analysis/test_positions.csv", [0, 2, 1], 1, 1.0
        ),
    }


def isolated() -> list[list[str]]:
    """The extremes over brightness and camera; half of the movies open with 40 dark frames."""
    rows = []
    for number, (name, optics) in enumerate(OPTICS.items()):
        jaccards, ratios = [], []
        cases = [(p, c) for p in (1e3, 7e3, 5e4) for c in ("emccd", "scmos")]
        for seed, (photons, camera) in enumerate(cases, 100 * number):
            dark = 40 * ((seed // 2 + seed + number) % 2)
            lit = (torch.arange(dark + 15) >= dark)[:, None]
            light = {"photons": photons * lit, "background": 0.05 + 20 * lit[:, None]}
            movie = diffraction_movie(len(lit), camera=camera, seed=seed, **light, **optics)
            found = list(spikes.localize(movie.frames, SIGMA))
            truth = [
                points[: len(points) * on] for points, on in zip(movie.positions, lit, strict=True)
            ]
            pairing = pooled((frame.positions for frame in found), truth)
            stated = torch.cat([frame.uncertainties for frame in found])[pairing.pairs[:, 0]]
            jaccards.append(pairing.jaccard)
            ratios.append(pairing.error / float(2 * stated.square().mean()) ** 0.5)
        rows.append([name, f"{min(jaccards):.3f}", f"{min(ratios):.2f} to {max(ratios):.2f}"])
    return rows


def false_emitters() -> str:
    counts = []
    for camera in ("emccd", "scmos"):
        for seed, background in enumerate((0.05, 2.0, 50.0), 50):
            options = {"photons": 0.0, "background": background, "camera": camera, "seed": seed}
            frames = diffraction_movie(250, **options).frames
            counts.append(sum(len(found.positions) for found in spikes.localize(frames, SIGMA)))
    return f"False emitters in six movies of 250 empty frames: {counts}"


def simulated(device: torch.device) -> list[list[str]]:
    y, x = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
    glow = 20 + 400 * torch.exp(-((x - 40) ** 2 + (y - 20) ** 2) / 200)
    cases = {
        "20 emitters": {"count": 20},
        "100 emitters": {"count": 100},
        "250 emitters": {"count": 250},
        "20 emitters of 200 to 400 photons": {"count": 20, "photons": (200, 400)},
        "20 emitters, gain 30, offset 2,000": {"count": 20, "gain": 30, "offset": 2000},
        "20 emitters on a patch of glow": {"count": 20, "background": glow},
        "20 emitters, spots 25% wider than stated": {"count": 20, "sigma": 1.25 * SIGMA},
    }
    rows = []
    for seed, (name, options) in enumerate(cases.items(), 100):
        data = emitter_frames(shape=(64, 64), seed=seed, device=device, **{"batch": 10} | options)
        found = list(spikes.localize(data.frames, SIGMA))
        rows.append([name, *scores(found, data.positions)])
        if options["count"] == 250:
            picture(data.frames[0], data.positions[0], found)
    return rows


def picture(frame: torch.Tensor, truth: torch.Tensor, found: list[spikes.Emitters]) -> None:
    figure = new_figure(10, 4.8)
    left, right = figure.subplots(1, 2)
    side, shown = 64 * PIXEL / 1000, 28 * PIXEL / 1000
    left.imshow(frame.cpu(), cmap="gray", extent=(0, side, side, 0))
    for points, style in ((truth, "C1o"), (found[0].positions, "c+")):
        left.plot(*(points.cpu().flip(1).T * PIXEL / 1000), style, fillstyle="none", ms=13, mew=1.8)
    left.set(xlim=(0, shown), ylim=(shown, 0), xlabel="x (µm)", ylabel="y (µm)")
    left.set_title("part of a frame: true (circles), found (crosses)")
    movie = diffraction_movie(6, sigma=(1.0, 1.4), angle=35, photons=2e4)
    plot.spot(next(spikes.localize(movie.frames, SIGMA)).spot, PIXEL, right)
    figure.savefig(harness.IMAGES / "microscopy.png", dpi=100)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds the stacks and their positions")
    args = parser.parse_args()
    outside = [
        [name, *scores(list(spikes.localize(frames, sigma)), truth)]
        for name, (frames, truth, sigma) in (published(args.folder) if args.folder else {}).items()
    ]
    header = ["stack", "Jaccard index", "precision", "recall", "position error (nm)"]
    print(harness.table(header, outside + simulated(args.device)), end="\n\n", flush=True)
    header = ["spot", "lowest Jaccard index", "error over stated uncertainty"]
    print(harness.table(header, isolated()), false_emitters(), sep="\n\n")
