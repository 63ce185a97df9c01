import math

import numpy as np
import pytest
import torch
from scipy.integrate import dblquad
from torch import nn

from tests.synchronisation import count_synchronisations
from torchsparse.spikes import Fourier, GaussianPSF, Kernel, back_project, refine_step
from torchsparse.spikes.operators import expansion as evaluation
from torchsparse.spikes.operators.expansion import Expansion, Scan

DOUBLE = torch.float64


def operators():
    generator = torch.Generator().manual_seed(0)
    omega = 4 * torch.randn(15, 3, dtype=DOUBLE, generator=generator)
    weights = torch.randn(15, dtype=torch.complex128, generator=generator)
    return {
        "fourier1": Fourier(omega[:, :1], weights),
        "fourier2": Fourier(omega[:, :2], weights.real),
        "fourier3": Fourier(omega),
        "psf1": GaussianPSF(7, 0.8),
        "psf2": GaussianPSF((4, 5), (0.7, 1.2)),
        "psf3": GaussianPSF((3, 4, 5), 0.9, background=1),
        "kernel": Kernel(lambda t: torch.exp(1j * (t @ omega.T).sin()), [(0, 1)] * 3),
    }


@pytest.fixture(params=operators())
def operator(request):
    return operators()[request.param]


def test_fourier_is_the_formula():
    omega, c, t, a = (np.random.default_rng(0).normal(size=s) for s in [(9, 2), 9, (4, 2), 4])
    y = Fourier(omega, c)(torch.tensor(t)[None], torch.tensor(a * (1 + 2j))[None])
    np.testing.assert_allclose(y[0], c * (np.exp(-1j * omega @ t.T) @ (a * (1 + 2j))))


def test_psf_integrates_a_gaussian_over_the_pixel():
    def density(x, y):
        return math.exp(-(((y - 1.3) / 0.7) ** 2 + ((x - 2.9) / 1.2) ** 2) / 2) / (1.68 * math.pi)

    position = torch.tensor([[[1.3, 2.9]]], dtype=DOUBLE)
    image = GaussianPSF((4, 5), (0.7, 1.2))(position, torch.ones(1, 1))
    assert image[0, 2, 1].item() == pytest.approx(dblquad(density, 2, 3, 1, 2)[0], rel=1e-9)


@pytest.mark.parametrize("cache", [0, evaluation.CACHE])
@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128])
def test_chunked_expansion_matches_finite_differences(operator, dtype, cache, monkeypatch):
    monkeypatch.setattr(evaluation, "CHUNK", 150)
    monkeypatch.setattr(evaluation, "CACHE", cache)
    d = operator.dimension
    t = torch.rand(2, 5, d, dtype=DOUBLE)

    def atoms(points):
        return operator(points.reshape(10, 1, d), torch.ones(10, 1)).reshape(2, 5, -1)

    slopes = [(atoms(t + h) - atoms(t - h)) / 2e-6 for h in 1e-6 * torch.eye(d, dtype=DOUBLE)]
    columns = torch.stack([atoms(t), *slopes], 2).flatten(1, 2).to(torch.complex128)
    size = columns.shape[2]
    expansion = Expansion(operator, t, size)
    c, y = torch.randn(2, 5, 1 + d, dtype=dtype), torch.randn(2, size, dtype=torch.complex128)
    weights = torch.rand(2, size, dtype=DOUBLE)
    gram = (columns.conj() * weights[:, None]) @ columns.mT
    inner, real = (columns.conj() @ y[..., None])[..., 0], not dtype.is_complex
    for found, expected in [
        (expansion.synthesize(c), (c.flatten(1)[..., None] * columns).sum(1)),
        (expansion.analyze(y, real).flatten(1), inner.real if real else inner),
        (expansion.gram(weights, real, None), gram.real if real else gram),
        (expansion.energies(weights).flatten(1), gram.diagonal(dim1=1, dim2=2)),
    ]:
        torch.testing.assert_close(found + 0j, expected + 0j, rtol=1e-6, atol=1e-6)


def test_fast_scans_match_the_general_one(operator):
    axes = [torch.linspace(0.2, 2, n, dtype=DOUBLE) for n in (7, 4, 11)[: operator.dimension]]
    atom = operator.sample(axes[0])
    y = torch.randn(2, atom.numel(), dtype=atom.dtype)
    fast, plain = operator.scan(axes, DOUBLE), Scan(operator, axes)
    torch.testing.assert_close(fast.correlate(y, False), plain.correlate(y, False))
    energy = plain.energy(y.abs())
    torch.testing.assert_close(fast.energy(y.abs()).expand_as(energy), energy)


def test_back_projection_on_the_torus_is_the_fejer_kernel():
    operator = Fourier(Fourier.regular(6).frequencies, torch.rand(13, dtype=DOUBLE) + 0.5)
    y = operator(torch.tensor([[[0.123]]], dtype=DOUBLE), torch.tensor([[2.0]]))
    z, (axis,) = back_project(operator, y, 0.02)
    u = math.pi * (axis - 0.123)
    torch.testing.assert_close(z[0], 2 * ((7 * u).sin() / (7 * u.sin())) ** 2 + 0j)


@pytest.mark.parametrize("iterations", [None, 60])
def test_refine_step_is_the_damped_least_squares_step(operator, iterations):
    d = operator.dimension
    t, a = torch.rand(1, 2, d, dtype=DOUBLE), 1 + torch.rand(1, 2, dtype=DOUBLE)
    y = operator(t + 0.05, a)

    def model(theta):
        value = operator(theta[2:].reshape(1, 2, d), theta[None, :2]) - y
        return (torch.view_as_real(value) if value.is_complex() else value).flatten()

    theta = torch.cat([a.flatten(), t.flatten()])
    jacobian = torch.autograd.functional.jacobian(model, theta)
    ridge = (0.1 * jacobian.square().sum(0)).sqrt().diag()
    if (patterns := operator.background(t)) is not None:
        jacobian = torch.cat([jacobian, patterns.T], 1)
        ridge = nn.functional.pad(ridge, (0, len(patterns)))
    target = torch.cat([-model(theta), torch.zeros_like(theta)])
    step = np.linalg.lstsq(torch.cat([jacobian, ridge]), target)[0][: len(theta)]
    new_t, new_a = refine_step(operator, y, t, a, 0.1, iterations=iterations)
    np.testing.assert_allclose(torch.cat([new_a, new_t.flatten(1)], 1)[0] - theta, step, atol=1e-8)


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128])
def test_refine_step_has_correct_gradients_and_never_synchronises(dtype):
    operator = Fourier(nn.Parameter(5 * torch.randn(12, 2, dtype=DOUBLE)))
    t, a = torch.rand(2, 2, 2, dtype=DOUBLE), 1 + torch.rand(2, 2, dtype=dtype)
    y, damping = operator(t + 0.02, a).detach(), torch.full((2, 1), 0.1, dtype=DOUBLE)
    inputs = [x.requires_grad_() for x in (y, t, a, damping, operator.frequencies)]
    assert torch.autograd.gradcheck(
        lambda *x: refine_step(operator, *x[:4]), inputs, fast_mode=True
    )
    with count_synchronisations() as counter:
        refine_step(operator, y, t, a)
    assert counter.count == 0


def test_psf_width_is_learnable_through_the_step():
    operator = GaussianPSF((8, 8), nn.Parameter(torch.tensor(1.1, dtype=DOUBLE)))
    t, a = torch.tensor([[[3.2, 4.4]]], dtype=DOUBLE), torch.ones(1, 1, dtype=DOUBLE)
    y = operator(t + 0.2, a).detach() + 3
    assert torch.autograd.gradcheck(lambda _: refine_step(operator, y, t, a), [operator.sigma])


def test_no_spikes_measure_zero(operator):
    y = operator(torch.zeros(2, 0, operator.dimension, dtype=DOUBLE), torch.zeros(2, 0))
    assert len(y) == 2
    assert y.numel() > 0
    assert not y.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Fourier(torch.ones(3)), r"frequencies\[:, None\]"),
        (lambda: Fourier(torch.ones(3, 1), torch.ones(2)), "one per frequency"),
        (lambda: Fourier(torch.ones(3, 1), period=1), "multiples"),
        (lambda: GaussianPSF((4, 4), -1), "sigma"),
        (lambda: Kernel(torch.sin, (0, 1)), "per axis"),
        (lambda: Fourier.regular(2)(torch.ones(3, 1), torch.ones(3)), r"positions\[None\]"),
        (lambda: Fourier.regular(2)(torch.ones(1, 3, 1), torch.ones(1, 2)), "one per position"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
