"""Train ``mri_unrolled.yaml``, and score it beside total variation on phantoms and photographs.

A run that finds its checkpoint under ``--root`` resumes it, or only scores it if it is finished.
"""

from functools import cache
from pathlib import Path

import matplotlib.image
import torch
from skimage import data, transform
from torch import Tensor

import torchsparse as ts
from benchmarks import harness
from benchmarks.learned import Run, decibels
from torchsparse.datasets import undersampled_images

WEIGHTS = (0.00025, 0.0005, 0.001)
# The relative duality gap, and a tighter one that shows on a few images what is left to gain.
GAP, TIGHT_GAP, FEW = 1e-3, 1e-4, 2
PHOTOGRAPHS, MASKS = ("camera", "coins"), 4


def total_variation(run: Run, y: Tensor, penalty: ts.penalties.TV, gap: float) -> Tensor:
    """The minimiser under the network's own operator and bounds."""
    problem = run.model.problem(y.to(torch.complex128)).replace(penalty=penalty)
    result = ts.solvers.PrimalDual(tol=gap, max_iter=50_000)(problem)
    assert result.converged.all(), "TV did not converge"
    return result.x


def tuned(run: Run) -> ts.penalties.TV:
    """The kind of TV and the weight that are best on the validation images."""

    @cache
    def error(weight: float, isotropic: bool = True) -> float:
        x = total_variation(run, run.val["y"], ts.penalties.TV(weight, isotropic), GAP)
        found = decibels(x, run.val["x"])
        print(f"TV({weight}, {isotropic=}): {found:.3f} dB on the validation images", flush=True)
        return found

    weight = min(WEIGHTS, key=error)
    assert weight in WEIGHTS[1:-1], "the best weight is on the edge of the grid"
    return ts.penalties.TV(weight, error(weight) <= error(weight, False))


def photograph(run: Run, name: str, device: torch.device) -> dict[str, Tensor]:
    """One of scikit-image's pictures at the phantoms' size, under several draws of the rows."""
    size, scan = run.settings["size"], {key: run.settings[key] for key in ("acceleration", "noise")}
    image = torch.from_numpy(transform.resize(getattr(data, name)(), (size, size)))
    drawn = undersampled_images(
        images=image.expand(MASKS, -1, -1), dtype=torch.float32, device=device, **scan
    )
    return {"x": drawn.x, "y": drawn.y}


@torch.no_grad()
def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--root", type=Path, default=Path("outputs/benchmarks"))
    args = parser.parse_args()
    run = Run("mri_unrolled.yaml", args.root / "mri", args.device)
    penalty, rows, tiles = tuned(run), [], []
    sets = {name: photograph(run, name, args.device) for name in PHOTOGRAPHS}
    for name, items in ({"phantoms": run.test} | sets).items():
        y, x = items["y"], items["x"]
        found = run.model.untrained(y), total_variation(run, y, penalty, GAP).float(), run.model(y)
        tv, network = ((estimate - x).square().sum((1, 2)) for estimate in found[1:])
        wins = f"{int((network < tv).sum())} of {len(x)}"
        rows.append([name, *(f"{decibels(estimate, x):.2f}" for estimate in found), wins])
        tiles.append(torch.cat([images[0] for images in (x, *found)], 1).cpu())
    header = ["images", "untrained, dB", f"{penalty}, dB", "trained, dB", "the network wins"]
    print(f"\n{harness.table(header, rows)}")
    picture = args.root / "mri" / "images.png"
    matplotlib.image.imsave(picture, torch.cat(tiles), vmin=0, vmax=1, cmap="gray")
    print(f"\nThe truth, and the estimates in that order: {picture}", flush=True)
    for gap in (GAP, TIGHT_GAP):
        error = decibels(
            total_variation(run, run.test["y"][:FEW], penalty, gap), run.test["x"][:FEW]
        )
        print(f"TV on {FEW} phantoms, to a gap of {gap:g}: {error:.3f} dB")


if __name__ == "__main__":
    main()
