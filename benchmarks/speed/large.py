"""Large nonlinear problems beside SciPy's and torch's L-BFGS, and SQG recovery against the grid.

`python -m benchmarks.speed.large 512 1024` recovers the state on those grids alone.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import torchsparse as ts
from benchmarks import harness
from benchmarks import large_problems as problems
from benchmarks.speed.racing import Trace, race, traced

SEEDS, EQUAL = range(4), 1e-4
SIDE, LEVELS = 64, 40


def by_scipy(problem: ts.Problem, x0: None = None) -> Trace:
    """L-BFGS-B on a plain loop over the wave's steps."""
    trace, y = Trace(), problem.y

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        sources = torch.tensor(flat).to(y).view(1, *problem.shape).requires_grad_()
        state, heard = problems.release(sources), []
        for _ in problem.operator.steps[1:]:
            state = problems.four_steps(state)
            heard.append(problems.ring(state))
        value = (torch.cat(heard, 1) - y).square().sum() + problems.WAVE_WEIGHT * sources.sum()
        value.backward()
        trace.note(value.item)
        return value.item(), sources.grad.cpu().double().numpy().ravel()

    start = np.zeros(np.prod(problem.shape))
    minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(start)
    )
    return trace


def by_torch(problem: ts.Problem, x0: Tensor, iterations: int = 300) -> Trace:
    """``torch.optim.LBFGS`` on the deviance, and on TV smoothed over 0.003."""
    trace, y, pairs = Trace(), problem.y, torch.view_as_real(x0).clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [pairs], max_iter=iterations, history_size=10, line_search_fn="strong_wolfe"
    )
    constant = torch.xlogy(y, y) - y

    def closure() -> Tensor:
        optimizer.zero_grad()
        mean = problem.operator(image := torch.view_as_complex(pairs)) + 1e-6
        value = 2 * (mean + constant - y * mean.log()).sum()
        if problem.penalty is not None:
            down = pairs.diff(dim=1, append=pairs[:, -1:])
            across = pairs.diff(dim=2, append=pairs[:, :, -1:])
            lengths = ((down**2 + across**2).sum(-1) + 1e-5).sqrt()
            value = value + problem.penalty.weight.item() * lengths.sum()
        value.backward()
        trace.note(partial(problem.objective, image))
        return value.detach()

    optimizer.step(closure)
    return trace


def _row(job: str, peer: str, draw: Callable, theirs: Callable, target: float) -> harness.Row:
    """Mean times to an equal objective. The note compares the whole runs."""
    traced(*draw(seed=0), max_iter=2)  # loads the code
    times, converged, lower = [], 0, 0
    for seed in SEEDS:
        problem, x0 = draw(seed=seed)
        (own, result, whole), other = traced(problem, x0), theirs(problem, x0)
        times.append([*race(own, other, EQUAL), whole, other.points[-1][0]])
        converged += bool(result.converged)
        lower += result.objective.item() <= (1 + EQUAL) * other.least
    *equal, whole, peers = np.mean(times, 0)
    note = (
        f"{converged} of {len(SEEDS)} converged, {lower} as low as the peer or lower; "
        f"whole runs take {harness.seconds(whole)} and {harness.seconds(peers)}"
    )
    return harness.Row(job, peer, *equal, target, note)


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    def waves(seed: int):
        return problems.wave_sources(SIDE, LEVELS, seed, device), None

    yield _row("wave sources, 64², 160 steps", "SciPy's L-BFGS-B", waves, by_scipy, 1)
    jobs = {
        "ptychography, 48²": partial(problems.ptychography, 48),
        "ptychography with TV, 48²": partial(problems.ptychography, 48, 5.0),
        "coded diffraction with TV, 64²": partial(problems.coded_diffraction, 64, 3.0),
    }
    for job, draw in jobs.items():
        yield _row(job, "`torch.optim.LBFGS`", partial(draw, device=device), by_torch, 0.5)


def recovery(side: int, dtype: torch.dtype, device: torch.device) -> list[object]:
    """One solve from zero, in units of the fastest of a few gradients of the same model."""
    data = problems.sqg(side, dtype=dtype, device=device)

    def gradient() -> None:
        (data.model(data.x.clone().requires_grad_()) - 2 * data.y).square().sum().backward()

    unit = min(harness.timed(gradient, device)[0] for _ in range(5 if side < 512 else 2))
    seconds, result = harness.timed(partial(ts.solve, data.problem()), device)
    error = (result.x - data.x).square().sum() / data.x.square().sum()
    on_gpu = device.type == "cuda"
    peak = torch.cuda.max_memory_allocated(device) if on_gpu else harness.peak_bytes()
    return [
        *(f"{side}²", str(dtype).removeprefix("torch."), result.status[0].value, f"{error:.0e}"),
        *(result.iterations.item(), harness.seconds(seconds), f"{seconds / unit:.0f}"),
        f"{peak / 1e9:.1f} GB",
    ]


def report(device: torch.device, sides=(128, 256), dtypes=(torch.float32, torch.float64)) -> str:
    """Sparse SQG recovery, each grid in a process of its own."""
    cases = [(side, dtype, device) for side in sides for dtype in dtypes]
    header = ["grid", "precision", "status", "relative MSE", "iterations", "time", "in gradients"]
    return harness.table([*header, "peak"], [harness.in_fresh_process(recovery, *c) for c in cases])


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("sides", type=int, nargs="*", help="the grids of the SQG recovery")
    parser.add_argument("--dtype", nargs="+", default=["float32", "float64"])
    args = parser.parse_args()
    if not args.sides:
        print(harness.speed_table(comparisons(args.device)), end="\n\n", flush=True)
    dtypes = [getattr(torch, name) for name in args.dtype]
    print(report(args.device, args.sides or (128, 256), dtypes))
