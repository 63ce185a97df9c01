"""Time and memory of a gradient through a solver, against the number of its iterations."""

import itertools
import warnings
from collections.abc import Iterable

import torch

import torchsparse as ts
from benchmarks import harness
from torchsparse import learned, penalties, solvers
from torchsparse.datasets.linear import sparse_vectors
from torchsparse.datasets.sqg import sparse_sqg

_METHODS = {
    "`Unrolled`": lambda solver, depth: learned.Unrolled(solver, depth),
    "`Unrolled`, checkpointed": lambda solver, depth: learned.Unrolled(
        solver, depth, checkpoint=True
    ),
    "`Implicit`": lambda solver, depth: learned.Implicit(solver, max_iter=16),
}
# The generator, the batch size and the usual depth.
_JOBS = {"lasso 250×500": (sparse_vectors, 256, 16), "SQG 16²": (sparse_sqg, 8, 2)}


def _measure(job: str, method: str, depth: int, device: torch.device) -> tuple[float, int]:
    warnings.simplefilter("ignore", ts.ConvergenceWarning)  # the work is fixed on purpose
    generate, batch, _ = _JOBS[job]

    def gradient(batch: int, depth: int) -> None:
        data = generate(batch, dtype=torch.float32, device=device)
        weight = torch.tensor(0.3, device=device, requires_grad=True)
        solver = solvers.ISTA(step_size=0.05, max_iter=depth, tol=0)
        x = _METHODS[method](solver, depth).to(device)(data.problem(penalties.L1(weight))).x
        (x - data.x).square().sum().backward()

    peak = harness.peak_bytes if device.type == "cpu" else torch.accelerator.max_memory_allocated
    with torch.no_grad():
        generate(batch, dtype=torch.float32, device=device)
    before = peak()
    gradient(1, 1)
    return harness.timed(lambda: gradient(batch, depth), device)[0], peak() - before


def comparisons(device: torch.device) -> Iterable[harness.Row]:
    """There is no peer for this job."""
    return ()


def report(device: torch.device) -> str:
    """One gradient through ISTA and the memory that it adds, each cell in a new process."""
    rows = []
    for (job, (_, batch, depth)), method in itertools.product(_JOBS.items(), _METHODS):
        depths = depth, 10 * depth
        cells = [harness.in_fresh_process(_measure, job, method, n, device) for n in depths]
        shown = [f"{harness.seconds(time)}, {size / 2**20:,.0f} MB" for time, size in cells]
        rows.append([f"{batch} × {job}, depth {depth}", method, *shown])
    return harness.table(["gradient through ISTA", "by", "at that depth", "at ten times"], rows)


if __name__ == "__main__":
    print(report(harness.parser(__doc__).parse_args().device))
