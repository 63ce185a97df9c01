"""The error of ``Implicit``'s gradients under total variation, against central differences."""

import warnings

import torch
from torch import Tensor, nn

import torchsparse as ts
from benchmarks import harness
from torchsparse.datasets import undersampled_images
from torchsparse.learned import Implicit

IMAGES, SIZE, NOISE = 2, 24, 0.05
# A longer difference changes the flat regions, and a shorter one sees the error of the solves.
LENGTH, REFERENCE_GAP = 1e-3, 1e-9


def errors(operator: nn.Module, weight: float, device: torch.device) -> list[str]:
    """The largest relative error over the images, of the squared error's slope in the weight."""
    x = undersampled_images(IMAGES, SIZE, device=device).x
    noise = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    y = operator(x) + NOISE * noise.to(device)

    def loss(solver: nn.Module, weight: Tensor | float, dtype: torch.dtype) -> Tensor:
        problem = ts.Problem(operator, y.to(dtype), ts.penalties.TV(weight), shape=x.shape[1:])
        return (solver(problem).x - x).square().sum((1, 2))

    exact = ts.solvers.PrimalDual(tol=REFERENCE_GAP, max_iter=2000)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        above, below = (loss(exact, weight * (1 + s), x.dtype) for s in (LENGTH, -LENGTH))
    expected, cells = (above - below) / (2 * LENGTH * weight), []
    for solver in (None, ts.solvers.PrimalDual()):
        for dtype in (torch.float64, torch.float32):
            weights = x.new_full((IMAGES, 1, 1), weight, dtype=dtype, requires_grad=True)
            loss(Implicit(solver), weights, dtype).sum().backward()
            cells.append(f"{(weights.grad.flatten() / expected - 1).abs().max():.2%}")
    return cells


def main() -> None:
    device = harness.parser(__doc__).parse_args().device
    blur = ts.operators.Blur(torch.ones(3, 3) / 9)
    jobs = {"denoising": (nn.Identity(), 0.1), "deblurring": (blur, 0.02)}
    header = [f"gap {gap}, float{bits}" for gap in ("1e-6", "1e-4") for bits in (64, 32)]
    print(harness.table(["", *header], ([k, *errors(*job, device)] for k, job in jobs.items())))


if __name__ == "__main__":
    main()
