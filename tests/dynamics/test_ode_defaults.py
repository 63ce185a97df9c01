"""A user's own equation is right at the defaults, or the call says that it is not."""

import math
import subprocess
import sys

import pytest
import torch
from scipy.interpolate import interp1d
from torch import nn

from benchmarks.ode_accuracy import errors
from torchsparse import ConvergenceWarning
from torchsparse.core.errors import BlowUpError
from torchsparse.dynamics import ODEFlow

SINGLE, DOUBLE = torch.float32, torch.float64


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("SIR, one case in 1e7", SINGLE),
        ("enzyme kinetics", SINGLE),
        ("infusion", DOUBLE),
        ("Robertson, to 40", SINGLE),
    ],
)
def test_every_entry_and_its_gradient_agree_with_scipy_in_mixed_units(name, dtype):
    state, gradient, warned = errors(name, dtype, mixed=True)
    assert max(state, gradient) < 1e-4
    assert not warned


def test_a_gradient_that_misses_the_promise_is_reported():
    state, gradient, warned = errors("Kepler, e = 0.6", SINGLE, mixed=False)
    assert state < 1e-3 < gradient
    assert warned


def test_rounding_in_the_backward_pass_of_a_stiff_flow_is_reported():
    k = torch.tensor(1.0, requires_grad=True)

    def exchange(s):
        flux = 1e6 * (k * s[:, 0] - 3 * s[:, 1])
        return torch.stack([-flux, flux - s[:, 1]], 1)

    def slope(dtype):
        end = ODEFlow(exchange, 10.0, method="stiff")(torch.eye(2, dtype=dtype)[:1])
        return torch.autograd.grad(end[0, 0], k)[0].item()

    right = -34 / 16 * 0.75 * math.exp(-2.5)  # of 3 exp(-10 k / (3 + k)) / (3 + k)
    assert slope(DOUBLE) == pytest.approx(right, rel=1e-4)
    with pytest.warns(ConvergenceWarning, match="gradient.*use float64"):
        assert slope(SINGLE) != pytest.approx(right, rel=1e-3)


def test_a_state_that_misses_the_promise_is_reported():
    def unstable(t, s):  # sin(t) solves it, and every other solution leaves as exp(4 t)
        return 4 * (s - t.sin()) + t.cos()

    with pytest.warns(ConvergenceWarning, match="state.*use float64"):
        ODEFlow(unstable, 4.0)(torch.zeros(1, 1))


def reactions(s):
    slow, back, fast = 0.04 * s[:, 0], 1e4 * s[:, 1] * s[:, 2], 3e7 * s[:, 1] ** 2
    return torch.stack([back - slow, slow - back - fast, fast], 1)


def test_the_stiff_method_is_advised_only_when_it_is_needed():
    with pytest.raises(BlowUpError, match="method='stiff'"):
        ODEFlow(reactions, 40.0, steps=100)(torch.eye(3)[:1])
    with pytest.raises(BlowUpError, match="raise steps"):
        ODEFlow(lambda s: s.flip(1) * torch.tensor([1, -1]), 1e3, steps=30)(torch.ones(1, 2))


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
def test_an_entry_whose_rate_is_rounding_noise_does_not_stall_the_steps(dtype):
    def rhs(s):
        return torch.stack([-s[:, 0], s[:, 0].sin() ** 2 + s[:, 0].cos() ** 2 - 1], 1)

    found = ODEFlow(rhs, 3.0, steps=150)(torch.tensor([[1.0, 0]], dtype=dtype))
    assert found[0].tolist() == pytest.approx([math.exp(-3), 0], abs=1e-6)


def test_an_entry_stays_accurate_as_it_decays():
    rates = torch.tensor([-0.1, -2.0])
    found = ODEFlow(lambda s: rates * s, 12.0)(torch.ones(1, 2))[0]
    assert (found / (12 * rates).exp()).tolist() == pytest.approx([1, 1], rel=1e-4)


def test_a_pulse_spreads_into_zeros():
    laplacian = -2 * torch.eye(32) + torch.eye(32).roll(1, 0) + torch.eye(32).roll(-1, 0)
    found = ODEFlow(lambda s: s @ laplacian, 2.0, steps=300)(torch.eye(32)[:1])
    assert torch.allclose(found, (2 * laplacian).matrix_exp()[:1], atol=1e-6)


def test_each_entry_may_have_its_own_atol():
    def rhs(s):
        return s * torch.tensor([0, -5.0])

    loose, tight = (
        ODEFlow(rhs, 1.0, rtol=1e-7, atol=[1, atol])(torch.ones(1, 2))[0, 1] for atol in (1, 1e-8)
    )
    assert abs(tight / math.exp(-5) - 1) < 1e-4 < abs(loose / math.exp(-5) - 1)


def infusion(t, s):
    return ((t > 8) & (t < 9)).to(s) - 0.1 * s


@pytest.mark.parametrize(
    "settings",
    [
        {"breaks": [9, 8, 30]},
        {"breaks": [8, 9], "method": "rk4", "steps": 10},
        {"breaks": [8, 9], "method": "stiff"},
        {"max_step": 0.5},
    ],
    ids=str,
)
def test_a_short_dose_is_not_skipped(settings):
    found = ODEFlow(infusion, 24.0, **settings)(torch.zeros(1, 1, dtype=DOUBLE))
    assert found.item() == pytest.approx(10 * (1 - math.exp(-0.1)) * math.exp(-1.5), rel=1e-4)


@pytest.mark.parametrize("adjoint", [False, True])
def test_breaks_are_crossed_either_way_and_can_be_trained(adjoint):
    switch, duration = nn.Parameter(torch.tensor([1.0])), nn.Parameter(torch.tensor([2.0, -2, 0.5]))
    flow = ODEFlow(
        lambda t, s: torch.where(t < switch.detach(), 1.0, 3.0).expand_as(s),
        duration,
        start=torch.tensor([0.0, 2, 0]),
        breaks=switch,
        adjoint=adjoint,
    )
    found = flow(torch.zeros(3, 1))[:, 0]
    found.backward(torch.tensor([1.0, 10, 100]))
    assert found.tolist() == pytest.approx([4, -4, 0.5])
    assert switch.grad.item() == pytest.approx(-2 + 20)
    assert duration.grad.tolist() == pytest.approx([3, 10, 100])


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("settings", [{}, {"method": "stiff"}, {"adjoint": True}], ids=str)
def test_the_right_hand_side_is_called_within_the_interval(dtype, settings):
    inflow, seen = interp1d([0.7, 0.7 + 0.4], [0.0, 1.0]), set()

    def rhs(t, s):
        seen.add((t.ndim, t.dtype))
        return float(inflow(float(t))) + 0 * s

    found = ODEFlow(rhs, 0.4, start=0.7, **settings)(torch.ones(2, 1, dtype=dtype).requires_grad_())
    found.sum().backward()
    assert found[0].item() == pytest.approx(1.2)
    assert seen == {(0, dtype)}


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_a_late_start_gets_its_times_in_double_precision(method):
    flow = ODEFlow(lambda t, s: (t - 3.2e7).cos().expand_as(s), 3.0, start=3.2e7, method=method)
    found = flow(torch.zeros(1, 1))
    assert found.dtype == SINGLE
    assert found.item() == pytest.approx(math.sin(3), abs=1e-5)


def test_a_hook_sees_the_time_that_its_module_ignores():
    class Still(nn.Module):
        def forward(self, t, s):
            return 0 * s

    rhs = Still()
    rhs.register_forward_hook(lambda module, given, rate: rate + given[0])
    assert ODEFlow(rhs, 2.0)(torch.zeros(1, 1)).item() == pytest.approx(2)


def test_the_step_limit_holds_without_assertions():
    code = "import torch, torchsparse.dynamics as d\n"
    code += "d.ODEFlow(torch.square, 2.0, steps=50)(torch.ones(1, 1))"
    done = subprocess.run(
        [sys.executable, "-O", "-c", code], capture_output=True, text=True, timeout=600
    )
    assert "BlowUpError" in done.stderr


def test_bad_settings_are_named():
    x = torch.ones(2, 3)
    with pytest.raises(ValueError, match="duration must be finite"):
        ODEFlow(torch.neg, math.inf)
    with pytest.raises(ValueError, match="duration must be one time or 2"):
        ODEFlow(torch.neg, 1)(x, duration=torch.ones(3))
    with pytest.raises(ValueError, match="atol has shape"):
        ODEFlow(torch.neg, 1, atol=[1, 1])(x)
    with pytest.raises(ValueError, match="adjoint=False"):
        ODEFlow(torch.neg, 1, method="stiff", adjoint=True)
    with pytest.raises(TypeError, match=r"\(t, s, input\)"):
        ODEFlow(lambda t, s: -s, 1)(x, x)
    with pytest.raises(ValueError, match="input must be a tensor of 2 rows"):
        ODEFlow(lambda t, s, u: -s, 1)(x, x[:1])
