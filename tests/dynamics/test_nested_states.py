"""Tuples as states, and the states that a checkpointed model keeps alive."""

import weakref
from typing import NamedTuple

import pytest
import torch
from torch import Tensor, nn

import torchsparse as ts
from torchsparse import solvers
from torchsparse.core.derivatives.linearization import linearize
from torchsparse.dynamics import Nested

close = torch.testing.assert_close
both_ways = pytest.mark.parametrize("checkpoint", [False, True])


class Wave(NamedTuple):
    now: Tensor
    before: Tensor
    speed: Tensor


def release(x):
    return Wave(x.sin(), x.sin(), 0.2 + 0.1 * x[:, :1].cos())


class Leapfrog(nn.Module):
    def __init__(self):
        super().__init__()
        self.loss = nn.Parameter(torch.tensor(0.9, dtype=torch.float64))

    def forward(self, s):
        bend = s.now.roll(1, 1) + s.now.roll(-1, 1) - 2 * s.now
        return Wave(2 * s.now - self.loss * s.before + s.speed * bend, s.now, s.speed)


def waves(**settings):
    observe = [None, lambda s: s.now[:, ::2], None, nn.Identity(), None, lambda s: (s[1], s[2])]
    return Nested([release, *[Leapfrog()] * 5], observe, **settings)


def plain(model, state):
    seen = []
    for step, observer in zip(model.steps, model.observe, strict=True):
        state = step(state)
        if observer is not None:
            value = observer(state)
            seen += value if isinstance(value, tuple) else [value]
    return torch.cat(seen, 1)


@pytest.mark.parametrize("settings", [{}, {"checkpoint": True}, {"checkpoint": True, "cache": 0}])
def test_gradients_through_a_tuple(settings):
    model, x = waves(**settings), torch.randn(2, 4, dtype=torch.float64, requires_grad=True)
    values, inputs = (model(x), plain(model, x)), (x, *model.parameters())
    close(*values)
    close(*(torch.autograd.grad(value.square().sum(), inputs) for value in values))
    assert torch.autograd.gradgradcheck(model, x, fast_mode=True)


@both_ways
def test_the_linearization_through_a_tuple(checkpoint):
    model, x = waves(checkpoint=checkpoint), torch.randn(1, 4, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda x: plain(model, x), x)[0, :, 0]
    linear = model.linearize(x)
    close(linear.matrix()[0], jacobian)
    close(linear.vjp(linear.value), linear.value @ jacobian)


def test_a_tuple_goes_in_and_tuples_come_out():
    step, start = Leapfrog(), release(torch.randn(2, 4, dtype=torch.float64).requires_grad_())
    found, expected = Nested([step] * 2, [None, nn.Identity()]).states(start)[1], step(step(start))
    assert isinstance(found, Wave)
    close(found, expected)
    close(*(torch.autograd.grad(s.now.sum(), start.speed) for s in (found, expected)))


LEVELS = 144


class Advection(nn.Module):
    """Counts the states that are alive at once, its input among them."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = [], 0

    def note(self, field):
        self.alive = [ref for ref in self.alive if ref()] + [weakref.ref(field.untyped_storage())]
        self.most = max(self.most, len(self.alive))
        return field

    def forward(self, field):
        return self.note(0.7 * field + 0.3 * field.roll(1, 1))


def test_an_observer_that_slices_keeps_no_state_alive():
    step = Advection()
    model = Nested([step] * LEVELS, [lambda s: step.note(s)[:, 5]] * LEVELS, checkpoint=True)
    model(torch.randn(1, 8, 8, requires_grad=True)).square().sum().backward()
    assert step.most < 4 * LEVELS**0.5


class Steepening(Advection):
    """Its graph holds the state."""

    def forward(self, field):
        return self.note(field.lerp(field.roll(1, 1), 0.3).tanh())


@pytest.mark.parametrize(
    ("solver", "penalty", "wrapped"),
    [
        (solvers.FISTA, None, False),
        (solvers.LBFGS, None, False),
        (solvers.GaussNewton, None, False),
        (solvers.GaussNewton, None, True),
        (solvers.OMP, ts.penalties.Sparsity(2), True),
    ],
)
def test_a_solver_keeps_the_memory_bound(solver, penalty, wrapped):
    step = Steepening()
    model = Nested([step] * LEVELS, ([None] * 11 + [lambda s: s[:, :2]]) * 12, checkpoint=True)
    operator = (lambda x: model(x)) if wrapped else model
    problem = ts.Problem(operator, model(torch.randn(1, 4)), penalty, shape=4)
    solver(max_iter=1, tol=0).run(problem, torch.ones(1, 4))
    assert step.most < 6 * LEVELS**0.5


@pytest.mark.parametrize("cache", [0, 1, 2**26])
def test_checkpoints_give_every_derivative_inside_another_function(cache):
    model, x = waves(checkpoint=True, cache=cache), torch.randn(1, 4, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda x: plain(model, x), x)[0, :, 0]
    with torch.no_grad():
        linear = linearize(lambda x: model(x), x)
    close(linear.jvp_many(torch.eye(4).to(x)[None])[0].T, jacobian)
    close(linear.vjp_many(torch.eye(len(jacobian)).to(x)[None])[0], jacobian)

    def third(simulate):
        total = simulate(x.requires_grad_()).square().sum()
        for _ in range(3):
            found = torch.autograd.grad(total, [x, *model.parameters()], create_graph=True)
            total = sum(part.square().sum() for part in found)
        return found

    close(third(model), third(lambda x: plain(model, x)))


@both_ways
def test_a_step_whose_backward_pass_leaves_torch_still_gets_its_tangent(checkpoint):
    class Doubling(torch.autograd.Function):
        forward = staticmethod(lambda ctx, s: 2 * s)
        backward = staticmethod(lambda ctx, w: torch.from_numpy(2 * w.detach().numpy()))

    model = Nested([lambda s: s + Doubling.apply(s)] * 2, [None, torch.neg], checkpoint=checkpoint)
    x = torch.ones(1, 2, dtype=torch.float64)
    with torch.no_grad():
        close(linearize(lambda x: model(x), x).jvp(x), -9 * x)


def test_a_checkpointed_linearization_belongs_to_the_model_that_gave_it():
    model, x = waves(checkpoint=True), torch.randn(1, 4, dtype=torch.float64)
    linear = model.linearize(x)
    with torch.no_grad():
        model.steps[1].loss += 1
    with pytest.raises(RuntimeError, match="modified in place"):
        linear.jvp(x)
    dropping = Nested([nn.Dropout(0.2)] * 4, [nn.Identity()] * 4, checkpoint=True).linearize(x)
    close(dropping.jvp(x), dropping.value)


@both_ways
@pytest.mark.parametrize("observer", [torch.relu_, nn.Identity()])
@pytest.mark.parametrize("step", [lambda s: s.mul_(2), lambda s: 2 * s])
def test_steps_and_observers_may_work_in_place(checkpoint, step, observer):
    x = torch.tensor([[1.0, -1]], requires_grad=True)
    value = Nested([step] * 4, [observer] * 4, checkpoint=checkpoint)(x)
    expected = torch.cat([observer(2**level * x) for level in range(1, 5)], 1)
    close(value, expected)
    close(*(torch.autograd.grad(y.square().sum(), x) for y in (value, expected)))
    assert x.tolist() == [[1, -1]]
