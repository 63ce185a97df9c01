"""Solvers against other libraries and against known answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.linear_model import orthogonal_mp
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import losses, penalties, solvers
from torchsparse import operators as ops
from torchsparse.datasets.sqg import sparse_sqg

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64
CONVEX = [solvers.FISTA(), solvers.GaussNewton(), solvers.GaussNewton(explicit=False)]


def minimum(cost, *constraints):
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve("CLARABEL", **tight)


def check(result, value, rtol=1e-8):
    assert result.objective.item() == pytest.approx(value, rel=rtol)
    assert value * (1 - 1e-4) <= result.lower_bound.item() <= value * (1 + rtol)


@pytest.mark.parametrize("solver", [*CONVEX, solvers.ISTA(), solvers.ReweightedL1(), ts.solve])
@pytest.mark.parametrize("shape", [(20, 50), (50, 20)])
def test_lasso_matches_cvxpy(solver, shape):
    A, y, z = (
        torch.randn(shape, dtype=F64),
        torch.randn(1, shape[0], dtype=F64),
        cp.Variable(shape[1]),
    )
    result = solver(ts.Problem(ops.Matrix(A), y, penalties.L1(2.0)))
    check(result, minimum(cp.sum_squares(A.numpy() @ z - y[0].numpy()) + 2 * cp.norm1(z)))
    assert (result.dual @ A).abs().max() <= 2 + 1e-12


@pytest.mark.parametrize("solver", [solvers.ActiveSet(), solvers.GaussNewton()])
@pytest.mark.parametrize("share", [0.5, 1e-2, 1e-5])
@pytest.mark.parametrize("kind", ["gaussian", "coherent", "ties", "scaled", "rank"])
def test_hard_lasso_problems_close_their_gap(solver, share, kind):
    A, y = torch.randn(24, 60, dtype=F64), torch.randn(8, 24, dtype=F64)
    A, y = {
        "gaussian": (A, y),
        "coherent": (A.cumsum(1), y),
        "ties": (A.sign()[:, torch.arange(60) % 45], y.round()),
        "scaled": (A * torch.logspace(-2, 2, 60), y),
        "rank": (A[:, :6] @ A[:6], y),
    }[kind]
    weight = share * 2 * (y @ A).abs().amax(1, keepdim=True)
    result = solver(ts.Problem(ops.Matrix(A), y, penalties.L1(weight)))
    assert result.gap.max() < 1e-5


def test_gauss_newton_does_not_zigzag_between_nearly_parallel_columns():
    A, y = torch.randn(24, 60, dtype=F64).cumsum(1), torch.randn(32, 24, dtype=F64)
    problem = ts.Problem(ops.Matrix(A), y, penalties.L1(2e-5 * (y @ A).abs().amax(1, keepdim=True)))
    assert solvers.GaussNewton(max_iter=100)(problem).gap.max() < 1e-5


# Clarabel cannot reach 1e-11 on the exponential cone; it is still closer than the test asks.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("solver", CONVEX)
@pytest.mark.parametrize(
    "variant", ["box", "positive", "group", "ridge", "huber", "complex", "poisson"]
)
def test_other_convex_problems_match_cvxpy(solver, variant):
    dtype = torch.complex128 if variant == "complex" else F64
    A, y, w = (
        torch.randn(15, 24, dtype=dtype),
        torch.randn(1, 15, dtype=dtype),
        torch.rand(15).double(),
    )
    if variant == "poisson":
        A, y = A.abs(), torch.poisson(3 * y.abs())
    z = cp.Variable(24, complex=variant == "complex")
    mean, data = A.numpy() @ z, y[0].numpy()
    fit, size = w.numpy() @ cp.square(cp.abs(mean - data)), 0.8 * cp.norm1(z)
    penalty, options, constraints = penalties.L1(0.8), {}, []
    if variant == "box":
        options, constraints = {"bounds": (-0.05, 0.2)}, [z >= -0.05, z <= 0.2]
    if variant in ("positive", "poisson"):
        options, constraints = {"bounds": (0, None)}, [z >= 0]
    if variant == "group":
        penalty = penalties.GroupL1(0.8, 3)
        size = 0.8 * sum(cp.norm(z[i : i + 3]) for i in range(0, 24, 3))
    if variant == "ridge":
        penalty, size = penalties.L2(0.8), 0.8 * cp.sum_squares(z)
    if variant == "huber":
        options, fit = {"loss": losses.Huber(0.2)}, w.numpy() @ cp.huber(mean - data, 0.2)
    if variant == "poisson":
        options["loss"], fit = losses.Poisson(), 2 * w.numpy() @ cp.kl_div(data, mean)
    result = solver(ts.Problem(ops.Matrix(A), y, penalty, weights=w, **options))
    check(result, minimum(fit + size, *constraints), rtol=1e-7)


@pytest.mark.parametrize("solver", [solvers.FISTA(), solvers.GaussNewton()])
def test_a_loss_of_ones_own_matches_scipy(solver):
    A, y = torch.randn(30, 4, dtype=F64), torch.randn(1, 30, dtype=F64)
    problem = ts.Problem(ops.Matrix(A), y, loss=lambda p, y: torch.cosh(p - y).log())
    expected = scipy.optimize.minimize(
        lambda x: np.log(np.cosh(A.numpy() @ x - y[0].numpy())).sum(), np.zeros(4), tol=1e-10
    )
    assert_close(solver(problem).x[0].numpy(), expected.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("wrap", [ops.Matrix, lambda A: lambda x: x @ A.T], ids=["qr", "general"])
def test_omp_matches_scikit_learn(wrap):
    A, y = torch.randn(30, 80, dtype=F64), torch.randn(20, 30, dtype=F64)
    A /= A.norm(dim=0)
    expected = torch.from_numpy(orthogonal_mp(A.numpy(), y.T.numpy(), n_nonzero_coefs=12).T)
    found = solvers.OMP()(ts.Problem(wrap(A), y, penalties.Sparsity(12), shape=80)).x
    assert torch.equal(found != 0, expected != 0)
    assert_close(found, expected)


@pytest.mark.parametrize(
    "solver", [solvers.OMP, solvers.MatchingPursuit, solvers.CoSaMP, solvers.IHT]
)
def test_greedy_solvers_end_on_noise_with_their_best_iterate(solver):
    A, y = torch.randn(12, 40, dtype=F64).cumsum(1), torch.randn(20, 12, dtype=F64)
    for k in (4, 50):
        result = solver()(ts.Problem(ops.Matrix(A), y, penalties.Sparsity(k)))
        assert (result.history.diff(dim=1) <= 1e-12).all()
        assert (result.x != 0).sum(1).max() <= k
    assert result.objective.max() < 1e-12


@pytest.mark.parametrize("solver", [solvers.ISTA(), solvers.ReweightedL1()])
def test_descent_methods_never_raise_the_objective(solver):
    operator = nn.Sequential(ops.Matrix(torch.randn(20, 10, dtype=F64)), ops.Saturation(1.0))
    y = operator(torch.randn(4, 10, dtype=F64) / 5)
    history = solver(ts.Problem(operator, y, penalties.LogSum(0.01, 0.1))).history
    assert (history.diff(dim=1) <= 1e-12).all()


def test_fixed_steps_are_the_textbook_iteration_and_may_diverge():
    A, y = torch.randn(10, 20, dtype=F64), torch.randn(1, 10, dtype=F64)
    problem, x = ts.Problem(ops.Matrix(A), y, penalties.L0(0.01)), torch.zeros(1, 20, dtype=F64)
    for _ in range(5):
        x = x + 0.01 * (y - x @ A.T) @ A
        x = x * (x.abs() > 0.01)
    for solver in (solvers.ISTA, lambda **options: solvers.IHT(refit=False, **options)):
        with pytest.warns(ts.ConvergenceWarning, match="max_iter"):
            assert_close(solver(step_size=0.005, max_iter=5)(problem).x, x)
        with pytest.warns(ts.ConvergenceWarning, match="non-finite"):
            assert solver(step_size=10.0)(problem).objective.isfinite()


def test_least_squares_matches_scipy_on_an_ill_scaled_fit():
    t = torch.linspace(0, 800, 20, dtype=F64)
    y = 240 * (1 - torch.exp(-5e-4 * t)) + 0.1 * torch.randn(20, dtype=F64)

    def curve(b):
        return b[:, :1] * (1 - torch.exp(-b[:, 1:] * t))

    expected = scipy.optimize.least_squares(
        lambda b: (curve(torch.from_numpy(b)[None])[0] - y).numpy(),
        [240, 5e-4],
        jac="3-point",
        x_scale="jac",
        method="lm",
        xtol=1e-15,
        ftol=1e-15,
    )
    found = ts.solve(ts.Problem(curve, y[None]), torch.tensor([[500, 1e-4]], dtype=F64))
    assert_close(found.x[0].numpy(), expected.x, rtol=1e-5, atol=0)


@pytest.mark.parametrize("penalty", [penalties.LogSum(1e-5, 0.1), penalties.Sparsity(40)])
def test_matrix_free_recovery(penalty):
    seen = torch.randperm(64 * 64)[:1000]
    operator = nn.Sequential(ops.DCT((64, 64)), ops.Subsample(seen), ops.Saturation(1.0))
    x = torch.zeros(64 * 64)
    x[torch.randperm(64 * 64)[:40]] = 1 + torch.rand(40)
    x = x.view(1, 64, 64)
    assert_close(ts.solve(ts.Problem(operator, operator(x), penalty)).x, x, atol=1e-3, rtol=0)


def test_the_standard_sqg_experiment_is_recovered():
    data = sparse_sqg(trials=3, k=20)
    result = ts.solve(data.problem())
    assert ((result.x - data.x).square().sum(1) < 1e-4 * data.x.square().sum(1)).all()
