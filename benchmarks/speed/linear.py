"""The lasso and OMP, beside skglm, celer, scikit-learn and PyProximal.

Our times include building the operator and the problem, with their checks. The peers are called
below their estimators, without checks, at the loosest tolerance that reaches ``ACCURACY``.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np
import scipy.sparse
import torch

import torchsparse as ts
from benchmarks import harness

ROWS, COLUMNS, NONZEROS, BATCH = 256, 1024, 31, 256
ACCURACY = 1e-6
WEIGHT = 0.2  # about a twentieth of weight_max
TOLERANCES = [10 ** (-power / 2) for power in range(4, 24)]
PATH_WEIGHTS, PATH_DECADES, FOLDS = 100, 2, 5


def draw(
    batch: int,
    columns: int = COLUMNS,
    rows: int = ROWS,
    correlation: float = 0,
    noise: float = 0.01,
) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian matrix with unit columns, and noisy data of a few Gaussian nonzeros.

    Columns ``i`` and ``j`` have the correlation ``correlation ** |i - j|``.
    """
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns))
    for j in range(1, columns if correlation else 0):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    A /= np.linalg.norm(A, axis=0)
    x = np.zeros((batch, columns))
    for item in x:
        item[rng.choice(columns, NONZEROS, replace=False)] = rng.normal(size=NONZEROS)
    return np.asfortranarray(A), x @ A.T + noise * rng.normal(size=(batch, rows))


def _excess(A, y: np.ndarray, weights, best: np.ndarray, x) -> float:
    """The most by which a row of ``x`` exceeds the objective of that of ``best``, relatively."""
    found, least = (
        ((y - z @ A.T) ** 2).sum(1) + weights * np.abs(z).sum(1)
        for z in (torch.as_tensor(x).cpu().numpy(), best)
    )
    return max(float((found / least - 1).max()), 0)


def _loosest(run: Callable, settings: Sequence, excess: Callable):
    """The cheapest setting at which the run reaches the accuracy."""
    return next((s for s in settings if excess(run(s)) <= ACCURACY), settings[-1])


def _problem(A, y: torch.Tensor, weight: float) -> ts.Problem:
    return ts.Problem(ts.operators.Matrix(A), y, ts.penalties.L1(weight))


def _ours(A, y: torch.Tensor, penalty: ts.penalties.Penalty, solve: Callable):
    return solve(ts.Problem(ts.operators.Matrix(A), y, penalty)).x


# Each peer gives the solutions at several weights, one to a row, from warm starts.
def _skglm(A: np.ndarray, y: np.ndarray, weights: Sequence[float], tol: float) -> np.ndarray:
    from skglm.datafits import Quadratic
    from skglm.penalties import L1
    from skglm.solvers import AndersonCD

    solver = AndersonCD(tol=tol, fit_intercept=False, p0=2 * NONZEROS)
    datafit, penalty = _compiled(Quadratic, ()), _compiled(L1, (1.0,))
    datafit.initialize(A, y)
    x, prediction, rows = np.zeros(A.shape[1]), np.zeros(len(A)), []
    for weight in weights:
        penalty.alpha = weight / (2 * len(A))
        x = solver._solve(A, y, datafit, penalty, x, prediction)[0]
        rows.append(x.copy())
    return np.stack(rows)


def _celer(A: np.ndarray, y: np.ndarray, weights: Sequence[float], tol: float) -> np.ndarray:
    from celer import celer_path

    alphas = np.asarray(weights) / (2 * len(A))
    return celer_path(A, y, "lasso", alphas=alphas, tol=tol, p0=2 * NONZEROS)[1].T


def _sklearn(A, y: np.ndarray, weights: Sequence[float], tol: float) -> np.ndarray:
    from sklearn.linear_model import lasso_path

    options = {"precompute": False, "check_input": False, "copy_X": False, "max_iter": 10**5}
    return lasso_path(A, y, alphas=np.asarray(weights) / (2 * len(y)), tol=tol, **options)[1].T


PEERS = {"skglm": _skglm, "celer": _celer, "scikit-learn": _sklearn}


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


def _against_fastest(
    job: str, runs: dict, target: float, note: str, device: torch.device, repeats: int
) -> harness.Row:
    times = harness.interleaved(runs, device, repeats)
    ours = times.pop("ours")
    peer = min(times, key=times.get)
    others = "".join(f"; {name} {harness.seconds(t)}" for name, t in times.items() if name != peer)
    return harness.Row(job, peer, ours, times[peer], target, note + others)


def _single_row(job: str, A, y: np.ndarray, weight: float, peers: dict, target: float, device):
    # All sides read the same memory, or the peers would find it in the cache and we would not.
    matrix = A if scipy.sparse.issparse(A) else torch.as_tensor(A, device=device)
    ours = partial(_ours, matrix, torch.tensor(y, device=device))
    runs = {"ours": lambda: ours(ts.penalties.L1(weight), ts.solve)}
    excess = partial(_excess, A, y, weight, _sklearn(A, y[0], [weight], 1e-12))
    for name, peer in peers.items():
        run = partial(peer, A, y[0], [weight])
        runs[name] = partial(run, _loosest(run, TOLERANCES, excess))
    note = f"objective within {excess(runs['ours']()):.0e}"
    return _against_fastest(job, runs, target, note, device, 41 if len(y[0]) <= ROWS else 5)


def _single_rows(device: torch.device) -> Iterator[harness.Row]:
    kinds = {"256×1024": {}, "4096×512": {"rows": 4096, "columns": 512}}
    for name, options in (kinds | {"256×1024, correlation 0.9": {"correlation": 0.9}}).items():
        yield _single_row(f"one lasso, {name}", *draw(1, **options), WEIGHT, PEERS, 2, device)
    if device.type == "cpu":
        rng = np.random.default_rng(0)
        options = {"density": 1e-3, "format": "csc", "data_sampler": rng.standard_normal}
        A = scipy.sparse.random_array((20_000, 100_000), rng=rng, **options)
        y = A[:, :1000] @ rng.normal(size=1000) + 0.1 * rng.normal(size=20_000)
        job, weight = "one lasso, 20,000×100,000 at 0.1% density", 0.04 * abs(y @ A).max()
        yield _single_row(job, A, y[None], weight, {"scikit-learn": _sklearn}, 1, device)


def _validated(peer: Callable, A: np.ndarray, y: np.ndarray, weights: np.ndarray, tol: float):
    """Cross-validation with a peer's path, and its solution at the best weight."""
    part, scores = np.random.default_rng(0).permutation(len(y)) % FOLDS, 0
    for fold in range(FOLDS):
        kept = part != fold
        path = peer(np.asfortranarray(A[kept]), y[kept], weights * (1 - 1 / FOLDS), tol)
        scores += ((path @ A[~kept].T - y[~kept]) ** 2).sum(1)
    return peer(A, y, weights[[scores.argmin()]], tol)


def _path_rows(device: torch.device) -> Iterator[harness.Row]:
    A, y = draw(1, noise=0.05)  # with this noise the best weight lies inside the grid
    problem = partial(_problem, *(torch.tensor(part, device=device) for part in (A, y)), 1.0)
    grid = {"count": PATH_WEIGHTS, "decades": PATH_DECADES}
    paths = {"ours": lambda: ts.solvers.weight_path(problem(), **grid).x[0]}
    validations = {"ours": lambda: ts.solvers.held_out(problem(), folds=FOLDS, **grid)}
    weights = 2 * abs(y @ A).max() * np.logspace(0, -PATH_DECADES, PATH_WEIGHTS)
    excess = partial(_excess, A, y, weights, _celer(A, y[0], weights, 1e-12))
    for name, peer in PEERS.items():
        tol = _loosest(partial(peer, A, y[0], weights), TOLERANCES, excess)
        paths[name] = partial(peer, A, y[0], weights, tol)
        validations[name] = partial(_validated, peer, A, y[0], weights, tol)
    note = f"objectives within {excess(paths['ours']()):.0e}"
    yield _against_fastest("a lasso path of 100 weights, 256×1024", paths, 2, note, device, 3)
    note = "at the tolerances of the path"
    yield _against_fastest("five-fold held_out on that path", validations, 2, note, device, 1)


def _batch_rows(device: torch.device) -> Iterator[harness.Row]:
    A, y = draw(BATCH)
    tensors = [torch.tensor(part, device=device) for part in (A, y)]

    def skglm(tol: float) -> np.ndarray:
        return np.concatenate([_skglm(A, data, [WEIGHT], tol) for data in y])

    excess = partial(_excess, A, y, WEIGHT, skglm(1e-12))
    fista = partial(_pyproximal, A, y, np.linalg.norm(A, 2) ** 2)
    runs = {
        "ours": partial(_ours, *tensors, ts.penalties.L1(WEIGHT), ts.solve),
        "skglm": partial(skglm, _loosest(skglm, TOLERANCES[2:], excess)),
        "PyProximal": partial(fista, _loosest(fista, range(150, 1000, 30), excess)),
    }
    note = f"objective within {excess(runs['ours']()):.0e}"
    times = harness.interleaved(runs, device, repeats=3)
    for peer, target in (("skglm", 8), ("PyProximal", 2)):
        job = f"{BATCH} lasso problems, 256×1024"
        yield harness.Row(job, peer, times["ours"], times[peer], target, note)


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
        yield from _single_rows(device)
        yield from _path_rows(device)
        yield from _batch_rows(device)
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
        for name in ("CoordinateDescent",) * (device.type == "cpu") + ("ActiveSet", "FISTA", "OMP")
    ]
    header = ["solver: time, added memory", *(f"{b} problems, 256×{n}" for b, n in sizes)]
    return harness.table(header, rows)
