"""Time and memory of a gradient through a solver, against the number of its iterations."""

import warnings
from collections.abc import Iterable

import torch

import torchsparse as ts
from benchmarks import harness
from torchsparse import learned, penalties, solvers
from torchsparse.datasets.linear import sparse_vectors

_METHODS = {
    "`Unrolled`": lambda depth: learned.Unrolled(solvers.ISTA(step_size=0.08), depth),
    "`Unrolled`, `checkpoint=True`": lambda depth: learned.Unrolled(
        solvers.ISTA(step_size=0.08), depth, checkpoint=True
    ),
    "`Implicit`": lambda depth: learned.Implicit(
        solvers.ISTA(step_size=0.08, max_iter=depth, tol=0), max_iter=100
    ),
}
_DEPTHS = (16, 160)


def _measure(method: str, depth: int, device: torch.device) -> tuple[float, int]:
    warnings.simplefilter("ignore", ts.ConvergenceWarning)  # the depth is fixed on purpose

    def gradient(batch: int, depth: int) -> None:
        data = sparse_vectors(batch, dtype=torch.float32, device=device)
        weight = torch.tensor(0.3, device=device, requires_grad=True)
        x = _METHODS[method](depth).to(device)(data.problem(penalties.L1(weight))).x
        (x - data.x).square().sum().backward()

    peak = harness.peak_bytes if device.type == "cpu" else torch.accelerator.max_memory_allocated
    gradient(1, 2)
    before = peak()
    return harness.timed(lambda: gradient(256, depth), device)[0], peak() - before


def comparisons(device: torch.device) -> Iterable[harness.Row]:
    """There is no peer for this job."""
    return ()


def report(device: torch.device) -> str:
    """One gradient through ISTA on 256 lasso problems of 250×500, each cell in a new process."""
    rows = []
    for method in _METHODS:
        cells = [harness.in_fresh_process(_measure, method, depth, device) for depth in _DEPTHS]
        rows.append([method, *(f"{harness.seconds(t)}, {m / 2**20:,.0f} MB" for t, m in cells)])
    job = "gradient through ISTA, 256 problems of 250×500"
    return harness.table([job, *(f"{depth} iterations" for depth in _DEPTHS)], rows)


if __name__ == "__main__":
    print(report(harness.parser(__doc__).parse_args().device))
