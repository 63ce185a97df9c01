"""Point sources in an SQG flow, located by FourDVar from noisy images with gaps."""

import time
import warnings

import torch

from benchmarks import harness
from torchsparse import ConvergenceWarning
from torchsparse.assimilation import FourDVar
from torchsparse.covariances import Matern
from torchsparse.dynamics import SQG

TIMES, SOURCES, NOISE, HIDDEN = 10, 5, 0.05, 0.2


def twin(size: int, seed: int):
    """A field of unit variance that moves about two pixels between images, and its sources."""
    generator = torch.Generator().manual_seed(seed)
    flow = SQG((size, size), dt=2.5 / size, steps=4)
    sources = torch.zeros((TIMES - 1) * size**2)
    places = torch.randperm(len(sources), generator=generator)[:SOURCES]
    sources[places] = 1 + torch.rand(SOURCES, generator=generator)
    sources = sources.view(1, TIMES - 1, size, size)
    field = Matern((size, size), size / 12, smoothness=2.5, periodic=True).sample(1, seed).float()
    states = [(field - field.mean()) / field.std()]
    for source in sources.unbind(1):
        states.append(flow(states[-1]) + source)
    truth = torch.stack(states, 1)
    y = truth + NOISE * torch.randn(truth.shape, generator=generator)
    y[torch.rand(y.shape, generator=generator) < HIDDEN] = torch.nan
    return flow, truth, y, sources


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # the status is printed
    flow, truth, y, sources = twin(args.size, args.seed)
    # The Gaussian model error is given the true variance of the sources.
    methods = {"jumps": {"jumps": True}, "Gaussian": {"model_error": sources.std().item()}}
    for name, options in methods.items():
        start, cpu = time.perf_counter(), time.process_time()
        analysis = FourDVar(flow, noise=NOISE, **options)(y.to(args.device))
        spent = f"{time.perf_counter() - start:.0f} s ({time.process_time() - cpu:.0f} of CPU)"
        found, errors = analysis.jumps.cpu() != 0, analysis.states.cpu() - truth
        at_sources = errors[:, 1:][sources != 0].square().mean().sqrt()
        print(
            f"{name}: {int((found & (sources != 0)).sum())} of {SOURCES} located, "
            f"{int((found & (sources == 0)).sum())} false; "
            f"error {errors.square().mean().sqrt():.4f}, "
            f"at the sources {at_sources:.3f}; {analysis.status[0]}, misfit "
            f"{analysis.misfit.item():.2f}; {spent}, {harness.peak_bytes() / 2**30:.1f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
