import numpy as np
import pytest
import torch
from sklearn.linear_model import lars_path
from torch.autograd import gradcheck

from benchmarks.path_problems import highs, lasso_error
from torchsparse import ConvergenceWarning
from torchsparse.homotopy import lasso, lasso_path

pytestmark = pytest.mark.filterwarnings("error")


def gaussian(n, m, batch=1):
    return torch.randn(n, m, dtype=torch.float64), torch.randn(batch, n, dtype=torch.float64)


@pytest.mark.parametrize("shape", [(10, 30), (30, 10), (25, 25), (100, 300)])
@pytest.mark.parametrize("seed", range(3))
def test_path_is_that_of_scikit_learn(shape, seed):
    torch.manual_seed(seed)
    A, b = gaussian(*shape)
    A *= 0.5 + torch.rand(shape[1])
    alphas, _, coefficients = lars_path(A.numpy(), b[0].numpy(), method="lasso", alpha_min=1e-4)
    weights = 2 * len(A) * alphas  # its misfit is divided by 2n
    (path,) = lasso_path(A, b, weights[-1])
    np.testing.assert_allclose(path.breakpoints, weights, rtol=1e-8)
    np.testing.assert_allclose(path.x, coefficients.T, atol=1e-8)


def test_a_problem_made_only_of_ties():
    A, b = gaussian(32, 128)[0].sign(), torch.ones(1, 32, dtype=torch.float64)
    A[:, :40] = A[:, 40:80]
    (path,) = lasso_path(A, b)
    assert lasso_error(A.numpy(), b[0].numpy(), path.breakpoints.numpy(), path.x.numpy()) < 1e-12
    assert path.x[-1].abs().sum().item() == pytest.approx(highs(A.numpy(), b[0].numpy(), 0.0))


def test_single_precision_data_are_fitted_through_a_coherent_matrix():
    offsets = torch.arange(30.0)[:, None] - torch.linspace(0, 29, 60)
    A, b = torch.exp(-0.5 * (offsets / 1.6) ** 2), torch.randn(1, 30)
    assert lasso(A, b, 0.0).objective < 1e-4 * b.square().sum()


def test_the_two_forms_agree():
    A, b = gaussian(15, 40, batch=2)
    weight = torch.tensor([0.5, 4.0], dtype=torch.float64)
    penalised = lasso(A, b, weight)
    misfit, norm = (b - penalised.x @ A.T).square().sum(1), penalised.x.abs().sum(1)
    constrained = lasso(A, b, misfit=misfit)
    torch.testing.assert_close(constrained.x, penalised.x)
    for result, objective in ((penalised, misfit + weight * norm), (constrained, norm)):
        for figure in (result.objective, result.lower_bound, result.history[:, -1]):
            torch.testing.assert_close(figure, objective)
    ends = [path.breakpoints[-1] for path in lasso_path(A, b, misfit=misfit)]
    torch.testing.assert_close(torch.stack(ends), weight)


def test_the_ends_of_the_constrained_form():
    A, b = gaussian(6, 15)
    assert not lasso(A, b, misfit=2 * b.square().sum()).x.any()
    exact = lasso(A, b, misfit=0.0)
    assert exact.lower_bound.item() == pytest.approx(highs(A.numpy(), b[0].numpy(), 0.0))
    assert exact.gap < 1e-10


def test_a_misfit_below_least_squares_is_named():
    A, b = gaussian(20, 4)
    solution, (least,), *_ = np.linalg.lstsq(A.numpy(), b[0].numpy())
    with pytest.warns(ConvergenceWarning, match=f"smallest feasible misfit is {str(least)[:6]}"):
        result = lasso(A, b, misfit=0.1)
    assert result.status == ("infeasible",)
    np.testing.assert_allclose(result.x[0], solution)


@pytest.mark.parametrize("form", ["weight", "misfit"])
def test_gradients(form):
    inputs = [t.requires_grad_() for t in (*gaussian(4, 6, batch=2), torch.tensor(0.6).double())]

    def outputs(A, b, level):
        result = lasso(A, b, **{form: level})
        return result.x, result.objective, result.dual

    assert gradcheck(outputs, inputs)


def test_a_weight_that_leaves_nothing_names_the_largest():
    with pytest.warns(ConvergenceWarning, match=r"give a weight below .* = 6\."):
        assert not lasso(torch.eye(2), torch.tensor([[3.0, 1.0]]), 7.0).x.any()


def test_one_form_at_a_time():
    A, b = gaussian(3, 5)
    for call in (lambda: lasso(A, b), lambda: lasso_path(A, b, 1.0, misfit=1.0)):
        with pytest.raises(ValueError, match="not both"):
            call()
