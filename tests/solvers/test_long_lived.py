"""A solve reads its problem as it is now, a result is a record, and a call changes nothing."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import learned, penalties
from torchsparse.operators import Matrix

F64 = torch.float64
EDITS = {
    "y in place": lambda p: p.y.mul_(2),
    "a new gap": lambda p: p.y[:, 5].fill_(torch.nan),
    "y assigned": lambda p: setattr(p, "y", torch.randn_like(p.y)),
    "weights": lambda p: p.weights[:4].zero_(),
    "covariance": lambda p: p.covariance.load_state_dict({"variance": 0.1 + torch.rand(12)}),
    "a term's data": lambda p: p.terms[0].y.add_(1),
    "a hook": lambda p: p.operator.register_forward_hook(lambda _, x, out: out.tanh()),
    "operator assigned": lambda p: setattr(p, "operator", nn.Sequential(p.operator, nn.Tanh())),
}


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("edit", EDITS)
def test_a_problem_follows_an_edit(edit, gap):
    y, mean = torch.randn(1, 12, dtype=F64), torch.randn(1, 6, dtype=F64)
    y[0, 0] = mean[0, 0] = torch.nan if gap else 0.0
    problem = ts.Problem(
        Matrix(torch.randn(12, 6, dtype=F64) / 3),
        y,
        penalties.L1(0.1),
        weights=torch.ones(12, dtype=F64),
        covariance=ts.covariances.Diagonal(torch.ones(12, dtype=F64)),
        terms=[ts.Term(nn.Identity(), mean)],
    )
    before = ts.solve(problem)
    EDITS[edit](problem)
    fresh = problem.replace(terms=[ts.Term(nn.Identity(), mean)])
    found = ts.solve(problem)
    assert_close(found.x, ts.solve(fresh).x)
    assert_close(found.objective, fresh.objective(found.x))
    assert not torch.allclose(found.x, before.x, atol=1e-3)


@pytest.mark.parametrize("loss", [None, ts.losses.Huber(1.0)])
def test_a_regression_follows_its_penalty(loss):
    A, y, penalty = torch.randn(12, 6, dtype=F64), torch.randn(1, 12, dtype=F64), penalties.L1(0.1)
    problem = ts.Regression(A, y, penalty, loss=loss)
    ts.solve(problem)
    penalty.weight.fill_(3.0)
    assert_close(ts.solve(problem).x, ts.solve(ts.Regression(A, y, penalty, loss=loss)).x)


def test_weights_train_through_one_problem_with_a_gap():
    A, y = torch.randn(10, 4), torch.randn(1, 10)
    y[0, 0] = torch.nan

    def train(renewed):
        weights = nn.Parameter(torch.ones(10))
        problem = ts.Problem(Matrix(A), y, penalties.L1(0.1), weights=weights)
        optimiser = torch.optim.SGD([weights], 0.2)
        for _ in range(3):
            optimiser.zero_grad()
            learned.Implicit()(renewed(problem)).x.square().sum().backward()
            optimiser.step()
        return weights.detach()

    assert_close(found := train(lambda problem: problem), train(ts.Problem.replace))
    assert (found != 1).sum() == 9


def test_error_bars_belong_to_the_model_that_gave_them():
    A = torch.randn(10, 4, dtype=F64)
    problem = ts.Problem(Matrix(A.clone()), torch.randn(1, 10, dtype=F64), noise=0.3)
    result = ts.solve(problem)
    exact = ts.posterior(problem, result)
    large = ts.posterior(problem, result, linear_solver=ts.solvers.ConjugateGradient())
    problem.operator.A.mul_(10)
    assert_close(exact.std[0], 0.3 * (A.T @ A).inverse().diag().sqrt())
    with pytest.raises(RuntimeError, match="has changed"):
        large.sample(1)


def test_running_statistics_are_left_alone():
    network = nn.Sequential(nn.Linear(3, 6), nn.BatchNorm1d(6), nn.Tanh())
    before = {name: value.clone() for name, value in network.state_dict().items()}
    with pytest.warns(UserWarning, match=r"eval\(\)"):
        ts.solvers.LBFGS(max_iter=3).run(ts.Problem(network, torch.rand(4, 6)), torch.rand(4, 3))
    assert_close(network.state_dict(), before, atol=0, rtol=0)
