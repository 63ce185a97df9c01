import copy
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

from torchsparse import operators as ops
from torchsparse.core.derivatives.linearization import AutogradLinearization
from torchsparse.core.errors import BlowUpError
from torchsparse.core.numerics.batch import as_real, from_real
from torchsparse.core.trial import trial_points
from torchsparse.dynamics import SQG, Lorenz96, Nested

close = torch.testing.assert_close
grad = torch.autograd.grad


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def layer(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, outputs), nn.Tanh()).double()


def network(**settings):
    """Changing sizes, a shared step, unobserved levels, and observers with parameters."""
    shared = layer(4, 4)
    steps = [layer(3, 4), shared, torch.sin, shared, layer(4, 2), layer(2, 2)]
    return Nested(steps, [None, layer(4, 2), torch.square, None, nn.Identity(), None], **settings)


def ocean(**settings):
    flow = SQG((8, 10), dt=0.1, steps=2)
    points = [ops.Subsample(torch.randint(80, (2, 6))) for _ in range(3)]
    steps = [ops.SineCosine((8, 10)), flow, flow, flow]
    return Nested(steps, [points[0], points[1], None, points[2]], **settings)


def plain(model, x):
    seen = []
    for step, observer in zip(model.steps, model.observe, strict=True):
        x = step(x)
        if observer is not None:
            seen.append(observer(x).flatten(1))
    return torch.cat(seen, 1)


def same_gradients(ours, theirs, inputs):
    close(ours, theirs)
    seed = torch.randn_like(ours)
    close(*(grad(y, inputs, seed, allow_unused=True, retain_graph=True) for y in (ours, theirs)))


def test_gradient_is_the_papers_recursion():
    steps, observe = [layer(3, 3) for _ in range(4)], [layer(3, 2) for _ in range(4)]
    x, y = noise(1, 3).requires_grad_(), noise(4, 2)
    s = [x[0]]
    for f in steps:
        s.append(f(s[-1]))  # equations 12 and 13
    p = 0
    for level in reversed(range(4)):  # equations 14 and 15
        f, g = steps[level], observe[level]
        misfit = -2 * torch.func.jacrev(g)(s[level + 1]).T @ (y[level] - g(s[level + 1]))
        p = torch.func.jacrev(f)(s[level]).T @ (misfit + p)
    close(grad((y.flatten() - Nested(steps, observe)(x)).square().sum(), x)[0][0], p)


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("free", [False, True])
def test_gradients_match_plain_autograd(checkpoint, free):
    model, x = network(checkpoint=checkpoint), noise(2, 3).requires_grad_(free)
    same_gradients(model(x), plain(model, x), [*model.parameters(), *[x] * free])


@pytest.mark.parametrize(
    "settings", [{}, {"cache": 0}, {"cache": 50_000}, {"cache": 15_000}, {"checkpoint": True}]
)
def test_sqg_levels_give_one_gradient_whether_cached_or_run_again(settings):
    model, x = ocean(**settings), noise(2, 160).requires_grad_()
    value = model(x)
    for _ in range(2):
        same_gradients(value, plain(model, x), x)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_first_and_second_derivatives_with_parameters(checkpoint):
    steps, observe = [layer(2, 2), torch.sin, layer(2, 2)], [layer(2, 1), None, torch.square]
    model = Nested(steps, observe, checkpoint=checkpoint)
    names = [name for name, _ in model.named_parameters()]
    inputs = [torch.randn_like(t, requires_grad=True) for t in (noise(2, 2), *model.parameters())]

    def call(x, *values):
        return functional_call(model, dict(zip(names, values, strict=True)), (x,))

    assert gradcheck(call, inputs, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("shape", [(6, 50), (129, 130)])
def test_fft_levels_of_different_lengths_share_one_store(shape):
    steps = [SQG(shape, dt=0.003, steps=n, viscosity=1e-8) for n in (2, 3, 1)]
    model, x = Nested(steps, [torch.sin] * 3, cache=0), noise(2, *shape).requires_grad_()
    same_gradients(model(x), plain(model, x), x)


def test_second_derivatives_through_sqg():
    assert gradgradcheck(ocean(), noise(2, 160).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_parameter_that_also_made_the_input_counts_once(create_graph):
    step = layer(3, 3)
    model, x = Nested([step, step], [None, torch.cos]), step(noise(2, 3))
    ours = grad(model(x).sum(), step[0].weight, retain_graph=True, create_graph=create_graph)
    close(ours, grad(plain(model, x).sum(), step[0].weight))


def test_tensors_from_another_network_get_their_gradients():
    source, x = noise(3, 3).requires_grad_(), noise(2, 3).requires_grad_()
    matrix = source.tanh()
    for step in (ops.Matrix(matrix), lambda s: s @ matrix):
        model = Nested([step, torch.sin, step], [torch.cos, None, torch.cos])
        same_gradients(model(x), plain(model, x), [x, source, matrix])


@pytest.mark.parametrize(
    "step",
    [nn.Dropout(0.5), nn.ReLU(inplace=True), nn.BatchNorm1d(3).double()],
    ids=["random", "in place", "stateful"],
)
def test_steps_with_side_effects(step):
    model = Nested([layer(3, 3)[0], step, torch.sin], [None, None, torch.cos])
    x, values = noise(5, 3).requires_grad_(), []
    for run in (Nested.__call__, plain):
        torch.manual_seed(1)
        values.append(run(copy.deepcopy(model), x))
    same_gradients(*values, x)


def test_changing_a_parameter_before_backward_is_refused():
    model = network()
    value = model(noise(1, 3)).sum()
    nn.init.zeros_(model.steps[0][0].weight)
    with pytest.raises(RuntimeError, match="modified in place"):
        value.backward()


def test_backward_runs_steps_in_the_mode_of_the_forward_pass():
    model, x = Nested([nn.Dropout(0.5)], [torch.sin]).eval(), noise(2, 9).requires_grad_()
    value = model(x)
    model.train()
    close(grad(value.sum(), x)[0], x.cos())
    assert model.steps[0].training


def test_functional_call_with_a_shared_step():
    model, x = network(), noise(2, 3).requires_grad_()
    other, own = network(), list(model.parameters())
    value = functional_call(model, dict(other.named_parameters()), (x,), tie_weights=False)
    same_gradients(value, plain(other, x), [x, *other.parameters()])
    assert all(a is b for a, b in zip(model.parameters(), own, strict=True))


def test_autocast_does_not_reach_sqg():
    model = Nested([SQG((8, 8), dt=0.1)] * 2, [None, torch.sin])
    x = torch.randn(1, 8, 8, requires_grad=True)
    with torch.autocast("cpu"):
        value = model(x)
    same_gradients(value, model(x), x)


class Watched(nn.Module):
    """Counts its runs, its transposed Jacobians, and the most outputs alive at once."""

    def __init__(self):
        super().__init__()
        self.runs = self.pulls = self.most = 0
        self.outputs = []

    def forward(self, s):
        s = s.sin().sin().sin()
        self.runs += 1
        self.outputs.append(weakref.ref(s.untyped_storage()))
        self.most = max(self.most, sum(output() is not None for output in self.outputs))
        if s.requires_grad:
            s.register_hook(lambda _: setattr(self, "pulls", self.pulls + 1))
        return s


@pytest.mark.parametrize(
    ("checkpoint", "cache", "states", "runs"),
    [(False, 0, 64, 128), (True, 0, 8, 184), (True, 1, 8, 185), (True, 1e6, 8, 128)],
)
def test_states_kept_and_work_done(checkpoint, cache, states, runs):
    step, saved = Watched(), []
    model = Nested([step] * 64, [torch.cos] * 64, checkpoint=checkpoint, cache=cache)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.shape) or t, lambda t: t
    ):
        value = model(noise(1, 5).requires_grad_())
    value.sum().backward()
    assert (len(saved), step.runs, step.pulls) == (states, runs, 64)
    assert step.most <= (2 * states + 2 if checkpoint else states + 2)


def test_states_are_all_levels_and_differentiable():
    model, x = network(), noise(2, 3).requires_grad_()
    states = model.states(x)
    assert len(states) == 6
    for level in (0, 3, 5):
        same_gradients(states[level], nn.Sequential(*model.steps[: level + 1])(x), x)


def mixed():
    return Nested([torch.sin, torch.fft.fft], [torch.cos, torch.square])


def tall():
    return Nested([torch.sin] * 4, [torch.cos] * 4)


def spectral():
    return Nested([torch.fft.fft, torch.square], [torch.sin, torch.cos])


@pytest.mark.parametrize(
    ("make", "size"), [(network, 3), (ocean, 160), (mixed, 3), (tall, 3), (spectral, 5)]
)
def test_every_route_to_the_jacobian_agrees(make, size):
    model, x, v = make(), noise(2, size) / 2, noise(2, 3, size)
    jacobian = torch.func.jacrev(lambda x: as_real(plain(model, x)).sum(0))(x).transpose(0, 1)
    close(torch.func.jacrev(lambda x: as_real(model(x)).sum(0))(x).transpose(0, 1), jacobian)
    w = noise(2, 3, jacobian.shape[1])
    with torch.no_grad(), torch.device("meta"):
        for linear in (model.linearize(x), AutogradLinearization(model, x)):
            pushed, seeds = from_real(v @ jacobian.mT, linear.value), from_real(w, linear.value)
            close(linear.value, plain(model, x))
            close(linear.matrix(), jacobian)
            close(linear.jvp_many(v), pushed)
            close(linear.jvp(v[:, 0]), pushed[:, 0])
            close(linear.vjp_many(seeds), w @ jacobian)
            close(linear.vjp(seeds[:, 0]), (w @ jacobian)[:, 0])
    close(torch.func.jvp(model, (x,), (v[:, 0],))[1], pushed[:, 0])
    close(torch.vmap(model, 1, 1)(v / 2)[:, 1], model(v[:, 1] / 2))


@pytest.mark.parametrize("cache", [0, 1e6])
def test_a_blow_up_names_its_level_but_on_trial_stays_in_its_item(cache):
    model, x = ocean(cache=cache), (noise(2, 160) * torch.tensor([[1], [1e9]])).requires_grad_()
    for run in (model, model.linearize):
        with pytest.raises(BlowUpError, match="level 2: SQG blew up"):
            run(x)
    with trial_points():
        value = model(x)
    first = model.select(torch.tensor([0]), 2)
    close(grad(value.sum(), x)[0][0], grad(first(x[:1]).sum(), x)[0][0])


def test_select_needs_every_part_to_offer_it():
    with pytest.raises(NotImplementedError):
        network().select(torch.tensor([0]), 2)


def test_input_shape_comes_from_the_first_step():
    assert ocean().input_shape == (160,)
    assert network().input_shape == (3,)
    assert Nested([nn.Identity(), Lorenz96(7)], [None, torch.sin]).input_shape == (7,)
    assert tall().input_shape is None


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Nested([torch.sin], [None, torch.sin]), ValueError, "each of the 1 steps"),
        (lambda: Nested([torch.sin], [None]), ValueError, "at least one"),
        (lambda: Nested([None], [torch.sin]), TypeError, r"steps\[0\]"),
        (lambda: Nested([torch.sin], torch.sin), TypeError, "one entry per level"),
        (lambda: tall()(noise(3)), ValueError, r"x\[None\]"),
        (lambda: Nested([torch.sin], [torch.sum])(noise(2, 3)), ValueError, "batch axis"),
        (lambda: Nested([torch.sort], [torch.sin])(noise(2, 3)), TypeError, "step of level 1"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
