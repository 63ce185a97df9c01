"""Sparse inversion through SQG at the papers' size and at 512², and host synchronisations."""

import warnings
from itertools import pairwise

import torch

import torchsparse as ts
from benchmarks import harness
from tests.synchronisation import count_synchronisations

LARGE = {"shape": (512, 512), "dt": 0.02, "steps": 2, "k": 1000, "samples": 8192}
LARGE_SOLVER = {"max_iter": 14}


def _relative_errors(x: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    return (x - truth).norm(dim=1) / truth.norm(dim=1)


def standard(trials: int, dtype: torch.dtype, device: torch.device) -> list[str]:
    """The standard experiment at K = 20, as one batch."""
    data = ts.datasets.sparse_sqg(trials, 20, dtype=dtype, device=device)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        time, result = harness.timed(lambda: ts.solve(data.problem()), device)
    recovered = int((_relative_errors(result.x, data.x) < 1e-2).sum())
    job = f"16², 512 atoms, {trials} trials, {str(dtype).removeprefix('torch.')}"
    return [job, harness.seconds(time), _peak(), f"{recovered} of {trials} recovered"]


def large(device: torch.device) -> list[str]:
    """Four levels at 512² from zero, where the relative error is 1."""
    data = ts.datasets.sparse_sqg(1, **LARGE, dtype=torch.float32, device=device)
    solver = ts.solvers.GaussNewton(**LARGE_SOLVER)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        time, result = harness.timed(lambda: solver(data.problem()), device)
    first, *_, last = data.model.states(data.x)
    outcome = (
        f"relative error from 1 to {_relative_errors(result.x, data.x).item():.1e}; "
        f"the flow changes the field by {(last - first).norm() / first.norm():.0%}"
    )
    return [f"512², {data.x.numel():,} atoms, float32", harness.seconds(time), _peak(), outcome]


def _peak() -> str:
    return f"{harness.peak_bytes() / 2**30:.2f} GB"


def _synchronisations(name: str, device: torch.device) -> int:
    """The most in any iteration."""
    greedy = name in ("IHT", "MatchingPursuit", "OMP", "CoSaMP")
    data = ts.datasets.sparse_sqg(2, 5, steps=1, device=device)
    problem = data.problem(ts.penalties.Sparsity(5) if greedy else None)
    if name == "ActiveSet":
        operator = ts.operators.Matrix(data.model.linearize(data.x).matrix()[0])
        problem = ts.Problem(operator, data.y, ts.penalties.L1(1e-3))
    counts = []
    solver = getattr(ts.solvers, name)(max_iter=4, callback=lambda *_: counts.append(seen.count))
    with count_synchronisations() as seen, warnings.catch_warnings(action="ignore"):
        solver(problem)
    return max(after - before for before, after in pairwise(counts))


def report(device: torch.device) -> str:
    sizes = [(50, torch.float64), (50, torch.float32), (5, torch.float32)]
    rows = [harness.in_fresh_process(standard, *size, device) for size in sizes]
    rows.append(harness.in_fresh_process(large, device))
    names = ["ISTA", "FISTA", "ReweightedL1", "GaussNewton", "ActiveSet"]
    names += ["IHT", "MatchingPursuit", "OMP", "CoSaMP"]
    counts = ["synchronisations in an iteration", *(_synchronisations(n, device) for n in names)]
    times = harness.table(["inversion", "time", "peak of the process", "outcome"], rows)
    return f"{times}\n\n{harness.table(['solver', *names], [counts])}"
