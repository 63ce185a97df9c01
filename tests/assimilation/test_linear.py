"""Linear Gaussian models, against statsmodels' Kalman smoother and a dense solve."""

import numpy as np
import pytest
import statsmodels.datasets.nile
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import covariances, penalties
from torchsparse import operators as ops
from torchsparse.assimilation import FourDVar

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64
TIMES = 13


def positive(n, scale):
    root = torch.randn(n, n, dtype=F64)
    return scale**2 * (root @ root.T / n + 0.3 * torch.eye(n, dtype=F64))


class Model:
    """Three variables, two sensors with correlated noise, gaps, and a step for each interval."""

    def __init__(self, q=0.3, background=True):
        self.M = 0.97 * torch.linalg.qr(torch.randn(TIMES - 1, 3, 3, dtype=F64)).Q
        self.H, self.R = torch.randn(2, 3, dtype=F64), positive(2, 0.5)
        self.Q, self.B, self.b = positive(3, q), positive(3, 2.0), torch.randn(2, 3, dtype=F64)
        states = [self.b + covariances.Dense(self.B).sample(2)]
        for time, M in enumerate(self.M, 1):
            error = covariances.Dense(self.Q).sample(2, time) if q else 0
            states.append(states[-1] @ M.T + error)
        self.y = torch.stack(states, 1) @ self.H.T + covariances.Dense(self.R).sample(
            2, 0, (TIMES, 2)
        )
        self.y[0, 3] = self.y[0, 7, 1] = self.y[1, 5, 0] = self.y[1, -1] = torch.nan
        self.known = background
        prior = {"background": self.b, "background_error": covariances.Dense(self.B)}
        self.method = FourDVar(
            [ops.Matrix(M) for M in self.M],
            lambda s: s @ self.H.T,
            noise=covariances.Dense(self.R),
            model_error=covariances.Dense(self.Q) if q else 0.0,
            **(prior if background else {}),
        )

    def dense(self):
        """Least squares in the first state and the whitened model errors, with no background."""
        maps = [torch.eye(3, 3 * TIMES, dtype=F64)]
        for time, M in enumerate(self.M, 1):
            maps.append(M @ maps[-1])
            maps[-1][:, 3 * time : 3 * time + 3] = torch.linalg.cholesky_ex(self.Q).L
        maps, means, spreads = torch.stack(maps), [], []
        for y in self.y.flatten(1):
            seen = y.isfinite()
            G = (self.H @ maps).flatten(0, 1)[seen]
            pulled = G.T @ torch.block_diag(*[self.R] * TIMES)[seen][:, seen].inverse()
            covariance = (pulled @ G + (torch.arange(3 * TIMES) >= 3).diag()).inverse()
            means.append(maps @ covariance @ pulled @ y[seen])
            spreads.append((maps @ covariance * maps).sum(2).sqrt())
        return torch.stack(means), torch.stack(spreads)

    def kalman(self, kind):
        means, spreads = [], []
        for y, b in zip(self.y.numpy(), self.b.numpy(), strict=True):
            model = KalmanSmoother(2, 3)
            model.bind(np.ascontiguousarray(y))
            model["design"], model["obs_cov"] = self.H.numpy(), self.R.numpy()
            model["selection"], model["state_cov"] = np.eye(3), self.Q.numpy()
            model["transition"] = torch.cat([self.M, self.M[:1]]).permute(1, 2, 0).numpy()
            model.initialize_known(b, self.B.numpy()) if self.known else model.initialize_diffuse()
            found = model.smooth() if kind == "smoothed" else model.filter()
            means.append(getattr(found, f"{kind}_state").T)
            spreads.append(getattr(found, f"{kind}_state_cov").diagonal() ** 0.5)
        return torch.tensor(np.array(means)), torch.tensor(np.array(spreads))


@pytest.mark.parametrize("background", [True, False])
@pytest.mark.parametrize("q", [0.3, 0.003, 0.0])
def test_states_and_errors_are_the_kalman_smoothers(q, background):
    model = Model(q, background)
    analysis = model.method(model.y)
    assert analysis.converged.all()
    expected = model.kalman("smoothed") if background else model.dense()
    assert_close((analysis.states, analysis.std), expected, atol=1e-7, rtol=0)
    assert not analysis.jumps.any()
    x = analysis.states if q else analysis.states[:, 0]
    assert_close(model.method.problem(model.y).objective(x), analysis.objective)
    draws = analysis.sample(400 if q else 100)
    assert ((draws - analysis.states) / analysis.std).square().mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("q", "background", "lag"), [(0.3, True, 1), (0.0, True, 4), (0.3, False, 3)]
)
def test_the_filter_is_kalmans(q, background, lag):
    model, first = Model(q, background), 0 if background else 1
    analysis = model.method.filter(model.y, lag=lag)
    assert analysis.converged.all()
    for found, expected in zip(
        (analysis.states, analysis.std), model.kalman("filtered"), strict=True
    ):
        assert_close(found[:, first:], expected[:, first:], atol=1e-6, rtol=0)
    assert_close(analysis.objective, model.method(model.y).objective, atol=1e-5, rtol=0)
    assert ((analysis.sample(200) - analysis.states) / analysis.std).std() == pytest.approx(
        1, abs=0.05
    )


def test_any_solver_takes_the_problem_and_gives_the_same():
    model = Model()
    problem = model.method.problem(model.y)
    result = ts.solve(problem)
    assert_close((result.x, ts.posterior(problem, result).std), model.kalman("smoothed"))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_single_precision_modules_in_any_units(unit):
    step = nn.Linear(2, 2, bias=False)
    step.weight.data = torch.tensor([[0.9, 0.3], [-0.3, 0.9]])
    y = 0.5 * torch.randn(1, 20, 2)
    found = FourDVar(step, noise=0.5 * unit, model_error=1e-3 * unit)(unit * y)
    expected = FourDVar(ops.Matrix(step.weight.detach()), noise=0.5, model_error=1e-3)(y.double())
    assert found.states.dtype == found.std.dtype == torch.float32
    assert_close(found.states / unit, expected.states.float(), atol=1e-5, rtol=0)
    assert_close(found.std / unit, expected.std.float())


def nile():
    table = statsmodels.datasets.nile.load().data
    return table.year.to_numpy(), torch.tensor(table.volume.to_numpy())[None]


@pytest.mark.parametrize("noise", [110.0, 125.0, 170.0])
@pytest.mark.parametrize("model_error", [0.0, 5.0])
def test_the_nile_dropped_once_between_1898_and_1899(noise, model_error):
    years, flow = nile()
    method = FourDVar(nn.Identity(), noise=noise, model_error=model_error, jumps=True)
    analysis = method(flow)
    assert analysis.converged.all()
    assert years[:-1][analysis.jumps[0] != 0].tolist() == [1898]
    if not model_error:
        assert analysis.jumps.sum() == pytest.approx(
            float(flow[0, 28:].mean() - flow[0, :28].mean()), rel=1e-3
        )
        assert analysis.std[0, 0] == pytest.approx(noise / 28**0.5, rel=1e-3)


def test_understated_noise_is_reported_and_gives_no_more_jumps():
    years, flow = nile()
    with pytest.warns(ts.ConvergenceWarning, match="noise or model_error is too small"):
        analysis = FourDVar(nn.Identity(), noise=50.0, jumps=True)(flow)
    assert years[:-1][analysis.jumps[0] != 0].tolist() == [1898]


def test_many_jumps_in_a_batch_and_none_in_noise():
    truth = torch.zeros(2, 240, 1, dtype=F64)
    truth[0] = 6.0 * (torch.arange(240) // 20 % 2)[:, None]
    y = truth + torch.randn_like(truth)
    method = FourDVar(nn.Identity(), noise=1.0, jumps=True)
    analysis = method(y)
    assert torch.equal(analysis.jumps != 0, truth.diff(dim=1) != 0)
    assert_close(method(y[:1]).states, analysis.states[:1])
    x = torch.stack([analysis.states, nn.functional.pad(analysis.jumps, (0, 0, 1, 0))], 2)
    assert_close(method.problem(y).objective(x), analysis.objective)


def test_the_filter_notices_a_jump_when_it_comes():
    y = 0.1 * torch.randn(1, 12, 2, dtype=F64)
    y[0, 6:, 1] += 3
    analysis = FourDVar(nn.Identity(), noise=0.1, jumps=True).filter(y, lag=2)
    assert analysis.jumps.nonzero().tolist() == [[0, 5, 1]]
    assert_close(
        analysis.states[0, -1],
        torch.stack([y[0, :, 0].mean(), y[0, 6:, 1].mean()]),
        atol=1e-3,
        rtol=0,
    )


def test_a_penalty_on_the_jumps_matches_cvxpy():
    import cvxpy as cp

    flow = nile()[1][:, :50]
    analysis = FourDVar(nn.Identity(), noise=125.0, model_error=10.0, jumps=penalties.L1(0.05))(
        flow
    )
    s, c = cp.Variable(50), cp.Variable(49)
    cost = cp.sum_squares(s - flow[0].numpy()) / 125**2 + cp.sum_squares(cp.diff(s) - c) / 100
    best = cp.Problem(cp.Minimize(cost + 0.05 * cp.norm1(c))).solve("CLARABEL")
    assert analysis.objective.item() == pytest.approx(best, rel=1e-6)
    assert np.array_equal(analysis.jumps[0] != 0, abs(c.value) > 1e-2)


def test_large_states_are_matrix_free():
    shape = (36, 36)
    truth = torch.stack([torch.ones(shape, dtype=F64) * 0.9**t for t in range(5)])[None]
    y = truth + 0.2 * torch.randn_like(truth)
    options = {"noise": 0.2, "model_error": 0.01, "background_error": 1.0}
    method = FourDVar(lambda s: 0.9 * s, background=torch.zeros(shape), **options)
    # The pixels are independent, so as items of a batch they have a direct solution.
    alone = FourDVar(lambda s: 0.9 * s, background=torch.zeros(1), **options)(y[0].flatten(1).T)
    analysis = method(y)
    assert analysis.converged.all()
    assert_close(analysis.states[0].flatten(1).T, alone.states, atol=1e-4, rtol=0)
    assert analysis.std.square().mean() == pytest.approx(float(alone.std.square().mean()), rel=0.05)
    assert_close(method.filter(y, lag=4).states[:, -1], analysis.states[:, -1], atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_window_gives_the_same_analysis_in_kelvin(dtype):
    def step(x):
        return 0.5 * x + 0.3 * x.roll(1, -1) + 0.2 * x.roll(-1, -1)

    prior = covariances.Matern(1100, length=50.0, periodic=True)
    states = [prior.sample(1).double()]
    for _ in range(4):
        states.append(step(states[-1]) + 0.01 * torch.randn(1, 1100))
    y = torch.stack(states, 1) + 0.02 * torch.randn(1, 5, 1100)
    y[torch.rand(y.shape) > 0.05] = torch.nan

    def analysed(level, dtype):
        background = torch.full((1, 1100), level, dtype=dtype)
        errors = {"noise": 0.02, "model_error": 0.01, "background_error": prior}
        analysis = FourDVar(step, background=background, **errors)((y + level).to(dtype))
        assert analysis.converged.all()
        return analysis.states.double() - level

    assert (analysed(290.0, dtype) - analysed(0.0, torch.float64)).square().mean().sqrt() < 1e-4
