"""Score the shipped priors beside total variation, on images that they were not trained on.

TV has the weight that is best for each image, found with the truth. The priors are told the noise.
TV's estimates are kept under ``--root``, and a later run reuses them.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.image
import numpy as np
import torch
from skimage import color, data, transform
from torch import Tensor, nn

import torchsparse as ts
from benchmarks import harness
from benchmarks.learned import Run
from torchsparse import operators as ops

PHOTOGRAPHS = ("coins", "immunohistochemistry", "moon", "page", "stereo_motorcycle")
PRIORS = ("denoiser", "ridge")
Score = Callable[[Tensor], float]


def photograph(name: str, size: int = 128) -> Tensor:
    """The grey centre of a photograph, which is halved first if it is large enough."""
    image = getattr(data, name)()
    image = image[0] if isinstance(image, tuple) else image
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    if min(image.shape) >= 2 * size:
        image = transform.downscale_local_mean(image, 2)
    top, left = ((n - size) // 2 for n in image.shape)
    return torch.from_numpy(image[top : top + size, left : left + size]).float()


def jobs(x: Tensor) -> dict[str, tuple[nn.Module, Tensor, float]]:
    """The operator, the data and the noise of each job."""
    random = torch.Generator().manual_seed(0)
    taps = (-0.5 * (torch.arange(-6.0, 7) / 1.6) ** 2).softmax(0)
    blur = ops.Blur(torch.outer(taps, taps), "reflect")

    def measured(operator: nn.Module, noise: float, seen: float = 1) -> tuple:
        y = operator(x) + noise * torch.randn(x.shape, generator=random)
        return operator, y.where(torch.rand(x.shape, generator=random) < seen, torch.nan), noise

    scan = ts.datasets.undersampled_images(images=x, dtype=x.dtype)  # 0.01 in each part
    return {
        "denoising": measured(nn.Identity(), 25 / 255),
        "deblurring": measured(blur, 0.01),
        "pixels": measured(nn.Identity(), 0.01, seen=0.3),
        "spectrum": (ops.FFT(centered=True), scan.y, 0.01 * 2**0.5),
        "saturated": measured(nn.Sequential(blur, ops.Saturation(0.5)), 0.005),
    }


def psnr(estimate: Tensor, truth: Tensor) -> Tensor:
    return -10 * (estimate - truth).abs().square().flatten(1).mean(1).log10()


def tuned_tv(problem: ts.Problem, weight: float, score: Score, gap: float = 1e-3) -> Tensor:
    """The estimate at a weight on which √2 times more or less gains under 0.005 dB."""
    found: dict[int, Tensor] = {}

    def at(index: int) -> float:
        if index not in found:
            start = found[min(found, key=lambda other: abs(other - index))] if found else None
            penalty = ts.penalties.TV(weight * 2 ** (index / 2))
            solver = ts.solvers.PrimalDual(tol=gap, max_iter=3000)
            found[index] = solver(problem.replace(penalty=penalty), start).x
        return score(found[index])

    best = 0
    while at(better := max((best, best - 1, best + 1), key=at)) > at(best) + 0.005:
        best = better
    return found[better]


def kept(file: Path, compute: Callable[[], Tensor]) -> Tensor:
    if not file.exists():
        torch.save(compute(), file)
    return torch.load(file, weights_only=True)


def total_variation(operator: nn.Module, y: Tensor, noise: float, x: Tensor, **options) -> Tensor:
    estimates = []
    for one, truth in zip(y[:, None], x[:, None], strict=True):
        problem = ts.Problem(operator, one, dtype=x.dtype, **options)
        estimates.append(tuned_tv(problem, 12 * noise**2, lambda z, t=truth: float(psnr(z, t))))
    return torch.cat(estimates)


def picture(file: Path, rows: list[list[Tensor]], white: float = 1.0) -> None:
    tiles = torch.cat([torch.cat(row, 1) for row in rows])
    matplotlib.image.imsave(file, tiles, vmin=0, vmax=white, cmap="gray")


def photographs(args: argparse.Namespace) -> None:
    x, rows, tiles = torch.stack([*map(photograph, PHOTOGRAPHS)]), [], []
    for job, (operator, y, noise) in jobs(x).items():
        tv = kept(args.root / f"tv_{job}.pt", partial(total_variation, operator, y, noise, x))
        rows.append([job, f"{psnr(tv, x).mean():.2f}"])
        tiles.append([x[-1], tv[-1]])
        for name in args.priors:
            prior = ts.learned.pretrained(name)
            result = ts.solve(ts.Problem(operator, y, prior, noise=noise, dtype=x.dtype))
            gains = psnr(result.x, x) - psnr(tv, x)
            rows[-1].append(f"{gains.mean():+.2f} ({gains.min():+.2f} to {gains.max():+.2f})")
            tiles[-1].append(result.x[-1])
            print(job, name, rows[-1][-1], "in", result.iterations.tolist(), "steps", flush=True)
    print(harness.table(["job", "TV's PSNR, dB", *args.priors], rows))
    picture(args.root / "photographs.png", tiles)


def intervals(args: argparse.Namespace) -> None:
    """How often the ridge's intervals of 90% hold the truth, behind the saturating sensor."""
    x = torch.stack([photograph(name)[48:80, 48:80] for name in PHOTOGRAPHS])
    operator, y, noise = jobs(x)["saturated"]
    problem = ts.Problem(operator, y, ts.learned.pretrained("ridge"), noise=noise)
    result = ts.solvers.LBFGS()(problem)
    held = ((result.x - x).abs() < 1.645 * ts.posterior(problem, result).std).float().mean((1, 2))
    print(f"intervals of 90% hold {held.mean():.1%}; by image {held.numpy().round(2)}")


def speed(args: argparse.Namespace) -> None:
    operator, y, noise = jobs(photograph("immunohistochemistry", 256)[None])["deblurring"]
    for name in args.priors:
        start = time.process_time()
        ts.solve(ts.Problem(operator, y, ts.learned.pretrained(name), noise=noise))
        print(f"256×256 deblurring with the {name}: {time.process_time() - start:.1f} CPU seconds")


def mri(args: argparse.Namespace) -> None:
    """Train ``mri_photographs.yaml``, and score it on photographs and phantoms of 64×64."""
    rows = []
    sets = {
        "photographs": torch.stack([photograph(name, 64) for name in PHOTOGRAPHS]),
        "phantoms": ts.datasets.undersampled_images(4, seed=1, dtype=torch.float32).x,
    }
    scans = {
        name: ts.datasets.undersampled_images(images=x, dtype=x.dtype) for name, x in sets.items()
    }
    for name, (x, y) in {name: (scan.x, scan.y) for name, scan in scans.items()}.items():
        tuned = partial(total_variation, ops.FFT(centered=True), y, 0.007, x, bounds=(0, None))
        rows.append([name, psnr(kept(args.root / f"tv_mri_{name}.pt", tuned), x)])
    model = Run("mri_photographs.yaml", args.root / "mri", torch.device("cpu")).model
    for name, tv in rows:
        with torch.no_grad():
            gains = psnr(model(scans[name].y), scans[name].x) - tv
        wins = f"better on {int((gains > 0).sum())} of {len(gains)}"
        print(f"unrolled MRI, {name}: TV {tv.mean():.2f} dB, {gains.mean():+.2f} dB, {wins}")


def compared(args, name: str, problem: ts.Problem, weight: float, error: Score) -> list[Tensor]:
    """The estimates of tuned TV and of the priors, whose relative errors are printed."""
    tv = partial(tuned_tv, problem, weight, lambda z: -20 * np.log10(error(z)), 5e-3)
    found = {"TV": kept(args.root / f"tv_{name}.pt", tv)}
    for prior in args.priors:
        found[prior] = ts.solve(problem.replace(penalty=ts.learned.pretrained(prior))).x
    print(f"{name}:", ", ".join(f"{key} {error(z):.2%}" for key, z in found.items()), flush=True)
    return [z[0].abs() for z in found.values()]


def brain(args: argparse.Namespace) -> None:
    """Predict a tenth of the samples of eight coils from the others."""
    kspace = torch.from_numpy(np.load(args.data / "brain_8coil.npz")["kspace"])[None]
    sampled, fft = kspace[0, 0] != 0, ops.FFT(centered=True)
    rows, columns = (torch.arange(n) - n // 2 for n in sampled.shape)
    # The coil maps come from the fully sampled centre, which is never held out.
    reach = rows.abs()[:, None].maximum(columns.abs())
    window = (torch.pi / 24 * rows.clamp(-12, 12)).cos()[:, None]
    low = fft.adjoint(kspace * window * (torch.pi / 24 * columns.clamp(-12, 12)).cos())[0]
    scanner = nn.Sequential(ops.Coils(low / low.norm(dim=0)), fft)
    draws = torch.rand(sampled.shape, generator=torch.Generator().manual_seed(0))
    held = sampled & (reach >= 12) & (draws < 0.1)
    given = sampled & ~held
    rim = torch.hypot(rows[:, None] / rows[0], columns / columns[0]) > 1  # nearly all noise
    noise = kspace[0][:, given & rim].abs().square().mean(1).sqrt()[:, None, None]
    problem = ts.Problem(scanner, kspace.where(given, torch.nan), noise=noise)

    def error(z: Tensor) -> float:
        return float((scanner(z) - kspace)[..., held].norm() / kspace[..., held].norm())

    images = compared(args, "brain", problem, 10.0, error)
    picture(args.root / "brain.png", [images], float(images[0].quantile(0.995)))


def tooth(args: argparse.Namespace) -> None:
    """22 views, against two reconstructions from all 181, and against the other views.

    One is the filtered back-projection, which blurs. The other is nonnegative least squares,
    stopped where it fits the views to their noise; beyond that it fits the noise itself.
    """
    scan = np.load(args.data / "tooth_sinogram.npz")
    sinogram, degrees = -torch.from_numpy(scan["transmission"]).log()[None], scan["degrees"]
    size = sinogram.shape[2]
    # The centre of mass circles the axis of rotation.
    mass = sinogram[0].numpy() @ np.arange(size) / sinogram[0].sum(1).numpy()
    waves = np.stack([degrees**0, np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1)
    centre = float(np.linalg.lstsq(waves, mass)[0][0])
    offsets = torch.arange(1 - size, size)
    ramp = (-(offsets % 2) / (torch.pi * offsets) ** 2).nan_to_num(0.25)  # Ram-Lak's filter
    full = ops.Radon(size, degrees.tolist(), centre=centre)
    filtered = full.adjoint(ops.Blur(ramp)(sinogram)) * torch.pi / len(degrees)
    views = np.linspace(0, len(degrees), 22, endpoint=False).round().astype(int)
    noise = float(sinogram[:, views, -12:].square().mean().sqrt())  # rays through air
    course: list[tuple[float, Tensor]] = []
    ts.solvers.FISTA(max_iter=300, tol=0, callback=lambda _, x, J: course.append((J.item(), x)))(
        ts.Problem(full, sinogram, noise=noise, bounds=(0, None))
    )
    fitted = next(x for misfit, x in course if misfit <= sinogram.numel())
    few = ops.Radon(size, degrees[views].tolist(), centre=centre)
    problem = ts.Problem(few, sinogram[:, views], noise=noise, bounds=(0, None))
    grid = torch.arange(size) - (size - 1) / 2
    seen = torch.hypot(grid[:, None], grid) < min(centre, size - 1 - centre)

    def error(reference: Tensor, z: Tensor) -> float:
        return float((z - reference)[:, seen].norm() / reference[:, seen].norm())

    rows = []
    for name, reference in {"least squares": fitted, "back-projection": filtered}.items():
        found = compared(args, f"tooth, {name}", problem, 100.0, partial(error, reference))
        rows.append([reference[0] * seen, *found])
    others = np.setdiff1d(range(len(degrees)), views)

    def unseen(z: Tensor) -> float:
        return float((full(z) - sinogram)[:, others].norm() / sinogram[:, others].norm())

    compared(args, "tooth, other views", problem, 300.0, unseen)
    picture(args.root / "tooth.png", rows, float(filtered.max()) * 1.2)


def main() -> None:
    parts = {part.__name__: part for part in (photographs, intervals, speed, mri, brain, tooth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--priors", nargs="*", choices=PRIORS, default=PRIORS)
    parser.add_argument("--data", type=Path, help="holds brain_8coil.npz and tooth_sinogram.npz")
    parser.add_argument("--root", type=Path, default=Path("outputs/benchmarks/priors"))
    args = parser.parse_args()
    names = args.only or [*parts][: None if args.data else -2]
    if args.data is None and {"brain", "tooth"} & {*names}:
        parser.error("the real scans need --data")
    args.root.mkdir(parents=True, exist_ok=True)
    for name in names:
        parts[name](args)


if __name__ == "__main__":
    main()
