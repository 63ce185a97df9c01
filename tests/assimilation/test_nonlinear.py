"""Chaotic and nonlinear models, by twin experiments."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import operators as ops
from torchsparse.assimilation import FourDVar
from torchsparse.core.derivatives.linearization import AutogradLinearization
from torchsparse.core.trial import solving
from torchsparse.dynamics import Lorenz96

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


def run(step, times, batch=1, jumps=None, size=12):
    states = [Lorenz96(size, steps=100)(8 + torch.randn(batch, size, dtype=F64))]
    for time in range(times - 1):
        states.append(step(states[-1]) + (0 if jumps is None else jumps[:, time]))
    return torch.stack(states, 1)


def rms(errors):
    return errors.square().mean().sqrt()


@pytest.mark.parametrize("size", [4, 9])
def test_the_tangent_of_lorenz96_matches_autograd(size):
    step, (x, v) = Lorenz96(size, steps=3), 3 * torch.randn(2, 2, size, dtype=F64)
    with solving():
        own, reference = step.linearize(x), AutogradLinearization(step, x)
        assert type(own) is not AutogradLinearization
        for product in (
            lambda a: a.value,
            lambda a: a.jvp(v),
            lambda a: a.vjp(v),
            lambda a: a.matrix(),
        ):
            assert_close(product(own), product(reference))


def test_a_long_window_half_observed_needs_no_first_guess():
    step = Lorenz96(12, steps=3)
    truth = run(step, 60)
    y = truth[..., ::2] + torch.randn(1, 60, 6, dtype=F64)
    method = FourDVar(step, ops.Subsample(torch.arange(0, 12, 2)), noise=1.0, model_error=0.01)
    analysis = method(y)
    assert analysis.converged.all()
    assert rms((analysis.states - truth)[:, 10:]) < 0.25
    assert_close(analysis.objective, method(y, truth).objective)


def test_a_local_minimum_is_not_called_converged():
    step = Lorenz96(12, steps=4)
    truth = run(step, 40)
    y = truth + torch.randn_like(truth)
    y[..., 1::2] = torch.nan
    with pytest.warns(ts.ConvergenceWarning) as caught:
        analysis = FourDVar(step, noise=1.0, model_error=0.01, max_iter=10)(
            y, 2 * run(step, 40).flip(2)
        )
    assert rms(analysis.states - truth) > 1
    assert not analysis.converged.any()
    assert "local minimum" in str(caught[-1].message)


def test_the_strong_constraint_gives_a_trajectory_of_the_model():
    step = Lorenz96(12, steps=2)
    truth = run(step, 12, batch=2)
    y = (truth + 0.5 * torch.randn_like(truth)).float()
    method = FourDVar(step, noise=0.5)
    analysis = method(y)
    assert analysis.converged.all()
    assert_close(step(analysis.states[:, 5]), analysis.states[:, 6], atol=1e-4, rtol=0)
    assert 0.6 < rms((analysis.states - truth) / analysis.std) < 1.4
    assert_close(method(y[1:]).states, analysis.states[1:], atol=1e-4, rtol=0)


def test_kicks_are_found_with_their_time_and_place():
    step, kicks = Lorenz96(12), torch.zeros(1, 39, 12, dtype=F64)
    kicks[0, [7, 20, 21, 33], [3, 0, 8, 8]] = torch.tensor([5.0, -4.0, 4.5, 6.0], dtype=F64)
    truth = run(step, 40, jumps=kicks)
    analysis = FourDVar(step, noise=0.5, jumps=True)(truth + 0.5 * torch.randn_like(truth))
    assert analysis.converged.all()
    assert torch.equal(analysis.jumps != 0, kicks != 0)
    assert rms(analysis.states - truth) < 0.15


def test_the_filter_beats_the_data_and_sees_no_later_ones():
    step = Lorenz96(12, steps=3)
    truth = run(step, 80)
    y, method = truth + torch.randn_like(truth), FourDVar(step, noise=1.0)
    analysis = method.filter(y)
    assert analysis.converged.all()
    assert rms((analysis.states - truth)[:, 20:]) < 0.4
    assert 0.6 < rms(((analysis.states - truth) / analysis.std)[:, 20:]) < 1.3
    assert_close(method.filter(y[:, :9]).states, analysis.states[:, :9])


@pytest.mark.parametrize("model_error", [0.0, 0.01])
def test_each_items_forcing_is_estimated_with_the_states(model_error):
    forcing = torch.tensor([[7.0], [9.5]], dtype=F64)
    truth = run(Lorenz96(12, forcing=forcing), 16, batch=2)
    y, step = truth + 0.2 * torch.randn_like(truth), Lorenz96(12)
    analysis = FourDVar(step, noise=0.2, model_error=model_error, parameters=["forcing"])(y)
    errors = analysis.parameters["forcing"] - forcing[:, 0]
    assert analysis.converged.all()
    assert (errors.abs() < 3 * analysis.parameter_std["forcing"]).all()
    assert analysis.parameter_std["forcing"].max() < 0.15
    assert step.forcing == 8.0
    known = FourDVar(Lorenz96(12, forcing=forcing), noise=0.2, model_error=model_error)(y)
    assert (known.objective >= analysis.objective).all()
    assert rms(known.states - truth) < 0.1


class Pendulum(nn.Module):
    """It writes to its input, as users' steps do."""

    def __init__(self, dt):
        super().__init__()
        self.dt = dt

    def forward(self, s):
        s[:, 1] -= self.dt * 9.8 * s[:, 0].clone().sin()
        s[:, 0] += self.dt * s[:, 1]
        return s


def test_irregular_times_and_observers_of_different_sizes():
    steps = [Pendulum(dt) for dt in (0.02 + 0.1 * torch.rand(24)).tolist()]
    states = [torch.tensor([[1.2, 0.0]], dtype=F64)]
    for step in steps:
        states.append(step(states[-1].clone()))
    truth = torch.stack(states, 1)
    observers = [None if time % 8 == 0 else lambda s: s[:, :1].sin() for time in range(25)]
    y = torch.full_like(truth, torch.nan)
    y[:, :, 0], y[:, ::8] = truth[:, :, 0].sin(), truth[:, ::8]
    y += 0.02 * torch.randn_like(y)
    with torch.inference_mode():
        analysis = FourDVar(steps, observers, noise=0.02, model_error=1e-3)(y)
    assert analysis.converged.all()
    assert ((analysis.states - truth).abs() < 4 * analysis.std).all()
    assert analysis.std.max() < 0.03


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, torch.ones(5, 12), r"y\[None\]"),
        ({"step": [Lorenz96()] * 3}, torch.ones(1, 5, 12), "3 modules, and y has 4 intervals"),
        ({"noise": 0.0}, torch.ones(1, 5, 12), "noise must be"),
        ({"noise": torch.ones(7)}, torch.ones(1, 5, 12), "noise has shape"),
        ({"background": torch.ones(1, 12)}, torch.ones(1, 5, 12), "give both"),
        ({"parameters": ["force"]}, torch.ones(1, 5, 12), "'force'"),
        ({"observe": lambda s: s[:, :3]}, torch.ones(1, 5, 12), "gives 3 values"),
        ({"step": torch.sin, "observe": torch.sin}, torch.ones(1, 5, 12), "give shape"),
        ({"step": lambda s: s[:, 1:]}, torch.ones(1, 5, 12), "keep the shape"),
        ({}, torch.full((1, 5, 12), torch.nan), "no observation"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, y, message):
    with pytest.raises(ValueError, match=message):
        FourDVar(**{"step": Lorenz96(12), "noise": 1.0} | options)(y)


def test_the_block_factor_of_wide_states_gives_the_smoothers_analysis(monkeypatch):
    step = Lorenz96(12)
    y = run(step, 8) + torch.randn(1, 8, 12)
    y[..., 1::3] = torch.nan
    prior = {
        "background": y[:, 0].nan_to_num(),
        "background_error": ts.covariances.Matern(12, 2.0, 3.0),
    }
    method = FourDVar(step, noise=1.0, model_error=0.1, **prior)
    expected = method(y)
    for module in "inputs", "first_guess", "large.weak":
        monkeypatch.setattr(f"torchsparse.assimilation.{module}.SWEPT", 4)
    monkeypatch.setattr("torchsparse.assimilation.large.blocks._STEPS", 4)
    found = method(y)
    assert found.converged.all()
    assert_close(found.states, expected.states, atol=1e-3, rtol=0)
    assert_close(found.std, expected.std, atol=0, rtol=1e-3)
