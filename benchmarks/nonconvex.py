"""What the search of ``ts.solve`` recovers beside its local solver alone, and at what cost."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn

import torchsparse as ts
from benchmarks import harness
from torchsparse import operators, penalties
from torchsparse.solvers import Solver, automatic
from torchsparse.solvers.search.driver import Search

#: Problems, each with a function from its estimate to the errors of its items.
Cases = Iterator[tuple[ts.Problem, Callable[[Tensor], Tensor]]]

RECOVERED = 1e-4


def relative_mse(estimate: Tensor, x: Tensor, free_phase: bool = False) -> Tensor:
    if free_phase:
        estimate = estimate * torch.linalg.vecdot(estimate, x).sgn()[:, None]
    return (estimate - x).abs().square().sum(1) / x.abs().square().sum(1)


def sparse(count: int, size: int, k: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.randn(count, size, dtype=dtype) * (torch.rand(count, size).argsort(1) < k)


def sqg(count: int, seed: int, k: int, samples: int, noise: float = 1e-9**0.5) -> Cases:
    data = ts.datasets.sparse_sqg(
        count, k, samples=samples // 4, noise_variance=noise**2, seed=seed, dtype=torch.float32
    )
    penalty = penalties.LogSum(max(1e-4, 8 * noise**2), eps=0.1)
    yield data.problem(penalty), partial(relative_mse, x=data.x)


def gaussian(count: int, seed: int, k: int) -> Cases:
    model = operators.Matrix(torch.randn(count, 128, 512, dtype=torch.float64) / 128**0.5)
    x = 10**0.5 * sparse(count, 512, k)
    yield ts.Problem(model, model(x), penalties.LogSum(1e-4, eps=0.1)), partial(relative_mse, x=x)


def subsets(count: int, seed: int) -> Cases:
    """The error is the misfit's relative excess over that of the best subset, by enumeration."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(count, 60, 3)) @ random.normal(size=(count, 3, 14))
    A = A + 0.3 * random.normal(size=A.shape)
    y = (A @ random.normal(size=(count, 14, 1)))[..., 0] + random.normal(size=(count, 60))
    every = np.array([*itertools.combinations(range(14), 4)])
    gram = (A.swapaxes(1, 2) @ A)[:, every[..., None], every[:, None]]
    pull = (y[:, None] @ A)[:, 0, every]
    gains = (np.linalg.solve(gram, pull[..., None])[..., 0] * pull).sum(2)
    best = torch.tensor((y**2).sum(1) - gains.max(1))
    problem = ts.Problem(operators.Matrix(torch.tensor(A)), torch.tensor(y), penalties.Sparsity(4))
    yield problem, lambda x: problem.misfit(x) / best - 1


def matching(count: int, seed: int) -> Cases:
    for _ in range(count):
        model, x = operators.Matrix(torch.randn(128, 512).double()), sparse(1, 512, 10)
        y = model(x) + 0.01 * torch.randn(1, 128)
        yield ts.Problem(model, y, penalties.Sparsity(10)), partial(relative_mse, x=x)


def intensities(count: int, seed: int, dtype: torch.dtype) -> Cases:
    for _ in range(count):
        matrix, x = operators.Matrix(torch.randn(200, 256, dtype=dtype)), sparse(1, 256, 8, dtype)
        model = nn.Sequential(matrix, operators.SquaredModulus())
        problem = ts.Problem(model, model(x), penalties.Sparsity(8))
        yield problem, partial(relative_mse, x=x, free_phase=True)


JOBS: dict[str, Callable[[int, int], Cases]] = {
    "SQG, K = 40 from 128": partial(sqg, k=40, samples=128),
    "SQG, K = 50 from 128": partial(sqg, k=50, samples=128),
    "SQG, K = 20 from 64": partial(sqg, k=20, samples=64),
    "Gaussian matrix, 55 of 512 from 128": partial(gaussian, k=55),
    "best 4 of 14 predictors": subsets,
    "8 of 256 from 200 intensities, real": partial(intensities, dtype=torch.float64),
    "the same, complex": partial(intensities, dtype=torch.complex128),
    "SQG, K = 40 from 128, noise 0.05": partial(sqg, k=40, samples=128, noise=0.05),
    "easy: SQG, K = 20 from 128": partial(sqg, k=20, samples=128),
    "easy: Gaussian matrix, 25 of 512": partial(gaussian, k=25),
    "easy: `Sparsity(10)`, with noise": matching,
}


def measure(cases: Cases, device: torch.device) -> list[tuple[Tensor, float]]:
    """The errors and the CPU seconds of ``solve``, up to the start of its search and in all."""
    marks: list[tuple[Tensor, float]] = []

    def noting(problem: ts.Problem, solver: Solver, start: Tensor, first: ts.Result) -> Search:
        marks.append((first.x, time.process_time()))
        return Search(problem, solver, start, first)

    errors: tuple[list[Tensor], ...] = ([], [])
    seconds = [0.0, 0.0]
    for problem, error in cases:
        began = time.process_time()
        with mock.patch.object(automatic, "Search", noting):
            marks.append((ts.solve(problem.moved(device)).x, time.process_time()))
        for i, (x, ended) in enumerate(marks[-2:]):
            errors[i].append(error(x.cpu()))
            seconds[i] += ended - began
    return list(zip(map(torch.cat, errors), seconds, strict=True))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(JOBS)))
    args = parser.parse_args()
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    measure(sqg(1, 0, 3, 128), args.device)  # loads the compiled kernels
    header = ["job", "local solver", "`ts.solve`", "CPU time a draw", "over the local solver's"]
    print(harness.table(header, []))
    for name in ([*JOBS][row] for row in args.rows):
        torch.manual_seed(args.seed)
        local, search = measure(JOBS[name](args.draws, args.seed), args.device)
        cells = [
            f"MSE {e.mean():.1e}" if "noise 0" in name else f"{(e < RECOVERED).float().mean():.0%}"
            for e, _ in (local, search)
        ]
        cells += [harness.seconds(search[1] / args.draws), f"{search[1] / local[1]:.1f}×"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
