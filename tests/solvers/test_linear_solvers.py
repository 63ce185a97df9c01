"""Linear solvers and the posterior, against dense algebra in NumPy."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import covariances, penalties, solvers
from torchsparse import operators as ops
from torchsparse.core.numerics.tridiagonal import BlockCholesky

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


def positive(n):
    root = torch.randn(n, n, dtype=F64)
    return root @ root.T / n + 0.2 * torch.eye(n, dtype=F64)


class Gaussian:
    """Correlated noise with gaps, a correlated background and a smoothness term."""

    def __init__(self, smooth=True):
        A, R, B = torch.randn(9, 14, dtype=F64), positive(9), positive(14)
        y, mean = torch.randn(2, 9, dtype=F64), torch.randn(2, 14, dtype=F64)
        y[0, 2] = y[1, 5:7] = torch.nan
        D = torch.eye(14, dtype=F64).diff(dim=0) * smooth
        terms = [ts.Term(nn.Identity(), mean, covariance=covariances.Dense(B))]
        terms += [ts.Term(ops.Matrix(D), covariance=0.5)] * smooth
        self.problem = ts.Problem(ops.Matrix(A), y, covariance=covariances.Dense(R), terms=terms)
        means, spreads = [], []
        for data, prior in zip(y, mean, strict=True):
            seen = data.isfinite()
            pulled = A[seen].T @ R[seen][:, seen].inverse()
            spreads.append((pulled @ A[seen] + B.inverse() + 2 * D.T @ D).inverse())
            means.append(spreads[-1] @ (pulled @ data[seen] + B.inverse() @ prior))
        self.mean, self.covariance = torch.stack(means), torch.stack(spreads)
        self.std = self.covariance.diagonal(dim1=1, dim2=2).sqrt()


LINEAR_SOLVERS = {
    "direct": solvers.Direct(),
    "unknown": solvers.ConjugateGradient(30, tol=1e-6),
    "own preconditioner": solvers.ConjugateGradient(30, preconditioner=lambda v: v, tol=1e-6),
    "data": solvers.ConjugateGradient(40, space="data", tol=1e-6),
    "one block": solvers.BlockTridiagonal(14),
    "bordered": solvers.BlockTridiagonal(4, border=6),
}


@pytest.mark.parametrize(
    "solver",
    [
        *(solvers.GaussNewton(linear_solver=s) for s in LINEAR_SOLVERS.values()),
        solvers.GaussNewton(linear_solver=solvers.ConjugateGradient(10, space="data")),
        solvers.LBFGS(),
        solvers.FISTA(),
        ts.solve,
        solvers.optimal_interpolation,
    ],
)
def test_a_gaussian_problem_gives_its_posterior_mean(solver):
    case = Gaussian()
    result = solver(case.problem)
    assert_close(result.x, case.mean, atol=1e-5, rtol=0)
    assert_close(result.objective, case.problem.objective(case.mean))


@pytest.mark.parametrize("name", LINEAR_SOLVERS)
def test_posterior_matches_the_dense_covariance(name):
    case, exact = Gaussian(), name in ("direct", "one block", "bordered")
    found = ts.posterior(case.problem, case.mean, linear_solver=LINEAR_SOLVERS[name], samples=24)
    if exact:
        assert_close(found.std, case.std, rtol=1e-9, atol=0)
    else:
        assert (found.std / case.std).log().square().mean().sqrt() < 0.21  # 0.14 is expected
    count = 4000 if exact else 16
    errors = (found.sample(count) - case.mean).permute(1, 2, 0)
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(case.covariance), errors, upper=False
    )
    assert white.square().mean() == pytest.approx(1, abs=4 * (2 / white.numel()) ** 0.5)
    assert (white @ white.mT / count - torch.eye(14)).abs().max() < 6 / count**0.5
    assert torch.equal(found.sample(2, seed=3), found.sample(2, seed=3))


def test_posterior_is_conditional_on_support_and_bounds():
    A = torch.randn(40, 10, dtype=F64)
    x = torch.tensor([[3.0, 0, 0, 1, 0, 0, 0, 9, 0, 0]], dtype=F64)
    problem = ts.Problem(ops.Matrix(A), x @ A.T, penalties.L1(50.0), covariance=0.01, bounds=(0, 5))
    result = ts.solve(problem)
    free = (result.x[0] > 0) & (result.x[0] < 5)
    found = ts.posterior(problem, result)
    assert result.x[0, 7] == 5
    assert not found.std[0, ~free].any()
    assert_close(found.std[0, free], 0.1 * (A[:, free].T @ A[:, free]).inverse().diag().sqrt())
    assert torch.equal(found.sample(3)[:, 0, ~free], result.x[:, ~free].expand(3, -1))


def test_posterior_of_a_ridge_and_of_complex_data():
    A = torch.randn(5, 8, dtype=torch.complex128)
    problem = ts.Problem(ops.Matrix(A), A[:, 0][None], penalties.L2(2.0), covariance=0.25)
    expected = (4 * A.mH @ A + 2 * torch.eye(8)).inverse().diag().real.sqrt()
    assert_close(ts.posterior(problem, ts.solve(problem)).std[0], expected)


def test_posterior_is_infinite_where_nothing_is_known():
    A = torch.tensor([[1.0, 0, 0, 0], [0, 1, 1, 0]], dtype=F64)
    problem = ts.Problem(ops.Matrix(A), torch.ones(1, 2, dtype=F64), covariance=4.0)
    std = ts.posterior(problem, ts.solve(problem)).std
    assert_close(std, torch.tensor([[2, np.inf, np.inf, np.inf]], dtype=F64))


def test_a_large_posterior_is_matrix_free_and_calibrated():
    shape = (65, 65)
    prior = covariances.Matern(shape, 6.0, 1.0, periodic=True)
    truth = prior.sample(1, seed=1)
    y = (truth + 0.3 * torch.randn_like(truth)).where(torch.rand(shape) < 0.03, torch.nan)
    terms = [ts.Term(nn.Identity(), covariance=prior)]
    problem = ts.Problem(nn.Identity(), y, covariance=0.09, terms=terms)
    result = ts.solve(problem)
    assert_close(result.x, solvers.optimal_interpolation(problem).x, atol=1e-4, rtol=0)
    scores = (result.x - truth) / ts.posterior(problem, result, samples=16).std
    assert scores.square().mean().sqrt() == pytest.approx(1.07, abs=0.15)  # Student's t, 16 draws


def test_a_short_matrix_free_solve_says_so():
    case = Gaussian()
    with pytest.warns(ts.ConvergenceWarning, match="iteration limit"):
        assert not solvers.optimal_interpolation(case.problem, max_iter=2).converged.any()
    for space in ("data", "unknown"):
        short = solvers.ConjugateGradient(1, space=space)
        with pytest.warns(ts.ConvergenceWarning, match="linear solve failed"):
            assert (
                ts.posterior(case.problem, case.mean, linear_solver=short).sample(1).isnan().all()
            )


def test_optimal_interpolation_resumes_from_its_multipliers():
    problem = Gaussian(smooth=False).problem
    first = solvers.optimal_interpolation(problem)
    again = solvers.optimal_interpolation(problem, dual=first.dual)
    assert again.iterations.max() == 0 < first.iterations.min()
    assert_close(again.x, first.x)


@pytest.mark.parametrize("length", [1, 2, 3, 4, 7, 12])
def test_cyclic_reduction_matches_the_dense_inverse(length):
    n, index = 3, torch.arange(3 * length) // 3
    root = torch.randn(n * length, n * length, dtype=F64).tril() + 3 * torch.eye(n * length)
    root = root * (index[:, None] - index <= 1)
    H = root @ root.T

    def bands(matrix):
        blocks = matrix.view(length, n, length, n).transpose(1, 2)
        return [blocks.diagonal(-k).permute(2, 0, 1)[None] for k in (0, 1)]

    factor, identity = BlockCholesky(*bands(H)), torch.eye(n * length, dtype=F64)
    assert_close(list(factor.inverse()), bands(H.inverse()))
    assert_close(factor.solve(identity.view(1, length, n, -1)).view_as(H), H.inverse())
    spread = factor.color(identity.view(1, length, n, -1)).view_as(H)
    assert_close(spread @ spread.T, H.inverse())


def test_block_tridiagonal_takes_penalties_and_bounds():
    y = torch.randn(2, 11, 2, dtype=F64)
    terms = [ts.Term(lambda x: x[:, 1:] - x[:, :-1].flip(2).sin())]
    problem = ts.Problem(nn.Identity(), y, penalties.L1(0.7), bounds=(-0.3, 2), terms=terms)
    found = solvers.GaussNewton(linear_solver=solvers.BlockTridiagonal())(problem)
    assert_close(found.x, solvers.FISTA()(problem).x, atol=1e-5, rtol=0)


def test_linear_solvers_refuse_what_they_cannot_solve():
    problem = ts.Problem(ops.Matrix(torch.randn(8, 8)), torch.randn(1, 8))
    with pytest.raises(ValueError, match="neighbouring times"):
        solvers.GaussNewton(linear_solver=solvers.BlockTridiagonal())(problem)
    with pytest.raises(ValueError, match="needs a background"):
        solvers.GaussNewton(linear_solver=solvers.ConjugateGradient(space="data"))(problem)
    with pytest.raises(ValueError, match="LBFGS needs a smooth"):
        solvers.LBFGS()(problem.replace(penalty=penalties.L0(1.0)))
    with pytest.raises(ValueError, match="posterior does not take terms with a penalty"):
        ts.posterior(
            problem.replace(terms=[ts.Term(torch.sin, penalty=penalties.L1(1))]), problem.y
        )
