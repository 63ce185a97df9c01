"""The parts of the analysis, against dense algebra, known statistics and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import rosen

from tests.synchronisation import count_synchronisations
from torchsparse.core.problem import Problem
from torchsparse.dynamics import SQG
from torchsparse.ocean.analysis.costs import MISFIT, CoefficientCost
from torchsparse.ocean.analysis.grid import Grid
from torchsparse.ocean.moving import MovingAnalysis, WeakConstraint
from torchsparse.ocean.analysis.prior import Prior, fit_prior
from torchsparse.ocean.quasi_newton import QuasiNewton
from torchsparse.ocean.still import StillSea
from torchsparse.ocean.analysis.transport import Transport

TIMES = torch.tensor([0.0, 1.0, 1.4, 3.0], dtype=torch.float64)
GRID = Grid((12, 15), (1.25, 0.8))


def known_prior(grid, noise=0.01):
    shape = 30 * (1 + 9 * torch.hypot(*grid.wavenumbers(TIMES)) ** 2) ** -2
    noise = TIMES.new_tensor(noise)
    return Prior(shape / 2, shape, torch.full_like(shape, 0.4), shape / 20, noise, 0 * noise)


def draw(prior, grid, times):
    def part(spectrum, count):
        white = torch.randn(count, *grid.shape, dtype=torch.float64)
        return grid.images(spectrum.sqrt() * grid.spectra(white))

    mixing = torch.linalg.cholesky((-0.4 * (times[:, None] - times).abs()).exp())
    moving = torch.tensordot(mixing, part(prior.moving, len(times)), 1)
    y = part(prior.steady, 1) + moving + part(prior.passing, len(times))
    return y + prior.noise.sqrt() * torch.randn_like(y)


def dense_covariance(prior, points):
    """From the sum over all waves, with no FFT."""
    ky, kx = (torch.fft.fftfreq(n, dtype=torch.float64) for n in GRID.shape)
    image, row, column = points.T
    waves = (2j * math.pi * (row[:, None, None] * ky[:, None] + column[:, None, None] * kx)).exp()
    shape = prior.moving[:, (kx.abs() * GRID.shape[1]).round().long()] / math.prod(GRID.shape)
    space = ((waves * shape).flatten(1) @ waves.flatten(1).mH).real
    lag = (TIMES[image][:, None] - TIMES[image]).abs()
    return space * (0.5 + (-0.4 * lag).exp() + (lag == 0).double() / 20)


@pytest.fixture
def cloudy():
    prior = known_prior(GRID)
    y = draw(prior, GRID, TIMES)
    y[0, :6], y[1, :, 4:11], y[2] = math.nan, math.nan, math.nan
    return y, torch.full_like(y, 0.01), prior


def test_gaussian_analysis_is_kriging(cloudy):
    y, noise, prior = cloudy
    analysis = StillSea(y, noise, prior, TIMES, GRID).gaussian()
    seen = y.isfinite().flatten()
    covariance = dense_covariance(prior, torch.ones_like(y).nonzero())[:, seen]
    weights = torch.linalg.solve(covariance[seen] + noise.flatten()[seen].diag(), y.flatten()[seen])
    found = GRID.images(analysis.states + analysis.passing).flatten()
    assert analysis.converged
    assert (found - covariance @ weights).abs().max() < 1e-3


def test_whitening_leaves_a_small_condition_number(cloudy):
    y, noise, prior = cloudy
    whitening = StillSea(y, noise, prior, TIMES, GRID).whitening
    matrix = dense_covariance(prior, y.isfinite().nonzero()) + noise[y.isfinite()].diag()
    values = torch.linalg.eigvals(torch.stack([whitening(row) for row in matrix])).real
    assert values.max() / values.min() < min(10, torch.linalg.cond(matrix) / 100)


def test_reweighting_reaches_a_stationary_point_of_the_moving_objective_at_rest(cloudy):
    """The two solvers state the objective in different unknowns, and must agree on it."""
    y, noise, prior = cloudy
    y[3, 5, 5] += 3
    sea = StillSea(y, noise, prior, TIMES, GRID)
    first = last = sea.gaussian()
    cost = CoefficientCost.passing(first.coefficients, 0.05)
    for _ in range(40):
        last = sea.reweighted(last, cost)
    assert 0 < cost.sparse(last.coefficients).count_nonzero() < y.numel() / 10

    def slope(analysis):
        start = MovingAnalysis(analysis.states + analysis.passing, y.new_tensor([1e-12, 0, 0]))
        transport = Transport(GRID, False, y, 96)
        model = WeakConstraint(y, noise, prior, analysis, TIMES.diff(), transport, start, 1.0, 0.0)
        x = y.new_zeros(1, *model.input_shape, requires_grad=True)
        misfit, coefficients = model(x)[0]
        (MISFIT(misfit, 0).sum() + cost(coefficients, 0).sum()).backward()
        return x.grad[0, :-3].norm()

    assert slope(last) < 0.01 * slope(first)


def test_coefficient_cost_is_the_least_over_the_sparse_part():
    cost = CoefficientCost(0.7)
    c = torch.linspace(-6, 6, 25, dtype=torch.float64)[None]
    z = torch.linspace(-6, 6, 12001, dtype=torch.float64)[:, None]
    least = ((c - z) ** 2 + cost.weight * (z.abs() / cost.eps).log1p()).amin(0)
    assert torch.allclose(cost(c, 0)[0], least, atol=1e-5)
    assert torch.allclose(cost.slope(c, 0), (cost(c + 1e-6, 0) - cost(c - 1e-6, 0)) / 2e-6)


def test_the_fitted_prior_has_the_variogram_and_noise_of_the_truth():
    grid, times = Grid((48, 48), (1.0, 1.0)), torch.arange(5.0, dtype=torch.float64)
    truth = known_prior(grid, noise=0.04)
    y = draw(truth, grid, times)
    fitted = fit_prior(y, torch.zeros_like(y), times, grid, seed=0)

    def variogram(prior):
        table = prior.covariance(grid, times[:3])
        return prior.noise + table[0, 0, 0] - table[[0, 0, 0, 1, 2], 0, [1, 3, 8, 0, 0]]

    assert torch.allclose(variogram(fitted), variogram(truth), rtol=0.35)  # one small sample
    assert fitted.noise == pytest.approx(0.04, rel=0.3)


@pytest.mark.parametrize("height", [False, True])
@pytest.mark.parametrize("coupling", [0.7, -0.7])
def test_transport_is_sqg_followed_by_a_shift(height, coupling):
    field = draw(known_prior(GRID), GRID, TIMES)[:1]
    field -= field.mean()
    gain = torch.hypot(*GRID.wavenumbers(field)) if height else 1
    flow = field.new_tensor([coupling, 1.25 / 2, -0.8])
    moved = Transport(GRID, height, field, 96)(
        GRID.spectra(field), flow, field.new_tensor([2.0]), 8
    )
    sqg = SQG(GRID.shape, dt=0.25, steps=8, size=GRID.size, stratification=1 / 0.7)
    sign = math.copysign(1, coupling)
    expected = sign * sqg(sign * GRID.images(gain * GRID.spectra(field))).roll((1, -2), (1, 2))
    waves = [0, 1, 2, 3, 4, 5, -1, -5]  # the Nyquist wave cannot be shifted
    assert torch.allclose((gain * moved)[:, waves], GRID.spectra(expected)[:, waves], atol=1e-9)


def test_a_coarser_dynamics_grid_moves_large_waves_as_the_full_grid_does():
    grid = Grid((128, 160), (1.0, 1.0))
    k = torch.hypot(*grid.wavenumbers(TIMES))
    spectra = grid.spectra(torch.randn(1, *grid.shape, dtype=torch.float64)) * (k < 0.3) * 10
    transport = Transport(grid, False, TIMES, 96)
    moved = transport(spectra, TIMES.new_tensor([1, 0, 0]), TIMES.new_ones(1), 2)
    expected = SQG(grid.shape, dt=0.5, steps=2, size=grid.size)(grid.images(spectra))
    assert transport.coarse.shape < grid.shape
    assert (grid.images(moved) - expected).norm() < 1e-3 * (grid.images(spectra) - expected).norm()


def valley(x):
    return torch.cat([10 * (x[:, 1:] - x[:, :-1] ** 2), 1 - x[:, :-1]], 1)


def test_quasi_newton_descends_rosenbrocks_valley_with_one_synchronisation_a_step():
    start = torch.tensor([[0.5, 0.2, 0.3], [2.0, 1.0, 0.0]], dtype=torch.float64)
    problem = Problem(valley, start.new_zeros(2, 4))
    result = QuasiNewton(max_iter=300, tol=1e-10)(problem, start)
    assert np.allclose(result.history[:, 0], rosen(start.numpy().T))
    assert (result.history.diff() <= 0).all()
    assert torch.allclose(result.x, torch.ones_like(start), atol=1e-5)

    counts = []
    for steps in (3, 8):
        with count_synchronisations() as counter:
            QuasiNewton(max_iter=steps).run(problem, start)
        counts.append(counter.count)
    assert counts[1] - counts[0] <= 5
