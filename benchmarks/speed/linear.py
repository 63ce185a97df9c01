"""The lasso and OMP on one 256×1024 matrix, beside skglm, PyProximal and scikit-learn."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import torch

import torchsparse as ts
from benchmarks import harness

ROWS, COLUMNS, NONZEROS, BATCH = 256, 1024, 31, 256
ACCURACY = 1e-6
WEIGHT = 0.2  # about a twentieth of weight_max


def draw(batch: int, columns: int = COLUMNS) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian matrix with unit columns, and data of 3% Gaussian nonzeros with noise 0.01."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, columns))
    A /= np.linalg.norm(A, axis=0)
    x = np.zeros((batch, columns))
    for item in x:
        item[rng.choice(columns, NONZEROS, replace=False)] = rng.normal(size=NONZEROS)
    return np.asfortranarray(A), x @ A.T + 0.01 * rng.normal(size=(batch, ROWS))


def _objective(A: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return ((y - x @ A.T) ** 2).sum(1) + WEIGHT * np.abs(x).sum(1)


def _ours(A: torch.Tensor, y: torch.Tensor, penalty: ts.penalties.Penalty, solve: Callable):
    return solve(ts.Problem(ts.operators.Matrix(A), y, penalty)).x


def _skglm(A: np.ndarray, y: np.ndarray, tol: float) -> np.ndarray:
    """Its solver without the estimator around it, whose checks would take longer than the solve."""
    from skglm.datafits import Quadratic
    from skglm.penalties import L1
    from skglm.solvers import AndersonCD

    solver = AndersonCD(tol=tol, fit_intercept=False, p0=2 * NONZEROS)
    datafit, penalty = _compiled(Quadratic, ()), _compiled(L1, (WEIGHT / (2 * ROWS),))
    rows = []
    for data in y:
        datafit.initialize(A, data)
        rows.append(solver._solve(A, data, datafit, penalty)[0])
    return np.stack(rows)


@cache
def _compiled(kind: type, arguments: tuple):
    from skglm.utils.jit_compilation import compiled_clone

    return compiled_clone(kind(*arguments))


def _pyproximal(A: np.ndarray, y: np.ndarray, lipschitz: float, iterations: int) -> np.ndarray:
    """FISTA on all the problems at once, with the Lipschitz constant given free."""
    import pylops
    import pyproximal

    operator = pylops.MatrixMult(A, otherdims=(len(y),))
    x = pyproximal.optimization.primal.ProximalGradient(
        pyproximal.L2(Op=operator, b=y.T.ravel()),
        pyproximal.L1(sigma=WEIGHT / 2),
        np.zeros(operator.shape[1]),
        tau=1 / lipschitz,
        niter=iterations,
        acceleration="fista",
    )
    return x.reshape(-1, len(y)).T


def _lasso_rows(batch: int, device: torch.device) -> Iterator[harness.Row]:
    A, y = draw(batch)
    tensors = [torch.tensor(part, device=device) for part in (A, y)]
    compile_time, _ = harness.timed(partial(_skglm, A, y[:1], 1e-14), device)
    exact = _objective(A, y, _skglm(A, y, 1e-14))

    def excess(x) -> float:
        return float((_objective(A, y, torch.as_tensor(x).cpu().numpy()) / exact - 1).max())

    def loosest(run: Callable, settings: list) -> Callable:
        """The run at the cheapest setting that still reaches the accuracy."""
        return next(partial(run, s) for s in settings if excess(run(s)) <= ACCURACY)

    tolerances = [10 ** (-power / 2) for power in range(4, 20)]
    runs = {
        "ours": partial(_ours, *tensors, ts.penalties.L1(WEIGHT), ts.solve),
        "skglm": loosest(partial(_skglm, A, y), tolerances),
    }
    if batch > 1:
        fista = partial(_pyproximal, A, y, np.linalg.norm(A, 2) ** 2)
        runs["PyProximal"] = loosest(fista, list(range(120, 1000, 30)))
    reached = {name: max(excess(run()), 0) for name, run in runs.items()}
    times = harness.interleaved(runs, device, repeats=5 if batch > 1 else 101)
    job = f"{batch} lasso problems, 256×1024" if batch > 1 else "one lasso problem, 256×1024"
    for peer in list(runs)[1:]:
        note = f"objective within {reached['ours']:.0e} and {reached[peer]:.0e}"
        note += f"; skglm compiles for {compile_time:.0f} s" * (peer == "skglm" and batch > 1)
        yield harness.Row(job, peer, times["ours"], times[peer], 2 if batch > 1 else 1 / 3, note)


def _omp_row(device: torch.device) -> harness.Row:
    from sklearn.linear_model import orthogonal_mp_gram

    A, y = draw(BATCH)
    tensors = [torch.tensor(part, device=device) for part in (A, y)]

    def theirs() -> np.ndarray:
        gram, products = np.asfortranarray(A.T @ A), A.T @ y.T
        # It reorders a Gram matrix that it may overwrite, so it must copy for each problem.
        return orthogonal_mp_gram(gram, products, n_nonzero_coefs=NONZEROS).T

    ours = partial(_ours, *tensors, ts.penalties.Sparsity(NONZEROS), ts.solvers.OMP())
    same = ((ours().cpu().numpy() != 0) == (theirs() != 0)).all(1).sum()
    times = harness.interleaved({"ours": ours, "theirs": theirs}, device)
    note = f"{same} of {BATCH} supports equal"
    return harness.Row(
        f"{BATCH} OMP problems, 256×1024", "orthogonal_mp_gram", *times.values(), 3, note
    )


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        yield from _lasso_rows(BATCH, device)
        yield from _lasso_rows(1, device)
        yield _omp_row(device)


def _cost(name: str, batch: int, columns: int, device: torch.device) -> list[str]:
    tensors = [torch.tensor(part, device=device) for part in draw(batch, columns)]
    penalty = ts.penalties.Sparsity(NONZEROS) if name == "OMP" else ts.penalties.L1(WEIGHT)
    solver = getattr(ts.solvers, name)()
    _ours(tensors[0], tensors[1][:2], penalty, solver)
    before = harness.peak_bytes()
    time, _ = harness.timed(partial(_ours, *tensors, penalty, solver), device)
    return [harness.seconds(time), f"{(harness.peak_bytes() - before) / 2**20:.0f} MB"]


def report(device: torch.device) -> str:
    sizes = [(BATCH, COLUMNS), (10 * BATCH, COLUMNS), (BATCH, 10 * COLUMNS)]
    rows = [
        [name, *(", ".join(harness.in_fresh_process(_cost, name, *s, device)) for s in sizes)]
        for name in ("ActiveSet", "FISTA", "OMP")
    ]
    header = ["solver: time, added memory", *(f"{b} problems, 256×{n}" for b, n in sizes)]
    return harness.table(header, rows)
