"""Likelihoods, losses on terms and smooth penalties, against other libraries."""

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from torch import distributions as laws
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import losses, penalties, solvers
from torchsparse.operators import Matrix

F64 = torch.float64
LOGISTIC = losses.Likelihood(lambda logits: laws.Bernoulli(logits=logits))


def test_sparse_logistic_regression_agrees_with_liblinear():
    A, labels = load_breast_cancer(return_X_y=True)
    A = (A - A.mean(0)) / A.std(0)
    y = torch.tensor(labels, dtype=F64)[None]
    result = ts.solve(ts.Problem(Matrix(torch.tensor(A)), y, penalties.L1(2 / 0.3), loss=LOGISTIC))
    peer = LogisticRegression(
        l1_ratio=1, C=0.3, solver="liblinear", fit_intercept=False, tol=1e-9, random_state=0
    )
    expected = torch.tensor(peer.fit(A, labels).coef_)
    assert_close(result.x, expected, atol=1e-5, rtol=0)
    assert torch.equal(result.x == 0, expected == 0)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_students_t_ignores_a_tenth_of_gross_outliers(dtype):
    A, x = torch.randn(200, 5, dtype=dtype), torch.randn(1, 5, dtype=dtype)
    y = x @ A.T + 0.1 * torch.randn(1, 200, dtype=dtype)
    y[0, ::10] += 50 + 50 * torch.rand(20, dtype=dtype)
    loss = losses.Likelihood(lambda mean: laws.StudentT(4.0, mean, 0.1))
    assert (ts.solve(ts.Problem(Matrix(A), y, loss=loss)).x - x).abs().max() < 0.03
    assert (ts.solve(ts.Problem(Matrix(A), y)).x - x).abs().max() > 1


def test_a_logistic_fit_with_gaps_has_statsmodels_errors():
    A = torch.randn(120, 3, dtype=F64)
    y = torch.bernoulli((A @ A.new_tensor([1, -1, 0.3])).sigmoid())
    y[::7] = torch.nan
    problem = ts.Problem(Matrix(A), y[None], loss=LOGISTIC)
    result, peer = ts.solve(problem), sm.Logit(y.numpy(), A.numpy(), missing="drop").fit(disp=0)
    assert_close(result.x[0], torch.tensor(peer.params), atol=1e-6, rtol=0)
    assert_close(ts.posterior(problem, result).std[0], torch.tensor(peer.bse), atol=0, rtol=1e-5)
    assert result.objective.item() == pytest.approx(-2 * peer.llf)


def test_an_invalid_trial_point_is_rejected_and_not_raised():
    y = torch.tensor([[0.01, 0.02, 0.03]], dtype=F64)
    loss = losses.Likelihood(lambda mean: laws.Exponential(1 / mean))
    assert loss(-y, y).isnan().all()
    found = ts.solve(ts.Problem(lambda x: x.expand(-1, 3), y, loss=loss), y.new_ones(1, 1))
    assert found.x.item() == pytest.approx(0.02, rel=1e-5)


def test_angles_average_across_the_cut():
    y = torch.tensor([[3.0, -3.0, 3.1, -2.9]], dtype=F64)
    loss = losses.Likelihood(lambda mean: laws.VonMises(mean, 20.0))
    found = ts.solve(ts.Problem(lambda x: x.expand(-1, 4), y, loss=loss), y.new_full((1, 1), 2))
    assert_close(torch.exp(1j * found.x[0, 0]), torch.exp(1j * y).sum().sgn(), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": LOGISTIC, "noise": 0.1}, "noise"),
        ({"noise": 0.1, "covariance": 0.01}, "noise"),
        ({"noise": -1.0}, "noise"),
        ({"loss": LOGISTIC}, "y must lie in"),
    ],
)
def test_contradictory_statements_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ts.Problem(nn.Identity(), torch.tensor([[0.0, 2.0]]), **options)


@pytest.mark.parametrize(
    "solver", [ts.solve, solvers.LBFGS(), solvers.FISTA(), solvers.PrimalDual()]
)
def test_each_term_has_its_own_loss_and_noise(solver):
    A, B = torch.randn(15, 3, dtype=F64), torch.randn(30, 3, dtype=F64)
    y, labels = torch.randn(1, 15, dtype=F64), torch.rand(1, 30, dtype=F64).round()
    terms = [
        ts.Term(Matrix(B), labels, loss=LOGISTIC),
        ts.Term(nn.Identity(), y.new_ones(3), loss=losses.Huber(1.0), noise=0.5),
    ]

    def objective(x):
        x = torch.tensor(x)
        logistic = nn.functional.binary_cross_entropy_with_logits(B @ x, labels[0], reduction="sum")
        huber = nn.functional.huber_loss(x / 0.5, 0 * x + 1 / 0.5, reduction="sum")
        return float(((A @ x - y) / 2).square().sum() + 2 * logistic + 2 * huber)

    expected = scipy.optimize.minimize(objective, np.zeros(3), tol=1e-6)
    result = solver(ts.Problem(Matrix(A), y, noise=2.0, terms=terms))
    assert result.objective.item() == pytest.approx(expected.fun, rel=1e-8)


class Charbonnier(penalties.Penalty):
    separable, convex = False, True

    def elementwise(self, x):
        return 0.3 * (x.diff(prepend=x[:, :1]).square() + 1e-2).sqrt()


@pytest.mark.parametrize(
    "solver", [ts.solve, solvers.LBFGS(), solvers.FISTA(), solvers.GaussNewton(explicit=False)]
)
def test_a_penalty_given_by_its_value_is_smooth(solver):
    y = (torch.arange(32) > 15).double()[None] + 0.1 * torch.randn(1, 32, dtype=F64)
    problem = ts.Problem(nn.Identity(), y, Charbonnier())
    x = solver(problem).x.requires_grad_()

    def objective(x):
        return ((x - y).square().sum() + Charbonnier()(x)).sum()

    assert torch.autograd.grad(objective(x), x)[0].abs().max() < 1e-5
    hessian = torch.autograd.functional.hessian(objective, x).view(32, 32)
    assert_close(ts.posterior(problem, x.detach()).std[0], (2 * hessian.inverse()).diag().sqrt())


def test_a_weight_that_could_be_of_items_or_of_rows_warns():
    y, weight = torch.randn(4, 4, 3), torch.rand(4, 1)
    with pytest.warns(UserWarning, match="axis"):
        found = ts.solve(ts.Problem(nn.Identity(), y, penalties.L2(weight))).x
    assert_close(found, y / (1 + weight))
    for_items = ts.solve(ts.Problem(nn.Identity(), y, penalties.L2(weight[..., None]))).x
    assert_close(for_items, y / (1 + weight[..., None]))
