"""Recovery of k-sparse signals through a saturation, beside skscope."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import torchsparse as ts
from benchmarks import harness

PROBLEMS, ROWS, COLUMNS, K, CHI = 50, 128, 512, 12, 0.3


def draw() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, the signals, and their exact saturated measurements."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, COLUMNS)) / ROWS**0.5
    x = np.zeros((PROBLEMS, COLUMNS))
    for item in x:
        item[rng.choice(COLUMNS, K, replace=False)] = rng.normal(size=K)
    return A, x, x @ A.T / (CHI + np.abs(x @ A.T))


def _ours(A: torch.Tensor, y: torch.Tensor) -> np.ndarray:
    operator = torch.nn.Sequential(ts.operators.Matrix(A), ts.operators.Saturation(CHI))
    return ts.solve(ts.Problem(operator, y, ts.penalties.Sparsity(K))).x.cpu().numpy()


def _skscope(name: str, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With a hand-written NumPy gradient, which spares it JAX's dispatch and compilation."""
    import skscope

    def misfit(x: np.ndarray, data: np.ndarray) -> float:
        u = A @ x
        return float(((u / (CHI + np.abs(u)) - data) ** 2).sum())

    def gradient(x: np.ndarray, data: np.ndarray) -> np.ndarray:
        u = A @ x
        size = CHI + np.abs(u)
        return (2 * CHI * (u / size - data) / size**2) @ A

    solver = getattr(skscope, name)
    return np.stack([solver(COLUMNS, K).solve(misfit, d, gradient=gradient) for d in y])


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    A, x, y = draw()

    def recovered(found: np.ndarray) -> int:
        return int((((found - x) ** 2).sum(1) < 1e-4 * (x**2).sum(1)).sum())

    ours = partial(_ours, *(torch.tensor(part, device=device) for part in (A, y)))
    count, trials = recovered(ours()), {}
    for name in ("ScopeSolver", "HTPSolver", "GraspSolver", "OMPSolver"):
        time, found = harness.timed(partial(_skscope, name, A, y), device)
        trials[name] = (-recovered(found), time)
    best = min(trials, key=trials.get)  # the most recovered, and then the fastest
    times = harness.interleaved({"ours": ours, "theirs": partial(_skscope, best, A, y)}, device)
    note = f"{count} and {-trials[best][0]} of {PROBLEMS} recovered"
    job = f"{PROBLEMS} saturated problems, {ROWS}×{COLUMNS}, k = {K}"
    yield harness.Row(job, f"skscope {best}", *times.values(), 10, note)
