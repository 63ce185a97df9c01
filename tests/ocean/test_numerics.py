"""The parts of the analysis, against dense algebra and known statistics."""

import math

import numpy as np
import pytest
import torch

from torchsparse.core.result import Status
from torchsparse.covariances import SpaceTime
from torchsparse.dynamics import SQG
from torchsparse.ocean.analysis import interpolation
from torchsparse.ocean.analysis.costs import MISFIT, CoefficientCost
from torchsparse.ocean.analysis.grid import Grid
from torchsparse.ocean.analysis.interpolation import Interpolation
from torchsparse.ocean.analysis.prior import Prior, fit_prior
from torchsparse.ocean.analysis.transport import Transport

TIMES = torch.tensor([0.0, 1.0, 1.4, 3.0], dtype=torch.float64)
GRID = Grid((12, 15), (1.25, 0.8))


def known_prior(grid, times=TIMES, noise=0.01):
    shape = 30 * (1 + 9 * torch.hypot(*grid.wavenumbers(TIMES)) ** 2) ** -2
    noise = TIMES.new_tensor(noise)
    covariance = SpaceTime(grid.shape, times, shape, 0.4, steady=shape / 2, transient=shape / 20)
    return Prior(covariance, noise, 0 * noise)


def draw(prior, grid, times):
    def part(spectrum, count):
        white = torch.randn(count, *grid.shape, dtype=torch.float64)
        return grid.images(spectrum.sqrt() * grid.spectra(white))

    field = prior.covariance
    mixing = torch.linalg.cholesky((-0.4 * (times[:, None] - times).abs()).exp())
    evolving = torch.tensordot(mixing, part(field.power, len(times)), 1)
    y = part(field.steady, 1) + evolving + part(field.transient, len(times))
    return y + prior.noise.sqrt() * torch.randn_like(y)


@pytest.fixture
def cloudy(monkeypatch):
    monkeypatch.setattr(interpolation, "_NORM_FOR_FIELD", 5e-5)
    prior = known_prior(GRID)
    y = draw(prior, GRID, TIMES)
    y[0, :6], y[1, :, 4:11], y[2] = math.nan, math.nan, math.nan
    y[3, 5, 5] += 3
    return Interpolation(y, torch.full_like(y, 0.01), prior.covariance)


def test_the_gaussian_analysis_and_its_errors_are_those_of_kriging(cloudy):
    seen, size = cloudy.seen.flatten(), cloudy.y.numel()
    matrix = cloudy.covariance(torch.eye(size).double().view(size, *cloudy.y.shape)).flatten(1)
    noise = cloudy.noise.flatten()[seen].diag()
    gain = matrix[:, seen] @ (matrix[seen][:, seen] + noise).inverse()
    found = cloudy.gaussian().field.flatten()
    assert cloudy.statuses == [Status.CONVERGED]
    assert (found - gain @ cloudy.y[cloudy.seen]).abs().max() < 1e-3
    deviation = (matrix - gain @ matrix[seen]).diagonal().sqrt()
    assert np.allclose(np.std(list(cloudy.errors(400, (0, 0))), 0).ravel(), deviation, rtol=0.17)


def test_draws_at_precise_pixels_of_a_smooth_field_have_the_variance_of_kriging():
    grid = Grid((24, 30), (1.0, 1.0))
    power = 300 * (-16 * torch.hypot(*grid.wavenumbers(TIMES))).exp() + 1e-6
    covariance = SpaceTime(grid.shape, TIMES, power, 0.4)
    y = torch.zeros(len(TIMES), *grid.shape, dtype=torch.float64)
    y[:2, :12], y[2:, 12:] = math.nan, math.nan
    precise = Interpolation(y, torch.full_like(y, 1e-4), covariance)
    seen, size = precise.seen.flatten(), y.numel()
    matrix = covariance(torch.eye(size).double()[seen].view(-1, *y.shape)).flatten(1)[:, seen]
    values = torch.linalg.eigvalsh(matrix)
    variance = (values * 1e-4 / (values + 1e-4)).mean().item()
    draws = np.array(list(precise.errors(16, (0, 0))))[:, precise.seen]
    assert np.mean(draws**2) == pytest.approx(variance, rel=0.25)


def test_reweighting_reaches_a_stationary_point_of_the_robust_objective(cloudy):
    first = last = cloudy.gaussian()
    cost = CoefficientCost.exceeded_by(first.coefficients, 0.05)
    for _ in range(40):
        last = cloudy.reweighted(last, cost)
    assert 0 < cost.sparse(last.coefficients).count_nonzero() < cloudy.y.numel() / 10

    def slope(estimate):
        """In the coefficients, with the recursion written out."""
        memory, variance = cloudy.covariance.recursion()
        steady, _, transient = estimate.covariance.parts(estimate.multipliers)
        c = estimate.coefficients.requires_grad_()
        states = list(variance.sqrt() * GRID.spectra(c))
        for level, share in enumerate(memory):
            states[level + 1] = states[level + 1] + share * states[level]
        misfit = (GRID.images(torch.stack(states)) + steady + transient - cloudy.y)[cloudy.seen]
        dense = c - cost.sparse(c).detach()
        (MISFIT(misfit / 0.1, 0).sum() + dense.square().sum()).backward()
        return c.grad.norm()

    assert slope(last) < 0.01 * slope(first)


def test_the_coefficient_cost_is_the_least_over_the_sparse_part_and_is_majorised():
    cost = CoefficientCost(0.7)
    c = torch.linspace(-6, 6, 24, dtype=torch.float64)
    z = torch.linspace(-6, 6, 12001, dtype=torch.float64)[:, None]
    least = ((c - z) ** 2 + cost.weight * (z.abs() / cost.eps).log1p()).amin(0)
    assert torch.allclose(cost.root(c) ** 2, least, atol=1e-5)
    assert torch.autograd.gradcheck(cost.root, c.clone().requires_grad_())
    above = least + (c[:, None] ** 2 - c**2) / cost.variance(c)
    assert (above >= least[:, None] - 1e-5).all()


def test_the_fitted_prior_has_the_variogram_and_noise_of_the_truth():
    grid, times = Grid((48, 48), (1.0, 1.0)), torch.arange(5.0, dtype=torch.float64)
    truth = known_prior(grid, times, noise=0.04)
    y = draw(truth, grid, times)
    fitted = fit_prior(y, torch.zeros_like(y), times, grid, seed=0)

    def variogram(prior):
        table = prior.covariance.table(times[:3])
        return prior.noise + table[0, 0, 0] - table[[0, 0, 0, 1, 2], 0, [1, 3, 8, 0, 0]]

    assert torch.allclose(variogram(fitted), variogram(truth), rtol=0.35)  # one small sample
    assert fitted.noise == pytest.approx(0.04, rel=0.3)


def test_a_prior_that_cannot_be_fitted_names_a_remedy():
    y = draw(known_prior(GRID), GRID, TIMES)
    with pytest.raises(ValueError, match="--region"):
        fit_prior(y, torch.full_like(y, -1e3), TIMES, GRID, seed=0)  # a negative variance


@pytest.mark.parametrize("height", [False, True])
@pytest.mark.parametrize("coupling", [0.7, -0.7])
def test_transport_is_sqg_followed_by_a_shift(height, coupling):
    field = draw(known_prior(GRID), GRID, TIMES)[:1]
    field -= field.mean()
    gain = torch.hypot(*GRID.wavenumbers(field)) if height else 1
    flow = field.new_tensor([coupling, 1.25 / 2, -0.8])
    moved = Transport(GRID, height, 2 * TIMES[:2], 96)(GRID.spectra(field), flow, 8)
    sqg = SQG(GRID.shape, dt=0.25, steps=8, size=GRID.size, stratification=1 / 0.7)
    sign = math.copysign(1, coupling)
    expected = sign * sqg(sign * GRID.images(gain * GRID.spectra(field))).roll((1, -2), (1, 2))
    waves = [0, 1, 2, 3, 4, 5, -1, -5]  # the Nyquist wave cannot be shifted
    assert torch.allclose((gain * moved)[:, waves], GRID.spectra(expected)[:, waves], atol=1e-9)


def test_a_coarser_dynamics_grid_moves_large_waves_as_the_full_grid_does():
    grid = Grid((128, 160), (1.0, 1.0))
    k = torch.hypot(*grid.wavenumbers(TIMES))
    spectra = grid.spectra(torch.randn(1, *grid.shape, dtype=torch.float64)) * (k < 0.3) * 10
    transport = Transport(grid, False, TIMES[:2], 96)
    moved = transport(spectra, TIMES.new_tensor([1, 0, 0]), 2)
    expected = SQG(grid.shape, dt=0.5, steps=2, size=grid.size)(grid.images(spectra))
    assert transport.coarse.shape < grid.shape
    assert (grid.images(moved) - expected).norm() < 1e-3 * (grid.images(spectra) - expected).norm()
