"""One small item takes the compiled steps, and a batch the torch ones. They must agree."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.dynamics.test_sqg import close, flow, noise, textbook
from torchsparse.dynamics import Nested
from torchsparse.dynamics.sqg import kernels


@pytest.fixture
def calls(monkeypatch):
    """The products that the kernel has been asked for."""
    asked, evolve = [], kernels.evolve
    monkeypatch.setattr(kernels, "evolve", lambda *args: (asked.append(args[0]), evolve(*args)))
    return asked


@pytest.mark.parametrize("shape", [(4, 5), (16, 16), (9, 14), (51, 12), (64, 64)])
@pytest.mark.parametrize("viscosity", [0, 1e-3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_the_kernel_equals_the_torch_path(calls, shape, viscosity, dtype, tolerance):
    model = flow(shape, dt=0.01, steps=3, viscosity=viscosity, viscosity_order=1)
    b, w = noise(2, 2, *shape).to(dtype)

    def increments(b, w):
        source = b.clone().requires_grad_()
        gradient = torch.autograd.grad(model(source), source, w)[0]
        with torch.no_grad():
            return model(b) - b, gradient - w, model.linearize(b).jvp(w) - w

    batched = increments(b, w)
    assert not calls
    for one, both in zip(increments(b[:1], w[:1]), batched, strict=True):
        close(one, both[:1], tolerance)
    assert calls.count(kernels.ADJOINT) == calls.count(kernels.TANGENT) == 1


def test_it_matches_a_textbook_implementation_on_strided_input(calls):
    model, b = flow((9, 14)), noise(1, 14, 9).mT
    close(model(b) - b, textbook(model, b) - b)
    assert calls


@pytest.mark.parametrize(("shape", "memory"), [((7, 8), 0), ((4, 50), 1e9)])
def test_every_mode_of_differentiation_works_on_one_item(shape, memory):
    model = flow(shape, dt=0.03, viscosity=1e-5, memory=memory)
    b = noise(1, *shape).requires_grad_()
    assert gradcheck(model, b, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(model, b, fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.parametrize(("shape", "directions"), [((9, 14), 20), ((9, 14), 2), ((12, 51), 9)])
def test_many_directions_replay_the_kernels_tape(shape, directions):
    model, b = flow(shape, dt=0.02, viscosity=1e-5), noise(2, *shape)
    many = noise(2, directions, *shape)
    with torch.inference_mode():
        one, both = model.linearize(b[:1]), model.linearize(b)
        close(one.jvp_many(many[:1]), both.jvp_many(many)[:1])
        close(one.vjp_many(many[:1]), both.vjp_many(many)[:1])


@pytest.mark.parametrize("settings", [{}, {"cache": 0}, {"checkpoint": True}])
def test_nested_levels_of_one_item(settings):
    model = Nested([flow((8, 9), dt=0.05)] * 3, [torch.sin] * 3, **settings)
    assert gradcheck(model, noise(1, 8, 9).requires_grad_(), fast_mode=True)


def test_vmap_keeps_the_torch_path(calls):
    model, b = flow((8, 8), dt=0.05, steps=1), noise(1, 8, 8)
    with torch.no_grad():
        mapped = torch.vmap(model)(b[None])[0]
    assert not calls
    close(mapped, model(b))
