"""Strong smoothness priors and large offsets, against dense linear algebra and SciPy."""

import warnings

import pytest
import scipy.optimize
import torch
from torch import nn

import torchsparse as ts
from torchsparse import covariances, solvers

SIZE, NOISE = 1100, 0.01  # too large for a Jacobian or an exact projection to be formed
PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def field(sensor, length, size=SIZE):
    prior = covariances.Matern(size, length=length)
    y = sensor(prior.sample(1).double()) + NOISE * torch.randn(1, size)
    return prior, y.float().masked_fill(torch.rand(1, size) > 0.15, torch.nan)


def with_prior(sensor, y, prior, **options):
    terms = [ts.Term(nn.Identity(), covariance=prior)]
    return ts.Problem(sensor, y, shape=y.shape[1], covariance=NOISE**2, terms=terms, **options)


def at_observed(prior, y):
    """The prior's matrix at the observed points, and the data there."""
    seen = y[0].isfinite()
    return prior(torch.eye(y.shape[1]).double()[seen])[:, seen], y[0, seen].double()


def least_under_tanh(prior, y):
    matrix, data = at_observed(prior, y)
    root, data = torch.linalg.cholesky(matrix), data.numpy()

    def residual(w):
        return [*(torch.tanh(root @ torch.from_numpy(w)).numpy() - data) / NOISE, *w]

    return 2 * scipy.optimize.least_squares(residual, 0 * data, method="lm").cost


@PRECISIONS
@pytest.mark.parametrize("bounds", [None, (-9, 9)])
@pytest.mark.parametrize("length", [100, 300])
def test_a_smooth_background_gives_the_kriging_estimate_with_a_proved_gap(length, bounds, dtype):
    prior, y = field(nn.Identity(), length)
    matrix, data = at_observed(prior, y)
    least = (data @ torch.linalg.solve(matrix + NOISE**2 * torch.eye(len(data)), data)).item()
    result = ts.solve(with_prior(nn.Identity(), y.to(dtype), prior, bounds=bounds))
    reached = with_prior(nn.Identity(), y.double(), prior).objective(result.x.double()).item()
    assert result.converged.all()
    assert reached == pytest.approx(least, rel=5e-4 if dtype == torch.float32 else 1e-5)
    assert (1 - 5e-4) * least <= result.lower_bound.item() <= (1 + 1e-6) * least


@PRECISIONS
def test_a_nonlinear_sensor_under_that_background_reaches_the_minimum(dtype):
    prior, y = field(torch.tanh, 300)
    result = ts.solve(with_prior(torch.tanh, y.to(dtype), prior))
    reached = with_prior(torch.tanh, y.double(), prior).objective(result.x.double()).item()
    assert result.converged.all()
    assert reached == pytest.approx(least_under_tanh(prior, y), rel=1e-3)


def smoother(dtype, weight, offset, penalty=None, size=SIZE):
    """Whittaker's smoother across a gap, and its least objective."""
    generator = torch.Generator().manual_seed(0)
    y = torch.linspace(0, 9, size).sin() + 0.1 * torch.randn(size, generator=generator) + offset
    y[size // 4 : size // 3] = torch.nan
    bend, data = torch.eye(size).double().diff(2, 0), y.double().nan_to_num()
    x = torch.linalg.solve(y.isfinite().double().diag() + weight * bend.T @ bend, data)
    least = (x - data)[y.isfinite()].square().sum() + weight * (bend @ x).square().sum()
    terms = [ts.Term(lambda x: x.diff(2, 1), covariance=1 / weight)]
    return ts.Problem(nn.Identity(), y[None].to(dtype), penalty, terms=terms), least.item()


@PRECISIONS
@pytest.mark.parametrize("offset", [0, 20])
def test_a_smoother_crosses_a_wide_gap(offset, dtype):
    problem, least = smoother(dtype, 100.0, offset)
    result = ts.solve(problem)
    assert result.converged.all()
    assert result.objective.item() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(
    ("solver", "weight", "penalty"),
    [
        (solvers.GaussNewton(max_iter=12), 1e8, None),
        (solvers.GaussNewton(max_iter=60), 100.0, ts.penalties.L1(1e-9)),
        (solvers.FISTA(max_iter=4000), 1e5, None),
    ],
    ids=["GaussNewton", "GaussNewton with L1", "FISTA"],
)
def test_short_steps_far_from_the_minimum_are_not_called_converged(solver, weight, penalty):
    problem, least = smoother(torch.float32, weight, 0, penalty)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        result = solver(problem)
    assert not result.converged.item() or result.objective.item() < (1 + 1e-3) * least


def test_a_minimum_where_the_jacobian_vanishes_stays_converged():
    y = torch.tensor([[4.0, -1.0]], dtype=torch.float64)
    result = solvers.FISTA()(ts.Problem(torch.square, y), torch.ones_like(y))
    assert result.converged.all()
    assert result.x[0].tolist() == pytest.approx([2, 0], abs=1e-5)


def test_a_large_intercept_does_not_make_a_poor_fit_look_exact():
    times = torch.linspace(0, 5, 200)
    y = 2 * torch.exp(-1.3 * times) + 30_000 + 0.02 * torch.randn(1, 200)
    problem = ts.Problem(lambda p: p[:, :1] * torch.exp(-p[:, 1:2] * times) + p[:, 2:], y)
    result = solvers.FISTA()(problem, torch.tensor([[1, 0.5, 30_000]]))
    assert result.x[0, :2].tolist() == pytest.approx([2, 1.3], abs=0.05)
