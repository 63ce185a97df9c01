"""The compiled solver, against exact paths, SciPy and scikit-learn."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from sklearn.linear_model import lars_path
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import operators as ops
from torchsparse import penalties, solvers
from torchsparse.solvers.convex.coordinate import descent, design

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64
solve = solvers.CoordinateDescent()


def lasso(A, y, weight):
    def one(b):
        return lars_path(A.numpy(), b.numpy(), method="lasso", alpha_min=weight / (2 * len(A)))[2]

    return torch.tensor(np.array([one(b)[:, -1] for b in y]))


@pytest.mark.parametrize("batch", [1, 3, 14])
@pytest.mark.parametrize("by_rows", [True, False])
@pytest.mark.parametrize("shape", [(50, 500), (150, 90)])
def test_it_matches_lars_in_any_layout_and_batch(shape, by_rows, batch):
    A, y = torch.randn(shape, dtype=F64), torch.randn(batch, shape[0], dtype=F64)
    problem = ts.Problem(ops.Matrix(A if by_rows else A.T.contiguous().T), y, penalties.L1(6.0))
    result = solve(problem)
    assert_close(result.x, lasso(A, y, 6.0))
    assert_close(result.objective, problem.objective(result.x))
    assert_close(result.history[:, [0, -1]].T, torch.stack([y.square().sum(1), result.objective]))
    assert result.history.shape[1] == result.iterations.max() + 1
    assert (result.dual @ A).abs().max() <= 6 + 1e-12
    assert_close(result.lower_bound, -(result.dual * (y + result.dual / 4)).sum(1))


def test_items_with_their_own_matrix_weight_and_gaps_are_solved_alone():
    A, y = torch.randn(3, 20, 8, dtype=F64), torch.randn(3, 20, dtype=F64)
    y[0, :5] = y[2] = torch.nan
    weight = torch.tensor([[1.0], [2.0], [3.0]])
    result = solve(ts.Problem(ops.Matrix(A), y, penalties.L1(weight), weights=4.0))
    assert_close(result.x[0], lasso(A[0, 5:], y[:1, 5:], 0.25)[0])
    assert_close(result.x[1], lasso(A[1], y[1:2], 0.5)[0])
    assert not result.x[2].any()
    assert_close(result.dual[0, 5:], 8 * (A[0] @ result.x[0] - y[0])[5:])


def test_bounds_and_ridge_match_scipy():
    A, y = torch.randn(30, 80, dtype=F64), torch.randn(2, 30, dtype=F64)
    low, high = torch.linspace(-0.1, 0.02, 80, dtype=F64), 0.03
    result = solve(ts.Problem(ops.Matrix(A), y, penalties.L2(4.0), bounds=(low, high)))
    rows, data = np.vstack([A, 2 * np.eye(80)]), np.r_[y[1], np.zeros(80)]
    expected = scipy.optimize.lsq_linear(rows, data, (low.numpy(), high), "bvls").x
    assert_close(result.x[1].numpy(), expected)


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
def test_least_squares_beyond_the_normal_equations(condition):
    U, _, Vt = torch.linalg.svd(torch.randn(40, 10, dtype=F64), full_matrices=False)
    A, y = U * condition ** -torch.linspace(0, 1, 10, dtype=F64) @ Vt, torch.randn(1, 40).double()
    least = (y - y @ U @ U.T).square().sum(1)
    result = ts.solve(ts.Problem(ops.Matrix(A), y))
    assert_close(result.objective, least, rtol=1e-4, atol=0)
    assert_close(result.lower_bound, least, rtol=1e-4, atol=0)


def test_of_many_exact_fits_it_gives_the_shortest():
    A, y = torch.randn(8, 20, dtype=F64), torch.randn(2, 8, dtype=F64)
    A /= A.norm(dim=0)
    assert_close(ts.solve(ts.Problem(ops.Matrix(A), y)).x, y @ A.pinverse().T)


@pytest.mark.parametrize("bounds", [None, (0, 0.5)])
def test_a_sparse_matrix_gives_what_its_dense_form_gives(bounds):
    rng = np.random.default_rng(0)
    A = scipy.sparse.csc_array(rng.normal(size=(300, 1000)) * (rng.random((300, 1000)) < 0.02))
    A = scipy.sparse.hstack([A, np.ones((300, 1))])
    y, penalty = torch.randn(2, 300, dtype=F64) + 0.3, penalties.L1([3.0] * 1000 + [0.0])
    y[0, :9] = torch.nan
    found, expected = (
        solve(ts.Problem(ops.Matrix(B), y, penalty, bounds=bounds)) for B in (A, A.toarray())
    )
    assert_close(found.objective, expected.objective)
    assert found.gap.max() < 1e-5


def test_more_violators_than_a_sweep_takes_and_empty_columns(monkeypatch):
    monkeypatch.setattr(descent, "_LEAST_SPARSE_ENTERING", 16)
    A = torch.randn(300, 1000, dtype=F64) * (torch.rand(300, 1000) < 0.02)
    A[:, [0, 500, -1]] = 0
    matrix, y = scipy.sparse.csc_array(A.numpy()), torch.randn(2, 300, dtype=F64)
    result = solve(ts.Problem(ops.Matrix(matrix), y, penalties.L1(6.0)))
    assert_close(result.x, lasso(A, y, 6.0), atol=1e-5, rtol=0)
    np.testing.assert_allclose(design.column_energy(matrix), A.square().sum(0))
    assert not design.column_energy(scipy.sparse.csc_array((3, 2))).any()


def test_more_nonzeros_than_a_gram_matrix_holds(monkeypatch):
    for module in (descent, design):
        monkeypatch.setattr(module, "MOST_COLUMNS", 20)
    A, y = torch.randn(150, 100, dtype=F64), torch.randn(2, 150, dtype=F64)
    result = solve(ts.Problem(ops.Matrix(A), y, penalties.L1(5.0)))
    assert_close(result.x, lasso(A, y, 5.0), atol=1e-6, rtol=0)


def test_a_tiny_weight_on_a_chain_of_operators_recovers_the_signal():
    model = torch.nn.Sequential(ops.DCT(256), ops.Subsample(torch.randperm(256)[:60]))
    x = torch.zeros(1, 256, dtype=F64)
    x[0, torch.randperm(256)[:5]] = 1.0
    assert_close(ts.solve(ts.Problem(model, model(x), penalties.L1(1e-10))).x, x)


@pytest.mark.parametrize("batch", [1, 2])
def test_it_keeps_the_conventions(batch):
    A, y = torch.nn.Parameter(torch.randn(40, 300)), torch.randn(batch, 40).requires_grad_()
    problem, seen = ts.Problem(ops.Matrix(A), y, penalties.L1(1.0)), []
    x0 = torch.zeros(batch, 300)
    with torch.inference_mode(), torch.device("meta"):
        result = solve(problem, x0)
    assert result.x.dtype == result.objective.dtype == result.gap.dtype == torch.float32
    assert not any([result.x.is_inference(), result.x.requires_grad, x0.any()])
    assert_close(result.objective, problem.objective(result.x).detach())
    short = solvers.CoordinateDescent(max_iter=1, callback=lambda *a: seen.append(a))
    with pytest.warns(ts.ConvergenceWarning, match="raise max_iter"):
        stopped = short(problem)
    assert [count for count, *_ in seen] == [1]
    assert torch.equal(seen[0][1], stopped.x)
    with pytest.warns(ts.ConvergenceWarning, match="weight_max"):
        solve(problem.replace(penalty=penalties.L1(1e3)))
    with pytest.raises(ValueError, match="they must match"):
        solve(problem.replace(y=y[:, 1:]))


def test_a_long_path_matches_lars_with_an_intercept():
    A, y = torch.randn(40, 200, dtype=F64), torch.randn(2, 40, dtype=F64) + 5
    operator = ops.Matrix(torch.cat([A, torch.ones(40, 1)], 1))
    problem = ts.Problem(operator, y, penalties.L1([1.0] * 200 + [0.0]))
    path = solvers.weight_path(problem, count=25, decades=2)
    A, y = A - A.mean(0), y - y.mean(1, keepdim=True)
    assert_close(path.weights[:, 0], 2 * (y @ A).abs().amax(1))
    for k in (1, 12, 24):
        assert_close(path.x[1:, k, :-1], lasso(A, y[1:], path.weights[1, k].item()))
        assert_close(path.misfits[:, k], problem.misfit(path.x[:, k]))


def test_help_and_jobs_without_a_kernel_do_not_import_numba():
    script = """
import contextlib, runpy, sys
sys.argv = ["torchsparse", "--help"]
with contextlib.suppress(SystemExit):
    runpy.run_module("torchsparse", run_name="__main__")
import torch, torchsparse as ts
y, matrix = torch.tensor([[0.5, 0.1]]), ts.operators.Matrix(torch.eye(2))
ts.solve(ts.Problem(torch.sin, y, shape=2))
ts.solve(ts.Problem(matrix, y, ts.penalties.Sparsity(1)))
for solver in ts.solvers.FISTA(), ts.solvers.ActiveSet():
    solver(ts.Problem(matrix, y, ts.penalties.L1(0.1)))
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)
