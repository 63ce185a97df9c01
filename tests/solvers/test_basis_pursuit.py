"""Basis pursuit against linear and cone programming."""

import cvxpy as cp
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import operators as ops
from torchsparse.solvers import basis_pursuit

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


def test_a_batch_of_noise_levels_matches_cone_programming():
    A, y = torch.randn(10, 25, dtype=F64), torch.randn(3, 10, dtype=F64)
    levels = [0.0, 0.5, 1e3]
    result = basis_pursuit(ts.Problem(ops.Matrix(A), y), levels)
    for item, epsilon in enumerate(levels):
        x = cp.Variable(25)
        constraint = cp.norm(A.numpy() @ x - y[item].numpy()) <= epsilon**0.5
        least = cp.Problem(cp.Minimize(cp.norm1(x)), [constraint]).solve(cp.CLARABEL)
        assert result.objective[item].item() == pytest.approx(least, rel=2e-6, abs=1e-7)
        assert result.lower_bound[item] <= least + 1e-7
        assert (A @ result.x[item] - y[item]).square().sum() <= epsilon + 1e-14


@pytest.mark.parametrize(("dtype", "scale"), [(F64, 1e-8), (torch.complex64, 1e5)])
def test_exact_recovery_without_a_matrix(dtype, scale):
    operator = nn.Sequential(ops.DCT(4096), ops.Subsample(torch.randperm(4096)[:300]))
    x = torch.zeros(1, 4096, dtype=dtype)
    x[0, torch.randperm(4096)[:12]] = torch.randn(12, dtype=dtype)
    result = basis_pursuit(ts.Problem(operator, operator(scale * x)))
    assert_close(result.x / scale, x, atol=1e-6 if dtype == F64 else 1e-4, rtol=0)


def test_bounds_weights_and_missing_data():
    operator, y = ops.Matrix([[1.0, 2.0, -4.0], [1.0, 1.0, 1.0]]), torch.tensor([[4.0, torch.nan]])
    problem = ts.Problem(operator, y.double(), ts.penalties.L1([1.0, 3.0, 1.0]), bounds=(0, 3))
    assert_close(basis_pursuit(problem).x.float(), torch.tensor([[3.0, 0.5, 0.0]]))


def test_data_outside_the_range_are_infeasible():
    problem = ts.Problem(ops.Matrix([[1.0], [1.0]]), torch.tensor([[1.0, 3.0]], dtype=F64))
    with pytest.warns(ts.ConvergenceWarning, match="no point meets"):
        assert basis_pursuit(problem, 1.0).x.item() == pytest.approx(2)


def test_a_nonlinear_model_is_refused():
    with pytest.raises(ValueError, match="discrepancy"):
        basis_pursuit(ts.Problem(torch.sin, torch.ones(1, 2), shape=2))
