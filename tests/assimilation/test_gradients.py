"""Gradients through an analysis, against central differences of whole solves."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchsparse import ConvergenceWarning, covariances, learned, penalties, solvers
from torchsparse.assimilation import FourDVar, window
from torchsparse.dynamics import Lorenz96, ODEFlow

F64 = torch.float64
SIZE, TIMES = 5, 6
NAMES = ("forcing", "gain", "noise", "model_error", "background", "spread", "weight", "y")


def twin(kick=0.0):
    generator = torch.Generator().manual_seed(1)
    draws = torch.randn(3, 2, TIMES, SIZE, generator=generator, dtype=F64)
    states = [Lorenz96(SIZE, steps=50)(8 + draws[0, :, 0])]
    for time in range(1, TIMES):
        states.append(Lorenz96(SIZE, dt=0.1)(states[-1]))
        states[-1][:, 2] += kick * (time == 3)
    truth = torch.stack(states, 1)
    y = truth + truth.sin() / 2 + 0.4 * draws[1]
    y[:, 1::2, 0] = torch.nan
    return truth, y, draws[2]


def build(theta, truth, y, kind):
    """A method and its data, each part of which depends on one entry of ``theta``."""
    forcing, gain, noise, model_error, background, spread, weight, scale = theta.exp()
    ring = torch.eye(SIZE, dtype=theta.dtype).roll(1, 0)
    correlated = covariances.Dense(0.16 * (noise * ring @ ring.T + 0.2 * (ring + ring.T)))
    method = FourDVar(
        Lorenz96(SIZE, dt=0.1, forcing=8 * forcing),
        lambda x: x + gain * x.sin() / 2,
        noise=correlated if kind == "correlated" else 0.4 * noise,
        model_error=0.0 if "strong" in kind else 0.2 * model_error,
        background=background * (truth[:, 0] + 0.3),
        background_error=0.7 * spread,
        jumps={"counted": True, "l1": penalties.L1(6 * weight)}.get(kind, False),
        parameters={"forcing": 0.5} if "parameters" in kind else (),
        tol=1e-6 if theta.dtype == F64 else None,
    )
    return method, y + (scale - 1) * truth


def gradient(loss, dtype=F64):
    theta = torch.zeros(len(NAMES), dtype=dtype, requires_grad=True)
    return torch.autograd.grad(loss(theta), theta)[0]


def check(loss, each=False, step=1e-4, rtol=1e-3):
    """Compare the slopes along each entry of ``theta``, or along one mixture of them all."""
    found, moves = gradient(loss), torch.eye(len(NAMES), dtype=F64)
    moves = moves if each else 1 + torch.arange(len(NAMES), dtype=F64).cos()[None] / 2
    with torch.no_grad():
        expected = torch.stack([loss(step * v) - loss(-step * v) for v in moves]) / (2 * step)
    assert_close(moves @ found, expected, rtol=rtol, atol=1e-4)
    return found


@pytest.mark.parametrize("kind", ["weak", "strong", "correlated", "counted", "l1", "parameters"])
def test_every_part_of_an_analysis_has_the_gradient_of_finite_differences(kind):
    truth, y, probe = twin(kick=6.0 * (kind in ("counted", "l1")))

    def loss(theta):
        method, data = build(theta, truth, y, kind)
        found = method(data, truth)
        assert found.jumps.any() == (kind in ("counted", "l1"))
        rest = found.objective / 10 + found.misfit + sum(found.parameters.values())
        return (found.states * probe).sum() + (found.jumps * probe[:, 1:]).sum() + rest.sum()

    found = check(loss, each=kind == "weak")
    assert found.count_nonzero() == 7 - ("strong" in kind) + (kind == "l1")


@pytest.mark.parametrize("kind", ["weak", "strong"])
@pytest.mark.parametrize("case", ["matrix-free", "float32 model"])
def test_the_other_ways_of_solving_give_the_same_gradient(kind, case, monkeypatch):
    truth, y, probe = twin()

    def loss(theta):
        method, data = build(theta, truth.to(theta), y.to(theta), kind)
        return (method(data).states * probe).sum()

    expected = gradient(loss)
    if case == "matrix-free":
        monkeypatch.setattr(window, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(window, "_DENSE", 0)
    if case == "float32 model":
        monkeypatch.setattr("torchsparse.assimilation.inputs.promoted", lambda *_: None)
    found = gradient(loss, F64 if case == "matrix-free" else torch.float32)
    assert_close(found.double(), expected, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("kind", ["weak", "strong", "l1"])
@pytest.mark.parametrize("wrapper", ["Implicit", "Unrolled"])
def test_the_learned_solvers_take_the_problem(kind, wrapper):
    truth, y, _ = twin(kick=6.0 * (kind == "l1"))
    start = {"strong": truth[:, 0], "l1": torch.stack([truth, 0 * truth], 2)}.get(kind, truth)
    inner = None if kind == "strong" else solvers.BlockTridiagonal()
    solver = solvers.GaussNewton(linear_solver=inner, tol=1e-6, continuation=False)
    network = learned.Implicit(solver) if wrapper == "Implicit" else learned.Unrolled(solver, 3)

    def loss(theta):
        method, data = build(theta, truth, y, kind)
        return network(method.problem(data), start).x.sin().sum()

    check(loss, step=1e-5, rtol=1e-2)  # Unrolled holds the damping of its steps constant


def test_the_default_solver_differentiates_a_long_window_with_a_small_model_error():
    states = [Lorenz96(20, steps=100)(8 + torch.randn(1, 20, dtype=F64))]
    for _ in range(39):
        states.append(Lorenz96(20)(states[-1]))
    truth = torch.stack(states, 1)
    y = truth + 0.5 * torch.randn_like(truth)

    def loss(forcing):
        method = FourDVar(Lorenz96(20, forcing=forcing), noise=0.5, model_error=0.01)
        result = learned.Implicit()(method.problem(y), truth)
        assert result.iterations < 20  # conjugate gradients would take far more
        return (result.x - truth).square().sum()

    forcing = torch.tensor(7.9, dtype=F64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(forcing), forcing)
    assert_close(found, (loss(7.901) - loss(7.899)) / 0.002, rtol=1e-3, atol=0)


@pytest.mark.filterwarnings("ignore::torchsparse.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["weak", "strong"])
@pytest.mark.parametrize("implicit", [False, True])
def test_the_graph_does_not_grow_with_the_iterations(kind, implicit):
    truth, y, _ = twin()

    def held(iterations):
        """The bytes that the result keeps for its backward pass, and the calls of the step."""
        method, data = build(torch.zeros(8, dtype=F64, requires_grad=True), truth, y, kind)
        method.max_iter, calls, saved = iterations, [], weakref.WeakSet()
        method.step.register_forward_hook(lambda *_: calls.append(1))

        def pack(tensor):
            saved.add(box := Box(tensor.detach()))
            return box

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda box: box.tensor):
            if implicit:
                solver = learned.Implicit(solvers.GaussNewton(max_iter=iterations, tol=1e-9))
                x = solver(method.problem(data), truth[:, 0] if kind == "strong" else truth).x
            else:
                x = method(data, truth).states
        gc.collect()
        assert x.requires_grad
        return sum(box.tensor.nbytes for box in saved), len(calls)

    (few, few_calls), (many, many_calls) = held(1), held(6)
    assert many_calls > few_calls
    assert 0 < many == few


class Box:
    def __init__(self, tensor):
        self.tensor = tensor


def test_a_float32_network_gets_gradients_and_the_values_do_not_change():
    step, y = nn.Linear(2, 2), torch.randn(2, 5, 2)
    method = FourDVar(step, noise=nn.Parameter(torch.tensor(1.0)), model_error=1.0)
    with torch.autocast("cpu", torch.bfloat16):
        states = method(y).states
    states.square().sum().backward()
    with torch.no_grad():
        plain = method(y).states
        step.bias[0] += 0.01
        change = (method(y).states.square().sum() - plain.square().sum()) / 0.01
    assert states.equal(plain)
    assert not plain.requires_grad
    assert_close(step.bias.grad[0], change, rtol=0.03, atol=0.03)
    assert method.noise.grad != 0
    assert not method.requires_grad_(False)(y).states.requires_grad


class Outside(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 1 + x.cos().numpy() / 2
        return x + x.sin() / 2

    @staticmethod
    def backward(ctx, seed):
        return torch.from_numpy(seed.detach().numpy() * ctx.slope)


@pytest.mark.parametrize(
    ("step", "model_error", "take", "message"),
    [
        (nn.Identity(), 1.0, lambda method, y: method.filter(y).states, "train on method"),
        (nn.Identity(), 1.0, lambda method, y: method(y).std, "no derivative of std"),
        (nn.Identity(), 1.0, lambda method, y: method(y).sample(1), "no derivative of sample"),
        (Outside.apply, 1.0, lambda method, y: method(y).states, "second derivatives"),
        (Outside.apply, 0.0, lambda method, y: method(y).states, "second derivatives"),
        (
            ODEFlow(lambda t, s: -s, 0.1, adjoint=True),
            1.0,
            lambda method, y: method(y).states,
            "adjoint=False",
        ),
    ],
)
def test_what_has_no_derivative_says_so_in_the_backward_pass(step, model_error, take, message):
    y = torch.tensor([[[1.0], [1.2], [1.9]]], dtype=F64, requires_grad=True)
    value = take(FourDVar(step, noise=1.0, model_error=model_error), y)
    assert value.isfinite().all()
    with pytest.raises(RuntimeError, match=message):
        (value.sum() + y.sum()).backward()


def test_an_undetermined_variable_spoils_only_a_loss_that_uses_it():
    y = torch.randn(1, 4, 2, dtype=F64)
    y[..., 1] = torch.nan
    states = FourDVar(nn.Identity(), noise=1.0, model_error=1.0)(y.requires_grad_()).states
    (found,) = torch.autograd.grad(states[..., 0].sum(), y, retain_graph=True)
    assert_close(found[..., 0], torch.ones(1, 4, dtype=F64))  # smoothing keeps the mean
    with pytest.warns(ConvergenceWarning, match="gradient is inexact"):
        states.sum().backward()
