"""Accuracy of localisation on simulated stacks and, given its folder, on Deep-STORM's demo 1."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

from benchmarks import harness
from torchsparse import spikes
from torchsparse.datasets.spikes import emitter_frames
from torchsparse.io.tiff import TiffStack
from torchsparse.plot.canvas import new_figure
from torchsparse.plot.spikes import localizations

PIXEL, SIGMA, RADIUS = 100.0, 1.1, 0.5  # nm, pixels, pixels


def scores(found: list[spikes.Emitters], truth: Iterable[torch.Tensor]) -> list[str]:
    """One-to-one matching in each frame, pooled."""
    parts = [spikes.match(f.positions, t, RADIUS) for f, t in zip(found, truth, strict=True)]
    pooled = sum(parts[1:], parts[0])
    if pooled.true == 0:
        return [f"{pooled.found} false", "", "", ""]
    shares = pooled.jaccard, pooled.precision, pooled.recall
    return [*(f"{share:.2f}" for share in shares), f"{PIXEL * pooled.error:.0f}"]


def deep_storm(folder: Path, device: torch.device) -> list[str]:
    stack = TiffStack(folder / "ArtificialDataset_demo1.tif")
    frames = torch.from_numpy(np.stack(list(stack))).to(device)
    table = torch.from_numpy(np.loadtxt(folder / "positions_demo1.csv", delimiter=",", skiprows=1))
    truth = [table[table[:, 1] == 1 + n][:, [3, 2]] / PIXEL for n in range(len(frames))]
    return ["Deep-STORM demo 1", *scores(list(spikes.localize(frames, SIGMA)), truth)]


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
        "no emitter, 200 frames": {"count": 0, "batch": 200},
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
    side = 64 * PIXEL / 1000
    left.imshow(frame.cpu(), cmap="gray", extent=(0, side, side, 0))
    for points, style in ((truth, "C3o"), (found[0].positions, "c+")):
        left.plot(*(points.cpu().flip(1).T * PIXEL / 1000), style, fillstyle="none", markersize=5)
    left.set(xlabel="x (µm)", ylabel="y (µm)", title="one frame: true (circles), found (crosses)")
    localizations(found[0].positions, frame.shape, PIXEL, right)
    figure.savefig(harness.IMAGES / "microscopy.png", dpi=80)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds the stack and its positions")
    args = parser.parse_args()
    outside = [] if args.folder is None else [deep_storm(args.folder, args.device)]
    header = ["stack", "Jaccard index", "precision", "recall", "position error (nm)"]
    print(harness.table(header, outside + simulated(args.device)))
