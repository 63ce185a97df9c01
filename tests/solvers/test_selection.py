import cvxpy as cp
import pytest
import torch
from sklearn.linear_model import lasso_path
from torch.testing import assert_close

import torchsparse as ts
from tests.solvers.problems import KINDS, draw, model
from torchsparse import penalties, solvers

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")


def noisy(kind="linear", penalty=None, **options):
    A, x = draw()
    noise = 0.02 * torch.randn(3, len(A), dtype=torch.float64)
    problem = ts.Problem(model(kind, A), model(kind, A)(x) + noise, penalty, **options)
    return problem, A, x, noise.square().sum(1)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize(
    "penalty",
    [penalties.L1(torch.linspace(1, 3, 36)), penalties.GroupL1(1, 2), penalties.LogSum(1, 50.0)],
)
def test_weight_max_is_where_the_solution_leaves_zero(penalty, bounds):
    problem, *_ = noisy("saturated", penalty, bounds=bounds)
    weights = solvers.weight_max(problem)[:, None] * torch.tensor([1.001, 0.999])
    path = solvers.weight_path(problem, weights, solver=solvers.FISTA())
    assert path.x.any(2).tolist() == [[False, True]] * 3


def test_weight_max_of_l0_is_the_best_single_gain():
    problem, A, *_ = noisy(penalty=penalties.L0(1))
    assert_close(solvers.weight_max(problem), (problem.y @ A).square().amax(1))


def test_the_path_matches_scikit_learn():
    problem, A, *_ = noisy(penalty=penalties.L1(1))
    path = solvers.weight_path(problem, count=8, decades=2)
    alphas = path.weights[1].numpy() / (2 * len(A))
    expected = lasso_path(A.numpy(), problem.y[1].numpy(), alphas=alphas, tol=1e-14)[1]
    assert_close(path.x[1].numpy(), expected.T, atol=1e-7, rtol=0)


def test_discrepancy_solves_the_constrained_problem():
    problem, A, _, epsilon = noisy(penalty=penalties.L1(1))
    found = solvers.discrepancy(problem, epsilon).result.x
    assert (problem.misfit(found) <= epsilon).all()
    z = cp.Variable(36)
    fits = cp.sum_squares(A.numpy() @ z - problem.y[0].numpy()) <= epsilon[0].item()
    expected = cp.Problem(cp.Minimize(cp.norm1(z)), [fits]).solve()
    assert found[0].abs().sum().item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "penalty"), [*((kind, None) for kind in KINDS), ("linear", penalties.L1(1))]
)
def test_sparsest_finds_the_true_support(kind, penalty):
    problem, _, x, epsilon = noisy(kind, penalty)
    result = solvers.sparsest(problem, epsilon)
    assert torch.equal(result.x != 0, x != 0)
    assert result.objective.tolist() == [3, 3, 3]
    assert not solvers.sparsest(problem, 1e3).x.any()


@pytest.mark.parametrize("method", [solvers.sparsest, lambda *a: solvers.discrepancy(*a).result])
def test_an_unreachable_misfit_is_a_status(method):
    y = torch.tensor([[1.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
    problem = ts.Problem(ts.operators.Matrix(torch.ones(2, 1)), y, penalties.L1(1))
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 items"):
        assert method(problem, 0.1).status == ("converged", "infeasible")


def test_held_out_data_choose_nearly_the_best_weight():
    problem, _, x, _ = noisy(penalty=penalties.L1(1))
    problem = problem.replace(y=problem.y.index_fill(1, torch.tensor([4]), torch.nan))
    chosen = solvers.held_out(problem)
    errors = (solvers.weight_path(problem).x - x[:, None]).norm(dim=2)
    assert ((chosen.result.x - x).norm(dim=1) <= 2 * errors.amin(1)).all()
    alone = solvers.held_out(problem.replace(y=problem.y[1:2]))
    assert_close(alone.scores[0], chosen.scores[1])


def mixed_units(factor):
    A = torch.randn(200, 10, dtype=torch.float64)
    y = A[None, :, :4].sum(2) + 0.1 * torch.randn(200)
    A[:, 0] *= factor
    return ts.Problem(ts.operators.Matrix(A), y, penalties.L1(1.0))


@pytest.mark.parametrize("factor", [1e4, 1e9])
def test_held_out_extends_its_grid_to_columns_in_small_units(factor):
    problem = mixed_units(factor)
    chosen = solvers.held_out(problem)
    assert problem.misfit(chosen.result.x).item() == pytest.approx(200 * 0.1**2, rel=0.3)
    assert chosen.weight == chosen.weights[0, chosen.scores.argmin()]
    with pytest.warns(ts.ConvergenceWarning, match="smallest that was tried"):
        solvers.held_out(problem, chosen.weight * torch.tensor([100.0, 50.0, 20.0]))


def test_discrepancy_extends_its_search_to_columns_in_small_units():
    problem = mixed_units(1e13)
    found = solvers.discrepancy(problem, 3.0).result
    assert problem.misfit(found.x).item() == pytest.approx(3.0, rel=1e-2)
