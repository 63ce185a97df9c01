"""Adaptive steps give gradients to about ``rtol``, whatever the state and the scale of the loss."""

import math

import pytest
import torch
from torch import nn

from torchsparse import learned
from torchsparse.core.errors import BlowUpError
from torchsparse.dynamics import Nested, ODEFlow

DOUBLE = torch.float64
both_modes = pytest.mark.parametrize("adjoint", [False, True], ids=["steps", "adjoint"])


def close(a, b, tolerance):
    assert (a - b).norm() <= tolerance * b.norm()


def advection(s):
    return 5 * (s.roll(1, 1) - s.roll(-1, 1)) + 0.05 * (s.roll(1, 1) + s.roll(-1, 1) - 2 * s)


@both_modes
@pytest.mark.parametrize(
    ("state", "scale", "dtype", "rtol"),
    [
        (0.0, 1.0, torch.float32, 1e-5),
        (290.0, 1e-20, torch.float32, 1e-5),
        (0.0, 1e12, DOUBLE, 1e-8),
    ],
)
def test_at_rest_the_gradient_is_the_matrix_exponential(adjoint, state, scale, dtype, rtol):
    x, w = torch.full((1, 16), state, dtype=dtype, requires_grad=True), torch.randn(1, 16)
    flow = ODEFlow(advection, 0.6, adjoint=adjoint)
    (found,) = torch.autograd.grad(flow(x), x, scale * w.to(dtype))
    exact = torch.matrix_exp(0.6 * advection(torch.eye(16, dtype=DOUBLE)))
    close(found.double() / scale, w.double() @ exact.T, 10 * rtol)


class Forced(nn.Module):
    def __init__(self, strength):
        super().__init__()
        self.strength = nn.Parameter(torch.tensor(strength, dtype=DOUBLE))

    def forward(self, t, s):
        return self.strength * (20 * t).sin() - s


def response(t):
    """The solution of ``Forced(1)`` from rest."""
    return (math.sin(20 * t) - 20 * math.cos(20 * t) + 20 * math.exp(-t)) / 401


@pytest.mark.parametrize("mode", ["steps", "adjoint", "closure"])
def test_a_parameter_that_does_not_move_the_state_yet(mode):
    model, calls = Forced(0.0), []
    model.strength.register_hook(calls.append)
    rhs = (lambda t, s: model(t, s)) if mode == "closure" else model
    flow = ODEFlow(rhs, 0.95, adjoint=mode == "adjoint", rtol=1e-6)
    flow(torch.zeros(1, 1, dtype=DOUBLE)).backward()
    assert model.strength.grad.item() == pytest.approx(response(0.95), rel=1e-5)
    assert len(calls) == 1


@both_modes
@pytest.mark.parametrize("settings", [{"rtol": 1e-6}, {"method": "rk4", "steps": 40}])
def test_a_forced_model_spans_the_levels(adjoint, settings):
    model = Forced(2.0)
    flows = [ODEFlow(model, 0.25, start=0.25 * k, adjoint=adjoint, **settings) for k in range(3)]
    value = Nested(flows, [nn.Identity()] * 3)(torch.zeros(1, 1, dtype=DOUBLE))
    exact = torch.tensor([[response(0.25 * k) for k in (1, 2, 3)]], dtype=DOUBLE)
    close(value, 2 * exact, 1e-4)
    close(torch.autograd.grad(value, model.strength, exact)[0], exact.square().sum(), 1e-4)


def test_the_start_is_checked_and_saved(tmp_path):
    learned.save(ODEFlow(nn.Tanh(), 1.0, start=-2), tmp_path / "flow.ckpt")
    assert learned.load(tmp_path / "flow.ckpt").start == -2
    with pytest.raises(ValueError, match="start must be"):
        ODEFlow(torch.neg, 1.0, start=math.nan)


def test_the_adjoint_of_a_dissipative_flow_is_not_spoilt_by_running_it_backwards():
    def rhs(s):
        return torch.stack([s[:, 1].square() - s[:, 0], 40 * (s[:, 0].sin() - s[:, 1])], 1)

    x = torch.tensor([[1.0, 2.0]], dtype=DOUBLE, requires_grad=True)
    (found,) = torch.autograd.grad(ODEFlow(rhs, 0.5, adjoint=True, rtol=1e-6)(x).sum(), x)
    (exact,) = torch.autograd.grad(ODEFlow(rhs, 0.5, method="rk4", steps=150)(x).sum(), x)
    close(found, exact, 3e-5)


def test_recording_gradients_does_not_change_the_value():
    flow, x = ODEFlow(advection, 0.3), torch.ones(1, 8).cumsum(1).requires_grad_()
    with torch.no_grad():
        plain = flow(x)
    assert torch.equal(flow(x), plain)


def test_an_adjoint_that_cannot_be_integrated_is_named():
    x = torch.zeros(1, 8, requires_grad=True)
    value = ODEFlow(advection, 50.0, adjoint=True, steps=20)(x)
    with pytest.raises(BlowUpError, match="adjoint"):
        value[0, 0].backward()


class Potential(nn.Module):
    """``ds/dt = -∇(k s² / 2)``, with the gradient taken by autograd in one of the usual ways."""

    def __init__(self, style):
        super().__init__()
        self.style, self.k = style, nn.Parameter(torch.tensor(0.7, dtype=DOUBLE))

    def energy(self, s):
        return self.k * s.square().sum() / 2

    def forward(self, s):
        if self.style == "func":
            return -torch.func.grad(self.energy)(s)
        with torch.set_grad_enabled(self.style == "enabled" or torch.is_grad_enabled()):
            s = s.clone().requires_grad_() if self.style == "enabled" else s.requires_grad_()
            return -torch.autograd.grad(self.energy(s), s, create_graph=True)[0]


@both_modes
@pytest.mark.parametrize("style", ["enabled", "bare", "func"])
def test_autograd_inside_the_right_hand_side(adjoint, style):
    rhs, x = Potential(style), torch.randn(1, 2, dtype=DOUBLE, requires_grad=True)
    flow, exact = ODEFlow(rhs, 1.0, adjoint=adjoint, rtol=1e-6), x * torch.exp(-rhs.k)
    gradients = (torch.autograd.grad(value.sum(), (x, rhs.k)) for value in (flow(x), exact))
    for pair in zip(*gradients, strict=True):
        close(*pair, 1e-5)
    with torch.inference_mode():
        value = flow(x.clone())
    close(value, exact.detach(), 1e-5)


def test_a_captured_tensor_is_refused_beside_autograd_too():
    rhs = Potential("enabled")
    with pytest.raises(ValueError, match="does not hold"):
        ODEFlow(lambda s: rhs(s), 1.0, adjoint=True)(torch.ones(1, 2, dtype=DOUBLE))
