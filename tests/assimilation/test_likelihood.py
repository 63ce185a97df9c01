"""The marginal likelihood and what maximises it, against statsmodels and finite differences."""

import numpy as np
import pytest
import statsmodels.datasets.nile
import torch
from scipy.optimize import minimize
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch import nn
from torch.testing import assert_close

from torchsparse import ConvergenceWarning, covariances
from torchsparse.assimilation import FourDVar
from torchsparse.dynamics import ODEFlow

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


class Model(nn.Module):
    def __init__(self, function, **constants):
        super().__init__()
        self.function = function
        vars(self).update(constants)

    def forward(self, *arguments):
        return self.function(self, *arguments)


def kalman(y, M, H, Q, R, first=None, drift=None):
    model = KalmanSmoother(y.shape[1], len(M))
    model.bind(np.ascontiguousarray(y))
    matrices = {
        "transition": M,
        "design": H,
        "state_cov": Q,
        "obs_cov": R,
        "selection": np.eye(len(M)),
    }
    for name, matrix in matrices.items():
        model[name] = np.asarray(matrix)
    if drift is not None:
        model["state_intercept"] = np.asarray(drift).T
    model.initialize_diffuse() if first is None else model.initialize_known(np.zeros(len(M)), first)
    return model.smooth()


@pytest.mark.parametrize(
    ("model_error", "noise", "spread"),
    [
        ([0.3, 0.2, 0.1], [0.5, 0.7], None),
        ([0.0, 0.4, 0.0], [0.5, 0.7], None),
        ([0.0, 0.0, 0.0], [0.5, 0.7], [1.0, 0.0, 2.0]),
        ([0.3, 0.0, 0.5], [0.0, 0.7], [1.0, 1.0, 0.0]),
        ([0.3, 0.2, 0.1], [0.5, 0.7], [300.0, 1.0, 300.0]),
    ],
)
def test_gaps_zeros_and_inputs_give_what_statsmodels_gives(model_error, noise, spread):
    M, H, B = (
        0.95 * torch.linalg.qr(torch.randn(3, 3, dtype=F64)).Q,
        torch.randn(2, 3, dtype=F64),
        torch.randn(1, 3, dtype=F64),
    )
    u, states = (
        torch.randn(30, 1, dtype=F64),
        [torch.randn(3, dtype=F64) * torch.tensor(spread or 1.0).sign()],
    )
    for push in (u @ B)[:-1]:
        states.append(M @ states[-1] + push + torch.tensor(model_error) * torch.randn(3))
    y = torch.stack(states) @ H.T + torch.tensor(noise) * torch.randn(30, 2)
    y[4], y[9:12, 0], y[-1, 1] = torch.nan, torch.nan, torch.nan
    prior = {} if spread is None else {"background": torch.zeros(1, 3), "background_error": spread}
    method = FourDVar(
        lambda s, u: s @ M.T + u @ B,
        lambda s: s @ H.T,
        shape=3,
        noise=noise,
        model_error=model_error,
        **prior,
    )
    analysis = method(y[None], inputs=u[None, :-1])
    first = None if spread is None else np.diag(spread) ** 2
    expected = kalman(y.numpy(), M, H, np.diag(model_error) ** 2, np.diag(noise) ** 2, first, u @ B)
    np.testing.assert_allclose(analysis.states[0], expected.smoothed_state.T, atol=1e-6)
    np.testing.assert_allclose(
        analysis.std[0] ** 2, expected.smoothed_state_cov.diagonal(), atol=1e-5
    )
    assert analysis.log_likelihood.item() == pytest.approx(expected.llf_obs.sum(), abs=1e-6)
    draws = analysis.sample(2000)
    assert_close(draws.std(0), analysis.std, rtol=0.08, atol=1e-4)
    if all(noise):
        assert_close(
            method.filter(y[None], inputs=u[None, :-1]).states[:, -1],
            analysis.states[:, -1],
            atol=1e-5,
            rtol=0,
        )


@pytest.mark.parametrize(
    "start", [{"noise": 50.0, "model_error": 50.0}, {"model_error": 1e-2}, {"model_error": 1e4}]
)
def test_the_errors_of_the_nile(start):
    flow = statsmodels.datasets.nile.load().data.volume.to_numpy()
    analysis = FourDVar(nn.Identity(), parameters=["noise", "model_error"], **start)(flow[None])
    found = [analysis.parameters[name].item() for name in ("noise", "model_error")]
    assert found == pytest.approx(
        [122.88, 38.33], abs=0.02
    )  # Durbin and Koopman's 15099 and 1469.1
    model = UnobservedComponents(flow, "local level", use_exact_diffuse=True)
    assert analysis.log_likelihood.item() == pytest.approx(model.loglike(np.square(found)))


def test_a_trend_with_a_regression_has_statsmodels_estimates():
    x, draws = torch.randn(200, 1, dtype=F64), torch.randn(3, 200, dtype=F64)
    y = (0.05 * draws[0].cumsum(0) + 0.5 * draws[1]).cumsum(0) + 2 * x[:, 0] + draws[2]
    y[50:60] = torch.nan
    observe = Model(lambda m, s, x: s[:, :1] + m.slope * x, slope=0.0)
    move = torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=F64)
    method = FourDVar(
        lambda s: s @ move,
        observe,
        shape=2,
        model_error=[1.0, 1.0],
        parameters=["slope", "model_error"],
    )
    analysis = method(y[None], covariates=x[None])
    found = analysis.parameters
    ours = torch.cat([found["noise"] ** 2, found["model_error"][0] ** 2, found["slope"]]).numpy()
    model = UnobservedComponents(
        y.numpy(), "local linear trend", exog=x.numpy(), use_exact_diffuse=True
    )
    theirs = model.fit(disp=False, pgtol=1e-8, factr=10, cov_type="approx")
    np.testing.assert_allclose(ours, theirs.params, rtol=3e-3)
    assert analysis.log_likelihood.item() == pytest.approx(theirs.llf, abs=1e-4)
    assert analysis.parameter_std["slope"].item() == pytest.approx(theirs.bse[-1], rel=0.03)


def test_a_moving_average_with_exact_readings_has_the_exact_likelihoods_maximum():
    shocks = torch.randn(201, dtype=F64)
    y, move = shocks[1:] + 0.6 * shocks[:-1], torch.tensor([[0.0, 0.0], [1.0, 0.0]], dtype=F64)
    observe = Model(lambda m, s: s[:, :1] + m.b * s[:, 1:], b=0.2)
    prior = {"background": torch.zeros(1, 2), "background_error": 1.0}
    analysis = FourDVar(
        lambda s: s @ move.T, observe, noise=0.0, model_error=[1.0, 0.0], parameters=["b"], **prior
    )(y[None])
    best = minimize(
        lambda b: (
            -kalman(
                y[:, None].numpy(), move, [[1, b[0]]], np.diag([1.0, 0]), [[0.0]], np.eye(2)
            ).llf_obs.sum()
        ),
        [0.5],
    )
    assert analysis.parameters["b"].item() == pytest.approx(best.x[0], abs=1e-4)


def simulated(step, batch, times, noise, error):
    states = [error * torch.randn(batch, dtype=F64)]
    for _ in range(times - 1):
        states.append(step(states[-1]) + error * torch.randn(batch, dtype=F64))
    return torch.stack(states, 1) + noise * torch.randn(batch, times, dtype=F64)


def test_a_model_error_does_not_bias_a_parameter():
    y = simulated(lambda s: 0.7 * s, 100, 300, 1.0, 1.0)
    analysis = FourDVar(
        Model(lambda m, s: m.a * s, a=0.5), noise=1.0, model_error=1.0, parameters=["a"]
    )(y)
    found, std = analysis.parameters["a"], analysis.parameter_std["a"]
    assert found.mean() == pytest.approx(0.7, abs=0.02)  # the joint minimum is 0.85
    assert 89 <= ((found - 0.7).abs() < 1.96 * std).sum() <= 99

    def likelihood(a):
        return kalman(y[0, :, None].numpy(), [[a]], [[1.0]], [[1.0]], [[1.0]]).llf_obs.sum()

    behind, here, ahead = (likelihood(found[0].item() + d) for d in (-1e-3, 0, 1e-3))
    assert analysis.log_likelihood[0] == pytest.approx(here)
    assert abs(ahead - behind) / 2e-3 * std[0] < 2e-3
    assert std[0] == pytest.approx(1e-3 / (2 * here - ahead - behind) ** 0.5, rel=1e-3)


def ricker(model, s):
    return s + model.r * (1 - model.c * s.exp())


def test_a_nonlinear_estimate_maximises_the_likelihood_that_it_reports():
    y = simulated(Model(ricker, r=1.8, c=1.0), 1, 100, 0.2, 0.2)
    method = FourDVar(Model(ricker, r=1.2, c=1.0), noise=0.2, model_error=0.2, parameters=["r"])
    analysis = method(y)
    r, std = analysis.parameters["r"].item(), analysis.parameter_std["r"].item()
    behind, ahead = (
        FourDVar(Model(ricker, r=r + d * std, c=1.0), noise=0.2, model_error=0.2)(y).log_likelihood
        - analysis.log_likelihood
        for d in (-0.1, 0.1)
    )
    assert [behind.item(), ahead.item()] == pytest.approx([-0.005, -0.005], rel=0.05)
    assert_close(
        method.problem(y).objective(
            torch.cat([analysis.states, analysis.parameters["r"][:, None]], 1)
        ),
        analysis.objective,
    )


@pytest.mark.parametrize("model_error", [0.2, 0.0])
def test_gradients_pass_through_the_log_determinant(model_error):
    y = simulated(Model(ricker, r=1.5 if model_error else 0.2, c=1.0), 1, 30, 0.2, model_error)
    y, probe = y + (not model_error) * 2 * 0.8 ** torch.arange(30), torch.randn(1, 30, dtype=F64)

    def results(shift):
        step = Model(ricker, r=1.0 if model_error else 0.1, c=1 + shift)
        found = FourDVar(step, model_error=model_error * (1 + shift), parameters=["r"], tol=1e-6)(
            y + shift * probe
        )
        return torch.cat(
            [
                *found.parameters.values(),
                (found.states * probe).sum(1),
                found.log_likelihood,
                found.objective,
            ]
        )

    shift = torch.zeros((), dtype=F64, requires_grad=True)
    found = torch.stack(
        [torch.autograd.grad(v, shift, retain_graph=True)[0] for v in results(shift)]
    )
    assert_close(found, (results(1e-3) - results(-1e-3)) / 2e-3, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("error", [0.0, 1e-7, 1e-9])
def test_a_vanishing_model_error_gives_the_least_squares_line(error):
    t = torch.arange(200.0, dtype=F64)
    y, move = 5 + 0.3 * t + torch.randn(200), torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=F64)
    analysis = FourDVar(
        lambda s: s @ move, lambda s: s[:, :1], shape=2, noise=1.0, model_error=error
    )(y[None])
    assert analysis.objective.item() == pytest.approx(np.polyfit(t, y, 1, full=True)[1][0])
    assert analysis.std[0, 100, 0].item() == pytest.approx(200**-0.5, rel=1e-3)


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_what_nothing_determines_has_an_infinite_error(error):
    y = torch.randn(1, 20, 2, dtype=F64)
    y[..., 1] = torch.nan
    step = Model(lambda m, s: torch.stack([0.9 * s[:, 0], m.a * s[:, 1]], 1), a=1.0)
    std = FourDVar(step, noise=1.0, model_error=error)(y).std
    assert std[..., 0].isfinite().all()
    assert std[..., 1].isinf().all()
    product = Model(lambda m, s: m.a * m.b * s, a=0.5, b=1.0)
    y = 10 * 0.8 ** torch.arange(20.0, dtype=F64)[None]
    found = FourDVar(product, noise=0.1, parameters=["a", "b"])(y)
    assert found.parameter_std["a"].isinf()
    assert (found.parameters["a"] * found.parameters["b"]).item() == pytest.approx(0.8)


def test_each_interval_may_have_its_own_covariance():
    gaps = (0.05 + 2 * torch.rand(29, dtype=F64)).tolist()
    moves = [torch.tensor([[1.0, dt], [0.0, 1.0]], dtype=F64) for dt in gaps]
    errors = [
        0.1 * torch.tensor([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], dtype=F64) for dt in gaps
    ]
    times = torch.tensor([0.0, *gaps], dtype=F64).cumsum(0)
    y, eye = times + torch.randn(30), torch.eye(60, dtype=F64)
    seen, defect = eye[::2], eye[2:].clone()
    defect[:, :58] -= torch.block_diag(*moves)
    normal = seen.T @ seen + defect.T @ torch.block_diag(*errors).inverse() @ defect
    flow = ODEFlow(lambda s: torch.stack([s[:, 1], 0 * s[:, 1]], 1), 1.0, method="rk4", steps=1)
    method = FourDVar(
        flow, lambda s: s[:, :1], shape=2, noise=1.0, model_error=[*map(covariances.Dense, errors)]
    )
    analysis = method(y[None], times=times)
    assert_close(analysis.states.flatten(), torch.linalg.solve(normal, seen.T @ y))
    assert_close(
        method.problem(y[None], times=times).objective(analysis.states), analysis.objective
    )


def test_a_flow_runs_on_the_records_clock_and_its_error_grows_with_the_interval():
    times = 3 + torch.rand(25, dtype=F64).cumsum(0)
    y = (times.sin() + 0.1 * torch.randn(25))[None]
    forced = FourDVar(ODEFlow(lambda t, s: t.cos() + 0 * s, 1.0), noise=0.1, model_error=0.05)
    walk = FourDVar(nn.Identity(), noise=0.1, model_error=0.05 * times.diff().sqrt()[:, None])
    assert_close(forced(y, times=times).states, walk(y - times.sin()).states + times.sin())


def test_a_pattern_that_the_estimated_noise_hides_is_reported():
    y = torch.linspace(0, 6, 200, dtype=F64).sin()[None] + 0.1 * torch.randn(1, 200)
    with pytest.warns(ConvergenceWarning, match="residuals are correlated"):
        FourDVar(nn.Identity())(y)


def test_a_field_of_parameters_takes_a_covariance_as_its_prior():
    prior, mask = covariances.Matern(12, length=4.0), torch.arange(12) % 3 > 0
    y = (prior.sample(1).double() * torch.arange(4.0)[:, None] + 0.1 * torch.randn(4, 12))[None]
    y[..., mask] = torch.nan
    step = Model(lambda m, s: s + m.source, source=torch.zeros(12, dtype=F64))
    known = {"background": torch.zeros(1, 12), "background_error": 0.0}
    analysis = FourDVar(step, noise=0.1, parameters={"source": prior}, **known)(y)
    precision = prior.solve(torch.eye(12, dtype=F64)) + (1400.0 * ~mask).diag()
    pull = 100 * torch.arange(4.0, dtype=F64) @ y[0].nan_to_num()
    assert_close(analysis.parameters["source"][0], torch.linalg.solve(precision, pull))
    assert_close(analysis.parameter_covariance[0], precision.inverse())


@pytest.mark.parametrize(("unit", "zero"), [(1e-9, 0.0), (1e9, 0.0), (1e-3, 6e6)])
def test_estimated_errors_do_not_depend_on_units_or_offsets(unit, zero):
    y = (0.3 * torch.randn(1, 100, dtype=F64)).cumsum(1) + torch.randn(1, 100)

    def errors(unit, zero):
        method = FourDVar(nn.Identity(), model_error=unit, parameters=["model_error"])
        return torch.cat([*method(y * unit + zero).parameters.values()]) / unit

    assert_close(errors(unit, zero), errors(1.0, 0.0), rtol=1e-3, atol=0)
