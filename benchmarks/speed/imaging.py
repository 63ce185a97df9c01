"""TV denoising, basis pursuit and MRI, beside scikit-image, SPGL1 and SigPy."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchsparse as ts
from benchmarks import harness
from benchmarks.speed.racing import Trace, race, traced
from torchsparse import operators as ops

TV_WEIGHT, TV_ACCURACY = 0.2, 1e-3
SIZE, SAMPLES, NONZEROS = 65_536, 8_192, 600
MRI_WEIGHT, MRI_ACCURACY, LEVELS = 0.01, 1e-3, 5
# SigPy gets the best of these dual steps.
DUAL_STEPS = (0.3, 0.1, 0.03, 0.01)


def _fewest(reaches: Callable[[int], bool], count: int, growth: float = 1.25) -> int:
    """The first of a geometric series of iteration counts that is enough."""
    while not reaches(count):
        count = int(count * growth) + 1
    return count


def denoising(device: torch.device, repeats: int = 3) -> harness.Row:
    """The cameraman in float32, with noise 0.1. The peer runs until its objective is as low."""
    from skimage import data, restoration

    noise = np.random.default_rng(0).normal(0, 0.1, (512, 512))
    y = (data.camera() / 255 + noise).astype(np.float32)
    problem = ts.Problem(
        nn.Identity(), torch.tensor(y, device=device)[None], ts.penalties.TV(TV_WEIGHT)
    )
    ours = partial(ts.solvers.PrimalDual(tol=TV_ACCURACY), problem)
    result = ours()

    def theirs(count: int) -> np.ndarray:
        return restoration.denoise_tv_chambolle(y, TV_WEIGHT / 2, eps=0, max_num_iter=count)

    def reaches(count: int) -> bool:
        x = torch.tensor(theirs(count), device=device)[None]
        return bool(problem.objective(x) <= result.objective)

    count = _fewest(reaches, 150)
    times = harness.interleaved({"ours": ours, "theirs": partial(theirs, count)}, device, repeats)
    note = f"gap {result.gap.item():.0e}; the peer takes {count} iterations to that objective"
    return harness.Row("TV denoising, 512²", "scikit-image", *times.values(), 2, note)


def pursuit(device: torch.device, repeats: int = 3) -> harness.Row:
    """Gaussian nonzeros, from random samples of their inverse DCT, with no noise."""
    import scipy.fft
    import spgl1
    from scipy.sparse.linalg import LinearOperator

    rng = np.random.default_rng(0)
    x, rows = np.zeros(SIZE), np.sort(rng.choice(SIZE, SAMPLES, replace=False))
    x[rng.choice(SIZE, NONZEROS, replace=False)] = rng.normal(size=NONZEROS)

    def adjoint(samples: np.ndarray) -> np.ndarray:
        signal = np.zeros(SIZE)
        signal[rows] = samples
        return scipy.fft.dct(signal, norm="ortho")

    A = LinearOperator(
        (SAMPLES, SIZE), lambda v: scipy.fft.idct(v, norm="ortho")[rows], adjoint, dtype=float
    )
    y, operator = A @ x, nn.Sequential(ops.DCT(SIZE), ops.Subsample(rows)).to(device)
    problem = ts.Problem(operator, torch.tensor(y, device=device)[None])
    runs = {
        "ours": lambda: ts.solvers.basis_pursuit(problem, tol=1e-4).x[0].cpu().numpy(),
        "theirs": lambda: spgl1.spg_bp(A, y, opt_tol=1e-6, bp_tol=1e-6)[0],
    }
    errors = [np.linalg.norm(run() - x) / np.linalg.norm(x) for run in runs.values()]
    times = harness.interleaved(runs, device, repeats)
    note = f"relative errors {errors[0]:.0e} and {errors[1]:.0e}"
    return harness.Row("basis pursuit, 600 of 65,536", "SPGL1", *times.values(), 2, note)


def _by_sigpy(build: Callable, objective: Callable[[np.ndarray], torch.Tensor]) -> Trace:
    trace, app = Trace(), build()
    while not app.alg.done():
        app.alg.update()
        trace.note(lambda: objective(app.x))
    return trace


def mri(device: torch.device, repeats: int = 3) -> harness.Row:
    """One coil and a third of the lines. SigPy gets its step free, and periodic wavelets."""
    import pywt
    import sigpy
    from skimage import data

    rng = np.random.default_rng(0)
    image = data.camera().reshape(256, 2, 256, 2).mean((1, 3)) / 255
    image = (image * np.exp(1j * np.linspace(0, 2, 256))).astype(np.complex64)
    lines = (rng.random(256) < 0.27) | (np.abs(np.arange(256) - 128) < 12)
    mask = np.repeat(lines[:, None], 256, 1).astype(np.float32)
    noise = 0.01 * (rng.normal(size=(256, 256)) + 1j * rng.normal(size=(256, 256)))
    y = (mask * (sigpy.fft(image) + noise)).astype(np.complex64)
    wavelet, data = ops.Wavelet((256, 256), LEVELS), torch.tensor(y, device=device)[None]
    operator = nn.Sequential(wavelet, ops.FFT(centered=True), ops.Mask(mask)).to(device)
    problem = ts.Problem(operator, data, ts.penalties.L1(MRI_WEIGHT))
    # PyWavelets' filters are ours, three samples later at each level.
    shift = 3 * (2**LEVELS - 1)
    moved = mask * sigpy.fft(np.roll(sigpy.ifft(y), -shift, (0, 1)))

    class Shrink(sigpy.prox.Prox):
        def _prox(self, alpha, x):
            bands = pywt.wavedec2(x, "db4", "periodization", LEVELS)
            array, slices = pywt.coeffs_to_array(bands)
            array = sigpy.soft_thresh(alpha * MRI_WEIGHT / 2, array)
            bands = pywt.array_to_coeffs(array, slices, "wavedec2")
            return pywt.waverec2(bands, "db4", "periodization")

    def objective(x: np.ndarray) -> torch.Tensor:
        found = torch.tensor(np.roll(x, shift, (0, 1)), device=device)[None]
        return problem.objective(wavelet.adjoint(found))

    A = sigpy.linop.Multiply(y.shape, mask) * sigpy.linop.FFT(y.shape)
    settings = {"proxg": Shrink(y.shape), "alpha": 1.0, "max_iter": 150, "show_pbar": False}
    build = partial(sigpy.app.LinearLeastSquares, A, moved, **settings)
    runs = [(traced(problem, None, 150)[0], _by_sigpy(build, objective)) for _ in range(repeats)]
    return _row("wavelet MRI, 256²", runs)


def brain(device: torch.device, path: Path) -> harness.Row:
    """Eight coils at 12% of k-space, with SigPy's tutorial's maps and weight of anisotropic TV."""
    import sigpy.mri

    y = np.load(path)["kspace"]
    maps = sigpy.mri.app.EspiritCalib(y, show_pbar=False).run()
    mask, shape = (y != 0).any(0).astype(np.float32), y.shape[1:]
    operator = nn.Sequential(ops.Coils(maps), ops.FFT(shape, centered=True), ops.Mask(mask))
    penalty = ts.penalties.TV(MRI_WEIGHT, isotropic=False)
    problem = ts.Problem(operator.to(device), torch.tensor(y, device=device)[None], penalty)
    # Our differences do not wrap round.
    inside = np.ones((2, *shape), np.float32)
    inside[0, 0] = inside[1, :, 0] = 0
    G = sigpy.linop.Multiply(inside.shape, inside) * sigpy.linop.FiniteDifference(shape)
    A, prox = sigpy.mri.linop.Sense(maps, weights=mask), sigpy.prox.L1Reg(G.oshape, MRI_WEIGHT / 2)

    def theirs(sigma: float) -> Trace:
        steps = {"sigma": sigma, "tau": 1 / (8.1 * sigma), "max_iter": 300, "show_pbar": False}
        return _by_sigpy(
            partial(sigpy.app.LinearLeastSquares, A, y, proxg=prox, G=G, **steps),
            lambda x: problem.objective(torch.tensor(x, device=device)[None]),
        )

    ours = [traced(problem, None, count)[0] for count in (2, 150)][1]
    best = min(map(theirs, DUAL_STEPS), key=lambda t: t.time_to((1 + MRI_ACCURACY) * ours.least))
    return _row("TV of a brain scan, 8 coils", [(ours, best)])


def _row(job: str, runs: list[tuple[Trace, Trace]]) -> harness.Row:
    """The median times to within ``MRI_ACCURACY`` of the least objective that both reach."""
    times = np.median([race(*pair, MRI_ACCURACY) for pair in runs], 0)
    note = "least objectives {:.6g} and {:.6g}".format(*(trace.least for trace in runs[0]))
    return harness.Row(job, "SigPy", *times, 2, note)


def comparisons(device: torch.device, data: Path | None = None) -> Iterator[harness.Row]:
    for row in (denoising, pursuit, mri):
        yield row(device)
    for path in data.rglob("brain_8coil.npz") if data else ():
        yield brain(device, path)
