"""SpaceTime and Vecchia, against dense matrices summed wave by wave."""

import math

import pytest
import torch

from torchsparse.covariances import SpaceTime

SHAPE, TIMES = (6, 9), torch.tensor([0.0, 1.0, 1.4, 3.0], dtype=torch.float64)


def spectrum(ky, kx):
    return 30 * (1 + 300 * (ky**2 + 2 * kx**2 + torch.sin(math.tau * ky) * kx / 9)) ** -2


def waves(frequencies):
    ky = torch.fft.fftfreq(SHAPE[0], dtype=torch.float64)[:, None]
    return ky, frequencies(SHAPE[1], dtype=torch.float64)


@pytest.fixture
def covariance():
    power = spectrum(*waves(torch.fft.rfftfreq))
    return SpaceTime(SHAPE, TIMES, power, 0.4, steady=power / 2, transient=power / 20)


@pytest.fixture(scope="module")
def matrix():
    ky, kx = waves(torch.fft.fftfreq)
    image, row, column = torch.ones(len(TIMES), *SHAPE).nonzero().T
    basis = (2j * math.pi * (row[:, None, None] * ky + column[:, None, None] * kx)).exp()
    space = ((basis * spectrum(ky, kx)).flatten(1) @ basis.flatten(1).mH).real / math.prod(SHAPE)
    lag = (TIMES[image][:, None] - TIMES[image]).abs()
    return space * (0.5 + (-0.4 * lag).exp() + (lag == 0).double() / 20)


def dense(function):
    basis = torch.eye(len(TIMES) * math.prod(SHAPE), dtype=torch.float64)
    return function(basis.view(-1, len(TIMES), *SHAPE)).flatten(1)


def test_products_parts_and_inverse_are_those_of_the_matrix(covariance, matrix):
    assert torch.allclose(dense(covariance), matrix)
    assert torch.allclose(dense(lambda v: sum(covariance.parts(v))), matrix)
    assert torch.allclose(dense(covariance.solve), matrix.inverse())


@pytest.mark.parametrize("reweighted", [False, True])
def test_draws_have_the_covariance(covariance, reweighted):
    if reweighted:
        covariance = covariance.reweighted(9 * torch.rand(covariance.shape).double() ** 4)
    draws, expected = covariance.sample(4000).flatten(1), dense(covariance)
    assert (draws.T.cov() - expected).abs().max() < 0.12 * expected.max()


def test_the_innovations_carry_the_evolving_part(covariance):
    variance = 0.5 + torch.rand(covariance.shape).double()
    covariance, v = covariance.reweighted(variance), torch.randn(1, *covariance.shape).double()
    cost = (covariance.innovations(v).square() / variance).sum()
    assert torch.allclose(cost, (v * covariance.parts(v)[1]).sum())


def test_a_loaded_state_takes_effect(covariance, matrix):
    other = SpaceTime(SHAPE, TIMES, torch.ones_like(covariance.power), 1.0)
    assert not torch.allclose(dense(other), matrix)
    other.load_state_dict(covariance.state_dict())
    assert torch.allclose(dense(other), matrix)


def test_the_preconditioner_is_near_the_inverse_also_with_points_removed(covariance, matrix):
    seen = torch.rand(covariance.shape) < 0.7
    noise = 1e-3 * (1 + torch.rand(int(seen.sum())).double())
    matrix = matrix[seen.flatten()][:, seen.flatten()] + noise.diag()
    whole = covariance.preconditioner(seen.nonzero(), noise)
    for keep in (noise > 0, torch.arange(len(noise)) % 50 > 0):
        inverse, block = whole.restricted(keep), matrix[keep][:, keep]
        values = torch.linalg.eigvals(inverse(block)).real
        assert values.max() / values.min() < min(10, torch.linalg.cond(block) / 100)
        assert (inverse.diagonal() / block.inverse().diagonal()).log2().abs().max() < 1
    v = torch.randn(2, len(noise), requires_grad=True)  # takes the path of other devices
    assert torch.allclose(whole(v), whole(v.detach()), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0.0, 0.0]}, "increasing"),
        ({"power": torch.ones(SHAPE)}, "rfft2"),
        ({"rate": -1.0}, "nonnegative"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"shape": SHAPE, "times": TIMES, "power": torch.ones(6, 5), "rate": 1.0}
    with pytest.raises(ValueError, match=message):
        SpaceTime(**arguments | changes)
