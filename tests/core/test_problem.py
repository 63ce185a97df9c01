import dataclasses
import subprocess
import sys

import pytest
import torch
from torch import nn

import torchsparse as ts
from torchsparse import operators as ops
from torchsparse import penalties

Y = torch.ones(2, 3)
IDENTITY = nn.Identity()


def test_the_objective_has_no_half_and_skips_nan():
    y, weights = torch.tensor([[1.0, torch.nan, 3.0]]), torch.tensor([1.0, 1.0, 0.5])
    problem = ts.Problem(IDENTITY, y, penalties.L1(2), weights=weights)
    assert problem.objective(torch.tensor([[0.0, 1.0, 1.0]])).tolist() == [1 + 2 + 4]


@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        (ops.Matrix(torch.ones(3, 5)), (5,)),
        (nn.Sequential(ops.Saturation(1), nn.Linear(7, 3)), (7,)),
        (nn.Sequential(ops.FIR([1]), ops.Saturation(1)), (3,)),
        (nn.Sequential(ops.FIR([1]), ops.Subsample([0, 1, 2])), None),
        (torch.sin, None),
    ],
)
def test_the_shape_is_inferred_only_where_it_is_known(operator, shape):
    assert ts.Problem(operator, Y).shape == shape


def test_a_real_unknown_behind_complex_data():
    A, x = torch.randn(8, 5, dtype=torch.complex128), torch.randn(1, 5, dtype=torch.float64)
    problem = ts.Problem(ops.Matrix(A), ops.Matrix(A)(x), dtype=torch.float64)
    torch.testing.assert_close(ts.solve(problem).x, x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Problem(IDENTITY, Y[0]), r"y\[None\]"),
        (lambda: ts.Problem(IDENTITY, Y / 0), "y contains Inf"),
        (lambda: ts.Problem(IDENTITY, Y.tolist()), "torch.as_tensor"),
        (lambda: ts.Problem(IDENTITY, Y.long()), "float32, float64 or complex"),
        (lambda: ts.Problem(IDENTITY, Y[:0]), "y is empty"),
        (lambda: ts.Problem(Y, Y), "operators.Matrix"),
        (lambda: ts.Problem(IDENTITY, Y, 0.1), "penalties.L1"),
        (lambda: ts.Problem(IDENTITY, Y, bounds=(1, 0)), "low <= high"),
        (lambda: ts.Problem(IDENTITY, Y, weights=-Y), "nonnegative"),
        (lambda: ts.Problem(IDENTITY, Y, weights=torch.ones(2)), "does not broadcast"),
        (lambda: ts.solve(ts.Problem(torch.sin, Y)), "shape="),
        (lambda: ts.solve(ts.Problem(ops.Matrix(torch.ones(4, 5)), Y)), "must match"),
        (lambda: ts.solve(ts.Problem(IDENTITY, Y), Y[0]), r"x0\[None\]"),
        (lambda: ts.solve(ts.Problem(IDENTITY, Y), Y[:1]), "x0 has 1 items"),
        (lambda: ts.solve(ts.Problem(IDENTITY, Y), Y.double()), "same precision"),
        (lambda: ts.solve(ts.Problem(IDENTITY, Y, penalties.L1([1, 2]))), "weight has shape"),
        (lambda: ts.solve(ts.Problem(torch.detach, Y, shape=3)), "no gradient"),
        (lambda: ts.solve(ts.Problem(IDENTITY, Y, loss=nn.MSELoss())), "reduction='none'"),
        (lambda: ts.solve(IDENTITY), "torchsparse.Problem"),
        (lambda: ts.solvers.OMP()(ts.Problem(IDENTITY, Y, penalties.L1(1))), "Sparsity"),
        (lambda: ts.solvers.IHT()(ts.Problem(IDENTITY, Y, penalties.L1(1))), "L0"),
        (lambda: ts.solvers.GaussNewton()(ts.Problem(IDENTITY, Y, penalties.L0(1))), "use IHT"),
        (lambda: ts.solvers.FISTA(tol=-1), "tol must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_jacobians_too_large_for_memory_are_refused():
    problem = ts.Problem(torch.sin, torch.ones(1, 10**6), shape=10**6)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*explicit=False"):
        ts.solvers.GaussNewton(explicit=True)(problem)


def test_results_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        ts.solve(ts.Problem(IDENTITY, Y)).x = Y


def test_a_solve_imports_nothing_heavy_and_changes_no_setting():
    script = """
import sys, torchsparse as ts
assert "torch" not in sys.modules
import torch
def settings():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before = settings()
ts.solve(ts.datasets.sparse_sqg(1, 2, shape=(8, 8), samples=8, steps=1).problem())
ts.optim.FISTA, ts.homotopy.linf_l1, ts.spikes.estimate, ts.certified.Chain
assert settings() == before
assert not {"cvxpy", "pytorch_lightning", "xarray", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
