"""TV denoising, basis pursuit and wavelet MRI, beside scikit-image, SPGL1 and SigPy."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import nn

import torchsparse as ts
from benchmarks import harness
from torchsparse import operators as ops

TV_WEIGHT, TV_ACCURACY = 0.2, 1e-3
SIZE, SAMPLES, NONZEROS = 65_536, 8_192, 600
MRI_WEIGHT, MRI_ITERATIONS = 0.01, 100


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
    return harness.Row("basis pursuit, 600 of 65,536", "SPGL1", *times.values(), 1, note)


def mri(device: torch.device, repeats: int = 3) -> harness.Row:
    """One coil and a third of the lines, by as many FISTA iterations on each side.

    SigPy pads its wavelets, so the objectives differ a little. Its step is given free.
    """
    import sigpy.mri
    from skimage import data

    rng = np.random.default_rng(0)
    image = data.camera().reshape(256, 2, 256, 2).mean((1, 3)) / 255
    image = (image * np.exp(1j * np.linspace(0, 2, 256))).astype(np.complex64)
    lines = (rng.random(256) < 0.27) | (np.abs(np.arange(256) - 128) < 12)
    mask = np.repeat(lines[:, None], 256, 1).astype(np.float32)
    noise = 0.01 * (rng.normal(size=(256, 256)) + 1j * rng.normal(size=(256, 256)))
    y = (mask * (sigpy.fft(image) + noise)).astype(np.complex64)[None]
    wavelet = ops.Wavelet((256, 256), levels=5)
    operator = nn.Sequential(wavelet, ops.FFT(centered=True), ops.Mask(mask)).to(device)
    problem = ts.Problem(operator, torch.tensor(y, device=device), ts.penalties.L1(MRI_WEIGHT))
    solver = ts.solvers.FISTA(max_iter=MRI_ITERATIONS, tol=0)
    settings = {"weights": mask, "alpha": 1.0, "max_iter": MRI_ITERATIONS, "show_pbar": False}
    runs = {
        "ours": lambda: wavelet(solver.run(problem, None, certify=False).x)[0].cpu().numpy(),
        "theirs": lambda: sigpy.mri.app.L1WaveletRecon(
            y, np.ones_like(y), MRI_WEIGHT / 2, **settings
        ).run(),
    }
    errors = [np.linalg.norm(run() - image) / np.linalg.norm(image) for run in runs.values()]
    times = harness.interleaved(runs, device, repeats)
    note = f"{MRI_ITERATIONS} iterations each; image errors {errors[0]:.3f} and {errors[1]:.3f}"
    return harness.Row("wavelet MRI, 256², complex64", "SigPy", *times.values(), 1.5, note)


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    for row in (denoising, pursuit, mri):
        yield row(device)
