"""Real records: tables, bounds, units, forecasts, and an analysis that outlives its model."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from torch import nn
from torch.testing import assert_close

from torchsparse import covariances
from torchsparse.assimilation import FourDVar, window
from torchsparse.dynamics import Lorenz96, ODEFlow

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


@pytest.fixture
def matrix_free(monkeypatch):
    def switch():
        monkeypatch.setattr(window, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(window, "_DENSE", 0)

    return switch


class Tank(nn.Module):
    leak = 0.3  # an attribute of the class

    def forward(self, level, pump):
        return level - self.leak * level.sqrt() + pump


def pumped(times=60):
    tank, pump, levels = (
        Tank(),
        torch.rand(1, times - 1, 1, dtype=F64),
        [torch.full((1, 1), 4.0, dtype=F64)],
    )
    tank.leak = 0.25
    for u in pump.unbind(1):
        levels.append(tank(levels[-1], u))
    return torch.stack(levels, 1), pump


def test_a_fitted_model_forecasts_and_runs_on_new_inputs():
    truth, pump = pumped()
    y, method = (
        truth + 0.05 * torch.randn_like(truth),
        FourDVar(Tank(), model_error=0.01, parameters=["leak"]),
    )
    analysis = method(y[:, :50], inputs=pump[:, :49])
    assert (analysis.parameters["leak"] - 0.25).abs() < 3 * analysis.parameter_std["leak"] < 0.005
    ahead = method.forecast(analysis, inputs=pump[:, 49:], count=2000)
    y[:, 50:] = torch.nan
    padded = method(y, inputs=pump)
    assert_close(ahead.states, padded.states[:, 49:], atol=1e-3, rtol=0)
    assert_close(ahead.samples.std(0), padded.std[:, 49:], rtol=0.08, atol=0)
    other, new = pumped(20)
    assert_close(
        method.forecast(analysis, start=other[:, 0], inputs=new).readings, other, atol=0.05, rtol=0
    )
    assert method.step.leak == 0.3


class Excitable(nn.Module):
    def __init__(self, theta):
        super().__init__()
        self.theta = torch.tensor(theta, dtype=F64)

    def forward(self, z):
        return torch.stack(excitable(0, z.unbind(1), *self.theta), 1)


def excitable(t, z, a, b, c):
    return c * (z[0] - z[0] ** 3 / 3 + z[1]), (a - z[0] - b * z[1]) / c


@pytest.mark.parametrize("seen", [2, 1])
def test_an_oscillator_is_fitted_from_far_and_agrees_with_scipy(seen):
    times = np.linspace(0, 20, 81)

    def run(x):
        return solve_ivp(excitable, (0, 20), x[3:], "LSODA", times, args=x[:3], rtol=1e-8).y.T[
            :, :seen
        ]

    truth = np.array([0.2, 0.2, 3.0, -1.0, 1.0])
    y = run(truth) + 0.1 * torch.randn(81, seen).numpy()
    flow = ODEFlow(Excitable([0.5, 0.6, 1.5]), 0.25, method="rk4", steps=4)
    analysis = FourDVar(flow, lambda z: z[:, :seen], shape=2, noise=0.1, parameters=["rhs.theta"])(
        y[None]
    )
    x = torch.cat([analysis.parameters["rhs.theta"][0], analysis.states[0, 0]]).numpy()
    best = least_squares(lambda x: (run(x) - y).ravel() / 0.1, x, diff_step=1e-4, max_nfev=2)
    std = np.linalg.inv(best.jac.T @ best.jac).diagonal()[:3] ** 0.5
    assert (abs(x - best.x)[:3] < 0.05 * std).all()
    assert (abs(x - truth)[:3] < 4 * std).all()
    np.testing.assert_allclose(analysis.parameter_std["rhs.theta"][0], std, rtol=0.05)


@pytest.mark.parametrize("model_error", [0.0, 0.1])
def test_bounds_give_the_solution_of_the_quadratic_program(model_error):
    import cvxpy as cp

    y = (torch.linspace(2, -1, 40, dtype=F64) + 0.5 * torch.randn(40))[None]
    move = torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=F64)
    method = FourDVar(
        lambda s: s @ move,
        lambda s: s[:, :1],
        shape=2,
        noise=1.0,
        model_error=[model_error, 0],
        bounds=([0, -torch.inf], None),
    )
    analysis, s, rate, w = method(y), cp.Variable(40), cp.Variable(), cp.Variable(39)
    cost = cp.Minimize(cp.sum_squares(s - y[0].numpy()) + cp.sum_squares(w))
    best = cp.Problem(cost, [s >= 0, cp.diff(s) == rate + model_error * w]).solve("CLARABEL")
    assert analysis.objective.item() == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(analysis.states[0, :, 0], s.value, atol=1e-5)
    assert analysis.states[..., 0].min() == 0 <= analysis.sample(5)[..., 0].min()


def test_the_first_guess_stays_in_the_observers_domain():
    counts = (3 + 1.5 * torch.arange(20, dtype=F64).mul(0.6).sin())[None, :, None]
    analysis = FourDVar(nn.Identity(), torch.log, shape=1, noise=0.25, model_error=15.0)(counts)
    assert analysis.converged.all()
    assert (analysis.states > 0).all()


@pytest.mark.parametrize(("unit", "zero"), [(0.1, 0.0), (1.0, 273.0), (1e3, -5e3)])
def test_the_units_and_zero_of_unseen_variables_do_not_matter(unit, zero):
    step, states = Lorenz96(8, dt=0.05), [Lorenz96(8, steps=100)(8 + torch.randn(1, 8, dtype=F64))]
    for _ in range(19):
        states.append(step(states[-1]))
    y, hidden = torch.stack(states, 1) + 0.5 * torch.randn(1, 20, 8), torch.arange(8, dtype=F64) % 2
    y[..., 1::2], unit, zero = torch.nan, unit**hidden, zero * hidden
    least = FourDVar(step, noise=0.5, model_error=0.01)(y, torch.stack(states, 1)).objective
    method = FourDVar(
        lambda s: step((s - zero) / unit) * unit + zero, noise=0.5 * unit, model_error=0.01 * unit
    )
    assert_close(method(y * unit + zero).objective, least)


def test_a_large_state_in_mixed_units_has_the_exact_error_bars(matrix_free):
    unit = torch.tensor([1e3, 1e2, 10, 1e-4], dtype=F64)
    move = 0.95 * torch.linalg.qr(torch.randn(4, 4, dtype=F64)).Q * unit[:, None] / unit
    y = 0.1 * torch.randn(1, 6, 4, dtype=F64)
    y[..., 1::2] = torch.nan

    def std(copies):
        u = unit.repeat(copies)
        errors = {"noise": 0.1 * u, "model_error": 0.02 * u, "background_error": 3 * u}
        method = FourDVar(
            lambda s: (s.unflatten(-1, (-1, 4)) @ move.T).flatten(-2),
            background=0 * u[None],
            **errors,
        )
        return method(y.repeat(1, 1, copies) * u).std.view(6, copies, 4).mean(1)

    exact = std(1)
    matrix_free()
    assert_close(std(30), exact, rtol=0.12, atol=0)


class Source(nn.Module):
    field = torch.zeros(16, dtype=F64)

    def forward(self, s):
        return s.roll(1, 1) * (1 + 0.1 * self.field.tanh()) + self.field


@pytest.mark.parametrize("model_error", [0.0, 0.01])
def test_a_large_field_of_parameters_is_the_small_one_or_warns_of_bias(model_error, matrix_free):
    prior, y = covariances.Matern(16, length=5.0), 0.1 * torch.randn(1, 4, 16, dtype=F64)
    y[..., ::2] = torch.nan
    known = {"background": torch.zeros(1, 16), "background_error": 0.1}
    method = FourDVar(
        Source(), noise=0.1, model_error=model_error, parameters={"field": prior}, **known
    )
    exact = method(y).parameters["field"]
    matrix_free()
    if model_error:
        with pytest.warns(UserWarning, match="biased"):
            assert_close(method(y).parameters["field"], exact, atol=5e-3, rtol=0)
    else:
        assert_close(method(y).parameters["field"], exact, atol=1e-3, rtol=0)


def test_tables_keep_their_labels(tmp_path):
    dates = pd.date_range("2020-01-01", periods=30, name="date")
    table = pd.DataFrame({"north": np.arange(30) // 15 * 9, "east": 1}, dates).astype("Int64")
    table.iloc[3, 0] = pd.NA
    method = FourDVar(nn.Identity(), noise=1.0, jumps=True)
    frame = method(table).to_pandas()
    assert frame.index.equals(dates)
    assert frame["states"].columns.tolist() == ["north", "east"]
    assert frame["jumps"]["north"]["2020-01-16"] == pytest.approx(9)
    pd.testing.assert_series_equal(
        method(table.north).to_pandas()["states"],
        frame["states"]["north"],
        check_names=False,
        check_freq=False,
        atol=1e-9,
    )
    array = xr.DataArray(
        table.to_numpy(float, na_value=np.nan).T, {"site": ["a", "b"], "time": dates.values}
    )
    method(array).to_xarray().to_netcdf(tmp_path / "analysis.nc")
    with xr.open_dataset(tmp_path / "analysis.nc") as saved:
        assert saved["states"].sel(site="a", time="2020-01-20") == pytest.approx(9)
        assert saved["residuals"].dims == ("time", "site")
    counts = method(torch.tensor([[[1, 2], [1, 2]]] * 2)).to_pandas(["x", "y"])
    assert counts["states"]["y"].tolist() == pytest.approx([2] * 4)
    with pytest.warns(UserWarning, match="not evenly spaced"):
        method(table.drop(dates[5]))
    walk = FourDVar(nn.Identity(), noise=1.0, model_error=2.0)
    assert_close(
        walk(table.dropna().north, times=table.dropna().index).std[0, 3:],
        walk(table.north).std[0, 4:],
    )


def test_an_analysis_prints_and_is_saved_with_its_error_bars():
    truth, pump = pumped()
    analysis = FourDVar(Tank(), lambda s: s, shape=1, parameters=["leak"])(
        truth + 0.05 * torch.randn_like(truth), inputs=pump
    )
    value, std = (f"{v['leak'].item():.5f}" for v in (analysis.parameters, analysis.parameter_std))
    assert f"leak      {value} ± {std}" in str(analysis)
    torch.save(analysis, file := io.BytesIO())
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert again.std.equal(analysis.std)
    assert again.sample(2).equal(analysis.sample(2))
    draws = torch.cat([v.view(-1, 1) for v in again.sample_parameters(4000).values()], 1)
    assert_close(draws.var(0), analysis.parameter_covariance[0].diagonal(), rtol=0.15, atol=0)
    assert analysis.residuals.nan_to_num().std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("large", [False, True])
def test_error_bars_read_later_are_unchanged_or_refused(large, matrix_free):
    if large:
        matrix_free()
    step, y = nn.Linear(1, 1, bias=False), torch.randn(1, 8, 1)
    nn.init.ones_(step.weight)
    method = FourDVar(step, noise=1.0, model_error=0.1)
    expected, first, second, third = method(y).std, method(y), method(y), method(y)
    y[:, :4] = torch.nan
    assert first.std.equal(expected)
    saved = pickle.dumps(third)
    nn.init.constant_(step.weight, 0.8)
    assert pickle.loads(saved).std.equal(expected)
    if large:
        with pytest.raises(ValueError, match="model has changed"):
            second.sample(1)
    else:
        assert second.std.equal(expected)


def test_calls_in_threads_leave_the_modules_as_they_were():
    step = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(0.5))
    before, weight = {k: v.clone() for k, v in step.state_dict().items()}, step[0].weight
    method, records = (
        FourDVar(step, noise=1.0, model_error=1.0, parameters=["0.bias"]),
        torch.randn(6, 1, 6, 2),
    )
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda y: method(y).states, records))
    assert all(states.requires_grad for states in found)
    assert_close(found[0], method(records[0]).states)
    assert_close(step.state_dict(), before)
    assert step.training
    assert step[0].weight is weight


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({}, {"inputs": torch.ones(1, 5, 1)}, r"inputs must have shape \(1, 4"),
        ({}, {"covariates": torch.full((1, 5), torch.nan)}, "known at every time"),
        ({}, {"times": [0, 1, 1, 2, 3]}, "increasing"),
        ({"parameters": ["model_error"]}, {}, "positive value to start from"),
        ({"jumps": [True, False, True]}, {}, "jumps has shape"),
        ({"bounds": (1, 0)}, {}, "lower at most upper"),
        ({"model_error": [covariances.Dense(torch.eye(2))] * 3}, {}, "3 covariances"),
        ({"noise": covariances.Dense(torch.eye(2)), "outliers": True}, {}, "independent readings"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, given, message):
    with pytest.raises(ValueError, match=message):
        FourDVar(nn.Identity(), **{"noise": 1.0} | options)(torch.ones(1, 5, 2), **given)


def test_periods_zones_and_dates_count_in_days():
    months, y = pd.period_range("2020-01", periods=4, freq="M"), torch.randn(1, 4, dtype=F64)
    method, dates = FourDVar(nn.Identity(), noise=1.0, model_error=0.2), months.to_timestamp()
    for times in months, dates.tz_localize("Asia/Tokyo"), dates.date.tolist(), dates.to_series():
        assert_close(method(y, times=times).std, method(y, times=[0, 31, 60, 91]).std)
