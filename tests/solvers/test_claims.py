"""Bounds, precision and error bars: what a solve promises beside its answer."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from benchmarks import own_problems
from torchsparse import penalties, solvers
from torchsparse.operators import Matrix

F64 = torch.float64


def quietly(solver, *arguments):
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return solver(*arguments)


@pytest.mark.parametrize("iterations", [1, 3, 20])
def test_no_answer_is_worse_than_its_start(iterations):
    t = torch.linspace(0, 1, 20, dtype=F64)
    y = torch.sin(9 * t)[None]
    problem = ts.Problem(torch.sin, y, penalties.TV(0.05), bounds=(-20, 20))
    start = ts.solve(problem, 9 * t[None]).x
    result = quietly(solvers.PrimalDual(max_iter=iterations), problem, start)
    assert result.objective <= problem.objective(start)
    assert_close(result.objective, problem.objective(result.x))


@pytest.mark.parametrize(
    ("solver", "penalty"),
    [
        (solvers.PrimalDual(max_iter=10), penalties.TV(1e-3)),
        (solvers.GaussNewton(max_iter=10, explicit=False), None),
        (solvers.GaussNewton(max_iter=10), None),
        (solvers.FISTA(max_iter=20), penalties.L1(1e-3)),
        (solvers.LBFGS(max_iter=20), None),
    ],
)
def test_a_model_is_never_called_outside_the_bounds(solver, penalty):
    seen = []

    class Slowness(torch.autograd.Function):
        @staticmethod
        def forward(ctx, speed):
            seen.extend([speed.min().item(), speed.max().item()])
            ctx.save_for_backward(speed)
            return 1000 / speed

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, grad):
            return -1000 * grad / ctx.saved_tensors[0] ** 2

    def times(speed):
        slowness = Slowness.apply(speed)
        return torch.cat([slowness.sum(1), slowness.sum(2)], 1)

    truth = torch.full((1, 8, 8), 1500.0)
    truth[:, 3:6, 3:6] = 2600
    y = times(truth) + 0.01 * torch.randn(1, 16)
    problem = ts.Problem(times, y, penalty, noise=0.01, bounds=(1500, 2600))
    result = quietly(solver, problem, torch.full_like(truth, 2000.0))
    assert result.objective < result.history[:, 0] / 10
    assert 1500 <= min(seen) <= max(seen) <= 2600


def test_bounded_lbfgs_needs_no_more_gradients_than_scipys():
    ours, theirs, *_ = own_problems.evaluations(own_problems.tomography(size=20, sensors=12))
    assert ours <= 1.5 * theirs


def test_trend_filtering_at_a_level_of_290_is_right_or_says_not():
    t = torch.linspace(0, 1, 200)
    y = (290 + (t - 0.4).abs() + 0.02 * torch.randn(200))[None]
    term = ts.Term(Matrix(torch.eye(200).diff(2, 0)), penalty=penalties.L1(30.0))
    result = quietly(ts.solve, ts.Problem(nn.Identity(), y, terms=[term]))
    wide = ts.Problem(nn.Identity(), y.double(), terms=[term])
    z = cp.Variable(200)
    cost = cp.sum_squares(z - (y[0].double().numpy() - 290)) + 30 * cp.norm1(cp.diff(z, 2))
    least = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
    assert (
        wide.objective(result.x.double()) > 1.1 * least
    )  # float32 cannot hold straight lines here
    assert result.status == (ts.Status.STALLED,)
    assert 0 < result.lower_bound <= least


@pytest.mark.parametrize("offset", [1e3, 3e4, 1e5])
@pytest.mark.parametrize("solver", [solvers.LBFGS(), solvers.GaussNewton()])
def test_a_large_offset_in_single_precision_hides_no_false_claim(solver, offset):
    t = torch.linspace(0, 3, 60)

    def curve(p):
        return p[:, :1] + p[:, 1:2] * torch.exp(-p[:, 2:] * t)

    y = curve(torch.tensor([[offset, 20, 1.3]])) + 0.1 * torch.randn(1, 60)
    start = torch.tensor([[offset, 5, 0.5]])
    result = quietly(solver, ts.Problem(curve, y, bounds=(0, None)), start)
    wide = ts.Problem(curve, y.double())
    excess = wide.objective(result.x.double()) / ts.solve(wide, start.double()).objective - 1
    assert excess < 1e-3 or not result.converged
    assert result.converged or offset > 1e3


def test_a_single_precision_function_in_a_term():
    D, y = torch.eye(50).diff(dim=0), 1000 + (torch.arange(50) > 25) + 0.1 * torch.randn(1, 50)
    term = ts.Term(lambda v: v @ D.T, penalty=penalties.L1(0.1))
    found = ts.solve(ts.Problem(nn.Identity(), y, terms=[term])).x
    expected = ts.solve(ts.Problem(nn.Identity(), y.double(), penalties.TV(0.1))).x
    assert_close(found.double(), expected, atol=0.01, rtol=0)


def test_columns_in_mixed_units_under_tv_reach_the_minimum():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 40)) * 10 ** rng.uniform(-3, 3, 40)
    y = A @ np.repeat(rng.normal(size=4), 10) + 0.01 * rng.normal(size=20)
    z = cp.Variable(40)
    least = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - y) + 0.01 * cp.tv(z))).solve("CLARABEL")
    result = ts.solve(
        ts.Problem(Matrix(torch.tensor(A)), torch.tensor(y)[None], penalties.TV(0.01))
    )
    assert result.objective.item() == pytest.approx(least, rel=1e-4)
    assert result.lower_bound.item() <= least * (1 + 1e-8)


def test_unseen_pixels_of_a_large_image_have_an_infinite_error():
    seen = torch.ones(70, 70, dtype=F64)
    seen[:4] = 0
    x = torch.randn(1, 70, 70, dtype=F64)
    problem = ts.Problem(lambda v: (v * seen).roll(1, 2), (x * seen).roll(1, 2), noise=0.1)
    std = ts.posterior(problem, x, samples=32).std[0]
    assert std[:4].isinf().all()
    assert std[4:].square().mean().sqrt() == pytest.approx(0.1, rel=0.02)


def test_a_real_start_does_not_undo_a_complex_dtype():
    A = torch.randn(96, 12, dtype=torch.complex128)
    model = nn.Sequential(Matrix(A), ts.operators.SquaredModulus())
    y = model(torch.exp(1j * torch.randn(1, 12, dtype=F64)))
    result = ts.solve(ts.Problem(model, y, dtype=torch.complex128), torch.ones(1, 12, dtype=F64))
    assert result.x.is_complex()
    assert result.objective < 1e-9


def test_a_solve_suspends_reduced_products_on_the_cpu():
    seen, before = set(), torch.get_float32_matmul_precision()

    def model(x):
        seen.add(torch.backends.mkldnn.matmul.fp32_precision)
        return x.tanh()

    torch.set_float32_matmul_precision("medium")
    try:
        ts.solve(ts.Problem(model, torch.full((1, 3), 0.5), shape=3))
        assert torch.backends.mkldnn.matmul.fp32_precision == "bf16"
    finally:
        torch.set_float32_matmul_precision(before)
    assert seen <= {"ieee", "none"}
