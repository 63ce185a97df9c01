"""Smooth nonlinear fits by GaussNewton and LBFGS, against SciPy and known answers."""

import warnings

import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torchsparse as ts
from tests.synchronisation import count_synchronisations
from torchsparse import losses, penalties, solvers
from torchsparse import operators as ops

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


def decays(dtype):
    times = torch.linspace(0, 1.2, 25, dtype=dtype)
    truth = torch.tensor([[0.1, 1, 0.9, 3, 1.5, 5]], dtype=dtype)

    def curve(p):
        return (p[:, ::2, None] * torch.exp(-p[:, 1::2, None] * times)).sum(1)

    return curve, truth, torch.tensor([[0.5, 0.7, 3.6, 4.2, 4, 6.3]], dtype=dtype)


@pytest.mark.parametrize(("dtype", "error"), [(F64, 1e-8), (torch.float32, 0.02)])
def test_a_narrow_valley_is_followed_to_its_end(dtype, error):
    curve, truth, start = decays(dtype)
    result = solvers.GaussNewton()(ts.Problem(curve, curve(truth)), start)
    assert_close(result.x, truth, atol=error, rtol=0)
    assert result.iterations <= 30


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (solvers.GaussNewton(max_iter=60), {"bounds": (0, 50)}),
        (solvers.GaussNewton(max_iter=60), {"penalty": penalties.L2(1e-16)}),
        (solvers.GaussNewton(explicit=False, max_iter=40), {}),
        (solvers.LBFGS(max_iter=400), {}),
    ],
)
def test_no_method_calls_the_side_of_that_valley_converged(solver, options):
    curve, truth, start = decays(torch.float32)
    with warnings.catch_warnings(action="ignore"):
        result = solver(ts.Problem(curve, curve(truth), **options), start)
    assert not result.converged or (result.x - truth).abs().max() < 0.1


@pytest.mark.parametrize("offset", [0.0, 2e6])
@pytest.mark.parametrize("baseline", [0.0, 1e-9])
def test_a_peak_far_from_the_origin_from_a_start_near_zero(offset, baseline):
    t = torch.linspace(-8, 8, 60, dtype=F64)

    def peak(p, shift=offset):
        return p[:, :1] * torch.exp(-(((t + shift - p[:, 1:2]) / p[:, 2:3]) ** 2) / 2) + p[:, 3:]

    truth = t.new_tensor([[3, 0.2, 1, 0.7]])
    y = peak(truth, 0) + 0.01 * torch.randn(60, dtype=F64)
    expected = scipy.optimize.least_squares(
        lambda p: (peak(torch.tensor(p)[None], 0) - y)[0].numpy(), truth[0].numpy(), ftol=1e-14
    )
    found = ts.solve(ts.Problem(peak, y), t.new_tensor([[1, offset + 2, 2, baseline]]))
    assert found.objective.item() == pytest.approx(2 * expected.cost, rel=1e-6)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_redundant_parameters_converge(dtype):
    t = torch.linspace(0, 1, 30, dtype=dtype)
    y = 2 * t + 0.1 * torch.randn(3, 30, dtype=dtype)
    found = ts.solve(
        ts.Problem(lambda p: p[:, :1] * p[:, 1:] * t, y), torch.ones(3, 2, dtype=dtype)
    )
    assert_close(found.x.prod(1), y @ t / (t @ t), rtol=1e-4, atol=0)


@pytest.mark.parametrize("solver", [ts.solve, solvers.LBFGS(), solvers.FISTA()])
@pytest.mark.parametrize("kind", ["missing time", "power of zero"])
def test_a_derivative_that_is_nan_at_one_sample(solver, kind):
    t = torch.linspace(0, 4, 40, dtype=F64)
    gappy = t.where(torch.arange(40) != 5, torch.nan)
    curve = {
        "missing time": lambda p: p[:, :1] * torch.exp(-p[:, 1:] * gappy),
        "power of zero": lambda p: torch.exp(-((t / p[:, :1]) ** p[:, 1:])),
    }[kind]
    truth = t.new_tensor([[2, 0.7]])
    assert_close(solver(ts.Problem(curve, curve(truth)), t.new_tensor([[1, 0.8]])).x, truth)


def test_a_failed_factorisation_is_no_convergence():
    class Failing(solvers.Direct):
        def model(self, problem, x):
            model = super().model(problem, x)
            model.inverse = lambda *_: lambda b: b * torch.nan
            return model

    problem = ts.Problem(torch.exp, torch.full((1, 2), 2.0), shape=2)
    for variant in (problem, problem.replace(penalty=penalties.L1(0.1))):
        with pytest.warns(ts.ConvergenceWarning):
            assert not solvers.GaussNewton(linear_solver=Failing())(variant).converged


def robust_fit(scale=1.0, dtype=F64):
    generator = torch.Generator().manual_seed(0)
    A, y = (torch.randn(s, generator=generator, dtype=F64) for s in ((40, 8), (3, 40)))
    columns = torch.logspace(-3, 3, 8, dtype=F64)
    matrix = ops.Matrix((A * columns / scale).to(dtype))
    ridge = penalties.L2(columns**2 / scale**2)
    return ts.Problem(
        lambda x: matrix(x).asinh(), y.to(dtype), ridge, shape=8, loss=losses.Huber(1)
    )


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1.0, F64), (1e6, torch.float32), (1e-6, torch.float32)]
)
def test_lbfgs_matches_gauss_newton_in_any_units(scale, dtype):
    expected = solvers.GaussNewton()(robust_fit())
    found = solvers.LBFGS()(robust_fit(scale, dtype))
    assert_close(found.objective.double(), expected.objective, rtol=1e-6, atol=0)
    assert found.iterations.max() < 60


def test_lbfgs_solves_rosenbrock_alone_as_in_a_batch():
    def residuals(x):
        return torch.cat([10 * (x[:, 1:] - x[:, :-1] ** 2), 1 - x[:, :-1]], 1)

    start = torch.tensor([[-1.2, 1, 0.5], [2, 2, 2], [1, 1, 1]], dtype=F64)
    problem = ts.Problem(residuals, torch.zeros(3, 4, dtype=F64))
    result = solvers.LBFGS()(problem, start)
    assert_close(result.x, torch.ones_like(start))
    assert_close(result.history[:, 0].numpy(), scipy.optimize.rosen(start.numpy().T))
    assert (result.history.diff() <= 0).all()
    assert (
        solvers.LBFGS()(problem.replace(y=problem.y[:1]), start[:1]).iterations
        == result.iterations[0]
    )


@pytest.mark.parametrize("kind", [solvers.LBFGS, solvers.GaussNewton])
def test_one_host_synchronisation_in_each_smooth_iteration(kind):
    (curve, truth, start), counts = decays(F64), []
    with count_synchronisations() as counter, warnings.catch_warnings(action="ignore"):
        solver = kind(max_iter=4, callback=lambda *_: counts.append(counter.count))
        solver(ts.Problem(curve, curve(truth)), start)
    assert counts == list(range(counts[0], counts[0] + 4))
