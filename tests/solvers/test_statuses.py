"""What `converged`, `stalled` and the gap say, against answers from elsewhere."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from benchmarks import hard_problems
from torchsparse import covariances, homotopy, penalties, solvers
from torchsparse import operators as ops
from torchsparse.solvers.automatic import best_solver
from torchsparse.solvers.convex import projection
from torchsparse.solvers.state import CLASSICAL, State, starting

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


class Boastful(solvers.Solver):
    """A user's solver that stays where it starts, and claims to have converged."""

    def init(self, problem, x):
        return State(**starting(x, problem.objective(x)))

    def step(self, problem, state, tuning=CLASSICAL):
        return State(**vars(state) | {"error": 0 * state.objective})


def test_no_hard_problem_is_wrongly_converged():
    found = list(hard_problems.outcomes(range(10, 52)))
    assert [outcome.case.name for outcome in found if outcome.wrong] == []
    assert hard_problems.solved_share(found) == 1


def convex_problems():
    A, y, b = torch.randn(12, 6, dtype=F64), torch.randn(2, 12, dtype=F64), torch.randn(6).double()
    y = y + A @ b.abs()
    free, noise = torch.tensor([0.0, 0, 1, 1, 1, 1]), torch.eye(12) + 0.5
    options = {
        "no penalty": {},
        "nonnegative": {"bounds": (0, None)},
        "box": {"bounds": (-0.2, 0.3)},
        "intercept": {"penalty": penalties.L1(free)},
        "partial ridge": {"penalty": penalties.L2(free)},
        "bounded groups": {"penalty": penalties.GroupL1(free, 2), "bounds": (-0.1, 0.2)},
        "background": {"terms": [ts.Term(nn.Identity(), b[None], covariance=0.3)]},
        "covariance": {"covariance": covariances.Dense(noise), "penalty": penalties.L1(free)},
        "huber": {"loss": ts.losses.Huber(1.0)},
        "complex": {"dtype": torch.complex128, "penalty": penalties.L1(free)},
    }
    return ops.Matrix(A), y, options


@pytest.mark.parametrize("kind", convex_problems()[2])
def test_the_gap_confirms_the_minimum_and_refutes_another_point(kind):
    operator, y, options = convex_problems()
    if kind == "complex":
        y = torch.complex(y, y.flip(1))
    problem = ts.Problem(operator, y, **options[kind])
    best = solvers.FISTA()(problem)
    assert best.gap.max() <= 1e-5
    start = torch.stack([best.x[0], 0.5 * best.x[1]])
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 items"):
        claimed = Boastful()(problem, start)
    assert claimed.status == ("converged", "stalled")
    assert (claimed.lower_bound <= best.objective * (1 + 1e-12)).all()


def test_an_exact_fit_has_no_gap():
    A, x = torch.randn(20, 5), torch.randn(3, 5)
    result = solvers.FISTA()(ts.Problem(ops.Matrix(A), x @ A.T))
    assert not result.gap.any()
    assert_close(result.x, x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_nonnegative_sum_of_decays_reaches_scipys_misfit(dtype):
    A = np.exp(-np.linspace(0, 5, 200)[:, None] / np.logspace(-2, 1, 100))
    b = A[:, 20] + A[:, 60] + 1e-4 * np.random.default_rng(0).standard_normal(200)
    A, b = A.astype(dtype), b.astype(dtype)
    least = scipy.optimize.nnls(A.astype(float), b.astype(float), maxiter=10**5)[1] ** 2
    result = ts.solve(ts.Problem(ops.Matrix(A), b[None], bounds=(0, None)))
    assert ((A @ result.x[0].double().numpy() - b) ** 2).sum() == pytest.approx(least, rel=1e-4)
    assert result.lower_bound.item() == pytest.approx(least, rel=5e-4)


@pytest.mark.parametrize("solver", [solvers.FISTA(), ts.solve])
def test_columns_in_very_different_units_are_solved(solver):
    B = torch.randn(40, 30, dtype=F64)
    A, y = B * torch.tensor([1e4, 1e4] + [0.1] * 28), B[None, :, :7].sum(2)
    problem = ts.Problem(ops.Matrix(A.float()), y.float(), penalties.L1(0.2), bounds=(-1e3, 1e3))
    assert_close(
        solver(problem).objective, homotopy.lasso(A, y, 0.2).objective.float(), rtol=1e-4, atol=0
    )


def test_fista_measures_a_nonlinear_model_in_its_columns_units():
    scale, x = torch.tensor([1e5, 1.0, 1e-3]), torch.tensor([[0.5, -0.3, 0.2]])
    A = torch.randn(20, 3)
    problem = ts.Problem(lambda z: (z * scale @ A.T).tanh(), (x @ A.T).tanh(), shape=3)
    assert_close(solvers.FISTA()(problem).x * scale, x, atol=1e-3, rtol=0)


def test_single_precision_finishes_in_double_as_one_run():
    layer, seen = nn.Linear(2, 30, bias=False), []
    with torch.no_grad():
        layer.weight[:, 1] = layer.weight[:, 0] + 0.02 * layer.weight[:, 1]
        y = layer(torch.tensor([[1.0, -1.0]])) + 1e-6 * torch.randn(30)
    A, b = layer.weight.detach().double(), y[0].double()
    result = solvers.FISTA(callback=lambda *a: seen.append(a))(ts.Problem(layer, y))
    least = (A @ torch.linalg.lstsq(A, b).solution - b).square().sum()
    assert (A @ result.x[0].double() - b).square().sum() <= 1.001 * least
    assert result.x.dtype == seen[-1][1].dtype == layer.weight.dtype == torch.float32
    assert [count for count, *_ in seen] == list(range(1, result.iterations.item() + 1))
    assert_close(result.history[0, 1:], torch.cat([value for *_, value in seen]))


def test_a_fit_that_single_precision_cannot_hold_stalls_at_a_usable_point():
    A = torch.linspace(0, 1, 40)[:, None] ** torch.arange(16)
    problem = ts.Problem(ops.Matrix(A), A.sum(1)[None] + 0.01 * torch.randn(40))
    with pytest.warns(ts.ConvergenceWarning, match="float64"):
        result = ts.solve(problem)
    misfit = (result.x.double() @ A.double().T - problem.y).square().sum(1)
    assert_close(result.objective, misfit.float())
    assert result.objective < 2 * 40 * 0.01**2


def test_without_a_factorisation_the_gap_is_proved_or_left_out(monkeypatch):
    monkeypatch.setattr(projection, "_MOST_FREE", 0)
    A, y = torch.randn(60, 40, dtype=F64), torch.randn(1, 60, dtype=F64)
    easy = ts.Problem(ops.Matrix(A), y)
    best = torch.linalg.lstsq(A, y.T).solution.T
    assert Boastful()(easy, best).gap < 1e-9
    monkeypatch.setattr(projection, "_CG_ROUNDS", ((2, 0.0),))
    assert Boastful()(easy, best * (1 + 1e-6)).gap is None
    assert Boastful().run(easy, 0.5 * best).status == ("stalled",)


def test_active_set_solves_many_repeated_columns():
    rng = np.random.default_rng(3)
    rare = np.repeat(np.eye(100)[:, :2], 60, 1) * rng.integers(1, 99, 120)
    A = torch.tensor(np.c_[rng.standard_normal((100, 100)), rare])
    A, y = (A - A.mean(0)) / A.std(0), torch.randn(1, 100, dtype=F64)
    weight = 0.02 * (y @ A).abs().max().item()
    result = solvers.ActiveSet()(ts.Problem(ops.Matrix(A), y, penalties.L1(weight)))
    assert_close(result.objective, homotopy.lasso(A, y, weight).objective, rtol=1e-9, atol=0)


@pytest.mark.parametrize("solver", [solvers.OMP, solvers.CoSaMP, solvers.IHT])
def test_a_converged_support_has_its_best_fit(solver):
    A = torch.linspace(0, 1, 30)[:, None] ** torch.arange(7)
    y = A.sum(1)[None] + 1e-4 * torch.randn(3, 30)
    result = solver(max_iter=30).run(ts.Problem(ops.Matrix(A), y, penalties.Sparsity(6)), None)
    assert result.gap is None
    assert result.converged.any()
    for x, b in zip(result.x[result.converged].double(), y[result.converged].double(), strict=True):
        B = A.double()[:, x != 0]
        least = (B @ torch.linalg.lstsq(B, b).solution - b).square().sum()
        assert (A.double() @ x - b).square().sum() <= 1.001 * least


def doubled(module):
    module.register_forward_hook(lambda module, inputs, output: 2 * output)
    return module


class DoubledMatrix(ops.Matrix):
    def forward(self, x):
        return 2 * super().forward(x)


class DoubledL1(penalties.L1):
    def forward(self, x):
        return 2 * super().forward(x)


class ElasticNet(penalties.L1):
    """It has a proximal map of its own, and its parent's majoriser."""

    def _profile(self, size):
        return size + size**2

    def _shrink(self, size, threshold):
        return (size - threshold).relu() / (1 + 2 * threshold)


@pytest.mark.parametrize("make", [DoubledMatrix, lambda A: doubled(ops.Matrix(A))])
def test_a_changed_operator_is_solved_as_it_is_called(make):
    A, y = torch.randn(10, 4, dtype=F64), torch.randn(1, 10, dtype=F64)
    for solver, penalty in ((ts.solve, penalties.L1(0.5)), (solvers.OMP(), penalties.Sparsity(2))):
        found, expected = (
            solver(ts.Problem(op, y, penalty)) for op in (make(A), ops.Matrix(2 * A))
        )
        assert_close(found.x, expected.x, atol=1e-6, rtol=0)
    for solver in (solvers.ActiveSet(), solvers.CoordinateDescent()):
        with pytest.raises(ValueError, match=type(solver).__name__):
            solver(ts.Problem(make(A), y, penalties.L1(0.5)))


@pytest.mark.parametrize("solver", [ts.solve, solvers.FISTA(), solvers.GaussNewton()])
@pytest.mark.parametrize("penalty", [DoubledL1(1.0), doubled(penalties.L1(1.0))])
def test_a_changed_penalty_is_not_solved_as_its_parent(solver, penalty):
    with pytest.raises(ValueError, match="changed the penalty's value"):
        solver(ts.Problem(ops.Matrix(torch.eye(2)), torch.ones(1, 2), penalty))


def test_a_penalty_is_used_through_what_still_matches_it():
    operator, y = ops.Matrix(torch.eye(2)), torch.tensor([[3.0, 0.2]])
    watched = penalties.L1(1.0)
    watched.register_forward_hook(lambda *_: None)
    assert_close(ts.solve(ts.Problem(operator, y, watched)).x, torch.tensor([[2.5, 0]]))
    problem = ts.Problem(operator, y, ElasticNet(1.0))
    assert_close(ts.solve(problem).x, torch.tensor([[1.25, 0]]), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="majorizer of ElasticNet"):
        solvers.ReweightedL1()(problem)
    with pytest.raises(ValueError, match="prox of L0"):
        solvers.IHT()(problem.replace(penalty=doubled(penalties.L0(1.0))))


def test_terms_are_taken_or_refused_by_name():
    A, y = torch.randn(8, 4, dtype=F64), torch.randn(1, 8, dtype=F64)
    prior = [ts.Term(nn.Identity(), covariance=0.5)]
    problem = ts.Problem(ops.Matrix(A), y, penalties.L1(0.1), terms=prior)
    rows = torch.cat([A, 2**0.5 * torch.eye(4, dtype=F64)])
    expected = homotopy.lasso(rows, nn.functional.pad(y, (0, 4)), 0.1).x
    assert type(best_solver(problem)) is solvers.CoordinateDescent
    assert_close(ts.solve(problem).x, expected)
    assert_close(solvers.weight_path(problem, [0.1]).x[:, 0], expected)
    with pytest.raises(ValueError, match="ActiveSet does not take terms"):
        solvers.ActiveSet()(problem)
    with pytest.raises(ValueError, match="sparsest does not take terms"):
        solvers.sparsest(problem, 1.0)
    with pytest.raises(ValueError, match="held_out does not take this covariance"):
        solvers.held_out(problem.replace(covariance=covariances.Dense(torch.eye(8) + 0.5)))


def test_a_fit_that_is_only_not_found_is_not_infeasible():
    problem = ts.Problem(ops.Matrix(torch.eye(3)), torch.ones(1, 3))
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        assert solvers.sparsest(problem, 0.1, most=2).status == ("stalled",)
