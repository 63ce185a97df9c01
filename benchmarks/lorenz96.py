"""The Lorenz-96 experiments of FourDVar: 400 variables, cycling, a long window, and jumps."""

import time
import warnings

import torch

from benchmarks import harness
from torchsparse import ConvergenceWarning
from torchsparse.assimilation import FourDVar
from torchsparse.dynamics import Lorenz96


def twin(seed: int, times: int, steps: int, noise: float, kicks: int = 0):
    """The step, a truth on the attractor, its noisy observations, and the kicks in it."""
    generator, step = torch.Generator().manual_seed(seed), Lorenz96(40, dt=0.05, steps=steps)

    def draw(*shape, kind=torch.randn):
        return kind(shape, generator=generator, dtype=torch.float64)

    jumps = torch.zeros((times - 1) * 40, dtype=torch.float64)
    places = torch.randperm(len(jumps), generator=generator)[:kicks]
    jumps[places] = (4 + 2 * draw(kicks, kind=torch.rand)) * draw(kicks).sign()
    jumps = jumps.view(1, times - 1, 40)
    states = [Lorenz96(40, dt=0.05, steps=400)(8 + draw(1, 40))]
    for jump in jumps.unbind(1):
        states.append(step(states[-1]) + jump)
    truth = torch.stack(states, 1)
    return step, truth, truth + noise * draw(*truth.shape), jumps


def mean_rms(errors: torch.Tensor) -> float:
    """The mean over time of the root mean square over the variables."""
    return errors.square().mean(2).sqrt().mean().item()


def cycling(seed: int, model_error: float = 0.0, times: int = 1000):
    step, truth, y, _ = twin(seed, times, 4, 1.0)
    analysis = FourDVar(step, noise=1.0, model_error=model_error).filter(y, lag=4)
    stated = mean_rms(analysis.std[:, 30:])
    return analysis, f"error {mean_rms((analysis.states - truth)[:, 30:]):.3f}, stated {stated:.3f}"


def long_window(seed: int):
    step, truth, y, _ = twin(seed, 200, 4, 1.0)
    y[..., 1::2] = torch.nan
    analysis = FourDVar(step, noise=1.0, model_error=0.01)(y)
    errors = (analysis.states - truth)[:, 10:]
    held = (errors.abs() <= 1.645 * analysis.std[:, 10:]).double().mean()
    return analysis, f"error {errors.square().mean().sqrt():.3f}, 90% intervals hold {held:.1%}"


def jumps(seed: int, kicks: int = 12):
    step, truth, y, true = twin(seed, 100, 1, 0.5, kicks)
    analysis = FourDVar(step, noise=0.5, jumps=True)(y)
    found, error = analysis.jumps != 0, (analysis.states - truth).square().mean().sqrt()
    right, false = int((found & (true != 0)).sum()), int((found & (true == 0)).sum())
    return analysis, f"error {error:.3f}, {right} of {kicks} found, {false} false"


def gaussian(seed: int):
    """The same kicks under the Gaussian model error that the truth shows to be best."""
    step, truth, y, _ = twin(seed, 100, 1, 0.5, 12)
    runs = [FourDVar(step, noise=0.5, model_error=q)(y) for q in (0.15, 0.2, 0.3, 0.4)]
    errors = [(run.states - truth).square().mean().sqrt().item() for run in runs]
    return runs[errors.index(min(errors))], f"error {min(errors):.3f}"


def wide(seed: int):
    """It uses the interface of release 0.2 alone, so that it can run on that too."""
    torch.manual_seed(seed)
    step, first = Lorenz96(400), 8 + torch.randn(1, 400, dtype=torch.float64)
    states = [Lorenz96(400, steps=400)(first)]
    for _ in range(29):
        states.append(step(states[-1]))
    truth = torch.stack(states, 1)
    y = truth + torch.randn_like(truth)
    y[..., 1::2] = torch.nan
    analysis = FourDVar(step, noise=1.0, model_error=0.1)(y)
    text = f"error {(analysis.states - truth).std():.3f}, objective {analysis.objective.item():.2f}"
    return analysis, f"{text}, peak {harness.peak_bytes() / 2**20:.0f} MB"


EXPERIMENTS = {
    "wide": (wide, 1),
    "cycling": (cycling, 3),
    "long": (long_window, 20),
    "jumps": (jumps, 10),
    "calm": (lambda seed: jumps(seed, 0), 10),
    "gaussian": (gaussian, 1),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--seeds", nargs="+", type=int, help="by default 0, 1, ... for each")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # the status is printed
    for name in args.only:
        run, draws = EXPERIMENTS[name]
        for seed in args.seeds or range(draws):
            start = time.process_time()
            analysis, text = run(seed)
            outcome = f"{analysis.status[0]}, misfit {analysis.misfit.item():.2f}"
            print(
                f"{name} {seed}: {text}; {outcome}; {time.process_time() - start:.1f} CPU s",
                flush=True,
            )


if __name__ == "__main__":
    main()
