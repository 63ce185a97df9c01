"""Rows with their own times, inputs and steps, under autograd and ``torch.func``."""

import math

import pytest
import torch
from torch import func, nn
from torchdiffeq import odeint

from torchsparse.core.trial import trial_points
from torchsparse.dynamics import ODEFlow

DOUBLE = torch.float64
METHODS = [{"method": "rk4", "steps": 25}, {"rtol": 1e-7}, {"method": "stiff", "rtol": 1e-7}]
each_method = pytest.mark.parametrize("settings", METHODS, ids=["fixed", "adaptive", "stiff"])


def close(a, b, tolerance=1e-5):
    assert a.shape == b.shape
    assert (a - b).norm() <= tolerance * b.norm()


def driven(t, s, gain):
    return gain * t.cos() * s


def exact(s, gain, start, duration):
    return s * (gain * ((start + duration).sin() - start.sin())[:, None]).exp()


def rows():
    s, gain = torch.randn(4, 2, dtype=DOUBLE), torch.rand(4, 1, dtype=DOUBLE)
    return s, gain, *torch.tensor([[0, 1, -2, 3], [0.5, -0.7, 0, 1]], dtype=DOUBLE)


def called(flow, **options):
    return lambda s, gain, start, duration: flow(s, gain, start=start, duration=duration, **options)


@pytest.mark.parametrize("settings", [*METHODS, {"adjoint": True}, {"share_steps": True}], ids=str)
def test_each_row_has_its_start_duration_and_input_with_gradients(settings):
    inputs = [x.requires_grad_() for x in rows()]
    values = called(ODEFlow(driven, 1.0, **settings))(*inputs), exact(*inputs)
    close(*values)
    seed = torch.randn(4, 2, dtype=DOUBLE)
    for pair in zip(*(torch.autograd.grad(v, inputs, seed) for v in values), strict=True):
        close(*pair)


@each_method
@pytest.mark.parametrize("transform", [func.jacfwd, func.jacrev])
def test_jacobians_on_a_mesh(settings, transform):
    flow, inputs = ODEFlow(driven, 1.0, **settings), rows()
    mesh = flow.mesh(*inputs[:2], start=inputs[2], duration=inputs[3], tangents=True)
    close(mesh.value, exact(*inputs))
    found = (transform(f, (0, 1))(*inputs) for f in (called(flow, mesh=mesh), exact))
    for pair in zip(*found, strict=True):
        close(*pair)


@each_method
def test_vmap_over_a_jacobian_chooses_each_calls_steps(settings):
    flow = ODEFlow(lambda s: -s * s, 1.0, **settings)
    x = torch.tensor([0.1, 1.0, 2.0], dtype=DOUBLE).view(3, 1, 1)
    close(torch.vmap(flow)(x), x / (1 + x))
    close(torch.vmap(func.jacfwd(flow))(x).view(3, 1, 1), (1 + x) ** -2)


def test_torch_func_gets_the_derivative_in_a_parameter_that_moves_nothing_yet():
    def end(strength):
        flow = ODEFlow(lambda t, s: strength * (20 * t).cos() + 0 * s, 0.5, rtol=1e-6)
        return flow(torch.ones(1, 1, dtype=DOUBLE)).sum()

    for transform in (func.grad, func.jacfwd):
        found = transform(end)(torch.zeros((), dtype=DOUBLE))
        assert found.item() == pytest.approx(math.sin(10) / 20, rel=1e-4)


RATES = torch.tensor([[1.0], [2.0], [3.0]], dtype=DOUBLE)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, s: RATES * t.cos() * s,
        lambda t, s: RATES * math.cos(t) * s,
        lambda t, s: RATES[: len(s)] * t.cos() * s,
    ],
    ids=["constants per item", "t as a number", "sliced constants"],
)
def test_a_right_hand_side_that_cannot_be_mapped_still_sees_each_rows_time(rhs):
    found = ODEFlow(rhs, 2.0, rtol=1e-7)(torch.ones(3, 1, dtype=DOUBLE))
    close(found, (RATES * math.sin(2)).exp())


def test_the_batch_takes_no_more_calls_than_a_few_items():
    def count(batch):
        calls = []
        flow = ODEFlow(lambda t, s: calls.append(t.ndim) or -t * s**3, 2.0, rtol=1e-5)
        flow(torch.linspace(1, 2, batch)[:, None])
        assert not any(calls)
        return len(calls)

    assert count(64) < 1.5 * count(2)


def test_rows_that_interact_share_their_steps_or_are_refused():
    field = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))
    start, flow = torch.randn(8, 2), ODEFlow(field, 3.0)
    with torch.no_grad():
        close(flow(start), odeint(lambda t, s: field(s), start, torch.tensor([0.0, 3]))[-1], 1e-4)
        with pytest.raises(ValueError, match="depends on other rows"):
            flow(start, duration=torch.arange(8.0))


@pytest.mark.parametrize(("source", "target"), [(0, 4), (5, 3)])
def test_one_link_between_two_rows_is_noticed(source, target):
    links = -torch.diag(torch.arange(1.0, 7, dtype=DOUBLE))
    links[target, source] = 5
    start = torch.ones(6, 1, dtype=DOUBLE)
    close(ODEFlow(lambda s: links @ s, 1.0)(start), links.matrix_exp() @ start)


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_row_that_fails_on_trial_spoils_no_gradient(adjoint):
    square = nn.Linear(1, 1, bias=False).double()
    nn.init.ones_(square.weight)
    rhs = nn.Sequential(square)
    rhs.register_forward_pre_hook(lambda module, arguments: arguments[0].square())
    with trial_points():
        value = ODEFlow(rhs, 1.0, adjoint=adjoint, rtol=1e-6)(torch.tensor([[0.5], [3.0]]).double())
    value[0].backward()
    assert value[1].isnan()
    assert square.weight.grad.item() == pytest.approx(1, rel=1e-4)
