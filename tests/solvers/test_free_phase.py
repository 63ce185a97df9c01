"""Weights and posterior draws for data that leave a sign or a phase free."""

import pytest
import torch
from torch import nn

import torchsparse as ts
from torchsparse import operators, penalties, solvers


def intensities(rows, columns, dtype):
    torch.manual_seed(0)
    matrix = operators.Matrix(torch.randn(rows, columns, dtype=dtype))
    return nn.Sequential(matrix, operators.SquaredModulus())


@pytest.mark.parametrize("given", [True, False], ids=["given start", "no start"])
def test_the_searches_for_a_weight_take_their_scale_from_the_start(given):
    model, x = intensities(80, 30, torch.float64), torch.zeros(1, 30, dtype=torch.float64)
    x[0, [2, 11, 25]] = torch.tensor([1.0, -1.5, 0.8], dtype=torch.float64)
    y = model(x) + 0.3 * torch.randn(1, 80, dtype=torch.float64)
    problem = ts.Problem(model, y, penalties.L1(1.0))
    x0, budget = x + 0.05 * torch.randn_like(x) if given else None, 1.3 * 80 * 0.3**2

    counts = solvers.weight_path(problem, count=4, x0=x0).x[0].count_nonzero(1)
    assert counts[0] <= 3 == counts[1] < counts[-1]
    chosen = solvers.discrepancy(problem, misfit=budget, x0=x0)
    assert problem.misfit(chosen.result.x).item() == pytest.approx(budget, rel=0.01)
    assert torch.equal(chosen.result.x.abs() > 0.02, x != 0)
    best = solvers.held_out(problem, folds=3, count=5, x0=x0)
    assert best.weight > 0
    assert (best.result.x.abs() - x.abs()).abs().max() < 0.05


def test_weight_max_at_a_start_is_near_the_weight_that_removes_the_minimum():
    problem = ts.Problem(torch.square, torch.ones(1, 1), penalties.L1(1.0), shape=1)
    assert solvers.weight_max(problem) == 0
    steepest = 8 / 27**0.5  # of (x² - 1)² between zero and one
    assert solvers.weight_max(problem, torch.ones(1, 1)).item() == pytest.approx(steepest, rel=0.03)


@pytest.mark.parametrize(
    ("dtype", "linear_solver"),
    [
        (torch.complex128, None),
        (torch.complex64, None),
        (torch.complex128, solvers.ConjugateGradient(200, tol=1e-6)),
    ],
)
def test_posterior_draws_leave_the_global_phase_out(dtype, linear_solver):
    model, x = intensities(96, 12, dtype), torch.randn(1, 12, dtype=dtype)
    problem = ts.Problem(
        model, model(x) + 0.1 * torch.randn(1, 96, dtype=dtype.to_real()), noise=0.1
    )
    result = ts.solve(problem, x)
    posterior = ts.posterior(problem, result, linear_solver=linear_solver)
    # The truth: the scatter of the moduli over fits to fresh noise.
    repeated = problem.replace(y=model(x) + 0.1 * torch.randn(200, 96, dtype=dtype.to_real()))
    scatter = ts.solve(repeated, x.expand(200, -1)).x.abs().std(0)
    draws = posterior.sample(100)
    torch.testing.assert_close(draws.abs().std(0)[0], scatter, rtol=0.3, atol=0)
    assert (draws - result.x).abs().max() < 0.03
    assert ts.posterior(problem, result).std.isinf().all()
