"""Every solver takes terms and covariances, or refuses them by name."""

import pytest
import torch
from torch.testing import assert_close

import torchsparse as ts
from tests.solvers.problems import CASES, COLUMNS, ROWS, draw, model
from torchsparse import covariances, penalties, solvers
from torchsparse import operators as ops

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
every_solver = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
A, X = draw(2)
Y = X @ A.T + 1e-3 * torch.randn(2, ROWS, generator=torch.Generator().manual_seed(1))
ROOT = torch.eye(ROWS).double() + 0.3 * torch.ones(ROWS - 1).double().diag(-1)


def same_or_refused(case, problem, reference):
    try:
        result = case.build()(problem)
    except ValueError as error:
        refusal = str(error)
    else:
        assert_close(result.objective, reference.objective(result.x))
        assert_close(result.x, case.build()(reference).x, atol=1e-4, rtol=0)
        return
    assert case.solver.__name__ in refusal
    assert case.name in ("ActiveSet", "CoordinateDescent")


@every_solver
def test_rows_moved_into_a_term_give_the_same_answer(case):
    term = ts.Term(ops.Matrix(2 * A[12:]), 2 * Y[:, 12:], covariance=4.0)
    problem = case.problem(ops.Matrix(A[:12]), Y[:, :12], terms=[term])
    same_or_refused(case, problem, case.problem(ops.Matrix(A), Y))


@every_solver
def test_correlated_noise_gives_the_answer_of_the_whitened_problem(case):
    noise = covariances.Dense(ROOT @ ROOT.T)
    problem = case.problem(ops.Matrix(ROOT @ A), Y @ ROOT.T, covariance=noise)
    same_or_refused(case, problem, case.problem(ops.Matrix(A), Y))


@pytest.mark.parametrize("case", [c for c in CASES if c.name in ("FISTA", "GaussNewton", "OMP")])
def test_a_nonlinear_term_on_a_complex_unknown(case):
    operator, x = model("saturated", A), X * torch.exp(1j * torch.arange(COLUMNS))
    y = operator(x)
    term = ts.Term(lambda u: operator(u)[:, 12:], y[:, 12:])
    problem = case.problem(lambda u: operator(u)[:, :12], y[:, :12], shape=COLUMNS, terms=[term])
    same_or_refused(case, problem, case.problem(operator, y))


@pytest.mark.parametrize(
    "case", [c for c in CASES if not c.solver.takes_penalized_terms], ids=lambda case: case.name
)
def test_a_term_with_a_penalty_is_refused_by_name(case):
    term = ts.Term(ops.Matrix(A), penalty=penalties.L1(1.0))
    with pytest.raises(ValueError, match=f"{case.solver.__name__} does not take terms"):
        case.build()(case.problem(ops.Matrix(A), Y, terms=[term]))


def test_lbfgs_refuses_a_term_with_a_penalty():
    term = ts.Term(ops.Matrix(A), penalty=penalties.L1(1.0))
    with pytest.raises(ValueError, match="LBFGS does not take terms"):
        solvers.LBFGS()(ts.Problem(ops.Matrix(A), Y, terms=[term]))
