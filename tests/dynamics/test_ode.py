import math

import pytest
import torch
from torch import nn

from torchsparse.core.errors import BlowUpError
from torchsparse.core.trial import trial_points
from torchsparse.dynamics import SQG, Lorenz96, Nested, ODEFlow

DOUBLE = torch.float64
METHODS = [{"method": "rk4", "steps": 30}, {"method": "dopri5"}, {"share_steps": True}]


def close(a, b, tolerance=1e-6):
    assert a.shape == b.shape
    assert (a - b).norm() <= tolerance * b.norm()


class Decay(nn.Module):
    """``s(t) = s(0) exp(-rate t² / 2)``."""

    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate, dtype=DOUBLE))

    def forward(self, t, s):
        return -self.rate * t * s


@pytest.mark.parametrize("settings", METHODS)
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("rate", [0.7, [[0.7], [1.5]]], ids=["shared", "per item"])
def test_nested_flows_match_the_exact_solution_and_its_gradients(settings, adjoint, rate):
    rhs, x = Decay(rate), torch.randn(2, 3, dtype=DOUBLE, requires_grad=True)
    flow = ODEFlow(rhs, 1.0, adjoint=adjoint, **settings)
    exact = (x * torch.exp(-rhs.rate)).sin()
    with torch.device("meta"):
        value = Nested([flow, flow], [None, torch.sin])(x)
        gradients = torch.autograd.grad(value.sum(), (x, rhs.rate))
    close(value, exact)
    for ours, theirs in zip(
        gradients, torch.autograd.grad(exact.sum(), (x, rhs.rate)), strict=True
    ):
        close(ours, theirs)


@pytest.mark.parametrize("settings", METHODS)
@pytest.mark.parametrize("adjoint", [False, True])
def test_linearization(settings, adjoint):
    flow = ODEFlow(lambda s: -s * s, 0.5, adjoint=adjoint, **settings)
    x = torch.rand(2, 3, dtype=DOUBLE)
    slope = (1 + x / 2) ** -2
    with torch.no_grad():
        linear = flow.linearize(x)
        close(linear.matrix(), torch.diag_embed(slope))
        close(linear.jvp(x), slope * x)
    close(torch.func.jvp(flow, (x,), (x,))[1], slope * x)


@pytest.mark.parametrize("settings", [{"method": "rk4", "steps": 20}, {"rtol": 1e-10}])
@pytest.mark.parametrize("viscosity", [0, 1e-4])
def test_sqg_agrees_with_the_native_integrator(settings, viscosity):
    native = SQG((12, 16), dt=0.01, steps=20, size=(3, 5), stratification=1.7, viscosity=viscosity)
    b, w = torch.randn(2, 1, 12, 16, dtype=DOUBLE).unbind()
    flow = ODEFlow(native, 0.2, **settings)
    assert flow.input_shape == (12, 16)
    values = flow(b.requires_grad_()), native(b)
    close(*values, 1e-7)
    close(*(torch.autograd.grad(value, b, w)[0] for value in values), 1e-7)


@pytest.mark.parametrize("scale", [0, 1e-6, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_default_tolerances_follow_scale_and_precision(scale, dtype):
    x = scale * torch.randn(1, 3, dtype=dtype)
    with torch.inference_mode():
        value = ODEFlow(torch.neg, 2.0)(x)
    assert value.dtype == dtype
    close(value, x * math.exp(-2), 3e-4 if dtype == torch.float32 else 1e-6)


def test_adaptive_batch_equals_loop():
    flow, x = ODEFlow(Lorenz96(), 0.3, rtol=1e-3), 3 * torch.randn(3, 6, dtype=DOUBLE)
    close(flow(x), torch.cat([flow(one) for one in x.split(1)]), 1e-14)
    close(flow.select(torch.tensor([1]), 3)(x[1:2]), flow(x)[1:2], 1e-14)


def test_second_derivatives_are_right_or_refused():
    x = torch.randn(1, 4, dtype=DOUBLE, requires_grad=True)
    assert torch.autograd.gradgradcheck(ODEFlow(Lorenz96(), 0.1, method="rk4", steps=2), x)
    with pytest.raises(ValueError, match="no second derivative"):
        torch.autograd.grad(ODEFlow(torch.sin, 1, adjoint=True)(x).sum(), x, create_graph=True)


@pytest.mark.parametrize("settings", METHODS)
def test_a_blow_up_is_named_or_on_trial_stays_in_its_item(settings):
    flow, x = ODEFlow(torch.square, 1.0, **settings), torch.tensor([[0.5], [3.0]])
    with pytest.raises(BlowUpError, match="item 1"):
        flow(x)
    with trial_points():
        value = flow(x)
    assert float(value[0]) == pytest.approx(1, rel=1e-3)
    assert not value[1].isfinite()


def test_bad_input_is_named():
    x, hidden = torch.ones(2, 3), torch.ones((), requires_grad=True)
    with pytest.raises(ValueError, match="method must be one of"):
        ODEFlow(torch.neg, 1, method="rk5")
    with pytest.raises(ValueError, match="fixed steps"):
        ODEFlow(torch.neg, 1, method="rk4", rtol=1e-3)
    with pytest.raises(ValueError, match="state's shape"):
        ODEFlow(lambda s: s[0], 1)(x)
    with pytest.raises(ValueError, match="does not hold"):
        ODEFlow(lambda s: hidden * s, 1, adjoint=True)(x)
    with pytest.raises(ValueError, match="NaN"):
        ODEFlow(torch.neg, 1)(x * math.nan)
