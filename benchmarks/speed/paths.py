"""The exact paths beside HiGHS and scikit-learn, and how they scale."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from benchmarks import harness
from torchsparse import homotopy

SIZES = ((256, 1024, 20), (512, 4096, 40))


def problem(n: int, m: int, nonzeros: int, batch: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian matrix and exact data."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, m)) / n**0.5
    return A, rng.normal(size=(batch, nonzeros)) @ A[:, :nonzeros].T


def tuned_highs(A: np.ndarray, b: np.ndarray, rho: float) -> float:
    """The fastest setting found: ranged rows, dual simplex, and neither presolve nor scaling."""
    import highspy

    n, size = len(A), 2 * A.shape[1]
    solver = highspy.Highs()
    options = {"output_flag": False, "presolve": "off", "simplex_scale_strategy": 0}
    for name, value in (options | {"solver": "simplex"}).items():
        solver.setOptionValue(name, value)
    counts = (size, n, size * n, highspy.MatrixFormat.kColwise, highspy.ObjSense.kMinimize, 0.0)
    limits = (np.ones(size), np.zeros(size), np.full(size, np.inf), b - rho, b + rho)
    columns = (n * np.arange(size + 1), np.tile(np.arange(n), size), np.vstack([A.T, -A.T]).ravel())
    solver.passModel(*counts, *limits, *columns, np.zeros(size, dtype=np.int32))
    solver.run()
    return solver.getObjectiveValue()


def _linf_rows(size: tuple[int, int, int], device: torch.device) -> Iterator[harness.Row]:
    A, b = problem(*size)
    rho = 0.1 * np.abs(b).max()
    tensors = [torch.tensor(part, device=device) for part in (A, b)]
    peers = {"HiGHS, tuned": tuned_highs}
    objectives = {}

    def ours() -> None:
        objectives["ours"] = homotopy.linf_l1_path(*tensors, rho)[0](rho).abs().sum().item()

    def theirs(name: str) -> None:
        objectives[name] = peers[name](A, b[0], rho)

    ours()
    for peer in peers.values():
        peer(A[:8, :16], b[0, :8], rho)
    runs = {"ours": ours} | {name: partial(theirs, name) for name in peers}
    times = harness.interleaved(runs, device, repeats=7 if size == SIZES[0] else 1)
    for name in peers:
        note = f"objectives differ by {abs(objectives[name] / objectives['ours'] - 1):.0e}"
        job = f"ℓ∞-ℓ1 path to ρ = 0.1 max b, {size[0]}×{size[1]}"
        yield harness.Row(job, f"{name}, that one ρ", times["ours"], times[name], 6, note)


def _lasso_row(size: tuple[int, int, int], device: torch.device) -> harness.Row:
    from sklearn.linear_model import lars_path

    A, b = problem(*size)
    b += 0.02 * np.random.default_rng(1).normal(size=b.shape)
    weight = 0.02 * np.abs(b @ A).max()
    tensors = [torch.tensor(part, device=device) for part in (A, b)]
    runs = {
        "ours": lambda: homotopy.lasso_path(*tensors, weight)[0].x[-1].numpy(force=True),
        "theirs": lambda: lars_path(A, b[0], method="lasso", alpha_min=weight / 2 / len(A))[2][
            :, -1
        ],
    }
    note = f"solutions differ by {np.abs(runs['ours']() - runs['theirs']()).max():.0e}"
    times = harness.interleaved(runs, device)
    job = f"lasso path to 1% of the largest weight, {size[0]}×{size[1]}"
    return harness.Row(job, "scikit-learn `lars_path`", times["ours"], times["theirs"], 2, note)


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    """Our whole path against a linear program for its last point, and against ``lars_path``."""
    for size in SIZES:
        yield from _linf_rows(size, device)
    for size in SIZES:
        yield _lasso_row(size, device)


def _path_cost(size: tuple[int, int, int, int], device: torch.device) -> list[str]:
    A, b = (torch.from_numpy(part).to(device) for part in problem(*size))
    homotopy.linf_l1_path(A[:8, :16], b[:, :8])
    before = harness.peak_bytes()
    time, paths = harness.timed(lambda: homotopy.linf_l1_path(A, b, 0.1 * b.abs().amax(1)), device)
    steps = sum(path.steps for path in paths)
    memory = f"{(harness.peak_bytes() - before) / 2**20:.0f} MB"
    return [f"{steps:,}", harness.seconds(time), harness.seconds(time / steps), memory]


def report(device: torch.device) -> str:
    """Time and added peak memory at the usual size and at ten times it."""
    sizes = {
        "usual": (256, 1024, 20, 1),
        "10× the columns": (256, 10240, 20, 1),
        "10× the rows": (2560, 1024, 20, 1),
        "10× the batch": (256, 1024, 20, 10),
    }
    paths = [
        [f"{name}, {size[0]}×{size[1]}", *harness.in_fresh_process(_path_cost, size, device)]
        for name, size in sizes.items()
    ]
    return harness.table(["ℓ∞-ℓ1 path", "pivots", "time", "per pivot", "added memory"], paths)


if __name__ == "__main__":
    chosen = harness.parser(__doc__).parse_args().device
    print(harness.speed_table(comparisons(chosen)), report(chosen), sep="\n\n")
